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
from hydraulics.zones import components, open_pipes

_TRICKLE = 2e-5  # m3/s; less is no effect at all
_WORTHWHILE = 0.03  # of a station's flow, which a further pump must add
_SHARE = 0.1  # of a station's flow, from which it counts as filling or drawing on a tank
_TURNDOWN = 0.2  # of a variable pump's flow, under which it is better run for part of the time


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
    """The units that serve one tank, or one zone that has none. Arrays have a row for each stage."""

    tank: int | None
    fills: bool  # or else it empties its tank into the network
    units: tuple[PumpUnit, ...]  # in the order in which they come on
    stages: tuple[Stage, ...]
    unit_stages: tuple[int, ...]  # the stage with none, one, two... units fully on
    least: int  # the lowest stage to use: those under it cut customers off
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
        return np.interp(flows, self.flows, np.arange(len(self.stages)))

    def flow_at(self, positions: Floats) -> Floats:
        return np.interp(positions, np.arange(len(self.stages)), self.flows)

    def stage_of(self, settings: Mapping[str, Setting]) -> int:
        """The stage that runs as many units as these settings do."""
        running = sum(is_running(settings.get(unit.lead, CLOSED)) for unit in self.units)
        return self.unit_stages[min(running, len(self.unit_stages) - 1)]

    @cached_property
    def effects(self) -> Floats:
        """The share of its flow that each tank gains."""
        return (self.inflows[-1] - self.inflows[0]) / max(self.stages[-1].flow, _TRICKLE)

    @cached_property
    def fed(self) -> list[int]:
        return np.flatnonzero(self.effects > _SHARE).tolist()

    @cached_property
    def drawn(self) -> list[int]:
        return np.flatnonzero(self.effects < -_SHARE).tolist()


def demand_seconds(network: Network) -> tuple[int, int]:
    """The seconds of the file's first day at which demand is nearest its mean, and at its peak."""
    seconds = np.arange(0, DAY, min(network.pattern_step, HOUR))
    totals = np.array([network.demands(second).clip(0).sum() for second in seconds.tolist()])
    return int(seconds[np.abs(totals - totals.mean()).argmin()]), int(seconds[totals.argmax()])


def half_full(network: Network) -> Floats:
    return np.array([(tank.min_level + tank.max_level) / 2 for tank in network.tanks])


def find_stations(simulator: Simulator, holds: Sequence[Hold] = ()) -> tuple[TankStation, ...]:
    """The stations of the simulator's actuators. Pumps that `holds` keep running come on first, and stopped ones last.

    Valves that take a number, and switched links that serve no tank, belong to no station.
    """
    return _Trials(simulator, holds).stations()


class _Trials:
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
            tank, fills = self.served(unit, all_on, all_off)
            zone = zones[self.network.link_ends[self.network.link_index[lead], 1]]
            if tank is not None or self.is_pump(lead):
                groups.setdefault((tank, fills, zone if tank is None else 0), []).append(unit)
            else:
                del all_on[lead], all_off[lead]
        # Each station is tried while the others run one unit, as they mostly will.
        usual = dict(all_off)
        for (tank, _, _), group in groups.items():
            for unit in group if tank is None else sorted(group, key=lambda unit: -self.lone_flow(unit, all_off))[:1]:
                usual.update(unit.on)
        return tuple(self.station(tank, fills, group, usual) for (tank, fills, _), group in groups.items())

    def units(self) -> list[PumpUnit]:
        ties = {self.triggers[link][:2]: link for link in self.actuators if self.is_pump(link) and self.triggers[link]}
        units: dict[str, tuple[dict[str, Setting], ...]]
        units = {link: ({link: CLOSED}, {link: self.full_setting(link)}) for link in self.actuators}
        for link, trigger in self.triggers.items():
            if not self.is_pump(link) and (pump := ties.get(trigger[:2])):
                off, on = units.pop(link) if trigger[2] == self.triggers[pump][2] else units.pop(link)[::-1]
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
        return first.tank, levels, is_running(first.setting) != first.above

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

    def served(self, unit: PumpUnit, all_on: Mapping, all_off: Mapping) -> tuple[int | None, bool]:
        """The unit's tank, by the file's switches or else by the hydraulics, and whether it fills it."""
        lead = unit.lead
        # A booster shows its effect only beside other pumps, and a weak pump only alone.
        effect = np.zeros(len(self.levels))
        for others in (all_on, all_off):
            on, off = self.snapshot({**others, **unit.on}), self.snapshot({**others, **unit.off})
            if on and off and self.cut_off(on) == self.cut_off(off):
                effect += self.inflows(on) - self.inflows(off)
            elif on and off and self.inflows(on).max(initial=0) > _TRICKLE:
                effect += np.maximum(self.inflows(on) - self.inflows(off), 0)
        if trigger := self.triggers[lead]:
            tank = [tank.id for tank in self.network.tanks].index(trigger[0])
            return tank, bool(effect[tank] > 0) if abs(effect[tank]) > _TRICKLE else trigger[2]
        if not self.is_pump(lead) or np.abs(effect).max(initial=0) < _TRICKLE:
            return None, True
        # Where tanks float on each other, it joins the pumps that the file runs on one of them.
        watched = np.isin([tank.id for tank in self.network.tanks], [own[0] for own in self.triggers.values() if own])
        if (effect * watched).max() > _SHARE * np.abs(effect).sum():
            return int((effect * watched).argmax()), True
        fills = bool(effect.max() > -_SHARE * effect.min())
        return int(effect.argmax() if fills else effect.argmin()), fills

    def station(
        self, tank: int | None, fills: bool, units: list[PumpUnit], usual: Mapping[str, Setting]
    ) -> TankStation:
        settings = {link: setting for unit in units for link, setting in unit.off.items()}
        stopped = self.snapshot({**usual, **settings}) or self.simulator.snapshot(self.second, self.levels, usual)
        stages, snapshots = [Stage(settings, 0.0)], [stopped]
        order: list[PumpUnit] = []
        unit_stages = [0]

        def tried(change: Mapping[str, Setting]) -> tuple[Stage, Snapshot]:
            settings = {**stages[-1].settings, **change}
            snapshot = self.snapshot({**usual, **settings}) or snapshots[-1]
            gains = (self.inflows(snapshot) - self.inflows(stopped)) * (1 if fills else -1)
            return Stage(settings, float(gains.clip(0).sum())), snapshot

        def merit(unit: PumpUnit) -> tuple[int, float]:
            lead = unit.lead
            if tank is None:
                return self.precedence.get(lead, 0), not self.runs_in_file(lead)
            stage, snapshot = tried(unit.on)
            gain = stage.flow - stages[-1].flow
            if gain < max(_WORTHWHILE * stage.flow, _TRICKLE):
                return 2, 0.0
            power = snapshot.pump_power.sum() - snapshots[-1].pump_power.sum()
            return self.precedence.get(lead, 0), float(f"{power / gain:.3g}")  # rounded, so that twins keep their order

        while spare := [unit for unit in units if unit not in order]:
            merits = [merit(unit) for unit in spare]
            if order and min(merits)[0] == 2:
                break
            order.append(unit := spare[merits.index(min(merits))])
            top, before = tried(unit.on), stages[-1].flow
            if tank is not None:
                for stage, snapshot in [tried(part) for part in self.part_loads(unit, top[1])]:
                    rise = _TURNDOWN * (top[0].flow - before) if len(stages) == unit_stages[-1] + 1 else _TRICKLE
                    if stages[-1].flow + 0.9 * rise < stage.flow < top[0].flow - _TRICKLE:
                        stages.append(stage)
                        snapshots.append(snapshot)
            stages.append(Stage(top[0].settings, max(top[0].flow, stages[-1].flow + _TRICKLE)))
            snapshots.append(top[1])
            unit_stages.append(len(stages) - 1)
        peaks = [self.snapshot({**usual, **stage.settings}, at_peak=True) for stage in stages]
        cut_off = [self.cut_off(snapshot) for snapshot in snapshots]
        least = cut_off.index(min(cut_off))
        if tank is None:
            least = max(least, sum(self.runs_in_file(unit.lead) for unit in order))
        return TankStation(
            tank=tank,
            fills=fills,
            units=(*order, *spare),
            stages=tuple(stages),
            unit_stages=tuple(unit_stages),
            least=least,
            inflows=np.array([self.inflows(snapshot) for snapshot in snapshots]),
            peak_inflows=np.array([self.inflows(peak or mean) for peak, mean in zip(peaks, snapshots, strict=True)]),
            pressure_gains=snapshots[-1].pressures - stopped.pressures,
        )

    def part_loads(self, unit: PumpUnit, flat_out: Snapshot) -> list[dict[str, Setting]]:
        """Settings under the unit's full one, where its pump takes a number."""
        link, full = unit.lead, unit.on[unit.lead]
        if isinstance(full, str):
            return []
        actuator = self.actuators[link]
        if actuator.kind == "flow":
            full = min(full, float(flat_out.flows[self.network.link_index[link]]))
        low = max(actuator.low, _TURNDOWN * full)
        return [{**unit.on, link: setting} for setting in np.linspace(low, full, 5)[:-1].tolist() if setting < full]

    def runs_in_file(self, link: str) -> bool:
        own = [self.network.initial_settings[link], *(s.setting for s in self.network.switches if s.link == link)]
        return any(map(is_running, own))

    def lone_flow(self, unit: PumpUnit, all_off: Mapping[str, Setting]) -> float:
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
