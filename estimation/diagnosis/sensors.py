"""Sensors that have shifted: a residual that leaves the range that it has had."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from domain.arrays import Floats
from domain.clock import HOUR
from domain.readings import Reading
from domain.site import Site
from domain.site.tags import SensorSection
from domain.units import unit_name
from estimation.diagnosis.episodes import Episodes, Sample
from estimation.diagnosis.suspicion import SENSOR, Suspicion
from estimation.state.estimate import Estimate
from hydraulics.network import Network

# The least shift that is worth reporting: in SI units, plus a share of the value (for a level, of the tank's height).
_LEAST_SHIFTS = {"level": (0.1, 0.04), "pressure": (1.5, 0.03), "flow": (0.001, 0.08), "power": (2.0, 0.15)}
_ON_DELAY = 2 * HOUR
_RANGE = 0.03, 0.97  # quantiles
_MODEL_ERROR = 0.6  # of the distance by which a modelled value is outside its past range


class SensorShifts:
    """An old model leaves residuals that are large but familiar. One that moves towards zero is never a fault, so a
    model that improves raises nothing.
    """

    def __init__(self, site: Site, network: Network) -> None:
        heights, wait = {t.id: t.max_level for t in network.tanks}, min(_ON_DELAY, site.estimation.gap_after)
        self._watched = [
            (
                sensor,
                zones_at(network, sensor),
                Episodes(wait, partial(_departure, sensor, heights.get(sensor.node or ""))),
            )
            for sensor in site.sensors
            if sensor.quantity in _LEAST_SHIFTS
        ]
        self._last: dict[str, float] = {}  # each tag's residual, which stands until it reports again
        self._readings: Sequence[Reading] = ()
        self._departed_with: dict[str, float] = {}  # each tag's reading when its residual last departed
        self._estimate: Estimate | None = None  # that is being taken in
        self._taken_in = 0
        self._values: dict[str, float] = {}  # the readings that go with it

    def scan(self, readings: Sequence[Reading]) -> None:
        self._readings = readings

    def take_in(self, estimate: Estimate, count: int) -> bool:
        """Add the residuals of so many more sensors, and say whether any are left. `review` adds the rest."""
        if estimate is not self._estimate:
            self._estimate, self._taken_in = estimate, 0
            self._values = {reading.tag: reading.value for reading in self._readings}
        for sensor, _, episodes in self._watched[self._taken_in : self._taken_in + count]:
            fit = estimate.sensors.get(sensor.tag)
            if fit and fit.residual is not None and (fit.residual != self._last.get(sensor.tag) or not episodes.run):
                self._last[sensor.tag] = fit.residual
                size = max(abs(fit.modelled), abs(fit.modelled + fit.residual))
                if sensor.node or size > _LEAST_SHIFTS[sensor.quantity][0] / 2:  # a stopped pump shows no bias
                    self._add(sensor.tag, episodes, (estimate.state.time, fit.residual, fit.modelled))
        self._taken_in += count
        return self._taken_in < len(self._watched)

    def review(self, estimate: Estimate) -> Iterator[Suspicion]:
        self.take_in(estimate, len(self._watched))
        for sensor, zones, episodes in self._watched:
            if episodes.accepted:
                yield Suspicion(SENSOR, sensor.tag, estimate.state.time, zones, "", accepted=True)
            elif episodes.run:
                now, before = (
                    float(np.median([each[1] for each in episodes.run])),
                    float(np.median(episodes.past[:, 1])),
                )
                since, evidence = episodes.run[0][0], _evidence(sensor, episodes, now, before)
                yield Suspicion(
                    SENSOR,
                    sensor.tag,
                    since,
                    zones,
                    evidence,
                    episodes.confirmed,
                    strength=abs(episodes.size),
                    shift=now - before,
                )

    def _add(self, tag: str, episodes: Episodes, sample: Sample) -> None:
        """A stuck sensor is right whenever the truth passes its value, so only a new reading ends an episode."""
        value = self._values.get(tag, np.nan)
        episodes.add(sample, may_end=value != self._departed_with.get(tag))
        if episodes.run and episodes.run[-1] is sample:
            self._departed_with[tag] = value


def zones_at(network: Network, sensor: SensorSection) -> frozenset[str]:
    """The zone of a sensor's node, or those at the ends of its link."""
    nodes = [network.node_index[sensor.node]] if sensor.node else network.link_ends[network.link_index[sensor.element]]
    return frozenset(network.zones.names[zone] for zone in network.zones.of_node[nodes] if zone >= 0)


def _departure(sensor: SensorSection, height: float | None, past: Floats, sample: Sample) -> float:
    """How far a residual is outside the range from its past values to zero, over the least that is worth reporting.

    The model's error grows with flow, so more is allowed where the modelled value is outside its own past range.
    """
    _, residual, modelled = sample
    low, high = np.sort(past[:, 1])[[int(share * len(past)) for share in _RANGE]]
    outside = residual - min(max(residual, min(low, 0)), max(high, 0))
    least, share = _LEAST_SHIFTS["level" if height else sensor.quantity]
    threshold = max(least + share * (height or abs(modelled)), 2 * (sensor.noise or 0) * sensor.unit_size)
    novelty = 0.0 if height else max(past[:, 2].min() - modelled, modelled - past[:, 2].max(), 0)
    return float(outside / (threshold + _MODEL_ERROR * novelty))


def _evidence(sensor: SensorSection, episodes: Episodes, now: float, before: float) -> str:
    unit, hours = unit_name(sensor.quantity, sensor.unit), (episodes.run[-1][0] - episodes.run[0][0]) / HOUR
    cause = "the meter, or the pump's efficiency, has changed" if sensor.quantity == "power" else "check the sensor"
    return (
        f"The {sensor.quantity} of {sensor.element} ({sensor.tag}) has read {abs(now) / sensor.unit_size:.3g} {unit} "
        f"{'above' if now > 0 else 'below'} what the model and the other sensors give for {hours:.0f} h, "
        f"where the difference used to be {before / sensor.unit_size:+z.2f} {unit}: {cause}"
    )
