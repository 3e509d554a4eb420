"""When links switched, as far as their own sensors show."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from domain.actuator import CLOSED, OPEN, Setting, is_running
from domain.arrays import Floats
from domain.site.tags import SensorSection
from hydraulics.network import LinkKind, Network

_PRECEDENCE = ("status", "speed", "flow", "power")
_STOPPED = {"status": 0.5, "speed": 0.05}  # at or under these
_STOPPED_SHARE = 0.05  # of the usual flow or power while running
_LEAST_RUNNING = {"flow": 1e-4, "power": 0.05}  # m3/s and kW
_OFF_THE_BEAT = 0.8  # of the usual wait: changes that come sooner than this are reported as they happen


@dataclass(frozen=True, eq=False)
class Samples:
    """One sensor's readings in SI units, in order. Each held at some moment from its start to its end."""

    starts: Floats
    ends: Floats
    values: Floats  # NaN for a bad one

    @property
    def times(self) -> Floats:
        return (self.starts + self.ends) / 2

    def good(self) -> "Samples":
        kept = np.isfinite(self.values)
        return Samples(self.starts[kept], self.ends[kept], self.values[kept])


@dataclass(frozen=True)
class LinkSwitch:
    """A link took this setting at some moment from `earliest` to `latest`. Its first entry only says how it began."""

    link: str
    setting: Setting
    earliest: float
    latest: float

    @property
    def time(self) -> float:
        return (self.earliest + self.latest) / 2


def stopped_below(quantity: str, values: Floats) -> float:
    """The reading at or under which a link is taken to be stopped, given that sensor's readings."""
    if quantity in _STOPPED:
        return _STOPPED[quantity]
    least = _LEAST_RUNNING[quantity]
    moving = values[values > least]
    return max(least, _STOPPED_SHARE * float(np.quantile(moving, 0.9))) if len(moving) else least


def observed_switches(
    network: Network,
    sensors: Sequence[SensorSection],
    samples: Mapping[str, Samples],
    known: Collection[str] = (),
    polled: bool = False,
) -> list[LinkSwitch]:
    """Find the switches of each link that has a sensor, but for the `known` ones.

    A status is believed before a speed, a flow or a power. A flow shows the state only of a link that can be switched.
    Unless the samples are known to be `polled`, a status that is logged as it changes gives the exact time.
    """
    switchable = {*network.switched_links, *(pump.id for pump in network.pumps)}
    best: dict[str, SensorSection] = {}
    for sensor in sorted((each for each in sensors if each.link), key=lambda each: _PRECEDENCE.index(each.quantity)):
        link, read = sensor.element, samples.get(sensor.tag)
        shows = link in switchable or (sensor.quantity == "status" and network.kind_of(link) != LinkKind.CHECK_VALVE)
        if shows and link not in known and read is not None and np.isfinite(read.values).any():
            best.setdefault(link, sensor)
    return [switch for sensor in best.values() for switch in _switches(network, sensor, samples[sensor.tag], polled)]


def with_partners(network: Network, switches: Sequence[LinkSwitch]) -> list[LinkSwitch]:
    """Add the switches of links with no sensor, such as a bypass, that the file trips at the same levels as a pump."""
    seen, found = {switch.link for switch in switches}, list(switches)
    triggers: dict[str, dict[tuple[str | None, float | None, bool], Setting]] = {}
    for each in network.switches:
        triggers.setdefault(each.link, {})[each.tank, each.level, each.above] = each.setting
    for link, own in triggers.items():
        partner = next((other for other in triggers if other in seen and triggers[other].keys() == own.keys()), None)
        if link not in seen and partner and all(tank for tank, _, _ in own):
            follows = {is_running(triggers[partner][trigger]): setting for trigger, setting in own.items()}
            found += [
                replace(switch, link=link, setting=follows[is_running(switch.setting)])
                for switch in switches
                if switch.link == partner and is_running(switch.setting) in follows
            ]
    return found


def _switches(network: Network, sensor: SensorSection, samples: Samples, polled: bool) -> list[LinkSwitch]:
    link, good = sensor.element, samples.good()
    sizes = np.abs(good.values)
    running = sizes > stopped_below(sensor.quantity, sizes)
    changed, waits = np.diff(running), np.diff(good.starts)
    on_change = sensor.quantity == "status" and changed.any() and not polled
    if on_change and changed.mean() < 0.5:  # it repeats itself, by polls or between its changes
        on_change = bool(np.median(waits[changed]) < _OFF_THE_BEAT * np.median(waits[~changed]))
    on_change &= len(waits) < 3 or np.ptp(waits) > 1
    bad = samples.starts[~np.isfinite(samples.values)]
    own = network.own_settings(link)
    choices: list[Setting] = [*own[1:], own[0], OPEN]
    started = next(filter(is_running, choices))
    found = [LinkSwitch(link, started if running[0] else CLOSED, good.starts[0], good.starts[0])]
    for k in np.flatnonzero(changed) + 1:
        earliest = good.starts[k - 1]
        if on_change:
            earliest = bad[(bad > earliest) & (bad < good.starts[k])].min(initial=good.starts[k])
        found.append(LinkSwitch(link, started if running[k] else CLOSED, float(earliest), float(good.ends[k])))
    return found
