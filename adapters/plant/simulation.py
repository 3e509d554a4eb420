"""The plant itself: EPANET, stepped by whoever holds it. It knows nothing of OPC UA or of real time."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import isfinite
from typing import Self

from adapters.plant.instruments import Instruments
from domain.actuator import CLOSED, OPEN, Actuator, Setpoint, Setting, is_running
from domain.clock import DAY, ModelClock
from domain.readings import Reading
from domain.site.tags import SensorSection
from domain.state import State
from hydraulics.disturbances import DemandDrift, Disturbances, PumpFailure
from hydraulics.disturbed_model import DisturbedModel
from hydraulics.joined_replay import join_replays
from hydraulics.model import Snapshot
from hydraulics.network import LinkKind, Network
from hydraulics.replay import Recorder, Replay
from hydraulics.simulator import VERIFY_STEP

_UNDISTURBED = Disturbances()
HALF_SECOND = 0.5  # s; the plant runs in whole seconds, so times that are closer than this are the same


class Plant:
    """A network in operation. Each link follows the file's controls until it is commanded, and again once handed back.

    Any call may raise `HydraulicsError`.

    Parameters
    ----------
    start : float
        When the run begins, in epoch seconds.
    sensors : sequence of SensorSection
        What `readings` measures.
    disturbances : Disturbances
        How the plant differs from the network file, and the noise of its sensors.
    clock : ModelClock, optional
        Patterns and timers follow it, through their return and daylight saving. Without one, `start` is the file's
        second 0 and the run goes straight on.
    links : sequence of str
        The links whose flow is recorded for `replay`.
    """

    def __init__(
        self,
        network: Network,
        start: float,
        actuators: Iterable[Actuator] = (),
        sensors: Sequence[SensorSection] = (),
        disturbances: Disturbances = _UNDISTURBED,
        clock: ModelClock | None = None,
        links: Sequence[str] = (),
    ) -> None:
        self.network, self.start, self.disturbances = network, start, disturbances
        self.actuators = {actuator.link: actuator for actuator in actuators}
        self.clock = clock or ModelClock("UTC", network.start_clock, origin=start)
        if self.clock.origin is None and not network.repeats:
            network = replace(network, repeats=True)
        self.model = DisturbedModel(network, self.actuators.values(), disturbances)
        self.commands: dict[str, Setting] = {}  # of the links under outside control
        self.failed: frozenset[str] = frozenset()  # pumps
        self._sensors, self._links = sensors, links
        self._instruments = Instruments(network, sensors, disturbances)
        self._drift = None
        if disturbances.demand_error or disturbances.demand_bias:
            self._drift = DemandDrift(disturbances, len(network.zones.names))
        # Links that the file switches by the state of the network, and not by time alone.
        self._latched = {switch.link for switch in network.switches if switch.tank or switch.rule}
        self._latched -= self.model.controls.timers.links
        self._watched = _with_rule_partners(network, self.actuators)
        moments = {round(t) for event in disturbances.incidents for t in (event.start, event.end) if isfinite(t)}
        self._moments = sorted(moments - {0}, reverse=True)
        self._second = 0
        self._origin = self.clock.model_second(start)
        self._applied: list[Setpoint] = []
        self._last_applied: dict[str, Setting] = {}
        self._past: Replay | None = None
        self._recorder: Recorder | None = None
        self._solved = False
        self.model.begin(State(start, self._origin))
        self._drift_demand()
        self._usual_pressures = self.snapshot().pressures
        if disturbances.incidents:
            self._restart()

    @property
    def time(self) -> float:
        return self.start + self._second

    def twin(self) -> Self:
        """The same plant at its start, with the same disturbances to come. Left alone, it is today's operation."""
        return type(self)(
            self.network, self.start, self.actuators.values(), self._sensors, self.disturbances, self.clock, self._links
        )

    def advance_to(self, time: float) -> None:
        """Run on to the nearest second, in steps of a minute and at every event. An earlier time does nothing."""
        end = round(time - self.start)
        while self._second < end:
            self._solve()
            self._recorder = self._recorder or Recorder(self.model, self.time, self._links)
            self._recorder.record()
            self._note_settings()
            stop = min(end, (self._second // VERIFY_STEP + 1) * VERIFY_STEP, *self._moments[-1:])
            self._second += self.model.advance(stop - self._second)
            self._solved = False
            self._drift_demand()
            if self._moments[-1:] == [self._second]:
                self._moments.pop()
                self._restart()
            elif self.clock.model_second(self.time) != self._origin + self.model.second:
                self._restart()
            elif self._second % DAY == 0:
                self._close_segment()  # a replay is far smaller than the recorder's rows

    def command(self, link: str, setting: Setting) -> None:
        """Take the link from the file's controls and set it, at once. A failed pump obeys when it is repaired."""
        if link not in self._watched:
            self._watched = _with_rule_partners(self.network, [*self._watched, link])
        self.commands[link] = setting
        self.model.controls.take([*self.commands, *self.failed])
        if link not in self.failed:
            self.model.command(link, setting)
            self._solved = False

    def hand_back(self, links: Iterable[str] | None = None) -> None:
        """Give these links, or all, back to the file's controls."""
        links = list(self.commands if links is None else links)
        freed = {link: self.commands.pop(link) for link in links if link in self.commands}
        self.model.controls.take([*self.commands, *self.failed])
        for link, setting in freed.items():
            if link not in self.failed:
                self._leave_to_file(link, setting)
                self._solved = False

    def snapshot(self) -> Snapshot:
        """The truth, now."""
        self._solve()
        return self.model.snapshot()

    def readings(self) -> list[Reading]:
        """One for each sensor, in order, with fresh noise."""
        return self._instruments.read(self.snapshot(), self.time)

    def tank_levels(self) -> dict[str, float]:
        return dict(zip((tank.id for tank in self.network.tanks), self.model.tank_levels().tolist(), strict=True))

    def settings(self) -> dict[str, Setting]:
        """What each actuator is really at, whoever set it."""
        return self._settings(self.actuators)

    def applied(self) -> tuple[Setpoint, ...]:
        """Every change of an actuator so far, by command, by the file's controls or by failure: a schedule to replay.

        It also names the links that share a rule with an actuator, since a replay sets such rules aside whole.
        """
        return tuple(self._applied)

    def replay(self) -> Replay:
        """The run so far, or since `forget`. The plant must have advanced since then."""
        self._close_segment()
        if self._past is None:
            raise RuntimeError("the plant has not advanced yet")
        return self._past

    def forget(self) -> None:
        """Start `replay` and `applied` afresh. An endless run calls this from time to time."""
        self._past = self._recorder = None
        self._applied, self._last_applied = [], {}

    def _solve(self) -> None:
        if not self._solved:
            self.model.solve()
            self._solved = True

    def _drift_demand(self) -> None:
        if self._drift:
            self.model.scale_demand(self._drift.factors(self._second))

    def _settings(self, links: Iterable[str]) -> dict[str, Setting]:
        self._solve()
        settings: dict[str, Setting] = {}
        for link in links:
            if link in self.failed:
                settings[link] = CLOSED
            else:
                settings[link] = self.commands[link] if link in self.commands else self._file_setting(link)
        return settings

    def _file_setting(self, link: str) -> Setting:
        setting, actuator = self.model.settings([link])[link], self.actuators.get(link)
        drive = actuator and actuator.kind in ("flow", "head") and self.network.kind_of(link) == LinkKind.PUMP
        if not (actuator and drive) or isinstance(setting, str):
            return setting
        # The file gave a speed, but a number for this pump means a flow or a head.
        snapshot, index = self.model.snapshot(), self.network.link_index[link]
        inlet, outlet = snapshot.heads[self.network.link_ends[index]]
        return float(snapshot.flows[index] if actuator.kind == "flow" else outlet - inlet)

    def _note_settings(self) -> None:
        for link, setting in self._settings(self._watched).items():
            if self._last_applied.get(link) != setting:
                self._last_applied[link] = setting
                self._applied.append(Setpoint(self.time, link, setting))

    def _close_segment(self) -> None:
        if self._recorder:
            segment, self._recorder = self._recorder.finish(), None
            self._past = join_replays(self._past, segment) if self._past else segment

    def _leave_to_file(self, link: str, present: Setting) -> None:
        """Set a link as the file would have it now. One between its switching levels stays open or closed."""
        timed = self.model.controls.timed_settings(self._origin + self.model.second)
        if self.network.kind_of(link) == LinkKind.PUMP:
            present = OPEN if is_running(present) else CLOSED
        actuator = self.actuators.get(link)
        own_zero = (
            present == 0 and 0 in self.network.own_settings(link) and not (actuator and actuator.kind == "opening")
        )
        if link not in self._latched or not (isinstance(present, str) or own_zero):
            present = timed.get(link, self.network.initial_settings.get(link, OPEN))
        self.model.restore(link, present)

    def _restart(self) -> None:
        """Carry on from the present levels and settings, at the clock's second and with the incidents now due."""
        self._close_segment()
        latched = self.model.file_settings(self._latched)
        due = [event for event in self.disturbances.incidents if event.start <= self._second + HALF_SECOND < event.end]
        self.failed = frozenset(event.pump for event in due if isinstance(event, PumpFailure))
        self._origin = self.clock.model_second(self.time)
        self.model.apply_incidents(due, self._usual_pressures)
        self.model.controls.take([*self.commands, *self.failed])
        self.model.begin(State(self.time, self._origin, self.tank_levels()))
        for link, setting in latched.items():
            self.model.restore(link, setting)
        for link, setting in self.commands.items():
            self.model.command(link, setting)
        for pump in self.failed:
            self.model.command(pump, CLOSED)
        self._solved = False


def _with_rule_partners(network: Network, links: Iterable[str]) -> list[str]:
    found = dict.fromkeys(links)
    while True:
        rules = {switch.rule for switch in network.switches if switch.link in found} - {None}
        partners = [switch.link for switch in network.switches if switch.rule in rules and switch.link not in found]
        if not partners:
            return list(found)
        found.update(dict.fromkeys(partners))
