"""A table of the power that a site's other load draws, or that its solar panels give."""

import re
from dataclasses import replace

from adapters.tables.prices import parse_prices
from adapters.tables.sheet import MAX_MEGABYTES, read_sheet
from adapters.tables.timed_table import timed_table
from domain.errors import InputError
from domain.site.tariff import PowerFileSection, PriceFileSection
from domain.tariff import DatedPrices, RepeatingPrices
from domain.text import listed
from domain.user_file import read_user_file

_UNIT = re.compile(r"(?<![a-z])([km]?wh?)(?![a-z])", re.IGNORECASE)
_KW = {"w": 0.001, "kw": 1.0, "mw": 1000.0}


def read_power_file(section: PowerFileSection, timezone: str) -> RepeatingPrices | DatedPrices:
    """Read mean power in kW. The table is laid out as one of prices is, and its header may say W, kW or MW."""
    data, name = read_user_file(section.file, "the table of power", MAX_MEGABYTES), section.file.name
    table = timed_table(read_sheet(data, name))
    columns = [table.find(section.column)] if section.column else table.value_columns()
    headers = [table.header[column] for column in columns]
    if len(headers) != 1:
        problem = f"several columns, {listed(headers)}: choose one with `column`" if headers else "no numbers in it"
        raise InputError(f"{name} has {problem}")
    unit = stated[1].lower() if (stated := _UNIT.search(headers[0])) else "kw"
    if unit not in _KW:
        raise InputError(f'{name}: "{headers[0]}" is energy: give the mean power in kW')
    how = PriceFileSection(unit="kWh", column=headers[0], timezone=section.timezone, date_format=section.date_format)
    series = parse_prices(data, name, how, timezone)
    return replace(series, values=series.values * _KW[unit], description=f"{name}, in kW")
