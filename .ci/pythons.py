"""Prints the paths of the oldest and the newest supported Python on this machine, or just one if they are the same."""

import os
import re
import subprocess
import sys
from pathlib import Path

SUPPORTED = ("3.11", "3.12", "3.13", "3.14")
_PROBE = "import ensurepip, ssl, sqlite3, sys, venv; print('%d.%d' % sys.version_info[:2])"


def candidates() -> list[Path]:
    """This one, those on the PATH, and pyenv's."""
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    folders = [*map(Path, os.get_exec_path()), *sorted(pyenv.glob("versions/*/bin"), reverse=True)]
    found = [path for folder in folders for path in folder.glob("python3*")]
    return [Path(sys.executable), *(path for path in found if re.fullmatch(r"python3(\.\d\d)?", path.name))]


def version_of(python: Path) -> str:
    """Empty for one that does not start, or cannot make a working virtual environment."""
    try:
        return subprocess.run([python, "-c", _PROBE], capture_output=True, text=True).stdout.strip()
    except OSError:
        return ""


if __name__ == "__main__":
    first: dict[str, Path] = {}
    for python in dict.fromkeys(candidates()):
        first.setdefault(version_of(python), python)
    usable = [first[version] for version in SUPPORTED if version in first]
    if not usable:
        sys.exit(f"found no Python from {SUPPORTED[0]} to {SUPPORTED[-1]} with the venv module")
    print(*dict.fromkeys([usable[0], usable[-1]]), sep="\n")
