"""How far above its limit each pressure is planned, so that what the model gets wrong does not break the limit."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from math import exp

import numpy as np

from controllers.evaluation.violations import PRESSURE_TOLERANCE, pressure_limits
from domain.arrays import Floats
from domain.clock import DAY, HOUR
from domain.forecast import DemandForecast
from domain.limits import Limits
from domain.plan import Plan
from domain.site.tags import SensorSection
from estimation.state.estimate import Estimate
from hydraulics.network import Network

# Errors are shares of a node's head loss, which is how far its pressure lies under its highest of today's operation.
_FIRST_ERROR, _MOST_ERROR = 0.25, 0.4  # pipes that are 15% rougher than drawn lose a third more head
_FIRST_ERROR_FADES = 4 * HOUR  # of evidence
_MEMORY = 2 * DAY  # s in which an error that was seen fades; longer than from one daily peak to the next
_FIRST_FACTOR, _LAST_FACTOR = 2.0, 1.0  # on the largest error seen, which at first is one of few
_FACTOR_FADES = 12 * HOUR  # of evidence
_LEAST_LOSS = 5.0  # m; an error at a node that loses less is not one of friction
_MOST_LOSS = 4.0  # times the range of a node's pressure today, as at twice the flow
_LOSS_EXPONENT = 1.85  # of flow, by Hazen-Williams
_ASSUMED_NOISE = 0.01  # of a reading
_NOISE_SDS = 2.5  # of an error, which are put down to the sensor
_LEAST_FLOW = 0.005  # m3/s; the relative error of a smaller flow says nothing of the mains
_DUE_TO_DEMAND = 0.5  # of a head loss; pumps and tank levels make the rest
_BAND_AHEAD = HOUR  # a later plan answers for what lies further ahead
_SLOW_TELEMETRY_MARGIN = 0.5  # m, since late switches and late levels move pressures too
_MOST_REACH = 0.15  # of the range of a node's pressure today: how far above its lowest it may be planned
_REACH_RETURNS = DAY
_HELD_FOR, _LEAST_RISE = 4 * HOUR, 0.4  # s; m. A margin that moved in every cycle would make setpoints dither.


class PressureMargins:
    """Constraint tightening for pressures, by a margin in proportion to each node's head loss at its limit.

    Errors of roughness and of demand both scale the head that is lost on the way to a node. So a model is most wrong
    where a plan runs more pumps at once than today's operation does, and errors that were seen at small losses
    must be scaled up to the loss at the limit. With a relative error e, a highest pressure P and a limit L, a
    modelled pressure p is safe if P - (1 + e) (P - p) >= L. The margin is therefore (P - L) e / (1 + e).
    """

    def __init__(self, network: Network, sensors: Sequence[SensorSection]) -> None:
        self._network = network
        self._zones = network.zones.of_node  # -1, for a node in no zone, picks each array's extra last entry
        count = len(network.zones.names) + 1
        self._loggers = [s for s in sensors if s.quantity == "pressure" and self._is_junction(s.element)]
        self._meters = [sensor for sensor in sensors if sensor.quantity == "flow"]
        self._lowest = self._highest = np.full(len(network.node_ids), np.nan)
        self._seen, self._band = np.zeros(count), np.zeros(count)
        self._reach = np.full(count, _MOST_REACH)
        self._evidence = 0.0  # s for which pressures or flows have been compared with the model
        self._time: float | None = None
        self._lows, self._margins = np.zeros((2, 0))  # m, at each node with a limit, as last given
        self._held_since = 0.0

    def set_today(self, lowest: Floats, highest: Floats) -> None:
        """Give each node's extremes under today's operation, in m, as arrays of shape (nodes,)."""
        self._lowest, self._highest = (np.where(np.isfinite(each), each, np.nan) for each in (lowest, highest))

    def learn(self, estimate: Estimate, forecast: DemandForecast, distrusted: Iterable[str] = ()) -> None:
        """Update each zone's relative error: the largest recent one, with exponential fading.

        Parameters
        ----------
        estimate : Estimate
            It holds what the model predicted, and what the readings then showed.
        forecast : DemandForecast
            Its band gives the error that demand alone may cause.
        distrusted : iterable of str
            The tags of sensors that are suspected of a fault.
        """
        now, first = estimate.state.time, self._time is None
        seconds = min(abs(now - (now if self._time is None else self._time)), DAY)
        self._time = now
        errors, compared = self._errors(estimate, frozenset(distrusted))
        self._evidence += min(seconds, HOUR) if compared else 0.0
        self._seen = np.maximum(self._seen * exp(-seconds / _MEMORY), 0.0 if first else errors)
        self._reach += (_MOST_REACH - self._reach) * -np.expm1(-seconds / _REACH_RETURNS)
        for number, zone in enumerate(self._network.zones.names):
            if zone in forecast.mean and zone in forecast.high:
                mean, high = (float(band[zone].at(now + _BAND_AHEAD)) for band in (forecast.mean, forecast.high))
                self._band[number] = _DUE_TO_DEMAND * ((high / mean) ** _LOSS_EXPONENT - 1) if high > mean > 0 else 0.0

    def note_plan(self, plan: Plan, period: float) -> None:
        """Ask less beyond today's pressures in each zone where a plan has proved unable to give it."""
        short = [f.where for f in plan.violations if f.kind == "low-pressure" and f.time >= plan.start + period]
        self._reach[self._zones[[self._network.node_index[node] for node in short]]] /= 2

    def tighten(self, limits: Limits, slow_telemetry: bool) -> Limits:
        """`limits`, with a limit of its own for each node that gets a margin.

        Today's operation shows what can be had, so caution alone asks no node for more than its lowest pressure of
        today. Errors that have been seen may ask for a little more.
        """
        lows = pressure_limits(self._network, limits)[0]
        nodes = np.flatnonzero(np.isfinite(lows))
        lows, lowest, highest, zones = lows[nodes], self._lowest[nodes], self._highest[nodes], self._zones[nodes]
        # Where a valve holds a node's pressure steady, what a plan takes off it is not lost by friction.
        loss = np.nan_to_num(np.clip(highest - lows, 0, _MOST_LOSS * (highest - lowest)), nan=_LEAST_LOSS)
        seen, cautious = (error / (1 + error) for error in self._relative_errors())
        least = _SLOW_TELEMETRY_MARGIN if slow_telemetry else 0.0
        by_caution = np.fmin(lows + np.maximum(cautious[zones] * loss, least), lowest)
        by_evidence = np.fmin(lows + seen[zones] * loss, lowest + self._reach[zones] * (highest - lowest))
        margins = self._held(lows, np.maximum(np.maximum(by_caution, by_evidence) - lows, 0))
        names, raised = self._network.node_ids, margins > PRESSURE_TOLERANCE
        floors = {names[n]: low for n, low in zip(nodes[raised], (lows + margins)[raised].tolist(), strict=True)}
        return replace(limits, min_pressure_at={**limits.min_pressure_at, **floors})

    def _held(self, lows: Floats, wanted: Floats) -> Floats:
        """Margins widen at once when one is clearly too narrow, and otherwise follow every few hours."""
        now = self._time or 0.0
        if not np.array_equal(lows, self._lows) or abs(now - self._held_since) >= _HELD_FOR:
            self._lows, self._margins, self._held_since = lows, wanted, now
        elif (wanted > self._margins + _LEAST_RISE).any():
            self._margins = np.maximum(self._margins, wanted)
        return self._margins

    def _relative_errors(self) -> tuple[Floats, Floats]:
        """By zone: the error to allow for by what has been seen, and the same with caution for what has not."""
        factor = _LAST_FACTOR + (_FIRST_FACTOR - _LAST_FACTOR) * exp(-self._evidence / _FACTOR_FADES)
        seen = np.minimum(factor * self._seen, _MOST_ERROR)
        first = _FIRST_ERROR * exp(-self._evidence / _FIRST_ERROR_FADES)
        return seen, np.minimum(np.maximum(np.maximum(seen, self._band), first), _MOST_ERROR)

    def _errors(self, estimate: Estimate, distrusted: frozenset[str]) -> tuple[Floats, bool]:
        """By zone, the share of the head loss by which pressures fell short of the prediction, and whether any
        sensor told.

        A zone with no pressure sensor takes the worst of the others, or what the flow meters show.
        """
        errors, predicted = np.zeros(len(self._seen)), estimate.predicted_pressures
        if not len(predicted):
            return errors, False
        losses = np.fmax(self._highest - np.fmin(predicted, self._lowest), _LEAST_LOSS)
        customers = self._network.customers
        np.fmax.at(errors, self._zones[customers], ((predicted - estimate.pressures) / losses)[customers])
        measured = np.full(len(errors), np.nan)
        for sensor, shortfall, _ in _shortfalls(self._loggers, estimate, distrusted):
            node = self._network.node_index[sensor.element]
            measured[self._zones[node]] = np.fmax(measured[self._zones[node]], shortfall / losses[node])
        by_flow = [
            _LOSS_EXPONENT * shortfall / flow
            for _, shortfall, flow in _shortfalls(self._meters, estimate, distrusted)
            if flow > _LEAST_FLOW
        ]
        elsewhere = [*measured[~np.isnan(measured)], *([float(np.median(by_flow))] if by_flow else [])]
        measured[np.isnan(measured)] = max(elsewhere, default=0.0)
        return np.minimum(np.maximum(errors, measured), _MOST_ERROR), bool(elsewhere)

    def _is_junction(self, node: str) -> bool:
        number = self._network.node_index[node]
        return number not in self._network.tank_nodes and number not in self._network.source_nodes


def _shortfalls(
    sensors: Iterable[SensorSection], estimate: Estimate, distrusted: frozenset[str]
) -> Iterable[tuple[SensorSection, float, float]]:
    """Each sensor that has a reading, how far that is under the prediction beyond its noise, and the reading."""
    predicted: Mapping[str, float] = estimate.predicted_readings
    for sensor in sensors:
        fit = estimate.sensors.get(sensor.tag)
        if fit and fit.residual is not None and sensor.tag in predicted and sensor.tag not in distrusted:
            value = fit.modelled + fit.residual
            noise = _ASSUMED_NOISE * abs(value) if sensor.noise is None else sensor.noise * sensor.unit_size
            yield sensor, max(predicted[sensor.tag] - value - _NOISE_SDS * noise, 0.0), value
