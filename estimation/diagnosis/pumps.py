"""Pumps that have lost head: the head at the metered flow, as a share of the drawn curve's, against its own past."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from zlib import crc32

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
_LEAST_FLOW_LOSS, _LEAST_ALIKE = 0.03, 5  # of its flow beside the same running pumps; past samples to tell that by
_SCATTER_SDS = 2.0
_MODEL_ERROR = 0.5  # of the amount by which an unmeasured lift is above its past range
_WANTED_SD, _MOST_AVERAGED, _SHARES_KEPT = 0.015, 5, 48  # of a mean of shares; samples in it; samples to tell noise by
_AVERAGED_OVER = 6 * HOUR  # so that a pump's last run does not dilute a loss since
_ON_DELAY = 2 * HOUR
_NEAR = 300.0  # m of pipe, within which a pressure sensor tells the head at a pump
_LEAST_FLOW, _ZERO_DRIFT = 5e-4, 0.02  # m3/s, or this share of a small pump's greatest flow
_IDLE_POWER = 0.7  # of its usual power, under which a pump may be moving no water
_LEAST_HEAD = 1.0  # m
_GAIN_EXPLAINS_FOR = DAY
_TIME, _MEASURED, _FITTED, _UNMEASURED_LIFT, _FLOW, _POWER, _COMPANY = range(7)  # the columns of a sample


@dataclass(frozen=True)
class _Watch:
    pump: Pump
    zones: frozenset[str]
    meter: str | None  # tags
    speed: str | None
    power: str | None
    loggers: tuple[str | None, ...]  # at its suction and its discharge
    episodes: Episodes
    neighbours: tuple[str, ...]  # the other pumps of its zones
    shares: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=_SHARES_KEPT))  # by time, raw


class PumpChanges:
    """A pump that was worn from the start is no news. One that gains head has been overhauled, or its meter reads
    high: that is suspected for a day, but never confirmed.
    """

    def __init__(self, site: Site, network: Network, actuators: Sequence[Actuator]) -> None:
        self._network = network
        tags = {(sensor.quantity, sensor.element): sensor.tag for sensor in reversed(site.sensors)}
        loggers = _nearest_loggers(network, {node: tag for (kind, node), tag in tags.items() if kind == "pressure"})
        driven = {actuator.link for actuator in actuators if actuator.kind not in ("on-off", "speed")}
        ends = dict(zip((pump.id for pump in network.pumps), network.link_ends[network.pump_links], strict=True))
        names, of_node = network.zones.names, network.zones.of_node
        zones = {pump: frozenset(names[zone] for zone in of_node[ends[pump]] if zone >= 0) for pump in ends}
        self._watches = [
            _Watch(
                pump,
                zones[pump.id],
                tags.get(("flow", pump.id)),
                tags.get(("speed", pump.id)),
                tags.get(("power", pump.id)),
                tuple(loggers.get(node) for node in ends[pump.id].tolist()),
                Episodes(min(_ON_DELAY, site.estimation.gap_after), _departure),
                tuple(other for other in zones if other != pump.id and zones[other] & zones[pump.id]),
            )
            for pump in network.pumps
            if pump.id not in driven or ("speed", pump.id) in tags  # a drive makes up for wear by itself
        ]

    def review(self, estimate: Estimate) -> Iterator[Suspicion]:
        now = estimate.state.time
        for watch in self._watches:
            episodes, pump = watch.episodes, watch.pump.id
            sample = self._sample(watch, estimate)
            if sample and sample[_FLOW] != 0:
                watch.shares.append((now, sample[_MEASURED]))
                sample = now, _smoothed(*np.array(watch.shares).T), *sample[_FITTED:]
                episodes.add(sample, may_end=not episodes.confirmed or _is_back(episodes.past, sample))
            elif sample and len(episodes.past) and _is_stalled(episodes.past, sample):
                episodes.add(sample)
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
        """The shares of its curve's head are by the sensors, and by the fit alone. What is not metered is NaN.

        A pump that runs and delivers nothing has a flow of 0. Its company is a number for the neighbours that run.
        """
        network, pump, now, settings = self._network, watch.pump, estimate.state.time, estimate.state.settings
        setting = settings.get(pump.id)
        running = setting is not None and is_running(setting)
        if watch.meter is None:
            share = 1 - max(estimate.head_shortfalls[pump.id], 0.0)
            return (now, share, share, 1.0, np.nan, np.nan, np.nan) if running else None
        fit, ends = estimate.sensors[watch.meter], network.link_ends[pump.link]
        least = min(_LEAST_FLOW, _ZERO_DRIFT * pump.curve_flows.max(initial=0.0) or _LEAST_FLOW)
        if fit.residual is None or fit.modelled < least:
            return None
        if (flow := fit.modelled + fit.residual) < least:
            if not running:
                return None
            flow = 0.0
        speed = 1.0 if setting is None or isinstance(setting, str) else setting
        if watch.speed:
            speed = estimate.sensors[watch.speed].modelled
        suction, discharge = estimate.pressures[ends] + network.elevations[ends]
        lift, curve = float(discharge - suction), pump.head(max(flow, least), speed) if speed > 0 else 0.0
        if not (lift > _LEAST_HEAD and curve > _LEAST_HEAD):
            return None
        below, above = ((estimate.sensors[tag].residual or 0.0) if tag else 0.0 for tag in watch.loggers)
        drawn = estimate.sensors[watch.power] if watch.power else None
        power = drawn.modelled + drawn.residual if drawn and drawn.residual is not None else np.nan
        others = (other for other in watch.neighbours if other in settings and is_running(settings[other]))
        company = crc32(repr([round(speed, 2), *others]).encode())
        shares = (lift + above - below) / curve, lift / curve
        return now, *shares, 1.0 if watch.loggers[1] else lift, flow, power, company


def _smoothed(times: Floats, shares: Floats) -> float:
    """The mean of as many of the last shares as their noise calls for. A small lift between two large pressures
    is noisy.
    """
    # The median size of the difference of two normal draws is 0.95 of their standard deviation.
    sd = np.median(np.abs(np.diff(shares))) / 0.95 if len(shares) > 1 else 0.0
    recent = shares[np.abs(times[-1] - times) < _AVERAGED_OVER]
    return float(recent[-int(np.clip(np.ceil((sd / _WANTED_SD) ** 2), 1, _MOST_AVERAGED)) :].mean())


def _is_stalled(past: Floats, sample: Sample) -> bool:
    """Whether a pump that delivers nothing used to deliver at such a lift. Its usual power would belie its meter."""
    delivering = past[past[:, _FLOW] > 0]
    if len(delivering) < max(len(past) / 2, _LEAST_ALIKE):
        return False
    usual = np.median(delivering, axis=0)
    return bool(sample[_FITTED] <= usual[_FITTED] and not sample[_POWER] > _IDLE_POWER * usual[_POWER])


def _is_back(past: Floats, sample: Sample) -> bool:
    """A loss that has been borne out once needs no second witness to last."""
    return bool(1 - sample[_MEASURED] / np.median(past[:, _MEASURED]) < _LEAST_LOSS)


def _departure(past: Floats, sample: Sample) -> float:
    """The loss of head over its threshold, which is negative for a gain.

    A pressure sensor that shifts moves the measured share alone, so the fitted share or the flow must have moved too.
    """
    if sample[_FLOW] == 0:
        return 1.0
    measured, fitted, lift = sample[_MEASURED], sample[_FITTED], sample[_UNMEASURED_LIFT]
    (low, _), (usual, usual_fitted), (high, _) = np.sort(past[:, [_MEASURED, _FITTED]], axis=0)[
        [len(past) // 10, len(past) // 2, -1 - len(past) // 10]
    ]
    scatter = (high - low) / usual / 2.56  # the standard deviation of a normal distribution with these deciles
    loss, beyond = 1 - measured / usual, max(low - measured, measured - high) / usual
    novelty = max(1 - past[:, _UNMEASURED_LIFT].max() / lift, 0)
    threshold = max(_LEAST_LOSS, _SCATTER_SDS * scatter) + _MODEL_ERROR * novelty
    borne_out = (1 - fitted / usual_fitted) * np.sign(loss) / _LEAST_FITTED_LOSS
    if loss > 0:
        borne_out = max(borne_out, _flow_loss(past, sample) / _LEAST_FLOW_LOSS)
    return float(np.sign(loss) * max(min(abs(loss) / threshold, beyond / _LEAST_UNDER_RANGE, borne_out), 0))


def _flow_loss(past: Floats, sample: Sample) -> float:
    """The share by which the flow is under its median beside the same pumps, if it is in the lowest tenth too.

    On a flat curve the fit can put a loss of head down to demand, and only the flow then bears the pressures out.
    """
    flows = np.sort(past[past[:, _COMPANY] == sample[_COMPANY], _FLOW])
    if len(flows) < _LEAST_ALIKE or sample[_FLOW] >= flows[len(flows) // 10]:
        return 0.0
    return float(1 - sample[_FLOW] / flows[len(flows) // 2])


def _evidence(watch: _Watch) -> str:
    run, past = np.array(watch.episodes.run), watch.episodes.past
    if np.median(run[:, _FLOW]) == 0:
        return (
            f"Pump {watch.pump.id} has run and delivered nothing in {np.sum(run[:, _FLOW] == 0)} samples, against a "
            f"lift at which it used to deliver {1000 * np.median(past[:, _FLOW]):.1f} L/s. It may be damaged, blocked "
            f"or air-locked{'' if watch.power else ', unless its flow meter has failed'}"
        )
    now, before = np.median(run[:, _MEASURED]), np.median(past[:, _MEASURED])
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
