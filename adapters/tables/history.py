"""Measured history: a table with a column for each series, or with one row a reading."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from adapters.tables.measured_series import MeasuredSeries, on_common_times
from adapters.tables.quality import STATES, good_rows, quality_columns, read_readings
from adapters.tables.series_names import row_names, tag_columns, unit_column, value_headers
from adapters.tables.sheet import MAX_MEGABYTES, read_sheet
from adapters.tables.timed_table import TimedTable, timed_table
from adapters.tables.times import Stamps
from domain.arrays import Floats
from domain.errors import InputError
from domain.text import counted, did_you_mean, listed
from domain.user_file import read_user_file

_NAMESPACE = re.compile(r"nsu?=[^;]+;[isgb]=")
_VALUE_FIELD = r"([./:](pv|value|val|f_cv|cv|currentvalue))?"  # what historians add to a tag's name

Name = tuple[str, ...]  # a row's cells in the columns that name its series; empty where each series has a column
Place = tuple[Name, int]  # a series' name, and the column of its readings


@dataclass(frozen=True, eq=False)
class SeriesHistory:
    """Series that each have their own times."""

    series: dict[str, MeasuredSeries]  # by the name asked for
    names: tuple[str, ...]  # of every series in the file
    notes: tuple[str, ...]  # how the file was read, for the user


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
    """`read_series` on common times. A series with times of its own holds its last reading in between."""
    history = read_series(path, columns, timezone, date_format)
    times, values = on_common_times(list(history.series.values())) if history.series else (np.empty(0), [])
    headers = {name: series.header for name, series in history.series.items()}
    return MeasuredHistory(times, dict(zip(history.series, values, strict=True)), headers, history.notes)


def read_series(
    path: Path, names: Sequence[str] | None, timezone: str, date_format: str | None = None, *, missing_ok: bool = False
) -> SeriesHistory:
    """Read measured series from a CSV or xlsx file. A reading of bad quality, or error text, is NaN.

    Parameters
    ----------
    names : sequence of str or None
        The headers or tags to read. With None, every series is read.
    timezone : str
        The IANA zone of the times, unless the file names its own.
    date_format : str, optional
        Such as "DD/MM/YYYY", for dates that could be read in two ways.
    missing_ok : bool
        Whether to leave out a name that the file lacks, or has no good reading of, rather than refuse the file.
    """
    table = timed_table(read_sheet(read_user_file(path, "the history", MAX_MEGABYTES), path.name))
    reader = _HistoryReader(table, timezone, date_format)
    found = reader.places if names is None else {name: reader.find(name, missing_ok) for name in names}
    series = {name: reader.series(place) for name, place in found.items() if place}
    empty = [name for name, one in series.items() if np.isnan(one.values).all()]
    if empty and names is not None and not missing_ok:
        raise InputError(f'{table.data.name} has no numbers of good quality for "{series[empty[0]].header}"')
    series = {name: one for name, one in series.items() if name not in empty}
    return SeriesHistory(series, tuple(reader.places), reader.notes())


class _HistoryReader:
    def __init__(self, table: TimedTable, timezone: str, date_format: str | None) -> None:
        self._table, self._timezone, self._date_format = table, timezone, date_format
        self._zone = table.stated_timezone or timezone
        self._readings: dict[int, Floats] = {}
        self._notes: dict[str, None] = {}
        self._repeats = self._bad = 0
        tags, self._typed, self._unit = tag_columns(table), value_headers(table), unit_column(table)
        self._qualities = quality_columns(table, bool(tags and self._typed))
        explained = {*table.time_columns, *tags, self._unit, *(quality.column for quality in self._qualities)}
        rest = [column for column in range(len(table.header)) if column not in explained]
        self._typed = [column for column in self._typed if column in rest] if tags else []
        numeric = table.value_columns()
        valued = self._typed[:1] or [column for column in rest if column in numeric or self._has_states(column)]
        self._own_times = table.own_time_columns(valued)
        self._naming: list[int] = []
        names: list[Name] = [()] * len(table.data.rows)
        if not self._own_times:
            stamps = self._stamps(table)
            main = next((k for k in [*value_headers(table), *valued[::-1]] if k in valued), None)
            unexplained = [column for column in rest if column != main and column not in self._typed]
            if not tags and 1.5 * len(np.unique(stamps.seconds)) > len(names):  # ids need times that are shared
                unexplained = [column for column in unexplained if column not in valued]
            if main is not None and (tags or unexplained):
                self._naming, names = row_names(table, tags, unexplained, stamps.seconds, self._read(main))
        rows = defaultdict(list)
        for row, name in enumerate(names):
            rows[name].append(row)
        self._rows = {name: np.array(found) for name, found in rows.items()}
        if not self._own_times:
            self._times = self._instants(table, stamps, names)
        self._valued = [column for column in valued if column not in self._naming]
        self.places = {self._label((name, column)): (name, column) for name in rows for column in self._valued}

    def find(self, wanted: str, missing_ok: bool) -> Place | None:
        """The series with this tag or header. A header alone will not do where its column holds several tags."""
        table, bare = self._table, _NAMESPACE.sub("", wanted, 1)
        found = self._tagged(wanted) or self._tagged(bare)
        if not found:
            columns = table.fitting(wanted) or table.fitting(bare)
            columns = [column for column in columns if column in self._valued] or columns
            found = [(name, column) for column in columns for name in self._rows if column not in self._naming]
        if len(found) == 1:
            return found[0]
        if len({name for name, _ in found}) > 1:
            by = " and ".join(f'"{table.header[column]}"' for column in self._naming)
            labels = [self._label(place) for place in found]
            fix = f'in place of "{wanted}", name one of them, such as "{labels[0]}"'
            raise InputError(f"{table.data.name}: {by} tells apart several series, {listed(labels)}: {fix}")
        if found:
            labels = [self._label(place) for place in found]
            raise InputError(f'{table.data.name} has {len(found)} columns that fit "{wanted}": {listed(labels)}')
        if missing_ok:
            return None
        noun, hint = "tag" if self._naming else "column", did_you_mean(bare, self.places) or "."
        raise InputError(f'{table.data.name} has no {noun} "{wanted}"{hint} Its {noun}s are: {listed(self.places, 30)}')

    def series(self, place: Place) -> MeasuredSeries:
        """Of a time that is repeated, the mean is taken, or the last state."""
        name, column = place
        rows, times = self._timed_rows(name, column)
        good = good_rows(self._table, self._qualities, column)[rows]
        self._bad += int((~good).sum())
        values = np.where(good, self._read(column)[rows], np.nan)
        header = self._label(place) + self._stated_unit(place, rows[~np.isnan(values)])
        if len(times) > 1 and times[0] > times[-1]:
            times, values = times[::-1], values[::-1]
        unique, slot = np.unique(times, return_inverse=True)
        self._repeats = max(self._repeats, len(times) - len(unique))
        counts = np.bincount(slot, ~np.isnan(values))
        merged = np.bincount(slot, np.nan_to_num(values)) / np.where(counts, counts, np.nan)
        if name and MeasuredSeries(times, values, header).is_state:
            merged[slot] = values
        return MeasuredSeries(unique, merged, header)

    def notes(self) -> tuple[str, ...]:
        notes = list(self._notes)
        if self._repeats:
            notes.append(
                f"the mean is taken of {counted(self._repeats, 'repeated time')}. Is the file in {self._zone}?"
            )
        if self._bad:
            cells = (
                self._table.data.rows[int(one.good.argmin())][one.column]
                for one in self._qualities
                if not one.good.all()
            )
            notes.append(f'gaps are left for {counted(self._bad, "reading")} of bad quality, such as "{next(cells)}".')
        return tuple(f"{self._table.data.name}: {note}" for note in notes)

    def _tagged(self, wanted: str) -> list[Place]:
        """By the whole name, by one of its cells, or by the end of a path."""
        if not self._naming:
            return []
        if wanted in self.places:
            return [self.places[wanted]]
        text = re.escape(wanted)
        for pattern in (text, rf"(.*[\\/.:|=\]])?{text}{_VALUE_FIELD}"):
            fits = re.compile(pattern, re.IGNORECASE).fullmatch
            if found := [place for label, place in self.places.items() if any(map(fits, (label, *place[0])))]:
                return found
        return []

    def _label(self, place: Place) -> str:
        name, column = place
        return " ".join(name if name and len(self._valued) == 1 else (*name, self._table.header[column]))

    def _has_states(self, column: int) -> bool:
        cells = [cell.lower() for cell in self._table.data.column(column) if cell]
        return 2 * sum(cell in STATES for cell in cells) > len(cells)

    def _read(self, column: int) -> Floats:
        if column not in self._readings:
            values = read_readings(self._table.data, column)
            for other in self._typed[1:] if column in self._typed else ():
                blank = np.flatnonzero(np.isnan(values)).tolist()
                values[blank] = read_readings(self._table.data.only(blank), other)
            self._readings[column] = values
        return self._readings[column]

    def _stated_unit(self, place: Place, rows: np.ndarray) -> str:
        if self._unit is None:
            return ""
        data = self._table.data
        units = {data.rows[row][self._unit].lower(): data.rows[row][self._unit] for row in rows.tolist()}
        units.pop("", None)
        if len(units) > 1:
            raise InputError(f'{data.name} gives "{self._label(place)}" in {listed(units.values())}: keep to one unit')
        return "".join(f" ({unit})" for unit in units.values())

    def _timed_rows(self, name: Name, column: int) -> tuple[np.ndarray, Floats]:
        if self._own_times:
            data, own = self._table.data, self._own_times.get(column, self._table.time_columns[0])
            rows = np.flatnonzero([bool(cell) for cell in data.column(own)])
            part = replace(self._table, data=data.only(rows.tolist()), time_columns=(own,))
            times = self._instants(part, self._stamps(part), None)
        else:
            rows = self._rows[name]
            times = self._times[rows]
        return rows[~np.isnan(times)], times[~np.isnan(times)]

    def _stamps(self, table: TimedTable) -> Stamps:
        stamps = table.stamps(self._date_format, "as --date-format or, in a site file, as date_format")
        if not stamps.dated:
            raise InputError(f"{table.data.name} has times of day but no dates")
        return stamps

    def _instants(self, table: TimedTable, stamps: Stamps, names: list[Name] | None) -> Floats:
        zone, data = self._zone, table.data
        times = stamps.instants(zone, names)
        if zone != self._timezone and not np.array_equal(times, stamps.instants(self._timezone, names), equal_nan=True):
            self._notes[f"times are read in {zone}, as its header says."] = None
        if (skipped := np.isnan(times)).all():
            raise data.error(0, f"the clocks of {zone} skip this time")
        if skipped.any():
            where = f"{counted(int(skipped.sum()), 'row')}, from line {data.lines[skipped.argmax()]}"
            self._notes[f"times that the clocks skip are left out: {where}. Is the file in {zone}?"] = None
        return times
