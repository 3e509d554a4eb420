"""How well a network predicts a record, with its own demand and nothing fitted to the rows that are scored."""

from dataclasses import dataclass

import numpy as np

from domain.arrays import Bools, Floats
from domain.clock import HOUR
from estimation.calibration.districts import tank_areas, tank_rates
from estimation.calibration.modelled_record import NO_FLOW, model_record
from estimation.calibration.record import Record
from hydraulics.network import Network


@dataclass(frozen=True)
class PredictionError:
    tag: str
    quantity: str  # pressure, flow, power or level
    readings: int
    before: float  # the mean absolute error in SI units; a level's is that of its change, in m an hour
    after: float


def prediction_errors(drawn: Network, calibrated: Network, record: Record, rows: Bools) -> list[PredictionError]:
    """Compare both networks with each sensor in these rows. A link's count only while water passes it."""
    before, after = (np.abs(_residuals(network, record)[rows]) for network in (drawn, calibrated))
    shared = np.isfinite(before) & np.isfinite(after)
    return [
        PredictionError(sensor.tag, sensor.quantity, int(own.sum()), float(old[own].mean()), float(new[own].mean()))
        for sensor, own, old, new in zip(record.sensors, shared.T, before.T, after.T, strict=True)
        if own.any()
    ]


def _residuals(network: Network, record: Record) -> Floats:
    run = model_record(network, record)
    residuals = np.where(record.certain[:, None], record.values - run.readings, np.nan)
    of_link = np.array([bool(sensor.link) for sensor in record.sensors])
    residuals[of_link & (np.abs(run.readings) <= NO_FLOW)] = np.nan
    rises = HOUR * (tank_rates(network, record) - run.interval_means(run.piece_inflows)) / tank_areas(network, record)
    doubtful = np.array([any(piece.doubt for piece in row) for row in record.pieces])
    rises[doubtful[:, None] | (record.at_limit != np.roll(record.at_limit, -1, axis=0))] = np.nan
    for k, tank in enumerate(network.tanks):
        if (column := record.column(tank.id, "level")) is not None:
            residuals[:, column] = rises[:, k]
    return residuals
