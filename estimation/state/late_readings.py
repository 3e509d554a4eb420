"""Late readings as functions of the unknowns now: each is modelled at its own time, along the prior's course."""

from dataclasses import dataclass

import numpy as np

from domain.arrays import Bools, Floats
from domain.clock import HOUR
from domain.state import State
from estimation.state.measurement_model import Linearised, MeasurementModel
from estimation.state.prediction import Prior
from estimation.state.scan import Scan, Used
from estimation.state.sensor_weights import SensorWeights
from hydraulics.replay import CUT_OFF_PRESSURE

_MOST_SNAPSHOTS = 12
_BLIND_RATE = 0.2 / HOUR  # of a tank's range a second: how a level moves where nothing is known of the pumps


@dataclass(frozen=True, eq=False)
class LateReadings:
    """The unknowns are followed by one more for each tank: what chance has added to its level since it was read."""

    rows: Bools  # by sensor
    foreseen: Floats  # by sensor, at the prior
    slopes: Floats  # (sensors, unknowns + tanks)
    variances: Floats  # by sensor, beyond its own noise
    since_read: Floats  # by tank: the variance of that further unknown
    unforeseen: Floats  # by tank: the part of it that the prior lacks, from before its course began


def model_late_readings(
    model: MeasurementModel,
    trust: SensorWeights,
    now: State,
    prior: Prior,
    scan: Scan,
    wanted: Bools,
    used: Used,
    sd: Floats,
) -> LateReadings:
    """Of those `wanted`, it leaves out any that the model cannot give to within `sd`."""
    course, tanks, network = prior.course, len(model.full), model.network
    rows, (foreseen, variances) = np.zeros(len(wanted), bool), np.zeros((2, len(wanted)))
    slopes, (since_read, unforeseen) = np.zeros((len(wanted), model.size + tanks)), np.zeros((2, tanks))
    snapshots: dict[object, Linearised] = {}

    def network_at(time: float, point: Floats) -> Linearised | None:
        """One snapshot serves while the settings, the patterns' step and the full tanks stay the same."""
        second, settings = max(now.model_second - round(now.time - time), 0), course.settings_at(time)
        step = (second + network.pattern_start) // max(network.pattern_step, 1)
        key = step, frozenset(settings.items()), (point[model.levels] > model.full - 1e-6).tobytes()
        if key not in snapshots and len(snapshots) < _MOST_SNAPSHOTS:
            snapshots[key] = model.at(second, point, settings)
        return snapshots.get(key)

    for number in sorted(np.flatnonzero(wanted), key=lambda number: -scan.middles[number]):
        start, time, until = scan.starts[number], scan.middles[number], scan.untils[number]
        point, back = prior.unknowns.copy(), np.eye(model.size)
        point[model.levels] += course.offsets_at(time)
        back[model.levels] += course.slopes_at(time)
        band = scan.deadbands[number]
        if (tank := trust.tanks[number]) >= 0:
            foreseen[number], slopes[number, : model.size] = point[tank], back[tank]
            slopes[number, model.size + tank] = -1
            blind = _BLIND_RATE * (model.full - model.empty)[tank] * np.clip(course.times[0] - time, 0, HOUR)
            moved = course.offsets_at(until)[tank] - course.offsets_at(scan.times[number])[tank]
            variances[number] = moved**2 / 12 + band**2 / 3
            if band and scan.values[number] == used.values[number]:
                # Silence says only that the level is within the band, so it draws the model to the nearer edge.
                if abs(gap := scan.values[number] - point[tank]) <= band:
                    continue
                foreseen[number] += np.sign(gap) * band
            rows[number], unforeseen[tank], since_read[tank] = True, blind**2, course.noise_at(time)[tank] + blind**2
        elif start >= course.times[0]:
            ends = [linear for moment in (time, start, until) if (linear := network_at(moment, point))]
            values = [linear.readings_at(point)[number] for linear in ends]
            if len(ends) == 3 and min(values) > CUT_OFF_PRESSURE and np.ptp(values) < 2 * sd[number]:
                rows[number], foreseen[number] = True, values[0]
                slopes[number, : model.size] = ends[0].reading_slopes[number] @ back
                variances[number] = np.ptp(values) ** 2 / 4 + band**2
    since_read = np.minimum(since_read, np.diag(prior.covariance)[model.levels] + unforeseen)
    return LateReadings(rows, foreseen, slopes, variances, since_read, unforeseen)
