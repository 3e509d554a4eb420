"""A file that holds a supplier's whole tariff, and not only prices."""

from functools import lru_cache
from pathlib import Path

from adapters.tables.sheet import MAX_MEGABYTES
from adapters.tables.tariff_grid import PublishedTariff
from adapters.tables.tariff_sheet import read_tariff_sheet
from adapters.tables.urdb import read_urdb
from domain.errors import InputError
from domain.user_file import read_user_file

_MOST_MEGABYTES_CACHED = 2


def read_published_tariff(path: Path, sheet: str | None) -> PublishedTariff | None:
    """None for any other file. `sheet` chooses among several tariffs. Raises `InputError`."""
    if not path.is_file():  # a pipe can be read only once, and the reader of prices names a missing file
        return None
    data = read_user_file(path, "the price file", MAX_MEGABYTES)
    parse = _parse if len(data) <= _MOST_MEGABYTES_CACHED * 1e6 else _parse.__wrapped__
    tariff = parse(data, path.name, sheet)
    if sheet and tariff is None:
        raise InputError(f"{path.name} is no tariff workbook or URDB file, so leave its sheet out")
    return tariff


@lru_cache(maxsize=8)  # several meters name the same workbook
def _parse(data: bytes, name: str, sheet: str | None) -> PublishedTariff | None:
    return read_urdb(data, name, sheet) or read_tariff_sheet(data, name, sheet)
