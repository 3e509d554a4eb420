"""Which stations are back with their PLCs, and why. It is a rule of the guard, which no plan can overrule."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Literal
from uuid import uuid4

from domain.actuator import is_running
from domain.clock import DAY, HOUR
from domain.limits import Hold
from domain.text import counted, listed
from service.control.monitoring.scada_monitor import ScadaMonitor
from service.control.operators.interface import OperatorInterface
from service.control.plant.stations import PlcStation
from service.control.plant.topology import SupplyTopology
from service.control.records.alarms import Alarms, Records
from service.control.records.status import StationStatus
from service.control.safety.guard import LevelBand
from service.control.safety.harm import Harm, HarmDetector
from service.control.safety.silence import SilenceDetector

Cause = Literal[Harm, "faults", "blind", "silent"]

_LEAST_STAY = {"low-tank": HOUR / 2, "lost-pressure": HOUR, "blind": 0.0, "silent": HOUR / 4}
_LATCHING = ("low-tank", "lost-pressure", "faults")
_MANY_FAULTS = 3  # at two stations or more


@dataclass(frozen=True)
class HandBack:
    cause: Cause
    place: str  # the tank or the node
    reason: str
    since: float
    latch: str | None = None  # an id, which an operator's reset names


class HandBacks:
    def __init__(
        self,
        hmi: OperatorInterface,
        monitor: ScadaMonitor,
        topology: SupplyTopology,
        stations: Sequence[PlcStation],
        records: Records,
        alarms: Alarms,
    ) -> None:
        self._hmi, self._monitor, self._topology, self._records, self._alarms = hmi, monitor, topology, records, alarms
        self._stations = {station.name: station for station in stations}
        self._active: dict[str, HandBack] = {}
        self._past: dict[str, list[float]] = {}  # the times of each station's hand-backs that count towards a latch
        self.harm = HarmDetector(topology)
        self.silence = SilenceDetector(hmi, monitor, stations)

    @property
    def stopped(self) -> dict[str, str]:
        """The heartbeats that must not count, each with the reason."""
        return {
            station.heartbeat: back.reason
            for name, back in self._active.items()
            for station in [self._stations[name]]
            if station.can_hand_back and (back.cause != "silent" or self._beats_alone(station))
        }

    @property
    def silent_links(self) -> set[str]:
        return self._links(name for name, back in self._active.items() if back.cause == "silent")

    @property
    def plc_links(self) -> set[str]:
        """The links that plans must take as running on the network file's controls."""
        stopped = self.stopped
        return self._links(name for name, s in self._stations.items() if s.heartbeat in stopped) | self.silent_links

    @property
    def why_none_left(self) -> str | None:
        """If every station is with its PLC, why."""
        if not self._active or self.plc_links < self._hmi.actuators.keys():
            return None
        return "; ".join(dict.fromkeys(back.reason for back in self._active.values()))

    def resume(self) -> None:
        kept = self._records.recall("hand-backs", {})
        self._past = {name: times for name, times in kept.get("past", {}).items() if name in self._stations}
        self._active = {}
        for name, back in kept.get("active", {}).items():
            if name in self._stations and back["cause"] in _LATCHING:
                self._active[name] = HandBack(**back)
                self._announce(name)

    def shift(self, seconds: float) -> None:
        self._active = {name: replace(back, since=back.since + seconds) for name, back in self._active.items()}
        self._past = {name: [time + seconds for time in times] for name, times in self._past.items()}

    def review(self, bands: Mapping[str, LevelBand], holds: Sequence[Hold]) -> bool:
        """Hand stations back, or take them up again, by the last scan. True if any changed hands."""
        hmi, gauges, before = self._hmi, self._monitor.gauges, self.plc_links
        for name, back in list(self._active.items()):
            if back.latch in hmi.orders.resets:
                self._past[name], self._active[name] = [], replace(back, latch=None)
                self._alarms.follow(hmi.now, "hand-back-latched", name, None, f"an operator has reset station {name}")
            if self._is_over(name, bands):
                self._end(name)
        delays = self._monitor.actuators.log.delays.expected
        harms = self.harm.look(hmi.now, gauges.levels, gauges.pressures, bands, hmi.live.supervised, delays)
        wanted: dict[str, HandBack] = {}
        for (harm, place), reason in harms.items():
            links = self._topology.fillers(place) if harm == "low-tank" else self._topology.suppliers[place]
            wanted |= dict.fromkeys(self._names(links), HandBack(harm, place, reason, hmi.now))
        wanted = self._many_faults() | wanted
        for name, station in self._stations.items():
            obstacle = self._obstacle(station, holds) if name in wanted else None
            kept = obstacle and f"{wanted[name].reason}. Station {name} cannot go back to its PLC: {obstacle}"
            self._alarms.follow(hmi.now, "hand-back-blocked", name, kept, f"station {name} has no need to go back")
            if name in wanted and not obstacle:
                self._begin(name, wanted[name])
        for name, reason in self.silence.look(self._active.keys()).items():
            self._begin(name, HandBack("silent", "", reason, hmi.now))
        self._records.remember("hand-backs", {"active": _to_json(self._active), "past": self._past})
        return self.plc_links != before

    def leave_to_plc(self, tanks: Collection[str]) -> list[str]:
        """The levels of these tanks are not known. Returns those that cannot be left to their own stations' PLCs."""
        for name, back in list(self._active.items()):
            if back.cause == "blind" and back.place not in tanks:
                self._end(name)
        uncovered = []
        for tank in tanks:
            names = self._names(self._topology.fillers(tank))
            needed = [self._stations[name] for name in names if name not in self._active]
            going = {*self.stopped, *(station.heartbeat for station in needed)}
            some_stay = any(station.heartbeat not in going for station in self._stations.values())
            if names and (not needed or (some_stay and all(station.can_hand_back for station in needed))):
                for station in needed:
                    reason = f"the level of tank {tank} is not known"
                    self._begin(station.name, HandBack("blind", tank, reason, self._hmi.now))
            else:
                uncovered.append(tank)
        return uncovered

    def statuses(self, supervised: Collection[str]) -> tuple[StationStatus, ...]:
        stopped, statuses = self.stopped, []
        for name, station in self._stations.items():
            back = self._active.get(name)
            shared = station.heartbeat in stopped and f"it shares its heartbeat, and {stopped[station.heartbeat]}"
            statuses.append(
                StationStatus(
                    name=name,
                    links=station.links,
                    heartbeat=station.heartbeat or None,
                    in_control=station.links[0] in supervised,
                    cause=back.cause if back else None,
                    reason=back.reason if back else shared or None,
                    since=back.since if back else None,
                    latch=back.latch if back else None,
                )
            )
        return tuple(statuses)

    def _many_faults(self) -> dict[str, HandBack]:
        """Pumps seldom fail together. Their telemetry does."""
        hmi, faults = self._hmi, self._monitor.actuators.faults
        faulty = sorted({*faults.failed, *faults.last_pumps}.intersection(hmi.live.supervised))
        names = self._names(faulty)
        if len(faulty) < _MANY_FAULTS or len(names) < 2:
            # One pump alone is a fault of that pump, unless it is all that a heartbeat supervises.
            names = [
                name
                for name in names
                for station in [self._stations[name]]
                if set(station.links) <= set(faulty) and (len(station.links) > 1 or self._beats_alone(station))
            ]
            faulty = [link for link in faulty if link in self._links(names)]
        reason = f"the commands to {listed(faulty)} are not seen to work, so the telemetry is in doubt"
        return dict.fromkeys(names, HandBack("faults", "", reason, hmi.now))

    def _obstacle(self, station: PlcStation, holds: Sequence[Hold]) -> str | None:
        if not station.can_hand_back:
            return "it has no heartbeat tag"
        faults, now = self._hmi.live.faults, self._hmi.now
        together = self._links(name for name, other in self._stations.items() if other.heartbeat == station.heartbeat)
        for hold in holds:
            ordered = hold not in faults and hold.link in together and hold.start <= now < hold.end
            if ordered and not is_running(hold.setting):
                return f"an operator has ordered {hold.link} to stay stopped, which the PLC knows nothing of"
        return None

    def _is_over(self, name: str, bands: Mapping[str, LevelBand]) -> bool:
        back, gauges = self._active[name], self._monitor.gauges
        stay = _LEAST_STAY.get(back.cause, self._hmi.site.control.retry_after)
        if back.latch or back.cause == "blind" or 0 <= self._hmi.now - back.since < stay:
            return False
        if back.cause == "silent":
            return self.silence.is_heard(name, back.since)
        tanks = {tank for link in self._stations[name].links for tank in self._topology.fed_by(link)}
        if any(gauges.levels[tank].value < bands[tank].low for tank in tanks & bands.keys() & gauges.levels.keys()):
            return False
        return back.cause == "faults" or self.harm.is_over(
            back.cause, back.place, gauges.levels, gauges.pressures, bands
        )

    def _begin(self, name: str, back: HandBack) -> None:
        if name in self._active and self._active[name].cause in _LATCHING:
            return
        if back.cause in _LATCHING:
            self._past[name] = [*(time for time in self._past.get(name, ()) if time > back.since - DAY), back.since]
            if len(self._past[name]) >= self._hmi.site.control.hand_backs_to_latch:
                back = replace(back, latch=uuid4().hex[:12])
        self._active[name] = back
        self._announce(name)

    def _announce(self, name: str) -> None:
        back, now = self._active[name], self._hmi.now
        what = "is taken to run on its PLC's own rules" if back.cause == "silent" else "goes back to its PLC"
        self._alarms.follow(now, "hand-back", name, f"Station {name} {what}: {back.reason}", "")
        if back.latch:
            times = counted(len(self._past.get(name, ())), "time")
            trouble = f"Station {name} has gone back to its PLC {times} in 24 hours, and stays there until it is reset"
            self._alarms.follow(now, "hand-back-latched", name, trouble, "")

    def _end(self, name: str) -> None:
        del self._active[name]
        self._alarms.follow(self._hmi.now, "hand-back", name, None, f"station {name} may be planned for again")

    def _beats_alone(self, station: PlcStation) -> bool:
        others = [other.heartbeat for other in self._stations.values() if other is not station]
        return bool(station.heartbeat and others) and station.heartbeat not in others

    def _names(self, links: Iterable[str]) -> list[str]:
        links = set(links)
        return [name for name, station in self._stations.items() if links.intersection(station.links)]

    def _links(self, names: Iterable[str]) -> set[str]:
        return {link for name in names for link in self._stations[name].links}


def _to_json(active: Mapping[str, HandBack]) -> dict[str, dict]:
    return {name: asdict(back) for name, back in active.items()}
