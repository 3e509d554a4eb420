"""An EPANET project handle, and fast reads from it."""

import ctypes
import os
import tempfile
import warnings
import weakref
from collections.abc import Callable
from pathlib import Path

import numpy as np
from epanet import toolkit as en

from domain.arrays import Floats, Ints

# The toolkit warns, with this bare word, of states that results report anyway, such as negative pressure.
warnings.filterwarnings("ignore", message="WARNING$")

_BULK_READ_RATIO = 16  # one call from Python costs about as much as this many values read in bulk


class HydraulicsError(RuntimeError):
    """EPANET could not solve the network in some state."""


class Project:
    """EPANET with one network open. `handle` is for toolkit calls; `report` is where it writes input errors."""

    def __init__(self, text: str, report: Path | None = None) -> None:
        self.handle = en.createproject()
        self.close = weakref.finalize(self, en.deleteproject, self.handle)
        # EPANET reads only from a file, and on Windows only from an ASCII path.
        with tempfile.TemporaryDirectory(prefix="watermaster-", ignore_cleanup_errors=True) as folder:
            path = Path(folder, "network.inp")
            path.write_text(text, encoding="utf-8")
            try:
                en.open(self.handle, str(path), str(report or os.devnull), "")
            except Exception:
                en.close(self.handle)  # flushes the report
                raise
        self._nodes = _Buffer(en.getcount(self.handle, en.NODECOUNT))
        self._links = _Buffer(en.getcount(self.handle, en.LINKCOUNT))

    def node_values(self, what: int) -> Floats:
        en.getnodevalues(self.handle, what, self._nodes.array)
        return self._nodes.view.copy()

    def link_values(self, what: int) -> Floats:
        en.getlinkvalues(self.handle, what, self._links.array)
        return self._links.view.copy()

    def node_reader(self, what: int, nodes: Ints) -> Callable[[], Floats]:
        return self._reader(en.getnodevalue, en.getnodevalues, self._nodes, what, nodes)

    def link_reader(self, what: int, links: Ints) -> Callable[[], Floats]:
        return self._reader(en.getlinkvalue, en.getlinkvalues, self._links, what, links)

    def _reader(self, one: Callable, every: Callable, buffer: "_Buffer", what: int, at: Ints) -> Callable[[], Floats]:
        handle, numbers = self.handle, (at + 1).tolist()
        if len(numbers) * _BULK_READ_RATIO < len(buffer.view):
            return lambda: np.array([one(handle, number, what) for number in numbers], float)

        def read() -> Floats:
            every(handle, what, buffer.array)
            return buffer.view[at]

        return read


class _Buffer:
    """A toolkit array, and NumPy's view of the same memory."""

    def __init__(self, count: int) -> None:
        self.array = en.doubleArray(max(count, 1))
        self.view = np.ctypeslib.as_array((ctypes.c_double * count).from_address(int(self.array.cast())))
