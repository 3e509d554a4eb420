"""The Makefile's tasks, for any system: `python make.py demo`, `test`, `lint`, `soak`, `bench` or `install`.

Each first installs what it needs into the virtual environment `.venv`, or the one that the variable VENV names.
"""

import os
import signal
import subprocess
import sys
import venv
from hashlib import sha256
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / (os.environ.get("VENV") or ".venv")
PROGRAMS = VENV / ("Scripts" if sys.platform == "win32" else "bin")
OLDEST_PYTHON = (3, 11)

# Whether each task needs the development tools, and its commands.
TASKS = {
    "demo": (False, ["watermaster demo"]),
    "test": (True, ["pytest -q -n 3 --dist worksteal"]),
    "lint": (True, ["ruff check .", "ruff format --check .", "mypy", "lint-imports"]),
    "soak": (True, ["pytest -q -m soak --timeout 7200"]),
    "bench": (False, ["python benchmarks/planner.py"]),
    "install": (True, []),
}


def run(command: str, *further: str) -> None:
    program, *arguments = [*command.split(), *further]
    process = subprocess.Popen([PROGRAMS / program, *arguments], cwd=ROOT)
    # Ctrl-C reaches the command too, which is left to end in good order.
    on_interrupt = signal.signal(signal.SIGINT, signal.SIG_IGN)
    on_terminate = signal.signal(signal.SIGTERM, lambda *_: process.terminate())
    if status := process.wait():
        sys.exit(status)
    signal.signal(signal.SIGINT, on_interrupt)
    signal.signal(signal.SIGTERM, on_terminate)


def install(development: bool) -> None:
    """Does nothing if this checkout is installed already, with the same pyproject.toml."""
    if not any(PROGRAMS.glob("pip*")):
        if sys.version_info < OLDEST_PYTHON:
            sys.exit(f"Watermaster needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
        venv.create(VENV, with_pip=True, symlinks=sys.platform != "win32")
    stamps = [VENV / ".dev", VENV / ".run"] if development else [VENV / ".run"]
    wanted = sha256(os.fsencode(ROOT) + (ROOT / "pyproject.toml").read_bytes()).digest()
    if not stamps[0].exists() or stamps[0].read_bytes() != wanted:
        print(f"Installing into {VENV}", flush=True)
        run("python -m pip install --quiet --editable", ".[dev]" if development else ".")
        for stamp in stamps:
            stamp.write_bytes(wanted)


def main() -> None:
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(f"usage: python make.py {'|'.join(TASKS)} [arguments for the task's command]")
    development, commands = TASKS[sys.argv[1]]
    install(development)
    for command in commands:
        run(command, *sys.argv[2:])


if __name__ == "__main__":
    main()
