"""`watermaster.calibrate`, and its result."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from watermaster._keywords import path
from watermaster._process import process_settings

if TYPE_CHECKING:
    import pandas as pd

    from watermaster._types import FilePath


class CalibrationResult:
    """A network that has been fitted to a history. Only `calibrate` makes these."""

    def __init__(self, summary: dict[str, Any], inp: bytes) -> None:
        self._summary, self._inp = summary, inp

    @property
    def inp(self) -> bytes:
        """The content of `calibrated.inp`: the site's network file with the fitted values, in its own encoding."""
        return self._inp

    @property
    def values(self) -> pd.DataFrame:
        """A row for each fitted value: its `part`, `element`, `drawn` and `fitted` values, `sd` and `unit`."""
        return self._table("values", ["part", "element", "drawn", "fitted", "sd", "unit"])

    @property
    def errors(self) -> pd.DataFrame:
        """A row for each sensor: its mean absolute error on the held-out readings, `before` and `after`."""
        return self._table("errors_by_sensor", ["tag", "quantity", "readings", "before", "after", "unit"])

    @property
    def suspect_sensors(self) -> dict[str, str]:
        """The sensors that were not believed, by tag, and why."""
        return dict(self._summary["suspect_sensors"])

    @property
    def not_determined(self) -> list[str]:
        """What the history cannot tell."""
        return list(self._summary["not_determined"])

    @property
    def notes(self) -> list[str]:
        """How the history was read."""
        return list(self._summary["notes"])

    def _table(self, key: str, columns: list[str]) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self._summary[key], columns=columns)

    def __repr__(self) -> str:
        return f"<CalibrationResult of {self._summary['network']}: {len(self._summary['values'])} fitted values>"


def calibrate(
    site: FilePath,
    history: FilePath,
    *,
    date_format: str | None = None,
    out: FilePath | None = None,
    verbose: bool = False,
) -> CalibrationResult:
    """Fit a site's network to a historian's export: pump curves, tank areas, head loss and demand shapes.

    Parameters
    ----------
    site : path
        A .toml site file, whose sensors say what each series measures.
    history : path
        A CSV or xlsx file with a column for each series, or with one row a reading. A series is named as its sensor's
        tag is, or by the bare identifier in that tag, and holds the tag's own numbers.
    date_format : str, optional
        Such as "DD/MM/YYYY", where the file leaves doubt.
    out : path, optional
        A folder for `calibrated.inp`, `calibration.json` and `report.html`. By default nothing is written.
    verbose : bool
        Whether to print what the command prints.

    Returns
    -------
    CalibrationResult

    Raises
    ------
    InputError
        For bad input. The message names the cause.
    """
    with process_settings():
        from service.studies.calibration.output import calibrated_file, run_calibration, summary
        from service.studies.terminal import Terminal

        folder = None if out is None else path("out", out)
        model = run_calibration(path("site", site), path("history", history), date_format, folder, Terminal(verbose))
        return CalibrationResult(summary(model), calibrated_file(model))
