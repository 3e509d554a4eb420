"""Watermaster from Python: plan, simulate and compare runs, forecast demand, calibrate a model, back-test a record.

The names in `__all__` are the whole offered interface. Each keyword is the command line's flag of the same name.

>>> result = watermaster.plan("town.inp", tariff="prices.csv", min_pressure=20)  # doctest: +SKIP
>>> result.saving_percent, result.tank_levels  # doctest: +SKIP
"""

# The command line's `--help` imports this package, so its modules import anything heavy only when it is used.
from domain.errors import InputError
from watermaster._backtest import BacktestResult, backtest
from watermaster._calibrate import CalibrationResult, calibrate
from watermaster._forecast import forecast
from watermaster._plan import plan
from watermaster._run_result import LimitViolation, RunResult, WaivedLimit
from watermaster._simulate import simulate, sweep
from watermaster._table_results import ForecastResult, SweepResult

__all__ = [
    "BacktestResult",
    "CalibrationResult",
    "ForecastResult",
    "InputError",
    "LimitViolation",
    "RunResult",
    "SweepResult",
    "WaivedLimit",
    "backtest",
    "calibrate",
    "forecast",
    "plan",
    "simulate",
    "sweep",
]
