"""From a site and a historian's export to a calibrated network."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from domain.actuator import is_running
from domain.clock import DAY, HOUR
from domain.errors import InputError
from estimation.calibration.calibration import Calibration
from estimation.calibration.engine import CalibrationRound, HoldOut, calibration_round
from estimation.calibration.findings import FittedValue, fitted_values, untold
from estimation.calibration.network_text import calibrated_network
from estimation.calibration.prediction_errors import PredictionError, prediction_errors
from hydraulics.network import Network
from service.site.installation import open_installation
from service.site.recorded_history import RecordedHistory, read_recorded_history

_ROUNDS = 2  # the second measures the water balances with the first one's pumps
_SAMPLE_ROWS = 240
_LEAST_ROWS, _LEAST_SECONDS = 12, 8 * HOUR
_LEAST_FOR_DAYS = 3.75 * DAY  # in a shorter record, hours are held out in place of days


@dataclass(frozen=True, eq=False)
class CalibratedModel:
    history: RecordedHistory
    calibration: Calibration
    network: Network  # with the fitted values
    hold_out: HoldOut
    values: list[FittedValue]
    errors: list[PredictionError]  # on the rows that were held out
    suspects: Mapping[str, str]  # the sensors that were not believed, by tag, and why
    untold: list[str]


def open_history(site_file: Path, history_file: Path, date_format: str | None = None) -> RecordedHistory:
    """Raises `InputError`."""
    if site_file.suffix.lower() != ".toml":
        raise InputError(
            f"{site_file.name} is not a site file. A site's [[sensors]] say what each series of the history measures: "
            "draft one with `watermaster init`"
        )
    return read_recorded_history(open_installation(site_file), history_file, date_format)


def calibrate_history(history: RecordedHistory, show: Callable[[float], None] = lambda share: None) -> CalibratedModel:
    """It writes no file. `show` is called with the share of the work that is done. Raises `InputError`."""
    drawn, record = history.network, history.record
    seconds = float(record.times[-1] - record.times[0]) if len(record.times) else 0.0
    if len(record.times) < _LEAST_ROWS or seconds < _LEAST_SECONDS:
        raise InputError(
            f"the history has usable readings for {seconds / HOUR:.1f} hours, at {len(record.times)} times. "
            f"Calibration needs {_LEAST_SECONDS // HOUR} hours and {_LEAST_ROWS} times, and does well with two weeks"
        )
    hold_out = HoldOut(float(record.times[0]), DAY if seconds >= _LEAST_FOR_DAYS else HOUR)
    found = CalibrationRound(Calibration(), Calibration(), {})
    for number in range(_ROUNDS):

        def tick(share: float, done: int = number) -> None:
            show((done + share) / (_ROUNDS + 1))

        # It starts from `tested`, so that no demand shape which has seen the held-out days is scored on them.
        found = calibration_round(drawn, record, hold_out, found.tested, most_rows=_SAMPLE_ROWS, tick=tick)
    errors = prediction_errors(drawn, calibrated_network(drawn, found.tested), record, hold_out.of(record.times))
    show(1.0)
    read = [sensor for sensor in record.sensors if sensor.tag in history.samples]
    started = {
        switch.link for switch in history.switches if is_running(switch.setting)
    } | found.calibration.heads.keys()
    return CalibratedModel(
        history=history,
        calibration=found.calibration,
        network=calibrated_network(drawn, found.calibration),
        hold_out=hold_out,
        values=fitted_values(drawn, found.calibration),
        errors=errors,
        suspects=found.suspects,
        untold=untold(drawn, found.calibration, read, [pump.id for pump in drawn.pumps if pump.id in started]),
    )
