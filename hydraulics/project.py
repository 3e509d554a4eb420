"""An EPANET project handle, and fast reads from it."""

import os
import tempfile
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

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
        self.counts = {"node": en.getcount(p, en.NODECOUNT), "link": en.getcount(p, en.LINKCOUNT)}
        self._read_all = {of: en.bulk_getter(p, of, count) for of, count in self.counts.items()}

    def node_values(self, what: int) -> Floats:
        return self._read_all["node"](what).copy()

    def link_values(self, what: int) -> Floats:
        return self._read_all["link"](what).copy()

    def node_reader(self, what: int, nodes: Ints) -> Callable[[], Floats]:
        return self._reader("node", what, nodes)

    def link_reader(self, what: int, links: Ints) -> Callable[[], Floats]:
        return self._reader("link", what, links)

    def _reader(self, of: str, what: int, at: Ints) -> Callable[[], Floats]:
        if len(at) * _BULK_READ_RATIO < self.counts[of]:
            return en.listed_getter(self.handle, of, what, (at + 1).tolist())
        read_all = self._read_all[of]
        return lambda: read_all(what)[at]


class RowReader:
    """Reads several properties at a time, and leaves it until later to make arrays of them.

    Each of `parts` is "node" or "link", a property, and the numbers of those to read, or None for all.
    """

    def __init__(self, project: Project, parts: Sequence[tuple[str, int, Ints | None]]) -> None:
        reads: list[tuple[str, int, int | Sequence[int]]] = []
        self._columns: list[slice | Ints] = []
        first = 0
        for of, what, at in parts:
            count = project.counts[of]
            if at is not None and len(at) * _BULK_READ_RATIO < count:
                reads.append((of, what, (at + 1).tolist()))
                count, at = len(at), None
            else:
                reads.append((of, what, count))
            self._columns.append(slice(first, first + count) if at is None else first + at)
            first += count
        self.read = en.row_getter(project.handle, reads)

    def tables(self, rows: Sequence[bytes]) -> list[Floats]:
        """For each part, an array with a row for each of these results of `read`. Do not write to them."""
        table = np.frombuffer(b"".join(rows)).reshape(len(rows), -1)
        return [table[:, columns] for columns in self._columns]

    def values(self) -> list[Floats]:
        """Read now, and return an array for each part. Do not write to them."""
        row = np.frombuffer(self.read())
        return [row[columns] for columns in self._columns]
