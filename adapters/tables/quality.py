"""What a historian says of its readings: columns of quality, and text in place of a number."""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from adapters.tables.numbers import is_number, read_numbers
from adapters.tables.sheet import Number, Sheet
from adapters.tables.timed_table import TimedTable, header_words
from domain.arrays import Floats
from domain.errors import InputError
from domain.text import listed

STATES = {
    **dict.fromkeys(("on", "true", "run", "running", "started", "open", "opened", "active", "yes"), "1"),
    **dict.fromkeys(("off", "false", "stop", "stopped", "closed", "close", "shut", "inactive", "no"), "0"),
}
_QUALITY = re.compile(
    r"(?P<stem>.*?) ?\b(?:opc ?|data ?|value ?)?"
    r"(?:(?P<sure>qual(?:ity|it[äaée]t?)?|calidad|integrity|status ?code)(?: ?(?:code|detail|desc|flag|name|text)\w*)?"
    r"|(?P<good>(?:is ?)?(?:good|valid))|(?P<bad>(?:is ?)?(?:questionable|bad|invalid|suspect))|status|flags?|q)"
)
_GOOD = re.compile(r"(good|ok|valid|normal|raw|gut|bon|buen|buon|goed|g$|true$|yes$|$)(?!.*no.?data)", re.IGNORECASE)
_BAD = re.compile(
    r"bad|uncertain|question|doubt|invalid|suspect|stale|error|fail|time.?out|missing|no.?data|not.?conn", re.IGNORECASE
)
_CODE = re.compile(r"(-?\d+|0x[\da-f]+)(?:[.,]0+)?", re.IGNORECASE)
_SAMPLE = 1000  # rows
_MOST_CODES = 6
_OPC_DA_GOOD = range(192, 224)  # in the low 16 bits; OPC HDA keeps its own flags above them
_OPC_UA_SEVERITY = 30  # bits under the two that say uncertain or bad
_WONDERWARE_INITIAL_VALUE = 133  # the good value that held when the query began
_ERROR_TEXT = re.compile(r"[^\d\s.,+-].*[a-z]{3}|[a-z]{3}|-?\d+\W+[a-z]{3,}\W+[a-z]{2,}|-?1[.,]#", re.IGNORECASE)
_NO_DATA_NUMBERS = -9999, -99999, -999999
_LARGEST_READING = 1e30  # PLCs write the largest float for a failed input


@dataclass(frozen=True, eq=False)
class QualityColumn:
    column: int
    stem: str  # the words of the series that its header names, if any
    good: NDArray[np.bool_]  # for each row


def quality_columns(table: TimedTable, beside_value: bool) -> list[QualityColumn]:
    """With `beside_value`, the table has one row a reading, so that a "Status" in numbers is no series of its own."""
    found = []
    names = [_QUALITY.fullmatch(header_words(header)) for header in table.header]
    beside_value &= not any(named and named["sure"] for named in names)
    for column, (header, named) in enumerate(zip(table.header, names, strict=True)):
        if column in table.time_columns:
            continue
        cells = table.data.column(column)
        counts = Counter(cells if named else cells[:_SAMPLE])
        if not named and "good" in map(str.lower, counts):
            counts = Counter(cells)
        if (good := _good_cells(table, header, counts, named, beside_value)) is not None:
            stem = named["stem"] if named else ""
            found.append(QualityColumn(column, stem, np.array([cell in good for cell in cells])))
    return found


def good_rows(table: TimedTable, qualities: list[QualityColumn], column: int) -> NDArray[np.bool_]:
    """A quality is of the series that it names; if repeated, of the one before it; or else of the whole row."""
    words = [f" {header_words(header)} " for header in table.header]
    own = {quality.column for quality in qualities}
    good = np.ones(len(table.data.rows), bool)
    for quality in qualities:
        others = [k for k in range(len(words)) if k not in own and k not in table.time_columns]
        named = [k for k in others if quality.stem and f" {quality.stem} " in words[k]]
        in_turn = any(k in others for k in range(min(own), max(own)))
        if column in (named or ([k for k in others if k < quality.column][-1:] if in_turn else others)):
            good &= quality.good
    return good


def read_readings(sheet: Sheet, column: int) -> Floats:
    """NaN for error text such as "[-11059] No Good Data", and for a no-data number. On and Off are 1 and 0."""
    cells = sheet.column(column)
    texts = {
        cell: STATES.get(cell.lower(), "")
        for cell in set(cells)
        if cell.lower() in STATES or (type(cell) is not Number and _ERROR_TEXT.match(cell) and not is_number(cell))
    }
    if texts:
        sheet, column = replace(sheet, rows=[[texts.get(cell, cell)] for cell in cells]), 0
    values = read_numbers(sheet, column)
    return np.where(np.isin(values, _NO_DATA_NUMBERS) | (abs(values) > _LARGEST_READING), np.nan, values)


def _good_cells(
    table: TimedTable, header: str, counts: Counter[str], named: re.Match[str] | None, beside_value: bool
) -> set[str] | None:
    """Which of a column's cells mean a good reading. None where it is not a column of quality."""
    filled = [cell for cell in counts if cell]
    if named and (named["good"] or named["bad"]):
        flags = {cell: STATES.get(cell.lower(), cell) for cell in filled}
        if set(flags.values()) <= {"0", "1"}:
            return {"", *(cell for cell in filled if flags[cell] == ("1" if named["good"] else "0"))}
    if not named:
        plain = any(cell.lower() == "good" for cell in filled) and not any(map(is_number, filled))
        return set(filter(_GOOD.match, counts)) if plain else None
    codes = {
        cell: int(code[1], 16 if "x" in cell.lower() else 10) for cell in filled if (code := _CODE.fullmatch(cell))
    }
    words = [cell for cell in filled if cell not in codes]
    if any(map(is_number, words)):
        return None  # a measurement, such as the water's quality
    good = {"", *filter(_GOOD.match, words)}
    sure = bool(named["sure"]) and "water" not in named["stem"]
    if codes:
        opc = 192 in codes.values() and len(codes) <= _MOST_CODES  # and not a flow headed "Q"
        return good | _good_codes(codes, counts) if sure or opc or (beside_value and not named["stem"]) else None
    if not sure:
        states = any(cell.lower() in STATES for cell in words)
        judged = any(_BAD.search(cell) or cell.lower() == "good" for cell in words)
        return {cell for cell in counts if not _BAD.search(cell)} if judged and not states else None
    if unknown := [cell for cell in words if not _BAD.search(cell) and len(good) == 1 and "" not in counts]:
        if len(unknown) > 1:
            fix = "write Good or Bad there, or remove the column"
            raise InputError(f'{table.data.name}: which of {listed(unknown, 6)} under "{header}" are good? {fix}')
        return {"", *unknown}
    return good


def _good_codes(codes: dict[str, int], counts: Counter[str]) -> set[str]:
    """0 is bad in OPC DA and in percent, but good in OPC UA, PI and Wonderware. The other codes tell which it is."""
    numbers = set(codes.values())
    if opc_da := {cell for cell, code in codes.items() if 0 < code < 1 << 24 and code & 0xFFFF in _OPC_DA_GOOD}:
        return opc_da
    if max(numbers) == 100:
        return {cell for cell, code in codes.items() if code == 100}
    if 0 not in numbers or numbers == {0, 1}:  # nothing tells, so the usual code is the good one
        return {max(codes, key=counts.__getitem__)}
    return {
        cell
        for cell, code in codes.items()
        if code in (0, _WONDERWARE_INITIAL_VALUE) or (code > 0xFFFF and not code >> _OPC_UA_SEVERITY)
    }
