"""An EPANET project handle, and fast reads from it."""

import os
import tempfile
import weakref
from collections.abc import Callable
from pathlib import Path

from domain.arrays import Floats, Ints
from hydraulics import toolkit as en
from hydraulics.inp_encoding import UTF8, FileEncoding

_BULK_READ_RATIO = 16  # one call from Python costs about as much as this many values read in bulk


class HydraulicsError(RuntimeError):
    """EPANET could not solve the network in some state."""


class Project:
    """EPANET with one network open. `handle` is for toolkit calls; `report` is where it writes input errors."""

    def __init__(self, text: str, encoding: FileEncoding = UTF8, report: Path | None = None) -> None:
        self.handle = p = en.createproject(encoding.codec)
        self.close = weakref.finalize(self, en.deleteproject, p)
        with tempfile.TemporaryDirectory(prefix="watermaster-", ignore_cleanup_errors=True) as folder:
            path = Path(folder, "network.inp")  # EPANET reads only from a file
            path.write_bytes(encoding.encode(text))
            try:
                en.open(p, path, report or os.devnull)
            except en.EpanetError:
                en.close(p)  # flushes the report
                raise
        self._counts = {"node": en.getcount(p, en.NODECOUNT), "link": en.getcount(p, en.LINKCOUNT)}
        self._read_all = {of: en.bulk_getter(p, of, count) for of, count in self._counts.items()}

    def node_values(self, what: int) -> Floats:
        return self._read_all["node"](what).copy()

    def link_values(self, what: int) -> Floats:
        return self._read_all["link"](what).copy()

    def node_reader(self, what: int, nodes: Ints) -> Callable[[], Floats]:
        return self._reader("node", what, nodes)

    def link_reader(self, what: int, links: Ints) -> Callable[[], Floats]:
        return self._reader("link", what, links)

    def _reader(self, of: str, what: int, at: Ints) -> Callable[[], Floats]:
        if len(at) * _BULK_READ_RATIO < self._counts[of]:
            return en.listed_getter(self.handle, of, what, (at + 1).tolist())
        read_all = self._read_all[of]
        return lambda: read_all(what)[at]
