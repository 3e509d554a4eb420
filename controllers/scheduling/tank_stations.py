"""Which tank each pump or switched link serves, and the order in which those of one tank come on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controllers.scheduling.stages import Stage
from domain.actuator import CLOSED, OPEN, Setting, is_running
from domain.arrays import Floats
from domain.clock import DAY, HOUR
from domain.limits import Hold
from hydraulics.model import Snapshot
from hydraulics.network import LinkKind, Network
from hydraulics.project import HydraulicsError
from hydraulics.replay import CUT_OFF_PRESSURE
from hydraulics.simulator import Simulator
from hydraulics.zero_settings import is_open
from hydraulics.zones import components, open_pipes

_MIN_FLOW = 2e-5  # m3/s; less is no effect at all
_MIN_ADDED_FLOW = 0.03  # of a station's flow, which a further pump must add
_MIN_TANK_SHARE = 0.1  # of a station's flow, from which it counts as filling or drawing on a tank
_TURNDOWN = 0.2  # of a variable pump's flow, under which it is better run for part of the time
_PART_LOADS = 4  # settings that are tried under a variable pump's full one
_INEFFECTIVE = 2  # the precedence of a unit that adds too little flow, which is after those that are held stopped


@dataclass(frozen=True, eq=False)
class PumpUnit:
    """Links that switch together: a pump, with any bypass that the file ties to it."""

    off: Mapping[str, Setting]
    on: Mapping[str, Setting]

    @property
    def lead(self) -> str:
        """The pump, or a link that switches alone."""
        return next(iter(self.on))


@dataclass(frozen=True, eq=False)
class TankStation:
    """The pump units that serve one tank, or one zone that has none, as a sequence of stages.

    It differs from `ActuatorGroup` in `controllers.slp`, which joins any actuators whose effects interact, and from the
    service's `PlcStation`, which is the links that are handed over to a PLC together.

    `inflows` and `peak_inflows` have the shape (stages, tanks), and `pressure_gains` has the shape (nodes,).
    """

    tank: int | None
    fills: bool  # or else it empties its tank into the network
    units: tuple[PumpUnit, ...]  # in the order in which they come on
    stages: tuple[Stage, ...]
    unit_stages: tuple[int, ...]  # the stage with none, one, two... units fully on
    min_stage: int  # the lowest stage to use: those under it cut customers off
    inflows: Floats  # m3/s into each tank, at mean demand
    peak_inflows: Floats  # and at peak demand
    pressure_gains: Floats  # m at each node, from the first stage to the last

    @property
    def name(self) -> str:
        return "+".join(self.stages[0].settings)

    @cached_property
    def flows(self) -> Floats:
        return np.array([stage.flow for stage in self.stages])

    def position_for(self, flows: Floats) -> Floats:
        """Interpolate the fractional stage numbers that give these flows, in m3/s."""
        return np.interp(flows, self.flows, np.arange(len(self.stages)))

    def flow_at(self, positions: Floats) -> Floats:
        """Interpolate the flows in m3/s at these fractional stage numbers."""
        return np.interp(positions, np.arange(len(self.stages)), self.flows)

    def stage_of(self, settings: Mapping[str, Setting]) -> int:
        """The stage that runs as many units as these settings do."""
        running = sum(is_running(settings.get(unit.lead, CLOSED)) for unit in self.units)
        return self.unit_stages[min(running, len(self.unit_stages) - 1)]

    @cached_property
    def effects(self) -> Floats:
        """The share of its flow that each tank gains."""
        return (self.inflows[-1] - self.inflows[0]) / max(self.stages[-1].flow, _MIN_FLOW)

    @cached_property
    def fed(self) -> list[int]:
        return np.flatnonzero(self.effects > _MIN_TANK_SHARE).tolist()

    @cached_property
    def drawn(self) -> list[int]:
        return np.flatnonzero(self.effects < -_MIN_TANK_SHARE).tolist()


def demand_seconds(network: Network) -> tuple[int, int]:
    """The seconds of the file's first day at which demand is nearest its mean, and at its peak."""
    seconds = np.arange(0, DAY, min(network.pattern_step, HOUR))
    totals = np.array([network.demands(second).clip(0).sum() for second in seconds.tolist()])
    return int(seconds[np.abs(totals - totals.mean()).argmin()]), int(seconds[totals.argmax()])


def half_full(network: Network) -> Floats:
    return np.array([(tank.min_level + tank.max_level) / 2 for tank in network.tanks])


def find_stations(simulator: Simulator, holds: Sequence[Hold] = ()) -> tuple[TankStation, ...]:
    """Group the simulator's actuators into stations, from the file's controls and from hydraulic snapshots.

    Valves that take a number, and switched links that serve no tank, belong to no station.

    Parameters
    ----------
    simulator : Simulator
        The network and its actuators.
    holds : sequence of Hold
        Pumps that these keep running come on first, and those that they keep stopped come on last.

    Returns
    -------
    tuple of TankStation
        Including those that serve a zone with no tank.
    """
    return _StationFinder(simulator, holds).stations()


class _StationFinder:
    """Snapshots at mean demand, with the tanks half full."""

    def __init__(self, simulator: Simulator, holds: Sequence[Hold]) -> None:
        self.simulator, self.network = simulator, simulator.network
        (self.second, self.peak_second), self.levels = demand_seconds(self.network), half_full(self.network)
        self.actuators = {
            actuator.link: actuator
            for actuator in simulator.actuators
            if actuator.kind == "on-off" or self.is_pump(actuator.link)
        }
        self.precedence = {hold.link: -1 if is_running(hold.setting) else 1 for hold in holds}
        self.triggers = {link: self.trigger(link) for link in self.actuators}

    def stations(self) -> tuple[TankStation, ...]:
        units = self.units()
        all_on = {link: setting for unit in units for link, setting in unit.on.items()}
        all_off = {link: setting for unit in units for link, setting in unit.off.items()}
        zones = components(self.network, open_pipes(self.network))
        groups: dict[tuple[int | None, bool, int], list[PumpUnit]] = {}
        for unit in units:
            lead = unit.lead
            tank, fills = self.served_tank(unit, all_on, all_off)
            zone = zones[self.network.link_ends[self.network.link_index[lead], 1]]
            if tank is not None or self.is_pump(lead):
                groups.setdefault((tank, fills, zone if tank is None else 0), []).append(unit)
            else:
                del all_on[lead], all_off[lead]
        # Each station is tried while the others run one unit, as they mostly will.
        usual = dict(all_off)
        for (tank, _, _), group in groups.items():
            running = group
            if tank is not None:
                running = [max(group, key=lambda unit: self.flow_alone(unit, all_off))]
            for unit in running:
                usual.update(unit.on)
        return tuple(self.station(tank, fills, group, usual) for (tank, fills, _), group in groups.items())

    def units(self) -> list[PumpUnit]:
        ties = {self.triggers[link][:2]: link for link in self.actuators if self.is_pump(link) and self.triggers[link]}
        units: dict[str, tuple[dict[str, Setting], ...]]
        units = {link: ({link: CLOSED}, {link: self.full_setting(link)}) for link in self.actuators}
        for link, trigger in self.triggers.items():
            if not self.is_pump(link) and (pump := ties.get(trigger[:2])):
                off, on = units.pop(link)
                if trigger[2] != self.triggers[pump][2]:  # a bypass opens when its pump stops
                    off, on = on, off
                units[pump][0].update(off)
                units[pump][1].update(on)
        return [PumpUnit(off, on) for off, on in units.values()]

    def trigger(self, link: str) -> tuple:
        """The tank on which the file switches a link, at what levels, and whether it runs at the lower one."""
        switches = [switch for switch in self.network.switches if switch.link == link and switch.tank]
        if not switches:
            return ()
        first = switches[0]
        levels = frozenset(switch.level for switch in switches if switch.tank == first.tank)
        return first.tank, levels, is_open(self.network, link, first.setting) != first.above

    def full_setting(self, link: str) -> Setting:
        actuator = self.actuators[link]
        if actuator.kind in ("on-off", "flow"):
            return OPEN if actuator.kind == "on-off" else actuator.high
        rated = self.network.initial_settings[link]
        setting = 1.0 if isinstance(rated, str) else rated
        if actuator.kind == "head":
            snapshot = self.simulator.snapshot(self.second, self.levels, {link: OPEN})
            inlet, outlet = snapshot.heads[self.network.link_ends[self.network.link_index[link]]]
            setting = float(outlet - inlet)
        return min(max(setting, actuator.low), actuator.high)

    def served_tank(self, unit: PumpUnit, all_on: Mapping, all_off: Mapping) -> tuple[int | None, bool]:
        """The unit's tank, by the file's switches or else by the hydraulics, and whether it fills it."""
        lead = unit.lead
        # A booster shows its effect only beside other pumps, and a weak pump only alone.
        effect = np.zeros(len(self.levels))
        for others in (all_on, all_off):
            on, off = self.snapshot({**others, **unit.on}), self.snapshot({**others, **unit.off})
            if on and off and self.cut_off(on) == self.cut_off(off):
                effect += self.inflows(on) - self.inflows(off)
            elif on and off and self.inflows(on).max(initial=0) > _MIN_FLOW:
                effect += np.maximum(self.inflows(on) - self.inflows(off), 0)
        if trigger := self.triggers[lead]:
            tank = [tank.id for tank in self.network.tanks].index(trigger[0])
            return tank, bool(effect[tank] > 0) if abs(effect[tank]) > _MIN_FLOW else trigger[2]
        if not self.is_pump(lead) or np.abs(effect).max(initial=0) < _MIN_FLOW:
            return None, True
        # Where tanks float on each other, it joins the pumps that the file runs on one of them.
        watched = np.isin([tank.id for tank in self.network.tanks], [own[0] for own in self.triggers.values() if own])
        watched_effect = np.where(watched, effect, 0.0)
        if watched_effect.max() > _MIN_TANK_SHARE * np.abs(effect).sum():
            return int(watched_effect.argmax()), True
        fills = bool(effect.max() > -_MIN_TANK_SHARE * effect.min())
        return int(effect.argmax() if fills else effect.argmin()), fills

    def station(
        self, tank: int | None, fills: bool, units: list[PumpUnit], usual: Mapping[str, Setting]
    ) -> TankStation:
        """Build a station's stages greedily, adding next the unit that needs the least power for the flow that it adds.

        Holds take precedence over that order. `usual` has the settings of the other stations meanwhile.
        """
        settings = {link: setting for unit in units for link, setting in unit.off.items()}
        stopped = self.snapshot({**usual, **settings}) or self.simulator.snapshot(self.second, self.levels, usual)
        stages, snapshots = [Stage(settings, 0.0)], [stopped]
        order: list[PumpUnit] = []
        unit_stages = [0]

        def try_stage(change: Mapping[str, Setting]) -> tuple[Stage, Snapshot]:
            settings = {**stages[-1].settings, **change}
            snapshot = self.snapshot({**usual, **settings}) or snapshots[-1]
            gains = (self.inflows(snapshot) - self.inflows(stopped)) * (1 if fills else -1)
            return Stage(settings, float(gains.clip(0).sum())), snapshot

        def rank_key(unit: PumpUnit) -> tuple[int, float]:
            lead = unit.lead
            if tank is None:
                return self.precedence.get(lead, 0), not self.runs_in_file(lead)
            stage, snapshot = try_stage(unit.on)
            gain = stage.flow - stages[-1].flow
            if gain < max(_MIN_ADDED_FLOW * stage.flow, _MIN_FLOW):
                return _INEFFECTIVE, 0.0
            power = snapshot.pump_power.sum() - snapshots[-1].pump_power.sum()
            return self.precedence.get(lead, 0), float(f"{power / gain:.3g}")  # rounded, so that twins keep their order

        while spare := [unit for unit in units if unit not in order]:
            keys = [rank_key(unit) for unit in spare]
            if order and min(keys)[0] == _INEFFECTIVE:
                break
            order.append(unit := spare[keys.index(min(keys))])
            top, before = try_stage(unit.on), stages[-1].flow
            if tank is not None:
                for stage, snapshot in [try_stage(part) for part in self.part_loads(unit, top[1])]:
                    rise = _TURNDOWN * (top[0].flow - before) if len(stages) == unit_stages[-1] + 1 else _MIN_FLOW
                    if stages[-1].flow + 0.9 * rise < stage.flow < top[0].flow - _MIN_FLOW:
                        stages.append(stage)
                        snapshots.append(snapshot)
            stages.append(Stage(top[0].settings, max(top[0].flow, stages[-1].flow + _MIN_FLOW)))
            snapshots.append(top[1])
            unit_stages.append(len(stages) - 1)
        peaks = [self.snapshot({**usual, **stage.settings}, at_peak=True) for stage in stages]
        cut_off = [self.cut_off(snapshot) for snapshot in snapshots]
        min_stage = cut_off.index(min(cut_off))
        if tank is None:
            min_stage = max(min_stage, sum(self.runs_in_file(unit.lead) for unit in order))
        return TankStation(
            tank=tank,
            fills=fills,
            units=(*order, *spare),
            stages=tuple(stages),
            unit_stages=tuple(unit_stages),
            min_stage=min_stage,
            inflows=np.array([self.inflows(snapshot) for snapshot in snapshots]),
            peak_inflows=np.array([self.inflows(peak or mean) for peak, mean in zip(peaks, snapshots, strict=True)]),
            pressure_gains=snapshots[-1].pressures - stopped.pressures,
        )

    def part_loads(self, unit: PumpUnit, full_load: Snapshot) -> list[dict[str, Setting]]:
        """Settings under the unit's full one, where its pump takes a number."""
        link, full = unit.lead, unit.on[unit.lead]
        if isinstance(full, str):
            return []
        actuator = self.actuators[link]
        if actuator.kind == "flow":
            full = min(full, float(full_load.flows[self.network.link_index[link]]))
        low = max(actuator.low, _TURNDOWN * full)
        return [
            {**unit.on, link: setting}
            for setting in np.linspace(low, full, _PART_LOADS + 1)[:-1].tolist()
            if setting < full
        ]

    def runs_in_file(self, link: str) -> bool:
        own = [self.network.initial_settings[link], *(s.setting for s in self.network.switches if s.link == link)]
        return any(map(is_running, own))

    def flow_alone(self, unit: PumpUnit, all_off: Mapping[str, Setting]) -> float:
        snapshot = self.snapshot({**all_off, **unit.on})
        return float(snapshot.flows[self.network.link_index[unit.lead]]) if snapshot else 0.0

    def snapshot(self, settings: Mapping[str, Setting], at_peak: bool = False) -> Snapshot | None:
        try:
            return self.simulator.snapshot(self.peak_second if at_peak else self.second, self.levels, settings)
        except HydraulicsError:
            return None

    def inflows(self, snapshot: Snapshot) -> Floats:
        return snapshot.outflows[self.network.tank_nodes]

    def cut_off(self, snapshot: Snapshot) -> int:
        return int((snapshot.pressures[self.network.customers] < CUT_OFF_PRESSURE).sum())

    def is_pump(self, link: str) -> bool:
        return self.network.kind_of(link) == LinkKind.PUMP
