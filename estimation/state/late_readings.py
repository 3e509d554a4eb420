"""Out-of-sequence measurements: each late reading is modelled at its own time, along the prior's trajectory."""

from dataclasses import dataclass

import numpy as np

from domain.arrays import Bools, Floats
from domain.clock import HOUR
from domain.state import State
from estimation.state.measurement_model import AT_FULL, LinearisedMeasurements, MeasurementModel
from estimation.state.prediction import Prior
from estimation.state.scan import Scan, UsedReadings
from estimation.state.sensor_weights import SensorWeights
from hydraulics.replay import CUT_OFF_PRESSURE

_MOST_SNAPSHOTS = 12
_UNMODELLED_RATE = 0.2 / HOUR  # of a tank's range a second: how a level moves where nothing is known of the pumps


@dataclass(frozen=True, eq=False)
class LateReadings:
    """Measurement equations on a state augmented, for each tank, by the process noise since its level was read."""

    rows: Bools  # by sensor
    predicted: Floats  # by sensor, at the prior
    jacobian: Floats  # (sensors, unknowns + tanks)
    variances: Floats  # by sensor, beyond its own noise
    noise_since_read: Floats  # by tank: the variance of that further unknown
    unmodelled_variances: Floats  # by tank: the part of it that the prior lacks, from before its trajectory began


def model_late_readings(
    model: MeasurementModel,
    weights: SensorWeights,
    now: State,
    prior: Prior,
    scan: Scan,
    wanted: Bools,
    used: UsedReadings,
    sd: Floats,
) -> LateReadings:
    """Linearise each late reading in the present unknowns, by retrodiction to the time of its measurement.

    Parameters
    ----------
    model, weights : MeasurementModel, SensorWeights
        The measurement function, and the tank that each gauge measures.
    now, prior : State, Prior
        The present time, and the prior with the trajectory that led to it.
    scan, used : Scan, UsedReadings
        The newest readings, and those that earlier estimates have had.
    wanted : (sensors,) bool array
        The readings to model.
    sd : (sensors,) array
        The standard deviation of each sensor's noise, in SI units. A pressure or flow is left out if its modelled
        value varies by twice this over the time in which it may have been measured.

    Returns
    -------
    LateReadings
        Predicted values, Jacobians and added variances. `rows` marks the readings that they cover.
    """
    trajectory, tanks, network = prior.trajectory, len(model.full), model.network
    rows, (predicted, variances) = np.zeros(len(wanted), bool), np.zeros((2, len(wanted)))
    jacobian, (noise_since_read, unmodelled_variances) = (
        np.zeros((len(wanted), model.size + tanks)),
        np.zeros((2, tanks)),
    )
    snapshots: dict[object, LinearisedMeasurements] = {}

    def network_at(time: float, point: Floats) -> LinearisedMeasurements | None:
        """One snapshot serves while the settings, the patterns' step and the full tanks stay the same."""
        second, settings = max(now.model_second - round(now.time - time), 0), trajectory.settings_at(time)
        step = (second + network.pattern_start) // max(network.pattern_step, 1)
        key = step, frozenset(settings.items()), (point[model.levels] > model.full - AT_FULL).tobytes()
        if key not in snapshots and len(snapshots) < _MOST_SNAPSHOTS:
            snapshots[key] = model.at(second, point, settings)
        return snapshots.get(key)

    for number in sorted(np.flatnonzero(wanted), key=lambda number: -scan.middles[number]):
        start, time, until = scan.starts[number], scan.middles[number], scan.untils[number]
        point, retrodiction = prior.unknowns.copy(), np.eye(model.size)
        point[model.levels] += trajectory.offsets_at(time)
        retrodiction[model.levels] += trajectory.jacobian_at(time)
        band = scan.deadbands[number]
        if (tank := weights.tanks[number]) >= 0:
            predicted[number], jacobian[number, : model.size] = point[tank], retrodiction[tank]
            jacobian[number, model.size + tank] = -1
            unmodelled_sd = (
                _UNMODELLED_RATE * (model.full - model.empty)[tank] * np.clip(trajectory.times[0] - time, 0, HOUR)
            )
            moved = trajectory.offsets_at(until)[tank] - trajectory.offsets_at(scan.times[number])[tank]
            # The time and the place within the deadband are both taken as uniformly distributed.
            variances[number] = moved**2 / 12 + band**2 / 3
            if band and scan.values[number] == used.values[number]:
                # Silence says only that the level is within the band, so it draws the model to the nearer edge.
                if abs(gap := scan.values[number] - point[tank]) <= band:
                    continue
                predicted[number] += np.sign(gap) * band
            rows[number], unmodelled_variances[tank], noise_since_read[tank] = (
                True,
                unmodelled_sd**2,
                trajectory.noise_at(time)[tank] + unmodelled_sd**2,
            )
        elif start >= trajectory.times[0]:
            ends = [linear for moment in (time, start, until) if (linear := network_at(moment, point))]
            values = [linear.readings_at(point)[number] for linear in ends]
            if len(ends) == 3 and min(values) > CUT_OFF_PRESSURE and np.ptp(values) < 2 * sd[number]:
                rows[number], predicted[number] = True, values[0]
                jacobian[number, : model.size] = ends[0].reading_jacobian[number] @ retrodiction
                variances[number] = np.ptp(values) ** 2 / 4 + band**2
    noise_since_read = np.minimum(noise_since_read, np.diag(prior.covariance)[model.levels] + unmodelled_variances)
    return LateReadings(rows, predicted, jacobian, variances, noise_since_read, unmodelled_variances)
