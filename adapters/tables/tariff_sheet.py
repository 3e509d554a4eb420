"""A tariff with a row for each charge, as in the WE3 Lab's data set of US treatment plants' tariffs."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from adapters.tables.numbers import read_numbers
from adapters.tables.sheet import Sheet, open_workbook, page_of, read_sheet
from adapters.tables.tariff_grid import (
    GRID,
    SLOTS_AN_HOUR,
    PublishedTariff,
    demand_rates,
    energy_rates,
    has_several_prices,
)
from domain.arrays import Floats
from domain.errors import InputError
from domain.text import decode_text, did_you_mean, listed

_MARK = "weekday_start"  # a header that no table of prices has
_HEAD_ROWS, _HEAD_BYTES = 10, 4000
_SPANS = (("month", 1, 12), ("weekday", 0, 6), ("hour", 0, 24))
_UNITS = {"energy": "kwh", "demand": "kw"}


def read_tariff_sheet(data: bytes, name: str, wanted: str | None) -> PublishedTariff | None:
    """None if `data` is no such table. `wanted` names a workbook's sheet. Raises `InputError`."""
    if not data.startswith(b"PK\3\4"):
        if _MARK not in decode_text(data[:_HEAD_BYTES]).lower():
            return None
        if wanted:
            raise InputError(f'{name} holds one tariff, and has no sheet "{wanted}"')
        return sheet_tariff(read_sheet(data, name))
    with _tariff_pages(data) as pages:
        if not pages:
            return None
        if wanted is None and len(pages) > 1:
            fix = f'give --tariff-sheet or, in a site file, sheet = "{next(iter(pages))}"'
            raise InputError(f"{name} has {len(pages)} tariffs, {listed(pages, 3)}: {fix}")
        title = wanted or next(iter(pages))
        if title not in pages:
            raise InputError(
                f'{name} has no tariff "{title}"{did_you_mean(title, pages) or f": it has {listed(pages)}"}'
            )
        return sheet_tariff(page_of(pages[title], f'{name} (sheet "{title}")'))


@contextmanager
def _tariff_pages(data: bytes) -> Iterator[dict[str, Any]]:
    """By title. A workbook that cannot be opened has none, and the reader of prices says why."""
    pages = {}
    with warnings.catch_warnings(action="ignore"):
        try:
            for page in open_workbook(data).worksheets:
                head = page.iter_rows(max_row=_HEAD_ROWS, values_only=True)
                if any(str(cell).strip().lower() == _MARK for row in head for cell in row):
                    pages[page.title] = page
        except Exception:  # a damaged workbook can raise anything
            pages = {}
        yield pages


def sheet_tariff(sheet: Sheet) -> PublishedTariff:
    """The electricity tariff in a table. Its gas rows are passed over."""
    top = next((k for k, row in enumerate(sheet.rows) if _MARK in (cell.lower() for cell in row)), 0)
    header = [cell.lower() for cell in sheet.rows[top]]

    def column(*names: str) -> int:
        if (found := next((header.index(name) for name in names if name in header), None)) is None:
            raise sheet.error(top, f'the column "{names[-1]}" is missing')
        return found

    def texts(table: Sheet, *names: str) -> list[str]:
        return (
            [cell.lower() for cell in table.column(column(*names))] if {*names} & {*header} else [""] * len(table.rows)
        )

    body = sheet.only(k for k in range(top + 1, len(sheet.rows)) if not sheet.rows[k][0].startswith("#"))
    utilities, kinds = ([cell.lower() for cell in body.column(column(name))] for name in ("utility", "type"))
    for row, (utility, kind) in enumerate(zip(utilities, kinds, strict=True)):
        if utility not in ("electric", "gas") or kind not in (*_UNITS, "customer", "export"):
            raise body.error(row, f'"{utility}", "{kind}" is no charge: write electric, and energy or demand')
    electric = [k for k, utility in enumerate(utilities) if utility == "electric"]
    left_out = [
        words
        for kind, words in (("customer", "the fixed charge"), ("export", "export prices"))
        if any(kinds[k] == kind for k in electric)
    ]
    rows = [k for k in electric if kinds[k] in _UNITS]
    table, kinds = body.only(rows), [kinds[k] for k in rows]
    if "energy" not in kinds:
        raise InputError(f"{sheet.name} has no row for electric energy")
    prices = read_numbers(table, column("charge (metric)", "charge (imperial)", "charge"))
    limits = read_numbers(
        table, column("basic_charge_limit (metric)", "basic_charge_limit (imperial)", "basic_charge_limit")
    )
    spans = {word: [read_numbers(table, column(f"{word}_{edge}")) for edge in ("start", "end")] for word, *_ in _SPANS}
    units, periods = texts(table, "units"), texts(table, "period", "name")
    dated = [
        any(cells)
        for cells in zip(texts(table, "effective_start_date"), texts(table, "effective_end_date"), strict=True)
    ]
    assessed = texts(table, "assessed")
    charges: dict[tuple[str, str], dict[float, Floats]] = defaultdict(dict)
    for row, kind in enumerate(kinds):
        if np.isnan(prices[row]) or limits[row] < 0 or (kind == "demand" and prices[row] < 0):
            raise table.error(row, "the charge is missing, or it or its limit is negative")
        if units[row] and units[row].rpartition("/")[2].strip() != _UNITS[kind]:
            raise table.error(row, f'the unit of this {kind} charge is "{units[row]}": give it per kWh or per kW')
        if dated[row] or assessed[row] not in ("", "monthly"):
            raise table.error(row, "only monthly charges with no effective dates are read: remove this row, or those")
        tiers = charges[kind, (periods[row] or f"line {table.lines[row]}") if kind == "demand" else ""]
        grid = tiers.setdefault(float(np.nan_to_num(limits[row])), np.full(GRID, np.nan))
        cells = np.ix_(*(_cells(table, row, *span, *(edge[row] for edge in spans[span[0]])) for span in _SPANS))
        grid[cells] = np.nan_to_num(grid[cells]) + prices[row]  # charges that overlap add up
    energy = charges.pop(("energy", ""))
    if any(map(has_several_prices, charges.values())):
        left_out.append("that only the highest of a period's several demand prices is paid")
    title = sheet.name
    if free := np.isnan(energy.get(0.0, np.full(GRID, np.nan))).mean():
        title += f", where {free:.1%} of the hours have no energy price and count as 0"
    currency = "USD" if all(unit.startswith("$") for unit in units) else ""
    return PublishedTariff(title, *energy_rates(energy), demand_rates([*charges.values()]), tuple(left_out), currency)


def _cells(table: Sheet, row: int, word: str, least: int, most: int, first: float, last: float) -> list[int]:
    """The places on one axis of the grid. Months and weekdays include their last, and hours do not."""
    scale = SLOTS_AN_HOUR if word == "hour" else 1
    if (
        not least <= first <= last <= most
        or first * scale % 1
        or last * scale % 1
        or (word == "hour" and first == last)
    ):
        raise table.error(row, f"{word}_start and {word}_end must rise from {least} to at most {most}")
    return [*range(round((first - least) * scale), round((last - least) * scale) + (word != "hour"))]
