"""Rows as a CSV download that a spreadsheet opens safely."""

import csv
import io
import json
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

from fastapi.responses import StreamingResponse

from domain.text import spreadsheet_text

CSV_RESPONSE: dict[int | str, dict[str, Any]] = {200: {"content": {"text/csv": {"schema": {"type": "string"}}}}}


def csv_download(name: str, header: Sequence[str], pages: Iterable[Iterable[Sequence[object]]]) -> StreamingResponse:
    """`pages` is read in a thread as the client takes it, so an export of any length needs little memory."""

    def chunks() -> Iterator[str]:
        yield "\ufeff"  # or Excel reads UTF-8 as a Windows code page
        for rows in chain([[header]], pages):
            text = io.StringIO()
            csv.writer(text).writerows(map(_cell, row) for row in rows)
            yield text.getvalue()

    disposition = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return StreamingResponse(chunks(), media_type="text/csv", headers=disposition)


def _cell(value: object) -> object:
    if isinstance(value, dict | list):
        return json.dumps(value, ensure_ascii=False)
    return spreadsheet_text(value) if isinstance(value, str) else value
