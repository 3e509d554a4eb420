"""What a run of the network did, step by step, and the recorder that collects it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from domain.actuator import Setpoint, Setting
from domain.arrays import Bools, Floats, Ints
from hydraulics import toolkit as en
from hydraulics.model import LinkState, Model
from hydraulics.project import RowReader

CUT_OFF_PRESSURE = -100.0  # m; EPANET gives a node with no source a hugely negative pressure
_CHUNK = 128  # steps whose pressures are held before they are reduced to their extremes


@dataclass(frozen=True, eq=False)
class Replay:
    """`seconds` and `tank_levels` have a row for each step's start and one for the end; the rest, one for each step.

    Columns follow the order of `Network.tanks`, `pumps`, `source_nodes` or nodes. Flows are m3/s,
    and levels and pressures are m.
    """

    start: float
    seconds: Ints  # since `start`
    tank_levels: Floats
    tank_inflows: Floats
    source_flows: Floats
    pump_power: Floats  # kW
    pump_flows: Floats
    pump_running: Bools
    leakage: Floats
    demand: Floats  # what customers ask for
    supplied: Floats  # and what they get
    cut_off: Bools  # whether any customer has no source
    unbalanced: Bools
    link_flows: Mapping[str, Floats]  # of the links asked for; NaN while one is closed
    customer_pressure: Floats  # the lowest at any customer with a source
    lowest_pressures: Floats  # by node, over the run, while it has a source
    lowest_steps: Ints  # and the step at which that came
    highest_pressures: Floats
    highest_steps: Ints
    pressures: np.ndarray | None  # (steps, nodes), if asked for
    file_setpoints: tuple[Setpoint, ...]  # what the file's own controls did, from the start on
    drive_speeds: tuple[Setpoint, ...]  # the speeds at which pumps held a flow or a head
    node_volumes: Floats | None = None  # (2, nodes): m3 asked for, and got; only where demand depends on pressure

    @cached_property
    def times(self) -> Floats:
        return self.start + self.seconds.astype(float)

    @cached_property
    def durations(self) -> Ints:
        return np.diff(self.seconds)


class Recorder:
    """Call `record` after each `Model.solve` that is followed by an `advance`, and `finish` for the run so far."""

    def __init__(self, model: Model, start: float, links: Sequence[str] = (), keep_pressures: bool = False) -> None:
        self._model, self._start, self._links = model, start, links
        self._first_second = model.second
        network, project = model.network, model.project
        self._pump_count = len(network.pumps)
        recorded_links = np.array([*network.pump_links, *(network.link_index[link] for link in links)], int)
        self._reader = RowReader(
            project,
            [
                ("node", en.HEAD, None),
                ("node", en.DEMAND, np.concatenate([network.tank_nodes, network.source_nodes])),
                ("link", en.ENERGY, network.pump_links),
                ("link", en.FLOW, recorded_links),
                ("link", en.PUMP_STATE, recorded_links),
            ],
        )
        self._rows: list[bytes] = []  # of the chunk under way
        self._chunks: list[list[Floats]] = []  # all but the heads
        self._steps: list[tuple[int, bool, float, float, float]] = []
        self._levels: list[Floats] = []
        self._customer_pressure: list[Floats] = []
        self._cut_off: list[bool] = []
        self._kept: list[np.ndarray] | None = [] if keep_pressures else None
        count = len(network.node_ids)
        self._extremes = np.full((2, count), np.inf)  # the lowest pressure, and minus the highest
        self._extreme_steps = np.zeros((2, count), np.int64)
        self._asked: list[Bools] = []
        self._demand_key: object = None
        self._draws = np.zeros((2, count))  # asked for and got in the step under way, in the file's units
        self._drawn, self._drawn_until = np.zeros((2, count)), model.second
        self._demand = 0.0, np.zeros(count, bool)
        self._self_switching = (*network.switched_links, *sorted(network.speed_patterned))
        self._taken: frozenset[str] | None = None
        self._free: list[str] = []
        self._last: dict[str, Setting] = {}
        self._file_setpoints: list[Setpoint] = []
        self._drive_speeds: list[Setpoint] = []

    def record(self) -> None:
        model, network = self._model, self._model.network
        self._rows.append(self._reader.read())
        if (key := model.demand_key) != self._demand_key:
            asked = model.project.node_values(en.FULLDEMAND) * network.customers
            self._demand_key, self._demand = key, (asked[asked > 0].sum() * network.units.flow, asked > 0)
        supplied, drawing = self._demand
        if network.pressure_demand:
            self._drawn, self._drawn_until = self._drawn_so_far(), model.second
            self._draws = np.array([model.project.node_values(what) for what in (en.FULLDEMAND, en.DEMANDFLOW)])
            supplied = self._draws[1, drawing].sum() * network.units.flow
        leakage = model.leakage().sum() if network.leaks else 0.0
        self._asked.append(drawing)
        self._steps.append((model.second - self._first_second, model.balanced, leakage, self._demand[0], supplied))
        self._record_settings()
        if len(self._rows) == _CHUNK:
            self._reduce_chunk()

    def finish(self) -> Replay:
        model, network = self._model, self._model.network
        self._reduce_chunk()
        outflows, power, flows, states = (np.concatenate(column) for column in zip(*self._chunks, strict=True))
        seconds, balanced, leakage, demand, supplied = (np.array(column) for column in zip(*self._steps, strict=True))
        outflows, flows = outflows * network.units.flow, flows * network.units.flow
        tanks, pumps = len(network.tanks), self._pump_count
        passing = np.where(states > LinkState.CLOSED, flows, np.nan)
        return Replay(
            start=self._start,
            seconds=np.append(seconds, model.second - self._first_second),
            tank_levels=np.vstack([*self._levels, model.tank_levels()]),
            tank_inflows=outflows[:, :tanks],
            source_flows=-outflows[:, tanks:],
            pump_power=power,
            pump_flows=flows[:, :pumps],
            pump_running=states[:, :pumps] != LinkState.CLOSED,
            leakage=leakage,
            demand=demand,
            supplied=supplied,
            cut_off=np.array(self._cut_off),
            unbalanced=~balanced,
            link_flows={link: passing[:, pumps + k] for k, link in enumerate(self._links)},
            customer_pressure=np.concatenate(self._customer_pressure),
            lowest_pressures=self._extremes[0].copy(),
            lowest_steps=self._extreme_steps[0].copy(),
            highest_pressures=-self._extremes[1],
            highest_steps=self._extreme_steps[1].copy(),
            pressures=None if self._kept is None else np.concatenate(self._kept),
            file_setpoints=tuple(self._file_setpoints),
            drive_speeds=tuple(self._drive_speeds),
            node_volumes=self._drawn_so_far() * network.units.flow if network.pressure_demand else None,
        )

    def _drawn_so_far(self) -> Floats:
        return self._drawn + self._draws * (self._model.second - self._drawn_until)

    def _record_settings(self) -> None:
        model = self._model
        if model.controls.taken is not self._taken:
            self._taken = model.controls.taken
            self._free = [link for link in self._self_switching if link not in self._taken]
        if not (self._free or model.has_drives):
            return
        time = self._start + model.second - self._first_second
        for link, setting in model.settings(self._free).items():
            if self._last.get(link) != setting:
                self._last[link] = setting
                self._file_setpoints.append(Setpoint(time, link, setting))
        for link, speed in model.drive_speeds.items():
            self._drive_speeds.append(Setpoint(time, link, speed))

    def _reduce_chunk(self) -> None:
        if not self._rows:
            return
        network = self._model.network
        heads, *others = self._reader.tables(self._rows)
        self._chunks.append([part.copy() for part in others])  # a view would keep the heads alive
        pressures = heads * network.units.length
        pressures -= network.elevations
        first_step, nodes = len(self._cut_off), np.arange(pressures.shape[1])
        self._levels.append(pressures[:, network.tank_nodes])
        if self._kept is not None:
            self._kept.append(pressures.astype(np.float32))
        self._keep_lowest(1, -pressures.max(axis=0), first_step + pressures.argmax(axis=0))
        dry = pressures < CUT_OFF_PRESSURE
        if dry.any():
            self._cut_off.extend(np.any(dry & np.array(self._asked), axis=1).ravel().tolist())
            pressures[dry] = np.inf
        else:
            self._cut_off.extend([False] * len(pressures))
        steps = pressures.argmin(axis=0)
        self._keep_lowest(0, pressures[steps, nodes], first_step + steps)
        self._customer_pressure.append(pressures.min(axis=1, where=network.customers, initial=np.inf))
        self._rows, self._asked = [], []

    def _keep_lowest(self, row: int, values: Floats, steps: Ints) -> None:
        lower = values < self._extremes[row]
        self._extremes[row, lower], self._extreme_steps[row, lower] = values[lower], steps[lower]
