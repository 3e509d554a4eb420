"""A column of numbers, with a decimal point or a decimal comma."""

import math
import re

import numpy as np

from adapters.tables.sheet import Number, Sheet
from domain.arrays import Floats

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ".,"}
_CURRENCY_AND_SPACING = re.compile(r"[\s'\u2019€$£¥]|\b(EUR|DKK|SEK|NOK|GBP|USD|CHF|PLN|CZK|kr)\b")
_HAS_DIGIT = re.compile(r"(?!#).*\d", re.DOTALL)
_SIMPLE = re.compile(r"(-?\d{1,30}(\.\d+)?)?", re.ASCII)
_SURE_POINT = re.compile(r"\.(\d\d?|\d{4,})$")
_OTHER = {".": ",", ",": "."}


def is_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(re.sub(r"[.,]", "", _bare(cell))))


def read_numbers(sheet: Sheet, column: int) -> Floats:
    """NaN for a blank, "N/A", "-", a historian's "Bad", or "#DIV/0!"."""
    cells = sheet.column(column)
    typed = dict.fromkeys(cell for cell in cells if type(cell) is not Number)
    if all(map(_SIMPLE.fullmatch, typed)) and any(map(_SURE_POINT.search, typed)):  # as most are, and quick to read
        return np.array([float(cell or "nan") for cell in cells])
    texts = {cell: _bare(cell) for cell in typed if _HAS_DIGIT.match(cell)}
    marks = {cell: _decimal_mark(text) for cell, text in texts.items()}
    shown = set(marks.values()) - {None, ""}
    # Hundreds beside "1.234" hint that its mark sets off thousands.
    hundreds = any(len(digits := text.lstrip("-")) == 3 and digits.isdecimal() for text in texts.values())
    values = {}
    for cell, text in texts.items():
        if (mark := marks[cell]) is None:
            own = "." if "." in text else ","
            if len(shown) == 1:
                mark = next(iter(shown))
            elif shown or (hundreds if sheet.separator == ";" else own == ","):
                fix = "save the numbers with no thousands separator, and with other than three decimals"
                raise sheet.error(cells.index(cell), f'the "{own}" in "{cell}" may mark decimals or thousands: {fix}')
            else:
                mark = own
        if (value := _value(text, mark or ".")) is None:
            raise sheet.error(cells.index(cell), f'"{cell[:40]}" is not a number')
        values[cell] = value
    return np.array([float(cell) if isinstance(cell, Number) else values.get(cell, np.nan) for cell in cells])


def _bare(cell: str) -> str:
    if _PLAIN.fullmatch(cell):
        return cell
    text = _CURRENCY_AND_SPACING.sub("", cell).replace("\u2212", "-").replace("\u2013", "-")
    return re.sub(r"^\((.+)\)$|^(.+)-$", r"-\1\2", text)  # as accountants write a negative


def _decimal_mark(text: str) -> str | None:
    """The mark that this number shows to be decimal: "" if it has none, and None if it could be either."""
    last = max(text.rfind("."), text.rfind(","))
    if last < 0:
        return ""
    if not _GROUPED[mark := text[last]].fullmatch(text):
        return mark
    return _OTHER[mark] if text.count(mark) > 1 else None


def _value(text: str, mark: str) -> float | None:
    whole, point, decimals = text.partition(mark)
    if _GROUPED[_OTHER[mark]].fullmatch(whole):
        whole = whole.replace(_OTHER[mark], "")
    text = f"{whole}.{decimals}" if point else whole
    return float(text) if _PLAIN.fullmatch(text) and math.isfinite(float(text)) else None
