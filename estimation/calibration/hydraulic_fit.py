"""Pump curves, head loss and tank areas, by robust Gauss-Newton iteration on a bounded sample of snapshots.

Each snapshot's demand factors and levels are unknowns too, and are eliminated by the Schur complement. Each sensor has
an offset with a heavy-tailed prior, so that a gauge which is simply wrong is not explained by the pipes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from domain.actuator import CLOSED, Setting
from domain.arrays import Bools, Floats, Ints
from domain.clock import HOUR
from estimation.calibration.calibration import Calibration
from estimation.calibration.districts import DistrictBalance, area_evidence, tank_areas, tank_rates
from estimation.calibration.modelled_record import NO_FLOW, ModelledRecord, SensorModel
from estimation.calibration.network_text import calibrated_network
from estimation.calibration.parameters import Parameters, subdividing_pipes
from estimation.calibration.record import Record
from estimation.calibration.robust_step import Linearised, held_out_losses, robust_step
from hydraulics.network import Network
from hydraulics.sensitivity import Jacobian

_MOST_ITERATIONS, _CONVERGED = 4, 0.02  # the largest step in a logarithm after which the model is as good as linear
_MOST_NUMBERS = 20_000_000  # in the sample's Jacobians
_MOST_SENSORS = 150  # of pressure, and as many of flow
_ROWS_A_PUMP = 6
_FACTOR_SD, _UNBALANCED_FACTOR_SD = 0.15, 0.3  # of a zone's demand in a row, with and without a water balance
_SHIFT_SD = 0.3  # of the demand of a part of a zone in a row, beyond the zone's own factor
_SMOOTHING = 0.75 * HOUR  # of the measured demand factors
_OFFSET_SD = {"pressure": 0.2, "flow": 0.01}  # m, and a share of the flow
_SUSPECT_OFFSET = {"pressure": 1.5, "flow": 0.08}
_LEAST_NOISE = {"pressure": 0.04, "flow": 0.003}
_LEAST_RATE_NOISE = 0.02  # of a tank's usual inflow
_LEAST_CHANGE, _LEAST_LOSS_CHANGE = 0.004, 0.03  # worth adopting: in a head or an area, and in head loss
# In standard deviations: how far some value must be from the one in use, and some value from the prior's mean.
_LEAST_MOVE, _LEAST_DEPARTURE = 0.3, 3.0
_LEAST_GAIN, _LEAST_T = 0.02, 1.2  # of the held-out loss: its relative fall, and that fall in its own root sum square


@dataclass(frozen=True)
class HydraulicFit:
    calibration: Calibration
    better: bool  # whether it predicts the held-out rows better than the calibration that it started from
    offsets: dict[str, float]  # of the sensors that read wrong, by tag: m of pressure, or a share of the flow


def fit_hydraulics(
    drawn: Network,
    record: Record,
    run: ModelledRecord,
    balances: list[DistrictBalance],
    held_out: Bools,
    start: Calibration,
    anchor: Calibration,
    most_rows: int,
    tick: Callable[[float], None],
) -> HydraulicFit:
    """Fit on the rows that are not held out, and judge the result on those that are.

    Parameters
    ----------
    drawn : Network
        The network as its file has it.
    record, run, balances
        The readings, with the flows and the water balances of the network that `start` gives.
    held_out : ndarray of bool, shape (rows,)
        The rows by which to judge.
    start, anchor : Calibration
        The calibration in use, and the prior's mean.
    most_rows : int
        The size of the sample.
    tick : callable
        It is told the share of the work that is done.
    """
    unknowns = Parameters(drawn, record.sensors)
    anchored, prior = unknowns.prior(anchor)
    vector = first = unknowns.vector(start)
    information = np.linalg.inv(prior).astype(float)
    score = information @ anchored
    for balance in balances:
        own = unknowns.areas.start + balance.tanks
        evidence, shown = area_evidence(record, balance, ~held_out)
        information[np.ix_(own, own)] += evidence
        score[own] += shown + evidence @ first[own]
    mean = np.linalg.solve(information, score)
    model = _RowModel(drawn, record, run, balances, unknowns, (mean - first)[unknowns.areas])
    most_rows = max(min(most_rows, _MOST_NUMBERS // (model.width * (unknowns.size + model.width) + 1)), 8)
    fitted, tested = model.sample(~held_out, most_rows), model.sample(held_out, most_rows // 3)
    if len(fitted) < 2 or not len(tested) or not unknowns.size or model.agrees(run):
        return HydraulicFit(start, False, {})

    duty_flows = _duty_flows(record, run)
    network, calibration, factors, step = run.network, start, model.factors[fitted], None
    least, worthwhile = np.full(unknowns.size, _LEAST_CHANGE), False
    least[unknowns.losses] = _LEAST_LOSS_CHANGE
    for iteration in range(_MOST_ITERATIONS):
        linear = model.linearise(network, vector, fitted, factors)
        step = robust_step(linear, mean - vector, information, model.offset_sd, model.wide_offsets, step)
        moved = np.clip(vector + step.change, unknowns.low, unknowns.high)
        calibration = unknowns.calibration(start, moved, step.covariance, prior, duty_flows)
        moved = unknowns.vector(calibration)
        factors = np.clip(factors + step.nuisance[:, len(drawn.tanks) :][:, : factors.shape[1]], 0.05, 20)
        largest, vector = np.abs(moved - vector).max(), moved
        tick((iteration + 1) / _MOST_ITERATIONS)
        sd = np.sqrt(np.diag(step.covariance))
        worthwhile = all(
            (np.abs(vector - origin) > np.maximum(sds * sd, least)).any()
            for origin, sds in ((first, _LEAST_MOVE), (anchored, _LEAST_DEPARTURE * np.array_equal(first, anchored)))
        )
        if iteration and not worthwhile:  # the first step does not yet know the sensors' noise
            break
        network = calibrated_network(drawn, calibration)
        if largest < _CONVERGED:
            break
    assert step
    offsets = {
        record.sensors[column].tag: float(offset)
        for column, offset in zip(model.columns, step.offsets, strict=False)
        if abs(offset) > _SUSPECT_OFFSET[record.sensors[column].quantity]
    }
    if not worthwhile:
        return HydraulicFit(start, False, offsets)
    old, new = (
        model.linearise(each, values, tested, model.factors[tested])
        for each, values in ((run.network, first), (network, vector))
    )
    shared = old.valid & new.valid
    before, after = (held_out_losses(replace(each, valid=shared), step) for each in (old, new))
    gain = float((before - after).sum())
    better = gain > max(_LEAST_GAIN * before.sum(), _LEAST_T * float(np.linalg.norm(before - after)), 1.0)
    return HydraulicFit(calibration, better, offsets)


class _RowModel:
    """A row's measurements: each pressure and flow, and then each tank's mean inflow up to the next row."""

    def __init__(
        self,
        drawn: Network,
        record: Record,
        run: ModelledRecord,
        balances: list[DistrictBalance],
        unknowns: Parameters,
        area_changes: Floats,
    ) -> None:
        self._record, self._unknowns, self._running = record, unknowns, run.running()
        read = np.isfinite(record.values).sum(axis=0) > 0
        by_quantity = (read & [sensor.quantity == quantity for sensor in record.sensors] for quantity in _OFFSET_SD)
        self.columns = [k for own in by_quantity for k in _spread(np.flatnonzero(own), _MOST_SENSORS).tolist()]
        sensors, tanks = [record.sensors[k] for k in self.columns], len(drawn.tanks)
        self.width = len(sensors) + tanks
        self._flows = np.array([sensor.quantity == "flow" for sensor in sensors] + [False] * tanks, bool)
        self.wide_offsets = np.array([sensor.quantity == "pressure" for sensor in sensors], bool)
        self.offset_sd = np.array([_OFFSET_SD[sensor.quantity] for sensor in sensors])

        steady = np.array([len(row) == 1 for row in record.pieces]) & np.roll(record.certain, -1)
        free = steady[:, None] & ~record.at_limit & ~np.roll(record.at_limit, -1, axis=0)
        rates = np.where(free, tank_rates(drawn, record), np.nan)
        self._measured = np.column_stack([record.values[:, self.columns], rates])
        # A burst's place is not known, so no pressure or level of its zone can be modelled.
        nodes = [drawn.node_index[sensor.node] if sensor.node else -1 for sensor in sensors]
        zones = np.append(drawn.zones.of_node, -1)[[*nodes, *drawn.tank_nodes.tolist()]]
        self._measured[np.column_stack([record.disturbed, np.zeros(len(rates), bool)])[:, zones]] = np.nan
        sizes = np.nan_to_num(np.abs(self._measured)).max(axis=0, initial=0) + 10 * NO_FLOW
        least = np.array([_LEAST_NOISE[sensor.quantity] for sensor in sensors] + [_LEAST_RATE_NOISE] * tanks)
        self._least_sd = np.tile(
            np.where(np.r_[self.wide_offsets, [False] * tanks], least, least * sizes), (len(rates), 1)
        )
        level_sd = np.hypot(record.level_sd, np.roll(record.level_sd, -1, axis=0))
        self._least_sd[:, len(sensors) :] += level_sd * tank_areas(drawn, record) / record.seconds[:, None]
        inflow_doubts = run.interval_means(np.abs(run.piece_inflow_doubts))
        self._measured[np.column_stack([run.reading_doubts[:, self.columns], inflow_doubts]) > self._least_sd] = np.nan

        self.factors = np.ones((len(rates), len(drawn.zones.names)))
        self._factor_sd = np.full(self.factors.shape, _UNBALANCED_FACTOR_SD)
        for balance in balances:
            demand = balance.demand - balance.inflows @ area_changes[balance.tanks]
            factors = _smoothed_ratio(record.times + record.seconds / 2, demand, balance.modelled, record.times)
            self.factors[:, balance.zones] = np.clip(np.nan_to_num(factors, nan=1.0), 0.1, 10)[:, None]
            self._factor_sd[np.ix_(np.isfinite(factors), balance.zones)] = _FACTOR_SD
        # The Jacobian has a demand column for each zone of its network, so it is given one that is cut into parts.
        cuts: dict[str, Setting] = dict.fromkeys(subdividing_pipes(drawn, record.sensors), CLOSED)
        self._cut = {**drawn.initial_settings, **cuts}
        parts, served = replace(drawn, initial_settings=self._cut).zones, drawn.customers
        self._in_zone = np.zeros((len(parts.names), len(drawn.zones.names)))
        self._in_zone[parts.of_node[served], drawn.zones.of_node[served]] = 1
        self._shifting = self._in_zone @ self._in_zone.sum(axis=0) > 1
        self._to_drawn_areas = tank_areas(drawn, record) / tank_areas(run.network, record)
        self._driven = [each.link for each in record.actuators if each.kind in ("flow", "head")]
        self._solved = np.isfinite(run.piece_inflows[np.unique(run.piece_rows, return_index=True)[1]]).all(axis=1)

    def agrees(self, run: ModelledRecord) -> bool:
        """Whether the network already gives every reading to within its least noise, so that no fit could do better."""
        inflows = run.interval_means(run.piece_inflows) * self._to_drawn_areas
        errors = np.abs(self._measured - np.column_stack([run.readings[:, self.columns], inflows]))
        return not (errors > self._least_sd)[self._record.certain].any()

    def sample(self, among: Bools, most: int) -> Ints:
        """Rows spread evenly over the record, and some for each pump that seldom runs."""
        record = self._record
        usable = among & record.certain & self._solved & ~(record.outdated & self._running).any(axis=1)
        usable &= np.isfinite(self._measured[:, : len(self.columns) or None]).any(axis=1)
        metered = np.isfinite(self._measured[:, self._flows]) & (self._measured[:, self._flows] > NO_FLOW)
        chosen = [_spread(np.flatnonzero(usable), most)]
        for wanted in (*self._running.T, *metered.T):
            if wanted[np.concatenate(chosen)].sum() < _ROWS_A_PUMP:
                chosen.append(_spread(np.flatnonzero(usable & wanted), _ROWS_A_PUMP))
        return _spread(np.unique(np.concatenate(chosen)), 4 * most)

    def linearise(self, network: Network, vector: Floats, rows: Ints, factors: Floats) -> Linearised:
        """Solve and differentiate these rows, each at its own demand `factors`."""
        record, unknowns, tanks = self._record, self._unknowns, len(network.tanks)
        model = SensorModel(network, record)
        jacobian = Jacobian(replace(network, initial_settings=self._cut), record.actuators)
        places, count, local = model.places[self.columns], len(self.columns), tanks + len(self._in_zone)
        modelled = np.full((len(rows), self.width), np.nan)
        slopes = np.zeros((len(rows), self.width, local + unknowns.size))
        shrink = np.exp(-vector[unknowns.areas])  # from an inflow to what the drawn area would make of its rise
        for k, row in enumerate(rows.tolist()):
            settings, levels = record.pieces[row][0].settings, record.levels[row]
            if not (snapshot := model.snapshot(int(record.model_seconds[row]), levels, settings, factors[k])):
                continue
            driven = [link for link in self._driven if not isinstance(settings.get(link, ""), str)]
            gains = unknowns.head_gains(network, snapshot, driven)
            found = jacobian.at(snapshot, settings, (), self._in_zone @ factors[k], gains)
            rises = record.levels[min(row + 1, len(record.times) - 1)] - levels
            inflows = shrink * (snapshot.outflows[network.tank_nodes] + found.tank_inflows[:, :tanks] @ rises / 2)
            modelled[k] = np.r_[model.readings(snapshot)[self.columns], inflows]
            width = found.heads.shape[1]
            slopes[k, :count, :width] = np.vstack([found.heads, found.flows])[places]
            slopes[k, count:, :width] = shrink[:, None] * found.tank_inflows
            slopes[k, count:, width:] = -np.diag(inflows)
        residuals = self._measured[rows] - modelled
        valid = np.isfinite(residuals) & ~(self._flows & (np.abs(modelled) <= NO_FLOW))
        by_part, no_shifts = slopes[:, :, tanks:local], np.zeros((len(rows), self._shifting.sum()))
        return Linearised(
            residuals=np.nan_to_num(residuals),
            valid=valid,
            least_sd=self._least_sd[rows],
            slopes=slopes[:, :, local:],
            offset_slopes=np.nan_to_num(np.where(self._flows, modelled, 1.0))[:, :count],
            nuisance_slopes=np.dstack([slopes[:, :, :tanks], by_part @ self._in_zone, by_part[:, :, self._shifting]]),
            nuisance_means=np.column_stack([np.zeros((len(rows), tanks)), self.factors[rows] - factors, no_shifts]),
            nuisance_sd=np.column_stack([record.level_sd[rows], self._factor_sd[rows], no_shifts + _SHIFT_SD]),
        )


def _spread(rows: Ints, most: int) -> Ints:
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).round().astype(int)]


def _smoothed_ratio(times: Floats, measured: Floats, modelled: Floats, at: Floats) -> Floats:
    """The mean of `measured` within `_SMOOTHING` of each time `at`, over the `modelled` value there, or NaN."""
    known = np.isfinite(measured)
    sums = np.cumsum(np.column_stack([np.r_[0, np.where(known, measured, 0)], np.r_[0, known]]), axis=0)
    total, count = (sums[np.searchsorted(times, at + _SMOOTHING)] - sums[np.searchsorted(times, at - _SMOOTHING)]).T
    return np.where((count > 0) & (modelled > 0), total / np.maximum(count * modelled, 1e-12), np.nan)


def _duty_flows(record: Record, run: ModelledRecord) -> dict[str, float]:
    """The median flow at rated speed of each pump that has run, in m3/s."""
    found = {}
    for k, pump in enumerate(run.network.pumps):
        if (rows := run.running()[:, k]).any():
            flows, column = run.pump_flows[rows, k], record.column(pump.id, "flow")
            if column is not None and (read := record.values[rows, column] > NO_FLOW).any():
                rows[rows], flows = read, record.values[rows, column][read]
            found[pump.id] = float(np.median(flows / run.pump_speeds[rows, k]))
    return found
