"""Tables, saved in all the ways that people save them."""

import csv
import io
from dataclasses import dataclass
from datetime import datetime, time

from hypothesis import strategies as st
from openpyxl import Workbook

DATE_SPELLINGS = [
    "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S", "%Y-%m-%dT%H:%M:%S%z", "%Y/%m/%d %H:%M:%S.000", "%d.%m.%Y %H:%M",
    "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d-%b-%y %H:%M:%S", "%a, %d %B %Y %H:%M", "%b %d, %Y %I:%M:%S %p",
    "%d. %m. %Y. %H:%M", "%Y%m%dT%H%M%S",
]  # fmt: skip


@dataclass(frozen=True)
class Saving:
    separator: str  # or "xlsx"
    encoding: str
    line_end: str
    decimal: str
    dates: str
    title: bool
    empty_rows: bool

    def bytes_of(self, rows):
        rows = [row for each in rows for row in ([each, []] if self.empty_rows else [each])]
        if self.title:
            rows = [["Exported on 3 May, by the control room"], [], *rows]
        if self.separator == "xlsx":
            book, data = Workbook(), io.BytesIO()
            for row in rows:
                book.active.append([cell.replace(tzinfo=None) if isinstance(cell, datetime) else cell for cell in row])
            book.save(data)
            return data.getvalue()
        text = io.StringIO()
        writer = csv.writer(text, delimiter=self.separator, lineterminator=self.line_end)
        writer.writerows([self._cell(cell) for cell in row] for row in rows)
        return text.getvalue().encode(self.encoding)

    def _cell(self, cell):
        if isinstance(cell, datetime | time):
            return cell.strftime(self.dates if isinstance(cell, datetime) else "%H:%M")
        return f"{cell:.2f}".replace(".", self.decimal) if isinstance(cell, float) else cell


savings = st.builds(
    Saving,
    separator=st.sampled_from([",", ";", "\t", "|", "xlsx"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "cp1252", "utf-16"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    decimal=st.sampled_from(".,"),
    dates=st.sampled_from(DATE_SPELLINGS),
    title=st.booleans(),
    empty_rows=st.booleans(),
)
amounts = st.integers(-50_000, 400_000).map(lambda cents: cents / 100)
