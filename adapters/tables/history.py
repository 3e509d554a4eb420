"""Measured history: a table of times, with a column for each series."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from adapters.tables.numbers import read_numbers
from adapters.tables.sheet import MAX_MEGABYTES, read_sheet
from adapters.tables.timed_table import TimedTable, timed_table
from domain.arrays import Floats
from domain.errors import InputError
from domain.text import counted, listed
from domain.user_file import read_user_file

_STACKED_RATIO = 1.5  # with more names than this for each time, on average, a column tells series apart


@dataclass(frozen=True, eq=False)
class MeasuredHistory:
    """Rows in rising order of time, each time once. Values are in the file's own units, with NaN for a gap."""

    times: Floats
    values: dict[str, Floats]  # by the name asked for
    headers: dict[str, str]  # by the name asked for: the whole header, which may state a unit
    notes: tuple[str, ...]  # how the file was read, for the user


def read_history(
    path: Path, columns: Sequence[str] | None, timezone: str, date_format: str | None = None
) -> MeasuredHistory:
    """Read measured series from a CSV or xlsx file. The values of a time that is repeated are averaged.

    Parameters
    ----------
    columns : sequence of str or None
        The headers to read. With None, every column that holds numbers is read.
    timezone : str
        The IANA zone of the times, unless the file names its own.
    date_format : str, optional
        Such as "DD/MM/YYYY", for dates that could be read in two ways.
    """
    table = timed_table(read_sheet(read_user_file(path, "the history", MAX_MEGABYTES), path.name))
    data = table.data
    if columns is None:
        places = {table.header[column]: column for column in table.value_columns()}
    else:
        places = {name: table.find(name) for name in columns}
    stamps = table.stamps(date_format, "as --date-format or, in a site file, as date_format")
    if not stamps.dated:
        raise InputError(f"{data.name} has times of day but no dates")
    zone = table.stated_timezone or timezone
    times = stamps.instants(zone)
    notes = []
    if zone != timezone and not np.array_equal(times, stamps.instants(timezone), equal_nan=True):
        notes.append(f"{data.name}: times are read in {zone}, as its header says.")
    if (skipped := np.isnan(times)).all():
        raise data.error(0, f"the clocks of {zone} skip this time")
    if skipped.any():
        where = f"{counted(int(skipped.sum()), 'row')}, from line {data.lines[skipped.argmax()]}"
        notes.append(f"{data.name}: times that the clocks skip are left out: {where}. Is the file in {zone}?")
    times, place = np.unique(times[~skipped], return_inverse=True)
    if repeats := len(place) - len(times):
        _refuse_stacked_series(table, np.flatnonzero(~skipped).tolist(), place.tolist())
        notes.append(f"{data.name}: the mean is taken of {counted(repeats, 'repeated time')}. Is the file in {zone}?")
    values = {}
    for name, column in places.items():
        numbers = read_numbers(data, column)[~skipped]
        counts = np.bincount(place, ~np.isnan(numbers))
        if not counts.any():
            raise InputError(f'{data.name} has no numbers in the column "{table.header[column]}"')
        values[name] = np.bincount(place, np.nan_to_num(numbers)) / np.where(counts, counts, np.nan)
    return MeasuredHistory(times, values, {name: table.header[column] for name, column in places.items()}, tuple(notes))


def _refuse_stacked_series(table: TimedTable, rows: list[int], times: list[int]) -> None:
    """A historian's `time,tag,value` export has a row for each tag at each time, and their mean means nothing."""
    for column in sorted(set(range(len(table.header))) - {*table.time_columns, *table.value_columns()}):
        names = [table.data.rows[row][column] for row in rows]
        if len(set(zip(times, names, strict=True))) > _STACKED_RATIO * len(set(times)):
            series = f'"{table.header[column]}" tells apart several series, {listed(dict.fromkeys(names), 4)}'
            raise InputError(f"{table.data.name}: {series}: give each a column of its own, or keep one")
