"""Which of a table's numbers are the prices, and what they are per."""

import re
import shlex
from dataclasses import replace

import numpy as np

from adapters.tables.markets import Market
from adapters.tables.numbers import is_number
from adapters.tables.timed_table import TimedTable, header_words
from adapters.tables.times import has_date, is_stamp
from domain.arrays import Floats
from domain.errors import InputError
from domain.text import listed

KWH_PER_MWH = 1000
_PRICE = r".*(pri[cxsj]|pre[cç]|preis|tarif|cost|\brate|lb?mp|\brrp|\bspp).*"
_OTHER_QUANTITY = re.compile(
    r".*(demand|load|volume|consumption|usage|generation|quantity|flag|interval|version|\b(id|ptid|hour|mw|kw)\b).*"
)
_PART_OF_PRICE = re.compile(r".*(congestion|loss|component|export|system energy).*")
_AREA = re.compile(
    r"(price|bidding)? ?(area|zone)( name)?|map ?code|(region|p?node|location|hub|bus|settlement ?point)( ?(name|id))?"
)
_MONEY = re.compile(
    r"(?i:(?<![a-z])(euro ?)?(cents?|ct|pence|øre|öre|yen|forints?)(?![a-z]))|\b(c|p|Ft)(?=\s?[/)])|¢"
    r"|EUR|DKK|SEK|NOK|GBP|USD|AUD|CAD|NZD|CHF|PLN|CZK|HUF|RON|BGN|JPY|KRW|[€£$¥]|(?<![a-z])(eur|usd|gbp)(?![a-z])"
)
# The most that prices usually are per kWh, by the money that the file names. Prices per MWh are nearly always more.
_MOST_PER_KWH = {r"EUR|GBP|USD|AUD|CAD|NZD|CHF|[€£$]": 2, "DKK|SEK|NOK|PLN|RON|BGN|CZK": 20, ".+": 1000}
_MOST_IN_UNNAMED_MONEY = 20
_MOST_IN_A_DAILY_TABLE = 40  # these are typed from a bill, often in cents
_BENEFIT_OF_DOUBT = 5  # times the most, where the file itself says kWh


def option_hint(key: str, value: str) -> str:
    return f'give --tariff-{key} {shlex.quote(value)} or, in a site file, {key} = "{value}"'


def one_area(table: TimedTable, wanted: str | None) -> tuple[TimedTable, str | None]:
    """The rows of one bidding area or pricing node and, where ENTSO-E lists two auctions for it, of the main one."""
    data, name = table.data, table.data.name
    columns = [list(map(_area_name, cells)) for cells in _area_columns(table)]
    columns.sort(key=lambda cells: (-len(set(cells)), is_number(cells[0])))  # the finest first, and names before ids
    area = _area_name(wanted) if wanted else None
    rows = list(range(len(data.rows)))
    if area and not columns and _columns_of(table, area):
        return table, area
    if area:
        if (cells := next((cells for cells in columns if area in cells), None)) is None:
            present = sorted(set(columns[0]) - {""}) if columns else []
            has = f"it has {listed(present)}" if present else "it names none, so choose a column instead"
            raise InputError(f'{name} has no area "{area}": {has}')
        rows = [k for k in rows if cells[k] == area]
    for cells in columns:
        if len(present := sorted({cells[k] for k in rows} - {""})) > 1:
            raise InputError(
                f"{name} has prices for several areas, {listed(present)}: {option_hint('area', present[0])}"
            )
        area = area or next(iter(present), None)
    if "sequence" in (headers := [text.lower() for text in table.header]):
        later = {k for k in rows if re.search(r"\b[2-9]$", data.rows[k][headers.index("sequence")])}
        if 0 < len(later) < len(rows):
            rows, area = [k for k in rows if k not in later], f"{area}, sequence 1"
    return replace(table, data=data.only(rows)), area


def price_column(table: TimedTable, market: Market, area: str | None) -> int:
    numeric = table.value_columns()
    if not numeric:
        raise InputError(f"{table.data.name} has no prices in it")
    words = {k: header_words(table.header[k]) for k in numeric}
    columns = [k for k in numeric if re.fullmatch(market.price, words[k]) or _may_be_price(table.header[k])]
    if not columns:
        others = listed(table.header[k] for k in numeric)
        raise InputError(f"{table.data.name} has no column of prices among {others}: {option_hint('column', 'NAME')}")
    columns = [k for k in columns if area and k in _columns_of(table, area)] or columns
    for preferred in (market.price, rf"{_PRICE}|.*[km] ?wh.*", "price|.*day ahead.*", ".*price eur"):
        columns = [k for k in columns if re.fullmatch(preferred, words[k])] or columns
    if len(columns) > 1:
        names = [table.header[column] for column in columns]
        likeliest = next((text for text in names if "total" in text.lower()), names[0])
        raise InputError(
            f"{table.data.name} has several price columns, {listed(names)}: {option_hint('column', likeliest)}"
        )
    return columns[0]


def per_kwh(
    table: TimedTable, column: int, values: Floats, market: Market, given: str | None, dated: bool
) -> tuple[Floats, str]:
    """The prices per kWh, and their unit in words. Unless the user gives the unit, absurd prices are refused."""
    name, header = table.data.name, table.header[column]
    beside = " ".join(cell for cell in table.data.rows[0] if re.search("[a-z]{3}|[€£$¥]", cell, re.IGNORECASE))
    texts = header, beside, table.title
    stated = next(filter(None, (re.search("[km]wh", text, re.IGNORECASE) for text in texts)), None)
    per = stated and ("MWh" if stated[0].lower() == "mwh" else "kWh")
    if given and per and given != per:
        raise InputError(f"{name} says that its prices are per {per}, not per {given}: leave the unit out")
    named = next(filter(None, map(_MONEY.search, texts[:2])), None)
    money = named[0] if named else market.money
    unit = given or per or market.per
    words = f"{f'{money} ' if money else ''}per {unit or 'kWh (assumed)'}"
    if unit == "MWh":
        return values / KWH_PER_MWH, words
    if not given and (known := abs(values[~np.isnan(values)])).size:
        usual = float(np.quantile(known, 0.75 if dated else 0.5))
        if usual > _most_per_kwh(money, dated, stated=bool(unit)):
            cents = "per kWh, as in cents, pence, yen or forints"
            fix = "mend its header" if unit else option_hint("unit", "MWh")
            raise InputError(
                f"{name}: prices such as {usual:.4g}{f' {money}' if money else ''} are too high to be taken per kWh. "
                f"If they are per MWh, {fix}. If they are {cents}, {option_hint('unit', 'kWh')}"
            )
        if not unit and not money and usual > min(_MOST_PER_KWH.values()):
            words += f"; if they are per MWh, {option_hint('unit', 'MWh')}"
    return values, words


def _most_per_kwh(money: str | None, dated: bool, stated: bool) -> float:
    if money:
        most = next(most for names, most in _MOST_PER_KWH.items() if re.fullmatch(names, money, re.IGNORECASE))
        return most * (_BENEFIT_OF_DOUBT if stated else 1)
    return np.inf if stated else _MOST_IN_UNNAMED_MONEY if dated else _MOST_IN_A_DAILY_TABLE


def _may_be_price(header: str) -> bool:
    words = header_words(header)
    if _PART_OF_PRICE.fullmatch(words):
        return False
    return bool(re.fullmatch(_PRICE, words) or _MONEY.search(header)) or not _OTHER_QUANTITY.fullmatch(words)


def _area_name(text: str) -> str:
    return " ".join(text.upper().removeprefix("BZN|").split())


def _columns_of(table: TimedTable, area: str) -> list[int]:
    """Where each area has a column, as in "SE2 Price (EUR)"."""
    return [k for k, text in enumerate(table.header) if f" {header_words(area)} " in f" {header_words(text)} "]


def _area_columns(table: TimedTable) -> list[list[str]]:
    """The cells of the columns that name an area or a node: by their headers, or as they tell a time's rows apart."""
    data = table.data
    if found := [data.column(k) for k, text in enumerate(table.header) if _AREA.fullmatch(header_words(text))]:
        return found
    if zone := next((text for text in table.header if text.startswith("BZN|")), None):
        return [[zone] * len(data.rows)]
    times = list(zip(*map(data.column, table.time_columns), strict=True))
    if 2 * len(set(times)) > len(times) or not has_date(times[0][0]):
        return []
    texts = (data.column(k) for k, cell in enumerate(data.rows[0]) if not is_number(cell) and not is_stamp(cell))
    return [cells for cells in texts if len(set(zip(times, cells, strict=True))) >= 2 * len(set(times))][:1]
