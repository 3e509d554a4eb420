"""A pump's wire-to-water efficiency, by a robust regression on its power meter."""

from collections.abc import Collection

import numpy as np

from domain.arrays import Bools
from estimation.calibration.calibration import Calibration, EfficiencyFit
from estimation.calibration.modelled_record import NO_FLOW, ModelledRecord
from estimation.calibration.record import MAD_TO_SD, Record
from hydraulics.equipment import Pump

FACTOR_RANGE = 0.55, 1.25  # on the drawn efficiency; a meter that implies another is not believed
_HIGHEST_EFFICIENCY = 0.93
_LEAST_READINGS = 2
_FACTOR_SD, _TILT_SD = 0.12, 0.15  # of the prior: the log factor, and its slope by the log flow
_LEAST_SCATTER = 0.003
_METER_SD = 0.012  # what the errors of the power and flow meters leave in the result, however many readings there are
_LEAST_GAIN = 0.004  # by which the median held-out error must fall


def fit_efficiency(
    drawn: Pump,
    record: Record,
    run: ModelledRecord,
    held_out: Bools,
    old: Calibration,
    suspect: Collection[str],
) -> EfficiencyFit | str | None:
    """Fit the logarithm of the measured over the drawn efficiency, as a straight line in the flow.

    The lift is read from the calibrated head curve at the metered flow, so an error in demand does not enter.

    Parameters
    ----------
    drawn : Pump
        The pump as the file has it.
    record, run : Record, ModelledRecord
        The readings, and the calibrated network's flows and power over them.
    held_out : ndarray of bool, shape (rows,)
        The rows by which to judge the fit. If it ran only in or only outside them, every third of its rows is used.
    old : Calibration
        What the fit must improve on.
    suspect : collection of str
        The tags of meters to do without.

    Returns
    -------
    EfficiencyFit, str or None
        The fit if it predicts better, the tag of a meter that gives an impossible one, or None.
    """
    number = [pump.id for pump in run.network.pumps].index(drawn.id)
    if (meter := record.column(drawn.id, "power")) is None:
        return None
    power, flows = record.values[:, meter], run.pump_flows[:, number]
    metered = record.column(drawn.id, "flow")
    if metered is not None and record.sensors[metered].tag not in suspect:
        flows = np.where(np.isnan(record.values[:, metered]), flows, record.values[:, metered])
    usable = record.certain & ~record.outdated[:, number] & run.running()[:, number] & (run.pump_power[:, number] > 0)
    rows = np.flatnonzero(usable & (power > 0) & (flows > NO_FLOW))
    if len(rows) < _LEAST_READINGS:
        return None
    speeds, modelled, pump = run.pump_speeds[rows, number], run.pump_flows[rows, number], run.network.pumps[number]
    measured = np.array([pump.efficiency(flow, speed) for flow, speed in zip(modelled, speeds, strict=True)])
    measured *= (run.pump_power[rows, number] / modelled) / (power[rows] / flows[rows])
    measured *= [
        pump.head(q, n) / max(pump.head(m, n), 1e-3) for q, m, n in zip(flows[rows], modelled, speeds, strict=True)
    ]
    rated, measured = (
        flows[rows] / speeds,
        np.maximum(1 - (1 - measured) * speeds**0.1, 0.01),
    )  # undo EPANET's correction
    target = np.log(measured / np.maximum([drawn.efficiency(flow) for flow in rated], 0.01))
    tested = held_out[rows]
    if min(tested.sum(), (~tested).sum()) < 2:
        tested = np.arange(len(rows)) % 3 == 1

    usual, (low, high) = np.median(rated), np.quantile(rated[~tested], [0.02, 0.98])
    regressors = np.column_stack([np.ones(len(rows)), np.clip(rated, low, high) / usual - 1])
    line, prior = np.array([np.median(target[~tested]), 0.0]), np.diag([_FACTOR_SD**-2, _TILT_SD**-2])
    for _ in range(4):
        residuals = target - regressors @ line
        scatter = max(MAD_TO_SD * float(np.median(np.abs(residuals[~tested]))), _LEAST_SCATTER)
        weighted = regressors.T * ~tested / (scatter**2 + (residuals / 2.5) ** 2)
        covariance = np.linalg.inv(weighted @ regressors + prior)
        line = covariance @ weighted @ target
    if not FACTOR_RANGE[0] <= np.exp(line[0]) <= FACTOR_RANGE[1] or np.median(measured) > _HIGHEST_EFFICIENCY:
        return record.sensors[meter].tag
    present = old.efficiencies.get(drawn.id)
    before = target - (np.log(np.interp(rated, present.flows, present.factors)) if present else 0.0)
    if np.median(np.abs(before[tested])) - np.median(np.abs(target - regressors @ line)[tested]) < _LEAST_GAIN:
        return None
    ends = float(low), float(max(high, 1.01 * low))
    first, last = np.clip(np.exp(line[0] + line[1] * (np.array(ends) / usual - 1)), *FACTOR_RANGE).tolist()
    return EfficiencyFit(ends, (first, last), float(np.sqrt(covariance[0, 0] + _METER_SD**2)))
