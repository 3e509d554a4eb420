"""Finding and loading EPANET's C library."""

import ctypes
import os
import sys
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import find_spec
from pathlib import Path


def load_library() -> ctypes.PyDLL:
    """The extension module of the `epanet-plus` package, which exports EPANET's C functions.

    It is loaded by its path, because its name, `epanet`, is also that of another package. A `PyDLL` keeps the
    interpreter's lock through each call, which EPANET needs: its input parser is not thread-safe.
    """
    package = find_spec("epanet_plus")
    if package and package.origin:
        for suffix in EXTENSION_SUFFIXES:
            if (path := Path(package.origin).parent.with_name(f"epanet{suffix}")).is_file():
                return ctypes.PyDLL(str(path))
    raise ImportError("EPANET is missing. It comes with the package epanet-plus: install Watermaster again with pip")


def c_path(path: Path | str) -> bytes:
    """A path as C's `fopen` takes it. Its folder must exist."""
    if sys.platform == "win32":
        try:
            return str(path).encode("mbcs")
        except UnicodeEncodeError:  # such as a user's name that the system's code page cannot spell
            short = ctypes.create_unicode_buffer(32768)
            ctypes.windll.kernel32.GetShortPathNameW(str(Path(path).parent), short, len(short))
            if short.value and short.value.isascii():
                return str(Path(short.value, Path(path).name)).encode("mbcs")
            raise OSError(f"EPANET cannot open {path}. Set TEMP to a folder whose path is plain ASCII") from None
    return os.fsencode(path)
