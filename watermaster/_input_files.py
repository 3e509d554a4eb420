"""WNTR models and pandas series as temporary files, so that they are read and checked just as users' files are."""

import csv
import re
import sys
import tempfile
from contextlib import ExitStack
from datetime import date, time, timedelta
from numbers import Real
from pathlib import Path
from typing import Any

from domain.errors import InputError
from watermaster._keywords import path

_LONGEST_STEM = 60  # characters
_NAMES_A_PRICE = re.compile(r"price|[km]wh", re.IGNORECASE)


class InputFiles(ExitStack):
    """Gives a path for each input. The temporary files are removed when the context ends."""

    def __init__(self) -> None:
        super().__init__()
        self.zones: dict[Path | None, str | None] = {}  # of each price series, by its file

    def network(self, target: Any, keyword: str = "target") -> Path:
        if not _is_instance(target, "wntr.network", "WaterNetworkModel"):
            return path(keyword, target, " or a WNTR WaterNetworkModel")
        from wntr.network import write_inpfile

        file = self._new_file(Path(str(target.name or "")).stem, "network", ".inp")
        write_inpfile(target, str(file))
        return file

    def prices(self, tariff: Any, name: object = None) -> Path:
        if not is_series(tariff):
            return path("tariff", tariff, " or a pandas Series")
        # The price reader takes the unit from the header, as in "EUR/MWh".
        header = str(tariff.name) if _NAMES_A_PRICE.search(str(tariff.name)) else "price"
        file = self._new_file(name or tariff.name, "prices", ".csv")
        _write_series("tariff", tariff, header, file)
        self.zones[file] = zone_of(tariff)
        return file

    def history(self, series: Any, header: str) -> Path:
        file = self._new_file(None, "history", ".csv")
        _write_series("history", series, header, file)
        return file

    def _new_file(self, name: object, default: str, suffix: str) -> Path:
        folder = self.enter_context(tempfile.TemporaryDirectory(prefix="watermaster-"))
        stem = re.sub(r"[^\w -]+", "-", str(name or ""))[:_LONGEST_STEM].strip("- ")
        return Path(folder, (stem or default) + suffix)


def is_series(value: object) -> bool:
    return _is_instance(value, "pandas", "Series")


def zone_of(series: Any) -> str | None:
    """The name of the index's time zone. None where it has none, or only a fixed offset from UTC."""
    zone = getattr(series.index, "tz", None)
    return "UTC" if str(zone) == "UTC" else getattr(zone, "key", None) or getattr(zone, "zone", None)


def _is_instance(value: object, module: str, name: str) -> bool:
    """Whoever holds an instance has imported its module, so this never needs to."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def _write_series(keyword: str, series: Any, header: str, file: Path) -> None:
    import pandas as pd

    if series.empty:
        raise InputError(f"{keyword}: the series is empty")
    try:
        values = series.to_numpy(dtype=float, na_value=float("nan")).tolist()
    except (TypeError, ValueError) as error:
        raise InputError(f"{keyword}: the series must hold numbers: {error}") from None
    index = series.index.to_timestamp() if isinstance(series.index, pd.PeriodIndex) else series.index
    with file.open("w", encoding="utf-8", newline="") as opened:
        writer = csv.writer(opened)
        writer.writerow(["time", header])
        for label, value in zip(index, values, strict=True):
            writer.writerow([_time_text(keyword, label), "" if pd.isna(value) else repr(value)])


def _time_text(keyword: str, label: Any) -> str:
    if isinstance(label, str):
        return label
    if isinstance(label, date | time):
        return label.isoformat()
    since_midnight = timedelta(hours=float(label)) if isinstance(label, Real) and 0 <= float(label) < 24 else label
    if isinstance(since_midnight, timedelta) and timedelta(0) <= since_midnight < timedelta(days=1):
        minutes, seconds = divmod(round(since_midnight.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    raise InputError(
        f"{keyword}: the series' index holds {label!r}, which is neither a date and time nor a time of day "
        "(a number counts as an hour, from 0 to under 24). Give it a DatetimeIndex"
    )
