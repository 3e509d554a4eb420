"""The manual's commands and site files work as written."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest
from typer.main import get_command

from adapters.site_file import read_site
from domain.site.estimation import SensorChecks
from domain.site.limits import HoldSection, LimitsSection
from domain.site.rules import RuleSection
from domain.site.tags import ActuatorSection, SensorSection
from domain.site.tariff import BlockSection, DemandChargeSection, MeterSection, RateSection, TariffSection
from domain.units import UNITS
from service.cli import build_app
from tests.command_line import WORKS, watermaster, write

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)

_SHELL = f"""
watermaster() {{ {shlex.quote(sys.executable)} -m service "$@"; }}
curl() {{ command curl --disable --silent --show-error --noproxy '*' --write-out '\\n%{{http_code}}\\n' "$@"; }}
"""


def blocks(page, language):
    return re.findall(rf"(?ms)^ *```{language}\n(.*?)^ *```", page.read_text(encoding="utf-8"))


def commands(page):
    """The arguments of each `watermaster` command in the page's shell blocks."""
    lines = "".join(blocks(page, "(?:sh|bash|console)")).replace("\\\n", " ").splitlines()
    found = (re.match(r"\s*(?:\$ )?(?:\w+=\S+ )*(?:\S*/)?watermaster (.*?)(?: [|>&].*)?$", line) for line in lines)
    return [shlex.split(match[1], comments=True) for match in found if match]


@every_page
def test_site_files_are_valid(page, tmp_path):
    for block in blocks(page, "toml"):
        file = read_site(write(tmp_path / "site.toml", block))
        # A part of a site file need not repeat the keys that it does not discuss.
        assert [file.describe(fault) for fault in file.faults if "is required" not in fault.message] == []


@every_page
def test_commands_and_options_exist(page):
    for arguments in commands(page):
        command = get_command(build_app())
        while hasattr(command, "commands") and arguments != ["--help"]:
            command, arguments = command.commands[arguments[0]], arguments[1:]
        if "--help" not in arguments:
            command.make_context("watermaster", arguments)


@every_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def test_the_published_schema_is_current():
    published = json.loads((DOCS / "site.schema.json").read_text(encoding="utf-8"))
    assert published == json.loads(watermaster("schema").said), "run: watermaster schema > docs/site.schema.json"


def test_the_reference_pages_leave_nothing_out():
    sections = TariffSection, RateSection, LimitsSection, HoldSection, SensorSection, ActuatorSection
    sections += MeterSection, DemandChargeSection, BlockSection, *RuleSection.__subclasses__()
    keys = {key for section in sections for key in section.model_fields} - SensorChecks.model_fields.keys()
    units = {unit for sizes in UNITS.values() for unit in sizes if unit}
    assert (keys | units) - set(
        re.findall(r"`([^`\n]+)`", (DOCS / "reference/site-file.md").read_text(encoding="utf-8"))
    ) == set()
    options = set(re.findall(r"(?m)^  (--[a-z-]+)", watermaster("plan", "--help").said)) - {"--help"}
    assert options - set(re.findall(r"--[a-z-]+", (DOCS / "how-to/planning.md").read_text(encoding="utf-8"))) == set()


@pytest.fixture
def users_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "town.inp", WORKS)
    for name, text in zip(("prices.csv", "tags.csv"), blocks(DOCS / "tutorial/your-network.md", "csv"), strict=True):
        write(tmp_path / name, text)
    write(tmp_path / "spot.csv", "time,price\n" + "".join(f"2025-03-29 {hour}:00,0.{hour}\n" for hour in range(24)))
    return tmp_path


def quick(arguments):
    return [*arguments, "--rounds", "1", "--workers", "1"] if arguments[0] == "plan" else arguments


def test_planning(users_folder):
    for arguments in commands(DOCS / "how-to/planning.md"):
        result = watermaster(*quick(arguments))
        assert result.status == 0, result.said


@pytest.mark.soak
@every_page
def test_commands_that_end_by_themselves_run(page, users_folder):
    """Long runs are cut to a few hours. Servers and clusters have tests of their own."""
    shutil.copytree(ROOT / "examples", "examples")
    for original, copy in (("town.inp", "network.inp"), ("prices.csv", "day-night.csv")):
        shutil.copy(original, copy)
    flows = "".join(f"2025-01-{13 + hour // 24} {hour % 24}:00,{10 + hour % 24}\n" for hour in range(14 * 24))
    write(users_folder / "inflow.csv", "time,DMA 1\n" + flows)
    watermaster("init", "town.inp")
    further = {"simulate": ["--hours", "2"], "check": ["--offline"], "init": ["--force"]}
    for arguments in commands(page):
        if not {"serve", "plant", "demo", "--browse", "--scheduler"}.intersection(arguments):
            result = watermaster(*quick(arguments), *further.get(arguments[0], ()))
            assert result.status == 0, (arguments, result.said)


def test_from_a_bare_file_to_shadow_mode_and_on_with_curl(users_folder, free_port, missing):
    """Every command of the page in order, on free ports in place of the default ones. Then every page's `curl`."""
    if not shutil.which("curl"):
        missing("curl")
    endpoint, port = f"opc.tcp://127.0.0.1:{free_port()}", free_port()
    with ExitStack() as running:
        for arguments in commands(DOCS / "tutorial/your-network.md"):
            arguments = [endpoint if word.startswith("opc.tcp:") else word for word in quick(arguments)]
            if arguments[0] == "init" and endpoint not in arguments:
                arguments += ["--endpoint", endpoint]
            if arguments[0] == "plant":
                assert "Serving" in start(running, *arguments).stdout.readline()
            elif arguments[0] == "serve":
                wait_for_a_plan(start(running, *arguments, "--port", str(port)), port)
            else:
                result = watermaster(*arguments)
                assert result.status == 0, (arguments, result.said)
        answers = curl_answers(port)
    assert (users_folder / "plan" / "report.html").exists()
    assert [status for status, _ in answers] == [200, 200, 200, 409], answers
    status, mode, prices, take_over = (body for _, body in answers)
    assert (status["mode"], mode["mode"]) == ("shadow", "advisory")
    assert "the upload: a daily table" in json.dumps(prices)
    assert take_over["detail"] == "no silent leader blocks the lease"


def curl_answers(port):
    """The status and body that each `curl` gets, with its block run by a shell."""
    address, script = f"http://127.0.0.1:{port}", _SHELL
    for page in sorted(PAGES, key=lambda page: page.name):  # the API's page makes the token that the others use
        script += "".join(block for block in blocks(page, "sh") if "curl " in block)
        # In a table's row, the path is in the first cell, and the token goes without saying.
        for path, curl in re.findall(r"`POST ([/\w-]+).*`(curl [^`]+)`", page.read_text(encoding="utf-8")):
            script += f'{curl} {address}/api/v1{path} -H "Authorization: Bearer $ADMIN_TOKEN"\n'
    script = script.replace("http://127.0.0.1:8000", address)
    assert set(re.findall(r"\w+://[^/\s]+", script)) == {address}
    admin = watermaster("token", "create", "site.toml", "root", "--role", "admin").said.split()[0]
    shell = subprocess.run(
        ["bash", "-euc", script], env=os.environ | {"ADMIN_TOKEN": admin}, stdout=subprocess.PIPE, text=True, check=True
    )
    lines = shell.stdout.splitlines()
    return [(int(status), json.loads(body)) for body, status in zip(lines[::2], lines[1::2], strict=True)]


def start(running, *arguments):
    process = subprocess.Popen([sys.executable, "-m", "service", *arguments], stdout=subprocess.PIPE, text=True)
    running.enter_context(process)
    running.callback(process.send_signal, signal.SIGTERM)
    return process


def wait_for_a_plan(service, port):
    with httpx.Client(base_url=f"http://127.0.0.1:{port}/api/v1", trust_env=False, timeout=60) as api:
        while service.poll() is None:
            try:
                if api.get("/plan").json():
                    assert api.get("/status").json()["mode"] == "shadow"
                    return
            except httpx.ConnectError:
                pass
            time.sleep(0.2)
    pytest.fail("the service stopped before it had a plan")
