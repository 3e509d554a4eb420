"""Seeded small networks, each with a schedule that is known to keep the limits.

A network is a tree of pressure zones. Price-aware level rules run it in EPANET, and the limits are then drawn tight
around what those rules did. The planner's file has other controls, or none.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from controllers.verification import verify
from domain.actuator import OPEN, Actuator, Setpoint
from domain.clock import DAY, HOUR
from domain.limits import Limits
from domain.plan import Plan
from domain.prices import Prices
from domain.problem import End, Problem
from domain.series import Steps
from domain.state import State
from hydraulics.inp_file import parse_network
from hydraulics.network import Network
from hydraulics.simulator import Simulator

DAY_NIGHT = Prices(Steps(np.array([0, 7, 21]) * float(HOUR), np.array([0.2, 1.0, 0.2])))
_PATTERN = "0.4 0.4 0.6 1.3 1.4 1.2 1.1 1.0 1.2 1.4 1.2 0.8"
_SECTIONS = ("JUNCTIONS", "RESERVOIRS", "TANKS", "PIPES", "PUMPS", "VALVES", "CURVES")
_LIFT = 40  # m from one zone's tank to the next


@dataclass
class KnownCase:
    network: Network
    problem: Problem
    known: Plan
    kinds: set[str]


@dataclass
class _Draft:
    random: np.random.Generator
    lines: dict = field(default_factory=lambda: {section: [] for section in _SECTIONS})
    rules: list = field(default_factory=list)  # price-aware, for the known schedule
    controls: list = field(default_factory=list)  # plain, for the planner's file
    kinds: set = field(default_factory=set)

    def add(self, section, *words):
        self.lines[section].append(" ".join(f"{w:.4g}" if isinstance(w, float) else str(w) for w in words))

    def pipe(self, start, end, flow):
        """Sized to carry `flow`, in L/s, at 0.8 m/s."""
        diameter = max(1000 * (flow / 1000 / 0.8 * 4 / np.pi) ** 0.5, 80.0)
        self.add("PIPES", f"{start}-{end}", start, end, self.random.uniform(150, 900), diameter, 120)

    def pump(self, name, start, end, flow, head, constant_power=False):
        if constant_power:
            self.kinds.add("constant power")
            self.add("PUMPS", name, start, end, "POWER", 9.81 * flow / 1000 * head)
        else:
            self.add("PUMPS", name, start, end, "HEAD", name)
            self.add("CURVES", name, flow, float(head))

    def text(self, section, logic):
        parts = [f"[{name}]\n" + "\n".join(lines) for name, lines in {**self.lines, section: logic}.items()]
        options = "[TIMES]\nDuration 24:00\nPattern Timestep 2:00\nRule Timestep 0:01\n[OPTIONS]\nUnits LPS"
        return "\n".join([*parts, f"[PATTERNS]\nday {_PATTERN}", options, "[END]"])


def known_case(seed):
    """A network on which the level rules let a tank run dry is drawn again."""
    random = np.random.default_rng(seed)
    while (case := _draw(random, f"random-{seed}.inp")).known.violations:
        pass
    return case


def _draw(random, name):
    draft = _Draft(random)
    draft.add("RESERVOIRS", "well", 0)
    parents = [-1, *(int(random.integers(-1, zone)) for zone in range(1, random.integers(1, 4)))]
    depths, draws = [], {}
    for parent in parents:
        depths.append(1 if parent < 0 else depths[parent] + 1)
    for zone in reversed(range(len(parents))):
        onward = sum(draws[child] for child, parent in enumerate(parents) if parent == zone)
        draws[zone] = _add_zone(draft, zone, parents[zone], float(_LIFT * depths[zone]), onward)
    draft.kinds |= {"series"} if max(depths) > 1 else set()
    draft.kinds |= {"parallel lifts"} if len(set(parents)) < len(parents) else set()

    ruled = parse_network(draft.text("RULES", draft.rules), "ruled.inp")
    controls = draft.controls if random.random() < 0.5 else []
    draft.kinds |= set() if controls else {"no controls"}
    network = parse_network(draft.text("CONTROLS", controls), name)
    setpoints = [Setpoint(0.0, pump.id, OPEN) for pump in network.pumps if pump.id not in ruled.switched_links]
    setpoints += Simulator(ruled).replay(State(0.0), [], DAY).file_setpoints
    problem = Problem(State(0.0), DAY_NIGHT, tuple(Actuator(pump.id) for pump in network.pumps))
    problem = _tightened(problem, verify(Simulator(network), problem, setpoints, "known"))
    return KnownCase(network, problem, verify(Simulator(network), problem, setpoints, "known"), draft.kinds)


def _add_zone(draft, zone, parent, floor, onward):
    """Add a zone with its tank and its station, and return the mean flow through that station, in L/s."""
    random = draft.random
    outlet, centre, edge, tank = (f"{name}{zone}" for name in ("outlet", "centre", "edge", "tank"))
    own = random.uniform(4, 15)
    draw = own + onward + _add_districts(draft, zone, edge, floor)
    capacity, height = draw * random.uniform(2.2, 4), random.uniform(3, 6)
    diameter = (draw * 3.6 * random.uniform(5, 14) / height * 4 / np.pi) ** 0.5
    level = height * random.uniform(0.4, 0.8)
    draft.add("JUNCTIONS", outlet, floor - _LIFT, 0)
    draft.add("JUNCTIONS", centre, floor - random.uniform(22, 30), own / 2, "day")
    draft.add("JUNCTIONS", edge, floor - random.uniform(22, 30), own / 2, "day")
    draft.add("TANKS", tank, floor, level, 0, height, diameter, 0)
    through = random.random() < 0.5  # a tank with an inlet and an outlet chatters when it is full
    draft.kinds.add("through tank" if through else "floating tank")
    draft.pipe(outlet, tank if through else centre, capacity)
    draft.pipe(tank, centre, capacity + 3 * onward)
    draft.pipe(centre, edge, draw + 3 * onward)
    if random.random() < 0.25:
        draft.kinds.add("two tanks")
        draft.add("TANKS", f"far{zone}", floor - 2, level + 2, 0, height + 3, diameter / 2, 0)
        draft.pipe(edge, f"far{zone}", draw / 2)

    count, constant_power = int(random.integers(1, 3)), random.random() < 0.2
    draft.kinds |= {"parallel pumps"} if count > 1 else set()
    for rank in range(count):
        pump, inlet = f"lift{zone}{'ab'[rank]}", "well" if parent < 0 else f"edge{parent}"
        draft.pump(pump, inlet, outlet, capacity / count, _LIFT + 8, constant_power)
        low, middle, refill, high = (height * (share - 0.04 * rank) for share in (0.25, 0.45, 0.7, 0.92))
        by_day = "SYSTEM CLOCKTIME >= 7 AM\nAND SYSTEM CLOCKTIME < 9 PM"
        for name, condition, status in (
            ("full", f"TANK {tank} LEVEL ABOVE {high:.2f}", "CLOSED"),
            ("low", f"TANK {tank} LEVEL BELOW {low:.2f}", "OPEN"),
            ("day", f"{by_day}\nAND TANK {tank} LEVEL ABOVE {middle:.2f}", "CLOSED"),
            ("night", f"SYSTEM CLOCKTIME < 7 AM\nAND TANK {tank} LEVEL BELOW {refill:.2f}", "OPEN"),
        ):
            draft.rules.append(f"RULE {pump}-{name}\nIF {condition}\nTHEN PUMP {pump} STATUS IS {status}")
        draft.controls.append(f"LINK {pump} OPEN IF NODE {tank} BELOW {middle:.2f}")
        draft.controls.append(f"LINK {pump} CLOSED IF NODE {tank} ABOVE {high:.2f}")
    return draw


def _add_districts(draft, zone, edge, floor):
    """Perhaps a district behind a PRV, and one behind a booster with no tank. Returns their mean demand, in L/s."""
    random, total = draft.random, 0.0
    if random.random() < 0.35:
        draft.kinds.add("PRV zone")
        total += (demand := random.uniform(1, 5))
        draft.add("JUNCTIONS", f"valley{zone}", floor - 60, demand, "day")
        draft.add("VALVES", f"prv{zone}", edge, f"valley{zone}", 100, "PRV", 30, 0)
    if random.random() < 0.3:
        draft.kinds.add("booster")
        total += (demand := random.uniform(1, 4))
        draft.add("JUNCTIONS", f"hill{zone}", floor + 5, demand, "day")
        draft.pump(f"booster{zone}", edge, f"hill{zone}", 1.4 * demand, 35)
    return total


def _tightened(problem, known):
    """The problem with no more starts than the known schedule makes, and with its pressure and its last levels."""
    running = [power > 0 for power in known.trace.pump_power.values()]
    starts = max(int((on & ~np.roll(on, 1)).sum()) for on in running)
    limits = Limits(min_pressure=float(np.floor(known.trace.lowest_pressure.min())), max_starts_per_day=starts)
    end = End("levels", {tank: float(levels[-1]) for tank, levels in known.trace.tank_levels.items()})
    return replace(problem, limits=limits, end=end)
