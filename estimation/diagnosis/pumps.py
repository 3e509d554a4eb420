"""Pumps that have lost head: the head at the metered flow, as a share of the drawn curve's, against its own past."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from domain.actuator import Actuator, is_running
from domain.arrays import Floats
from domain.clock import DAY, HOUR
from domain.site import Site
from estimation.diagnosis.episodes import Episodes, Sample
from estimation.diagnosis.suspicion import PUMP, Suspicion
from estimation.state.estimate import Estimate
from hydraulics.equipment import Pump
from hydraulics.network import Network

_LEAST_LOSS = 0.055  # of the head that it used to give
_LEAST_UNDER_RANGE = 0.025  # the same, under the lowest tenth of its past
_LEAST_FITTED_LOSS = 0.015  # the same, by the fitted heads
_SCATTER_SDS = 2.0
_MODEL_ERROR = 0.5  # of the amount by which an unmeasured lift is above its past range
_WANTED_SD, _MOST_AVERAGED, _SHARES_KEPT = 0.015, 5, 48  # of a mean of shares; samples in it; samples to tell noise by
_ON_DELAY = 2 * HOUR
_NEAR = 300.0  # m of pipe, within which a pressure sensor tells the head at a pump
_LEAST_FLOW = 5e-4  # m3/s
_LEAST_HEAD = 1.0  # m
_GAIN_EXPLAINS_FOR = DAY


@dataclass(frozen=True)
class _Watch:
    pump: Pump
    zones: frozenset[str]
    meter: str | None  # tags
    speed: str | None
    loggers: tuple[str | None, ...]  # at its suction and its discharge
    episodes: Episodes
    shares: deque[float] = field(default_factory=lambda: deque(maxlen=_SHARES_KEPT))  # as measured, with their noise


class PumpChanges:
    """A pump that was worn from the start is no news. One that gains head has been overhauled, or its meter reads
    high: that is suspected for a day, but never confirmed.
    """

    def __init__(self, site: Site, network: Network, actuators: Sequence[Actuator]) -> None:
        self._network = network
        tags = {(sensor.quantity, sensor.element): sensor.tag for sensor in reversed(site.sensors)}
        loggers = _nearest_loggers(network, {node: tag for (kind, node), tag in tags.items() if kind == "pressure"})
        driven = {actuator.link for actuator in actuators if actuator.kind not in ("on-off", "speed")}
        self._watches = [
            _Watch(
                pump,
                frozenset(network.zones.names[zone] for zone in network.zones.of_node[ends] if zone >= 0),
                tags.get(("flow", pump.id)),
                tags.get(("speed", pump.id)),
                tuple(loggers.get(node) for node in ends.tolist()),
                Episodes(min(_ON_DELAY, site.estimation.gap_after), _departure),
            )
            for pump, ends in zip(network.pumps, network.link_ends[network.pump_links], strict=True)
            if pump.id not in driven or ("speed", pump.id) in tags  # a drive makes up for wear by itself
        ]

    def review(self, estimate: Estimate) -> Iterator[Suspicion]:
        now = estimate.state.time
        for watch in self._watches:
            episodes, pump = watch.episodes, watch.pump.id
            if sample := self._sample(watch, estimate):
                watch.shares.append(sample[1])
                episodes.add((now, _smoothed(np.array(watch.shares)), *sample[2:]))
            if episodes.run and episodes.size < 0 and abs(now - episodes.run[0][0]) > _GAIN_EXPLAINS_FOR:
                episodes.accept()
            if episodes.accepted:
                yield Suspicion(PUMP, pump, now, watch.zones, "", accepted=True)
            elif episodes.run:
                confirmed = episodes.confirmed and episodes.size > 0
                evidence = _evidence(watch)
                yield Suspicion(
                    PUMP, pump, episodes.run[0][0], watch.zones, evidence, confirmed, strength=episodes.size
                )

    def _sample(self, watch: _Watch, estimate: Estimate) -> Sample | None:
        """The time, the share of its curve's head by the sensors and by the fit alone, and any unmeasured lift."""
        network, pump, now = self._network, watch.pump, estimate.state.time
        setting = estimate.state.settings.get(pump.id)
        if watch.meter is None:
            share = 1 - max(estimate.head_shortfalls[pump.id], 0.0)
            return (now, share, share, 1.0) if setting is not None and is_running(setting) else None
        fit, ends = estimate.sensors[watch.meter], network.link_ends[pump.link]
        if fit.residual is None or min(fit.modelled, flow := fit.modelled + fit.residual) < _LEAST_FLOW:
            return None
        speed = 1.0 if setting is None or isinstance(setting, str) else setting
        if watch.speed:
            speed = estimate.sensors[watch.speed].modelled
        suction, discharge = estimate.pressures[ends] + network.elevations[ends]
        lift, curve = float(discharge - suction), pump.head(flow, speed) if speed > 0 else 0.0
        if not (lift > _LEAST_HEAD and curve > _LEAST_HEAD):
            return None
        below, above = ((estimate.sensors[tag].residual or 0.0) if tag else 0.0 for tag in watch.loggers)
        return now, (lift + above - below) / curve, lift / curve, 1.0 if watch.loggers[1] else lift


def _smoothed(shares: Floats) -> float:
    """The mean of as many of the last shares as their noise calls for. A small lift between two large pressures
    is noisy.
    """
    # The median size of the difference of two normal draws is 0.95 of their standard deviation.
    sd = np.median(np.abs(np.diff(shares))) / 0.95 if len(shares) > 1 else 0.0
    return float(shares[-int(np.clip(np.ceil((sd / _WANTED_SD) ** 2), 1, _MOST_AVERAGED)) :].mean())


def _departure(past: Floats, sample: Sample) -> float:
    """The loss of head over its threshold, which is negative for a gain.

    A pressure sensor that shifts moves the measured share alone, so the fitted share must have moved too.
    """
    _, measured, fitted, lift = sample
    (low, _), (usual, usual_fitted), (high, _) = np.sort(past[:, 1:3], axis=0)[
        [len(past) // 10, len(past) // 2, -1 - len(past) // 10]
    ]
    scatter = (high - low) / usual / 2.56  # the standard deviation of a normal distribution with these deciles
    loss, beyond = 1 - measured / usual, max(low - measured, measured - high) / usual
    threshold = max(_LEAST_LOSS, _SCATTER_SDS * scatter) + _MODEL_ERROR * max(1 - past[:, 3].max() / lift, 0)
    fitted_loss = (1 - fitted / usual_fitted) * np.sign(loss)
    size = min(abs(loss) / threshold, beyond / _LEAST_UNDER_RANGE, fitted_loss / _LEAST_FITTED_LOSS)
    return float(np.sign(loss) * max(size, 0))


def _evidence(watch: _Watch) -> str:
    now, before = (np.median([each[1] for each in part]) for part in (watch.episodes.run, watch.episodes.past))
    unless = ", unless its flow meter has begun to read low" if watch.meter and not watch.loggers[1] else ""
    return (
        f"Pump {watch.pump.id} gives {abs(1 - now / before):.0%} {'less' if now < before else 'more'} head than it did "
        f"at the same flow: {now:.0%} of its drawn curve in its last {len(watch.episodes.run)} samples, against "
        f"{before:.0%} before. It may be damaged, blocked or throttled{unless}"
    )


def _nearest_loggers(network: Network, tags: dict[str, str]) -> dict[int, str]:
    """By node, the tag of the nearest pressure sensor along open pipes, if one is near."""
    if not tags:
        return {}
    pipes, count = network.open_pipes(), len(network.node_ids)
    graph = sparse.csr_matrix((network.lengths[pipes] + 1e-3, tuple(network.link_ends[pipes].T)), (count, count))
    nodes = [network.node_index[node] for node in tags]
    *_, nearest = dijkstra(graph, False, nodes, return_predecessors=True, limit=_NEAR, min_only=True)
    return {node: tags[network.node_ids[logger]] for node, logger in enumerate(nearest.tolist()) if logger >= 0}
