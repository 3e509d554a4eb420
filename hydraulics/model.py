"""EPANET, stepped from outside in SI units. Replays, snapshots and the simulated plant all drive this."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from domain.actuator import CLOSED, OPEN, Actuator, Setting, is_running
from domain.arrays import Floats, Ints
from domain.state import State
from hydraulics import toolkit as en
from hydraulics.demand_scaling import DemandScaling
from hydraulics.drive import Drive
from hydraulics.file_controls import FileControls
from hydraulics.network import LinkKind, Network, NodeKind
from hydraulics.network_reader import to_setting
from hydraulics.project import HydraulicsError, Project, RowReader
from hydraulics.tank_limits import TankLimits
from hydraulics.zero_settings import OPEN_AT_ZERO, is_fixed, marked

_MAX_DURATION = 1_900_000_000  # s
_MAX_DRIVE_ITERATIONS = 25
_EXTRA_TRIALS = 10  # EPANET's `Unbalanced Continue 10`: some files halt without it
_LEAST_OPEN_LOSS = 1.0  # a TCV with no loss coefficient could not be throttled at all


class LinkState(IntEnum):
    """EPANET's own status codes. No water passes up to `CLOSED`."""

    NO_HEAD = 0  # a pump that runs but cannot lift
    TANK_CLOSED = 1  # held shut by a full or empty tank
    CLOSED = 2
    OPEN = 3
    ACTIVE = 4  # a valve that holds its setting


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The network in balance at one instant. Arrays follow `Network`'s numbering."""

    model_second: int
    heads: Floats  # m
    pressures: Floats  # m; a tank's is its level
    outflows: Floats  # m3/s out of the pipes: demand and leaks, a tank's filling, or minus a source's supply
    leakage: Floats  # m3/s by node
    flows: Floats  # m3/s by link
    states: Ints  # a `LinkState` or above, by link
    pump_power: Floats  # kW, in the order of `Network.pumps`
    pump_speeds: Floats
    balanced: bool


class Model:
    """`begin`, then `solve` and `advance` in turn. `actuators` says what a number means for each link."""

    def __init__(self, network: Network, actuators: Iterable[Actuator] = ()) -> None:
        self.network = network
        self.project = Project(network.text, network.encoding)
        self.controls = FileControls(self.project, network)
        self.tanks = TankLimits(self.project, network, self.controls)
        self.second = 0  # since `begin`
        self._p = p = self.project.handle
        self._actuators = {actuator.link: actuator for actuator in actuators}
        self._drives: dict[str, Drive] = {}
        self._scaling: DemandScaling | None = None
        self._factors = np.ones(0)
        self._origin = 0
        self._step = 0
        self._junction_flow_unit = (network.node_kinds == NodeKind.JUNCTION) * network.units.flow
        self._snapshot_reader = RowReader(
            self.project,
            [
                ("node", en.HEAD, None),
                ("node", en.DEMAND, None),
                ("link", en.FLOW, None),
                ("link", en.PUMP_STATE, None),
                ("link", en.ENERGY, network.pump_links),
                ("link", en.SETTING, network.pump_links),
            ],
        )
        self.accuracy = en.getoption(p, en.ACCURACY)
        en.setoption(p, en.UNBALANCED, _EXTRA_TRIALS)
        en.setstatusreport(p, en.NO_REPORT)
        en.setreport(p, "MESSAGES NO")
        for what in (en.DURATION, en.REPORTSTEP):
            en.settimeparam(p, what, _MAX_DURATION)
        en.openH(p)

    def tighten(self, accuracy: float) -> None:
        """Lower EPANET's ACCURACY option, its limit on the relative change in flows, to this value if it is higher."""
        self.accuracy = min(self.accuracy, accuracy)
        en.setoption(self._p, en.ACCURACY, self.accuracy)

    def start_at_design_flow(self, pumps: Iterable[str]) -> None:
        """Have `begin` start these pumps at their design flow, from which EPANET converges far sooner."""
        for pump in pumps:
            en.setlinkvalue(self._p, self.network.link_index[pump] + 1, en.INITSTATUS, 1)
            en.setlinkvalue(self._p, self.network.link_index[pump] + 1, en.INITSETTING, 1)

    def begin(self, state: State) -> None:
        """Start afresh from `state`. The file's controls act on every link that `controls.take` has not named."""
        self.place(state.model_second, self.network.tank_levels(state.tank_levels))
        en.initH(self._p, en.INITFLOW)
        self.second = 0
        self._drives.clear()
        for link, setting in self.controls.timed_settings(state.model_second).items():
            self._set(link, setting)
        for link, setting in state.settings.items():
            if self.network.kind_of(link) != LinkKind.CHECK_VALVE:
                self.command(link, setting)
        self._begin_cycle()

    def place(self, model_second: int, tank_levels: Floats) -> None:
        """Choose the time and levels of second 0."""
        self._origin = model_second
        self.controls.start_at(model_second)
        self.tanks.place(tank_levels)

    def scale_demand(self, factors: Floats | None) -> None:
        """From now on, multiply demand by a factor for each of `Network.zones`. None restores the file's."""
        if factors is not None and self._scaling is None:
            self._scaling = DemandScaling(self.project, self.network)
        if self._scaling:
            self._factors = np.ones(len(self.network.zones.names)) if factors is None else factors

    def command(self, link: str, setting: Setting) -> None:
        """Set a link. A number means what the link's actuator says, in SI units, or else what EPANET means by it."""
        actuator = self._actuators.get(link)
        drive = self._drives.pop(link, None)
        if actuator is None or isinstance(setting, str):
            self._set(link, setting)
        elif actuator.kind == "opening":
            self._set(link, self.opening_setting(actuator, setting))
        elif actuator.kind in ("flow", "head") and self.network.kind_of(link) == LinkKind.PUMP and is_running(setting):
            pump = next(pump for pump in self.network.pumps if pump.id == link)
            rated = self.network.initial_settings[link]
            top_speed = 1.0 if isinstance(rated, str) else max(rated, 1.0)
            speed = drive.speed if drive else top_speed
            self._drives[link] = Drive(pump, actuator.kind == "flow", setting, top_speed, speed)
            self._set(link, speed)
        else:
            self._set(link, setting)

    def restore(self, link: str, setting: Setting) -> None:
        """Give a link a setting of the file's own, which means what EPANET means by it, whatever the actuator."""
        self._drives.pop(link, None)
        self._set(link, setting)

    def opening_setting(self, valve: Actuator, opening: float) -> Setting:
        """Convert a valve's opening to EPANET's setting.

        A TCV has an equal-percentage characteristic: its loss coefficient is ``K * R ** (2 * (1 - opening))``, where K
        is that of the open valve and R is its rangeability.

        Parameters
        ----------
        valve : Actuator
            A PCV or a TCV.
        opening : float
            From 0 (shut) to 1.

        Returns
        -------
        Setting
            `CLOSED`, a PCV's percent open, or a TCV's loss coefficient.
        """
        if opening <= 0:
            return CLOSED
        if self.network.kind_of(valve.link) == LinkKind.PCV:
            return 100 * opening
        fully_open = self.network.initial_settings[valve.link]
        if isinstance(fully_open, str) or not fully_open:
            fully_open = self.network.minor_losses[self.network.link_index[valve.link]] or _LEAST_OPEN_LOSS
        return float(fully_open * valve.rangeability ** (2 * (1 - opening)))

    def solve(self) -> None:
        """Balance the network at the present second."""
        if self._scaling:
            self._scaling.write(self.network.pattern_period(self._origin + self.second), self._factors)
        self._balance()
        if self._drives:
            self._settle_drives()

    def advance(self, seconds: int) -> int:
        """Move on by up to `seconds`, and say how far: a pattern step, a control or a tank may stop it sooner."""
        step = self.network.pattern_step
        seconds = min(seconds, step - (self._origin + self.second + self.network.pattern_start) % step)
        if cycle_end := self.controls.cycle_end:
            seconds = min(seconds, cycle_end - self._origin - self.second)
        if seconds != self._step:
            self._step = seconds
            en.settimeparam(self._p, en.HYDSTEP, seconds)
        moved = en.nextH(self._p)
        self.second += moved
        self.tanks.round_up()
        if cycle_end and self._origin + self.second >= cycle_end:
            self.controls.wind_timers(cycle_end)
            self._begin_cycle()
        return moved

    @property
    def balanced(self) -> bool:
        return en.getstatistic(self._p, en.RELATIVEERROR) <= self.accuracy

    @property
    def demand_key(self) -> tuple[int, bytes]:
        """Equal for as long as every demand stays the same."""
        return self.network.pattern_period(self._origin + self.second), self._factors.tobytes()

    @property
    def has_drives(self) -> bool:
        return bool(self._drives)

    @property
    def drive_speeds(self) -> dict[str, float]:
        """The speeds at which pumps now hold a flow or a head."""
        return {link: drive.speed for link, drive in self._drives.items()}

    def tank_levels(self) -> Floats:
        return self.tanks.levels()

    def settings(self, links: Iterable[str]) -> dict[str, Setting]:
        """What these links are set to now, whether by a command or by the file's controls."""
        return {link: self._setting(link) for link in links}

    def leakage(self) -> Floats:
        """The m3/s lost at each node through emitters and pipe leaks, with shape (nodes,)."""
        flows = self.project.node_values(en.EMITTERFLOW) + self.project.node_values(en.LEAKAGEFLOW)
        return flows * self._junction_flow_unit

    def snapshot(self) -> Snapshot:
        """The result of the last `solve`."""
        network, units = self.network, self.network.units
        heads, outflows, flows, states, power, speeds = self._snapshot_reader.values()
        heads = heads * units.length
        return Snapshot(
            model_second=self._origin + self.second,
            heads=heads,
            pressures=heads - network.elevations,
            outflows=outflows * units.flow,
            leakage=self.leakage() if network.leaks else np.zeros(len(heads)),
            flows=flows * units.flow,
            states=states.astype(np.int64),
            pump_power=power.copy(),
            pump_speeds=speeds.copy(),
            balanced=self.balanced,
        )

    def _begin_cycle(self) -> None:
        controls = self.controls
        for link, setting in controls.timers.settings_at_cycle_start(
            self._origin + self.second, controls.taken
        ).items():
            self.restore(link, setting)

    def _set(self, link: str, setting: Setting) -> None:
        index = self.network.link_index[link]
        kind = self.network.kind_of(link)
        if kind == LinkKind.PUMP:
            speed = float(setting == OPEN) if isinstance(setting, str) else max(float(setting), 0.0)
            en.setlinkvalue(self._p, index + 1, en.SETTING, speed)
        elif isinstance(setting, str) or kind in (LinkKind.PIPE, LinkKind.GPV):
            en.setlinkvalue(self._p, index + 1, en.STATUS, int(is_running(setting)))
        else:
            en.setlinkvalue(self._p, index + 1, en.SETTING, marked(setting / self.network.units.setting(kind)))

    def _setting(self, link: str) -> Setting:
        if link in self._drives:
            return self._drives[link].target
        index = self.network.link_index[link]
        kind = self.network.kind_of(link)
        value = en.getlinkvalue(self._p, index + 1, en.SETTING)
        if kind <= LinkKind.PUMP or kind == LinkKind.GPV or is_fixed(value):
            if en.getlinkvalue(self._p, index + 1, en.PUMP_STATE) == LinkState.CLOSED:
                return CLOSED
            if kind != LinkKind.PUMP:
                return OPEN
        actuator = self._actuators.get(link)
        if actuator and actuator.kind in ("on-off", "opening") and value == 0:  # to these, a 0 would mean shut
            return OPEN if kind in OPEN_AT_ZERO else CLOSED
        if actuator and actuator.kind == "opening":
            if kind == LinkKind.PCV:
                return value / 100
            fully_open = float(self.opening_setting(actuator, 1.0))
            return 1 - float(np.log(value / fully_open) / (2 * np.log(actuator.rangeability)))
        return to_setting(kind, value, self.network.units)

    def _balance(self) -> None:
        try:
            en.runH(self._p)
        except en.EpanetError as error:
            raise HydraulicsError(f"EPANET cannot solve the network {self.second} s into the run: {error}") from None

    def _settle_drives(self) -> None:
        for drive in self._drives.values():
            drive.restart()
        for _ in range(_MAX_DRIVE_ITERATIONS):
            moved = [
                link for link, drive in self._drives.items() if drive.adjust(*self._operating_point(drive.pump.link))
            ]
            if not moved:
                return
            for link in moved:
                self._set(link, self._drives[link].speed)
            self._balance()

    def _operating_point(self, link: int) -> tuple[float, float]:
        """A pump's flow in m3/s, and its head gain in m."""
        units = self.network.units
        inlet, outlet = (en.getnodevalue(self._p, int(node) + 1, en.HEAD) for node in self.network.link_ends[link])
        return en.getlinkvalue(self._p, link + 1, en.FLOW) * units.flow, (outlet - inlet) * units.length
