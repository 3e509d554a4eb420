"""The container's files, as far as they can be tested without a Docker engine."""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from urllib.parse import urlsplit

import httpx
import pytest
import yaml

from service.site.installation import open_installation
from tests.databases import eventually, postgres  # noqa: F401

ROOT = Path(__file__).parents[1]
COMPOSE = ROOT / "docker-compose.yml"
SERVICES = yaml.safe_load(COMPOSE.read_text())["services"]
SITE_FOLDER = ROOT / SERVICES["watermaster"]["volumes"][0].split(":")[0]
KEPT = re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)


def instructions(word):
    return re.findall(rf"^{word} (.+)", (ROOT / "Dockerfile").read_text().replace("\\\n", ""), re.MULTILINE)


def test_the_compose_file_fits_the_compose_schema():
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", COMPOSE]
    checked = subprocess.run(command, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout + checked.stderr


def test_the_example_site_names_the_other_containers_and_writes_only_to_its_volume():
    site = open_installation(SITE_FOLDER / "site.toml").site
    database = urlsplit(site.database.url)
    assert SERVICES[urlsplit(site.scada.endpoint).hostname]["command"][0] == "plant"
    assert SERVICES[database.hostname]["environment"]["POSTGRES_USER"] == database.username == database.path[1:]
    assert f"spool:{site.database.spool.parent}" in SERVICES["watermaster"]["volumes"]
    assert (site.api.host, [str(site.api.port)]) == ("0.0.0.0", instructions("EXPOSE"))


def test_the_image_pins_python_is_not_root_and_gets_every_package():
    assert all(re.match(r"python:3\.1[12]\.\d+-", image) for image in instructions("FROM"))
    assert int(instructions("USER")[-1]) > 0
    wheel = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]["targets"]["wheel"]
    assert set(wheel["packages"]) <= set(KEPT)


@pytest.mark.soak
@pytest.mark.timeout(1800)  # it downloads and installs every dependency
def test_the_images_commands_install_start_and_pass_the_health_check(tmp_path, free_port, postgres):  # noqa: F811
    def here(text):
        return re.sub(r"(?<![\w.])/(opt|site|data)(?=/)", lambda folder: f"{tmp_path}{folder[0]}", text)

    context, data = tmp_path / "src", tmp_path / "data"
    for folder in (context, data):
        folder.mkdir()
    for path in filter(Path.exists, (ROOT / name for name in KEPT)):
        (shutil.copytree if path.is_dir() else shutil.copy)(path, context / path.name)
    python = {"PATH": f"{Path(sys.executable).parent}:{os.defpath}"}
    subprocess.run(here(instructions("RUN")[0]), shell=True, check=True, cwd=context, env=os.environ | python)
    shutil.rmtree(context)

    port, site = free_port(), shutil.copytree(SITE_FOLDER, tmp_path / "site") / "site.toml"
    text = here(site.read_text()).replace("plant:4840", f"127.0.0.1:{free_port()}")
    text = text.replace('"0.0.0.0"', f'"127.0.0.1"\nport = {port}\ntoken_to_read = true')
    site.write_text(re.sub(r'"postgresql://.*"', json.dumps(postgres), text))
    env = dict(
        here(line).replace("$PATH", os.defpath).replace("8000", str(port)).split("=") for line in instructions("ENV")
    )
    entry = json.loads(instructions("ENTRYPOINT")[0])
    health = json.loads(instructions("HEALTHCHECK")[0].partition("CMD")[2])

    def run(command):
        return subprocess.run(command, env=env, cwd=data, capture_output=True, text=True)

    assert run(health).returncode == 1
    token = run([*entry, "token", "create", site, "me"]).stdout.strip()
    with contextlib.ExitStack() as stack:
        containers = []
        for arguments in (json.loads(instructions("CMD")[0]), SERVICES["plant"]["command"]):
            containers.append(stack.enter_context(subprocess.Popen([*entry, *map(here, arguments)], env=env, cwd=data)))
            stack.callback(containers[-1].terminate)

        def running():
            assert [container.poll() for container in containers] == [None, None]
            return True

        eventually(lambda: running() and run(health).returncode == 0, 300)
        signed = {"Authorization": f"Bearer {token}"}
        api = stack.enter_context(httpx.Client(headers=signed, trust_env=False, timeout=60))
        eventually(lambda: running() and api.get(f"http://127.0.0.1:{port}/api/v1/status").json()["in_control"], 300)
    assert [container.returncode for container in containers] == [0, 0]
    assert {path.name for path in site.parent.iterdir()} == {path.name for path in SITE_FOLDER.iterdir()}
