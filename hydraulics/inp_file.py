"""Opening a user's .inp file."""

import tempfile
from pathlib import Path

from epanet import toolkit as en

from domain.errors import InputError
from domain.text import decode_text
from hydraulics.describe import describe
from hydraulics.network import Network
from hydraulics.project import Project


def open_network(path: Path | str) -> Network:
    path = Path(path)
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the network {path}: {error.strerror}") from None
    return parse_network(decode_text(data), path.name)


def parse_network(text: str, name: str = "network.inp") -> Network:
    with tempfile.TemporaryDirectory(prefix="watermaster-", ignore_cleanup_errors=True) as folder:
        report = Path(folder, "report.txt")
        try:
            project = Project(text, report)
            try:
                en.openH(project.handle)  # some errors, such as a node with no link, show only now
            except Exception:
                project.close()
                raise
        except Exception as error:  # the toolkit raises nothing more specific
            lines = report.read_text(errors="replace").splitlines() if report.exists() else []
            reasons = [line.strip() for line in lines if line.strip().startswith("Error")]
            raise InputError(f"EPANET rejects {name}: {'; '.join(reasons[:5]) or error}") from None
        try:
            return describe(project, name, text)
        finally:
            project.close()
