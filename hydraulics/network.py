"""A network as plain values in SI units. It pickles, and holds no EPANET handle."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from domain.actuator import CLOSED, OPEN, Setting
from domain.arrays import Bools, Floats, Ints
from hydraulics.equipment import Pump, Tank
from hydraulics.inp_encoding import UTF8, FileEncoding
from hydraulics.topology import Zones, find_zones


class NodeKind(IntEnum):
    JUNCTION = 0
    RESERVOIR = 1
    TANK = 2


class LinkKind(IntEnum):
    CHECK_VALVE = 0
    PIPE = 1
    PUMP = 2
    PRV = 3
    PSV = 4
    PBV = 5
    FCV = 6
    TCV = 7
    GPV = 8
    PCV = 9


@dataclass(frozen=True)
class FileUnits:
    """SI per unit of the file. The file keeps its units: converting it changes pumps of constant power."""

    length: float
    diameter: float
    pressure: float
    flow: float

    def setting(self, kind: int) -> float:
        """SI per unit of the setting of a link of this `LinkKind`."""
        if kind in (LinkKind.PRV, LinkKind.PSV, LinkKind.PBV):
            return self.pressure
        return self.flow if kind == LinkKind.FCV else 1.0


@dataclass(frozen=True)
class Switch:
    """One action of the file's controls or rules, with the tank level that triggers it if one does."""

    link: str
    setting: Setting
    tank: str | None = None
    level: float | None = None
    above: bool = False
    rule: int | None = None  # actions of one rule share a number


@dataclass(frozen=True, eq=False)
class Network:
    """Nodes and links are numbered from 0 in EPANET's order. Open one with `hydraulics.inp_file.open_network`."""

    name: str
    text: str  # the .inp, which `hydraulics.inp_text` splits and `encode` turns back into a file
    units: FileUnits

    node_ids: tuple[str, ...]
    node_kinds: Ints
    elevations: Floats  # m
    coordinates: Floats  # (nodes, 2), NaN where the file has none

    link_ids: tuple[str, ...]
    link_kinds: Ints
    link_ends: Ints  # (links, 2): from, to
    lengths: Floats  # m
    diameters: Floats  # m
    roughness: Floats  # Hazen-Williams C, Darcy-Weisbach metres or Manning's n
    minor_losses: Floats  # coefficients of the velocity head
    initial_settings: Mapping[str, Setting]  # of pumps, valves, switched pipes and closed pipes
    loss_curves: Mapping[int, tuple[Floats, Floats]]  # flows and head losses of each GPV, by link number

    tanks: tuple[Tank, ...]
    pumps: tuple[Pump, ...]
    switches: tuple[Switch, ...]
    speed_patterned: frozenset[str]  # pumps that a pattern drives

    headloss: Literal["H-W", "D-W", "C-M"]
    viscosity: float  # m2/s
    has_emitters: bool
    emitter_exponent: float
    leak_areas: Floats  # (nodes, 2): EPANET 2.3's leak area near each node, and its growth per metre of pressure
    pressure_demand: tuple[float, float, float] | None  # minimum pressure, required pressure and exponent

    base_demands: sparse.csr_array  # (nodes, patterns) m3/s
    patterns: tuple[Floats, ...]  # the first is constant
    pattern_step: int  # s
    pattern_start: int  # s
    start_clock: int  # seconds after midnight
    duration: int  # s
    peak_rate: float  # the file's own demand charge, per kW
    encoding: FileEncoding = UTF8
    notes: tuple[str, ...] = ()  # for the user, on how the file was read
    repeats: bool = False  # at a live site, the timers begin again when the file's run ends: see `FileTimers`

    def encode(self, text: str) -> bytes:
        """`text`, or an edited copy of it, as a file with the user's own encoding and line ends."""
        return self.encoding.encode(text)

    @cached_property
    def node_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.node_ids)}

    @cached_property
    def link_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.link_ids)}

    @cached_property
    def tank_nodes(self) -> Ints:
        return np.flatnonzero(self.node_kinds == NodeKind.TANK)

    @cached_property
    def source_nodes(self) -> Ints:
        return np.flatnonzero(self.node_kinds == NodeKind.RESERVOIR)

    @cached_property
    def pump_links(self) -> Ints:
        return np.flatnonzero(self.link_kinds == LinkKind.PUMP)

    @cached_property
    def switched_links(self) -> tuple[str, ...]:
        """The links that the file's controls and rules act on."""
        return tuple(dict.fromkeys(switch.link for switch in self.switches))

    @cached_property
    def customers(self) -> Bools:
        """Which nodes draw water at some time."""
        used = np.array([pattern.max() > 0 for pattern in self.patterns], float)
        return self.base_demands.maximum(0) @ used > 0

    @cached_property
    def leaks(self) -> bool:
        return self.has_emitters or bool(self.leak_areas.any())

    @cached_property
    def zones(self) -> Zones:
        return find_zones(self.node_ids, self.link_ends[self.open_pipes()], self.customers, self.tank_nodes)

    @cached_property
    def _kinds(self) -> dict[str, LinkKind]:
        """Comparing NumPy's integers with an enum is slow, and can swallow a Ctrl-C."""
        return dict(zip(self.link_ids, map(LinkKind, self.link_kinds.tolist()), strict=True))

    def kind_of(self, link: str) -> LinkKind:
        return self._kinds[link]

    def open_pipes(self) -> Bools:
        """Which links are pipes that stay open, as a new array of shape (links,)."""
        stays_open = self.link_kinds <= LinkKind.PIPE
        closed = [link for link, setting in self.initial_settings.items() if setting == CLOSED]
        stays_open[[self.link_index[link] for link in (*closed, *self.switched_links)]] = False
        return stays_open

    def own_settings(self, link: str) -> list[Setting]:
        """What the file starts the link at, and then each setting that its controls and rules give it."""
        return [self.initial_settings.get(link, OPEN), *(one.setting for one in self.switches if one.link == link)]

    def pattern_period(self, model_second: float) -> int:
        """The number of the pattern period that holds this second of the file's run. It does not wrap around."""
        return int((model_second + self.pattern_start) // self.pattern_step)

    def demands(self, model_second: float) -> Floats:
        """Each node's demand in m3/s, as the file has it."""
        period = self.pattern_period(model_second)
        return self.base_demands @ np.array([pattern[period % len(pattern)] for pattern in self.patterns])

    def stored(self, levels: Floats) -> float:
        """m3 in all tanks at these levels."""
        return float(sum(tank.volume(level) for tank, level in zip(self.tanks, levels, strict=True)))

    def tank_levels(self, given: Mapping[str, float]) -> Floats:
        """Every tank's level in order: as given, or else as the file starts it."""
        return np.array([given.get(tank.id, tank.initial_level) for tank in self.tanks], float)
