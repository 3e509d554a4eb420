"""Replays and snapshots of one network."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from domain.actuator import CLOSED, OPEN, Actuator, Setpoint, Setting, by_second, is_running
from domain.arrays import Floats
from domain.series import Steps
from domain.state import State
from hydraulics.model import Model, Snapshot
from hydraulics.network import LinkKind, Network
from hydraulics.project import HydraulicsError
from hydraulics.replay import Recorder, Replay

VERIFY_STEP = 60  # s; a plan that holds at a coarser step can fail at this one
STALLED_FLOW = 1e-5  # m3/s


class Simulator:
    """Keeps EPANET open between calls, so make one and reuse it. Not for use from two threads at once.

    `actuators` says what a number means for each link. Tanks named in `bottomless` never run empty in it, and
    those in `spilling` overflow when full. `accuracy` is for snapshots; replays keep the file's.
    """

    def __init__(
        self,
        network: Network,
        actuators: Iterable[Actuator] = (),
        bottomless: Iterable[str] = (),
        accuracy: float = 1e-3,
        spilling: Iterable[str] = (),
    ) -> None:
        self.network = network
        self.actuators = tuple(actuators)
        self._bottomless = tuple(bottomless)
        self._spilling = tuple(spilling)
        self._accuracy = accuracy
        self._steep = [pump.id for pump in network.pumps if pump.steep]
        self._commanded: dict[str, Setting] = {}

    def replay(
        self,
        state: State,
        setpoints: Sequence[Setpoint],
        seconds: int,
        demand: Mapping[str, Steps] | None = None,
        *,
        step: int = VERIFY_STEP,
        stops: Iterable[int] = (),
        links: Sequence[str] = (),
        keep_pressures: bool = False,
        max_steps: int | None = None,
    ) -> Replay:
        """Run an extended-period simulation.

        It raises `HydraulicsError` where EPANET fails, or where the run takes more than `max_steps`.

        Parameters
        ----------
        state : State
            The time, tank levels and settings to start from.
        setpoints : sequence of Setpoint
            The commands. Links that they name lose the file's controls; with none, this is the file's own operation.
        seconds : int
            The length of the run, in s.
        demand : mapping of str to Steps, optional
            Factors on the file's demand, by zone.
        step : int
            The longest hydraulic time step, in s.
        stops : iterable of int
            Further seconds since the start at which to solve.
        links : sequence of str
            The links whose flow is recorded.
        keep_pressures : bool
            Whether to keep every node's pressure at every step.
        max_steps : int, optional
            A limit on the number of steps, since full tanks can chop a run into very short ones.

        Returns
        -------
        Replay
            What happened at each step.
        """
        model = self._replay_model
        commands = by_second(setpoints, state.time)
        factors = self._factor_changes(demand or {}, state.time, seconds)
        stops = {*stops, *commands, *factors, *range(0, seconds, step)}
        model.controls.take(point.link for point in setpoints)
        model.scale_demand(None)
        model.begin(state)
        recorder = Recorder(model, state.time, links, keep_pressures)
        steps = 0
        for stop in [*sorted(second for second in stops if 0 < second < seconds), seconds]:
            for point in commands.get(model.second, ()):
                model.command(point.link, point.setting)
            if model.second in factors:
                model.scale_demand(factors[model.second])
            while model.second < stop:
                model.solve()
                recorder.record()
                model.advance(stop - model.second)
                steps += 1
                if max_steps and steps > max_steps:
                    raise HydraulicsError(f"the run takes more than {max_steps} steps")
        return recorder.finish()

    def snapshot(
        self, model_second: int, tank_levels: Floats, settings: Mapping[str, Setting], factors: Floats | None = None
    ) -> Snapshot:
        """Solve the network's steady state at one instant.

        Parameters
        ----------
        model_second : int
            The second of the file's run, which sets the patterns.
        tank_levels : ndarray, shape (tanks,)
            The levels, in m.
        settings : mapping of str to Setting
            Links that are left out are as the file starts them, but for the simple controls that these levels and this
            time trigger.
        factors : ndarray, shape (zones,), optional
            A demand factor for each of `Network.zones`.

        Returns
        -------
        Snapshot
            The solution. Its `balanced` says whether EPANET converged.
        """
        starting = any(
            is_running(settings.get(pump, CLOSED)) and not is_running(self._commanded.get(pump, CLOSED))
            for pump in self._steep
        )
        if not starting:
            with suppress(HydraulicsError):  # perhaps only because the last snapshot is a bad place to start from
                if (snapshot := self._snapshot(model_second, tank_levels, settings, factors)).balanced:
                    return snapshot
        self._snapshot_model.begin(State(0.0))
        self._commanded = {}
        return self._snapshot(model_second, tank_levels, settings, factors)

    def _snapshot(
        self, model_second: int, tank_levels: Floats, settings: Mapping[str, Setting], factors: Floats | None
    ) -> Snapshot:
        model, network = self._snapshot_model, self.network
        model.controls.take(settings)
        model.place(model_second, tank_levels)
        model.scale_demand(factors)
        if free := [link for link in (*network.switched_links, *self._steep, *self._commanded) if link not in settings]:
            own = {**network.initial_settings, **model.controls.timed_settings(model_second)}
            for link in free:
                self._commanded.pop(link, None)
                if network.kind_of(link) != LinkKind.CHECK_VALVE:
                    model.restore(link, own.get(link, OPEN))
        for link, setting in settings.items():
            if self._commanded.get(link) != setting and network.kind_of(link) != LinkKind.CHECK_VALVE:
                self._commanded[link] = setting
                model.command(link, setting)
        model.solve()
        snapshot = model.snapshot()
        # Once it has had no flow, a pump of constant power stays stalled until it is started again.
        for pump in network.pumps:
            if pump.water_power and pump.id in self._commanded and snapshot.flows[pump.link] < STALLED_FLOW:
                self._commanded[pump.id] = CLOSED
                model.command(pump.id, CLOSED)
        return snapshot

    def _factor_changes(self, demand: Mapping[str, Steps], start: float, seconds: int) -> dict[int, Floats]:
        if not demand:
            return {}
        changes = np.concatenate([[start], *(series.changes(start, start + seconds) for series in demand.values())])
        offsets = np.unique(np.ceil(changes - start).astype(int))
        unity = Steps.constant(1.0)
        by_zone = [demand.get(zone, unity).at(start + offsets) for zone in self.network.zones.names]
        return dict(zip(offsets.tolist(), np.reshape(by_zone, (-1, len(offsets))).T, strict=True))

    def _open(self) -> Model:
        model = Model(self.network, self.actuators)
        model.tanks.deepen(self._bottomless)
        model.tanks.let_spill(self._spilling)
        return model

    @cached_property
    def _replay_model(self) -> Model:
        return self._open()

    @cached_property
    def _snapshot_model(self) -> Model:
        model = self._open()
        model.tighten(self._accuracy)
        model.start_at_design_flow(self._steep)
        model.begin(State(0.0))
        return model
