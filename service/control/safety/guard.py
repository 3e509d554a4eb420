"""The last check on every write. It uses no solver, no model run and no estimate: only gauges, limits and the log."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from domain.actuator import CLOSED, OPEN, Actuator, Setting, is_running
from domain.clock import DAY
from domain.limits import Limits
from service.control.plant.topology import SupplyTopology
from service.control.records.duty_log import DutyLog
from service.control.safety.electrical import (
    Objection,
    PowerCeiling,
    PumpFreedom,
    keep_interlocks,
    keep_under,
    space_starts,
)

TRAVEL_STEP = 300.0  # s, at most, in which a setting may move by its `max_travel`
_SPARE_TO_STOP = 0.25  # of a tank's band, so that a pump that is stopped to save power is not needed again at once
_ROUNDING = 1e-3  # of a range or a travel: solvers and Float tags are no more exact


@dataclass(frozen=True)
class LevelBand:
    """A tank's levels, from the bottom. The guard steps in outside the outer two, and lets go inside the inner two."""

    low: float
    recovered: float
    eased: float
    high: float


@dataclass
class GuardDecision:
    settings: dict[str, Setting]  # what may be written
    objections: dict[str, str] = field(default_factory=dict)  # by link, wherever that is not what was asked
    recheck_at: float = math.inf  # when an objection lapses
    delays: Mapping[str, float] = field(default_factory=dict)  # s, by link


class Guard:
    def __init__(self, actuators: Sequence[Actuator], topology: SupplyTopology, period: float) -> None:
        self._actuators = {actuator.link: actuator for actuator in actuators}
        self._topology, self._step = topology, min(period, TRAVEL_STEP)
        self._moves: dict[str, tuple[float, float]] = {}  # when each setting's present step began, and from where
        self.low: dict[str, float] = {}  # the tanks in its care, with the share of their pumps that must run
        self.high: set[str] = set()
        self._spare: dict[str, float] = {}  # by tank: its share of the way from `recovered` to `eased`

    def track_levels(self, levels: Mapping[str, float], bands: Mapping[str, LevelBand]) -> None:
        """Take the levels that gauges show. Without one, a tank is left to the plan."""
        low, high = {}, set()
        for tank in bands.keys() & levels.keys():
            band, level, empty = bands[tank], levels[tank], self._topology.tanks[tank][0]
            if level < (band.recovered if tank in self.low else band.low):
                low[tank] = max(2 * (band.low - level) / max(band.low - empty, 1e-3), self.low.get(tank, 0.0))
            if level > (band.eased if tank in self.high else band.high):
                high.add(tank)
        self.low, self.high = low, high
        self._spare = {
            tank: (levels[tank] - band.recovered) / max(band.eased - band.recovered, 1e-3)
            for tank, band in bands.items()
            if tank in levels
        }

    def check(
        self,
        now: float,
        asked: Mapping[str, Setting],
        held: Collection[str],
        duty: DutyLog,
        limits: Limits,
        delays: Mapping[str, float] | None = None,
        suspected: Collection[str] = (),
        ceilings: Callable[[bool], Iterable[PowerCeiling]] = lambda overruled: (),
    ) -> GuardDecision:
        """`held` links are fixed by an operator or a fault. The guard never starts those, or delays their stop.

        But a low tank gets even a held pump, if that is only `suspected` of a fault. Each command is judged at the
        time it will arrive, which is `delays` seconds from now. `ceilings` gives the limits on power, and is told
        whether the guard has changed anything that was asked.
        """
        decision = GuardDecision(dict(asked), delays=delays or {})
        for link in asked:
            self._keep_in_range(decision, link, duty.settings.get(link))
        essential = self._keep_tanks_supplied(decision, held, suspected, duty)
        for link, setting in list(decision.settings.items()):
            present, arrival = duty.settings.get(link, setting), now + decision.delays.get(link, 0.0)
            if link in self._topology.pumps and is_running(setting) != is_running(present):
                if is_running(setting):
                    self._check_start(decision, link, arrival, duty, limits, link in essential)
                elif link not in held:
                    until = duty.switched_at.get(link, -math.inf) + limits.run_for(self._actuators[link])
                    _wait(decision, link, present, arrival, until, "it has not run for its least time")
            self._limit_travel(decision, link, present, arrival)
        arrivals = {link: now + decision.delays.get(link, 0.0) for link in decision.settings}
        freedom = self._freedom(arrivals, essential, held, duty, limits)
        _object(decision, arrivals, space_starts(limits, arrivals, decision.settings, duty, freedom))
        self._make_before_break(decision, asked, held, duty)
        for ceiling in ceilings(decision.settings != asked):
            _object(decision, arrivals, keep_under(ceiling, asked, decision.settings, duty, freedom))
        _object(decision, arrivals, keep_interlocks(limits, decision.settings, duty, freedom))
        return decision

    def _freedom(
        self, arrivals: Mapping[str, float], essential: set[str], held: Collection[str], duty: DutyLog, limits: Limits
    ) -> PumpFreedom:
        """A pump with no tank, or with one whose level is not known, is never held back to save power."""
        topology, spare, stoppable, alone = self._topology, {}, set(), set()
        for pump in arrivals.keys() & topology.pumps:
            tanks = topology.fed_by(pump)
            spare[pump] = min((self._spare.get(tank, 0.0) for tank in tanks), default=0.0)
            has_run = arrivals[pump] - duty.switched_at.get(pump, -math.inf) >= limits.run_for(self._actuators[pump])
            if has_run and spare[pump] > _SPARE_TO_STOP:
                stoppable.add(pump)
            if not tanks and not any(is_running(duty.settings.get(p, CLOSED)) for p in topology.neighbours[pump]):
                alone.add(pump)
        return PumpFreedom(essential | alone, held, {pump for pump in spare if spare[pump] > 0}, stoppable)

    def _keep_in_range(self, decision: GuardDecision, link: str, present: Setting | None) -> None:
        actuator, setting = self._actuators[link], decision.settings[link]
        if setting in (OPEN, CLOSED) or setting == present or (setting == 0 and link in self._topology.pumps):
            return
        if isinstance(setting, str) or not math.isfinite(setting):
            decision.objections[link] = f"{setting} is no setting"
            if present is None:
                del decision.settings[link]
            else:
                decision.settings[link] = present
        elif actuator.kind != "on-off":
            decision.settings[link] = within = min(max(setting, actuator.low), actuator.high)
            if abs(within - setting) > _ROUNDING * (actuator.high - actuator.low):
                decision.objections[link] = f"{setting:.4g} is outside {actuator.low:.4g} to {actuator.high:.4g}"

    def _keep_tanks_supplied(
        self, decision: GuardDecision, held: Collection[str], suspected: Collection[str], duty: DutyLog
    ) -> set[str]:
        """The lower a tank has been, the more of its pumps run. Returns those that must."""
        topology, settings, essential = self._topology, decision.settings, set()
        for tank, share in self.low.items():
            pumps = [pump for pump in topology.feeders[tank] if pump in settings]
            # A tank that is nearly dry itself has no water to lend.
            pumps = [
                p for p in pumps if not any(self.low.get(source, 0) > 1 for source in topology.suctions.get(p, ()))
            ]
            pumps.sort(key=lambda pump: (not is_running(settings[pump]), not is_running(duty.settings.get(pump, 0))))
            trusted = [pump for pump in pumps if pump not in held]
            chosen = trusted[: max(math.ceil(share * len(trusted)), 1)]
            if not trusted or share > 1:
                chosen += [pump for pump in pumps if pump in suspected]
            essential.update(chosen)
            inlets = topology.inlets.get(tank, {})
            needed = {valve: inlets[valve] for valve in inlets.keys() & settings if not is_running(settings[valve])}
            for pump in (pump for pump in chosen if not is_running(settings[pump])):
                needed[pump] = OPEN if self._actuators[pump].kind == "on-off" else self._actuators[pump].high
                needed |= topology.companions.get(pump, {})
            for link, setting in needed.items():
                if link in settings and (link not in held or link in chosen):
                    settings[link], decision.objections[link] = setting, f"tank {tank} is low"
        return essential

    def _check_start(
        self, decision: GuardDecision, pump: str, now: float, duty: DutyLog, limits: Limits, essential: bool
    ) -> None:
        topology, actuator = self._topology, self._actuators[pump]
        tanks = topology.fed_by(pump)
        if tanks and self.high.issuperset(tanks):
            _wait(decision, pump, CLOSED, now, math.inf, f"tank {tanks[0]} is over its upper limit")
            return
        rested = duty.switched_at.get(pump, -math.inf) + limits.rest_for(actuator)
        starts, most = duty.starts_before(pump, now), limits.starts_for(actuator)
        freed = -math.inf if most is None or len(starts) < most else starts[-most] + DAY if most else math.inf
        if max(rested, freed) <= now + 0.5:
            return
        why = f"it has had its {most} starts in 24 hours" if freed > rested else "it has not rested for its least time"
        alone = not any(is_running(duty.settings.get(other, CLOSED)) for other in topology.neighbours[pump])
        if essential or (alone and not tanks):
            decision.objections[pump] = f"{why}, but the supply depends on it"
        else:
            _wait(decision, pump, CLOSED, now, max(rested, freed), why)

    def _limit_travel(self, decision: GuardDecision, link: str, present: Setting, now: float) -> None:
        setting, travel = decision.settings[link], self._actuators[link].max_travel
        if travel is None or isinstance(setting, str) or isinstance(present, str) or setting == present:
            return
        began, origin = self._moves.get(link, (-math.inf, present))
        if not 0 <= now - began < self._step:
            began, origin = self._moves[link] = now, present
        if abs(setting - origin) > travel * (1 + _ROUNDING):
            nearest = origin + math.copysign(travel, setting - origin)
            _wait(decision, link, nearest, now, began + self._step, f"it may move by only {travel:.4g} in a step")

    def _make_before_break(
        self, decision: GuardDecision, asked: Mapping[str, Setting], held: Collection[str], duty: DutyLog
    ) -> None:
        """While a start waits, so does the stop of whatever it was to relieve."""
        topology, settings = self._topology, decision.settings
        for pump in [link for link in decision.objections if link in topology.pumps and link in settings]:
            tanks = topology.fed_by(pump)
            if is_running(asked[pump]) and not is_running(settings[pump]) and not self.high.intersection(tanks):
                for other in topology.neighbours[pump] & settings.keys() - set(held):
                    present = duty.settings.get(other, CLOSED)
                    if is_running(present) and not is_running(settings[other]):
                        settings[other], decision.objections[other] = present, f"{pump} has yet to take over"


def _object(decision: GuardDecision, arrivals: Mapping[str, float], objections: Iterable[Objection]) -> None:
    for each in objections:
        _wait(decision, each.link, CLOSED, arrivals[each.link], each.until, each.why)


def _wait(decision: GuardDecision, link: str, meanwhile: Setting, now: float, until: float, why: str) -> None:
    if until > now + 0.5:
        decision.settings[link], decision.objections[link] = meanwhile, why
        decision.recheck_at = min(decision.recheck_at, until - decision.delays.get(link, 0.0))
