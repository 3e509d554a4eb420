"""Checks that every dependency has a wheel for each supported system and Python, so that no user needs a compiler.

pip judges environment markers by the Python that runs it, and not by `--platform`. So ours must have none.
"""

import subprocess
import sys
import tempfile
import tomllib
from itertools import product
from pathlib import Path

from pythons import SUPPORTED

PLATFORMS = {
    "Windows": ["win_amd64"],
    "macOS 15, Apple silicon": ["macosx_15_0_arm64"],
    "Linux, glibc 2.28": ["manylinux2014_x86_64", *(f"manylinux_2_{minor}_x86_64" for minor in range(17, 29))],
}


def main() -> None:
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    if marked := [each for each in project["dependencies"] if ";" in each]:
        sys.exit(f"cannot check dependencies with markers: {marked}")
    failures = 0
    with tempfile.TemporaryDirectory() as folder:
        for (system, tags), version in product(PLATFORMS.items(), SUPPORTED):
            command = [sys.executable, "-m", "pip", "download", "--quiet", "--only-binary=:all:", f"--dest={folder}"]
            command += [f"--python-version={version}", *(f"--platform={tag}" for tag in tags), *project["dependencies"]]
            done = subprocess.run(command, capture_output=True, text=True)
            print(f"{system}, Python {version}:", f"FAILED\n{done.stderr}" if done.returncode else "wheels", flush=True)
            failures += bool(done.returncode)
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
