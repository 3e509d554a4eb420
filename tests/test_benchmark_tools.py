"""The judge and the download script, by which a reader repeats the figures."""

import hashlib
import json
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from benchmarks.download import fetch

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"


def judge(*arguments):
    said = subprocess.run([sys.executable, BENCHMARKS / "judge.py", *arguments], capture_output=True, text=True)
    return json.loads(said.stdout)


def test_the_judge_prices_anytowns_optimum_and_finds_its_faults_on_a_fine_step(shared):
    case = shared / "data/networks/Anytown_modified.inp", shared / "data/schedules/anytown-rocha-3.csv"
    limits = "--min-pressure=90=51", "--min-pressure=55=42", "--min-pressure=170=30"
    coarse, fine = judge(*case, *limits, "--step=1800", "--max-starts=3"), judge(*case, *limits, "--max-starts=1")
    assert coarse["schedule"]["cost"] == pytest.approx(357_553.8, rel=1e-6) and not coarse["faults"]
    assert {fault.split()[0] for fault in fine["faults"]} >= {"node", "pump"}


def test_each_checksum_is_that_of_the_network_that_was_measured(shared):
    for name, source in tomllib.loads((BENCHMARKS / "networks.toml").read_text(encoding="utf-8")).items():
        data = (shared / "data/networks" / name).read_bytes()
        assert hashlib.sha256(data.replace(b"\r\n", b"\n")).hexdigest() == source["sha256"]


def test_a_download_that_has_changed_is_refused(tmp_path):
    (tmp_path / "net.inp").write_bytes(b"[END]\r\n")
    source = {"url": (tmp_path / "net.inp").as_uri(), "sha256": hashlib.sha256(b"[END]\n").hexdigest()}
    assert fetch(source, tmp_path) == b"[END]\r\n"
    with pytest.raises(OSError, match="checksum"):
        fetch({**source, "sha256": "0"}, tmp_path)


def test_l_town_gets_the_leaks_that_were_measured(shared, tmp_path):
    source = tomllib.loads((BENCHMARKS / "networks.toml").read_text(encoding="utf-8"))["L-TOWN-leaks.inp"]
    assert b"\n n781 0.085\n" in fetch({**source, "url": (shared / "data/networks/L-TOWN.inp").as_uri()}, tmp_path)
