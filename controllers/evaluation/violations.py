"""Which limits a run breaks, where and when."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np

from controllers.evaluation.rule_checks import check_rules
from domain.actuator import Actuator, Setpoint, is_running
from domain.arrays import Bools, Floats
from domain.clock import DAY, HOUR
from domain.limits import Limits
from domain.plan import Violation, ViolationKind
from domain.problem import Problem
from domain.text import counted
from hydraulics.network import LinkKind, Network
from hydraulics.replay import Replay

# What counts as within a limit: finer than any sensor, or any model, is true to.
PRESSURE_TOLERANCE = 0.09  # m
LEVEL_TOLERANCE = 0.018  # m
FLOW_TOLERANCE = 0.005  # of the limit
SUPPLY_TOLERANCE = 0.0009  # of the volume
EMPTY_LEVEL = 0.001  # m above the minimum
UNBALANCED_SECONDS = 900
_NODES_NAMED = 5
_TRAVEL_TOLERANCE = 1.001  # times the limit
_TIME_TOLERANCE = 0.5  # s, at each end of a hold
_RUN_TIME_TOLERANCE = 1  # s


def pressure_limits(network: Network, limits: Limits) -> tuple[Floats, Floats]:
    """Resolve the pressure limits for each node.

    Parameters
    ----------
    network : Network
        Its customers take the general limits.
    limits : Limits
        A node's own limit comes first, and then the lower pressure that the baseline's allowance gives it.

    Returns
    -------
    low, high : ndarray, shape (nodes,)
        The least and greatest pressure in m; infinite where a node has none.
    """
    low = np.where(network.customers, float(limits.min_pressure), -np.inf)
    high = np.where(network.customers, np.inf if limits.max_pressure is None else limits.max_pressure, np.inf)
    for node, baseline in limits.allowance.pressures.items():
        low[network.node_index[node]] = min(limits.min_pressure, baseline)
    for bounds, named in ((low, limits.min_pressure_at), (high, limits.max_pressure_at)):
        bounds[[network.node_index[node] for node in named]] = list(named.values())
    return low, high


def level_limits(network: Network, limits: Limits) -> tuple[Floats, Floats]:
    """Return each tank's least and greatest level in m, as two arrays of shape (tanks,)."""
    ranges = np.array([limits.level_range(tank.id, tank.min_level, tank.max_level) for tank in network.tanks])
    return ranges.reshape(-1, 2)[:, 0], ranges.reshape(-1, 2)[:, 1]


def empty_seconds(network: Network, replay: Replay) -> Floats:
    """Return the seconds for which each tank is empty, with shape (tanks,)."""
    floors = np.array([tank.min_level for tank in network.tanks])
    return replay.durations @ (replay.tank_levels[:-1] <= floors + EMPTY_LEVEL).astype(float)


def tolerated_empty_seconds(network: Network, limits: Limits) -> Floats:
    """Return the seconds that each tank may be empty: as in the baseline, unless a reserve or a level is asked of
    it.
    """
    pairs = zip(network.tanks, level_limits(network, limits)[0], strict=True)
    return np.array(
        [limits.allowance.empty_seconds.get(tank.id, 0) if low <= tank.min_level else 0 for tank, low in pairs], float
    )


def find_violations(
    network: Network, problem: Problem, setpoints: Sequence[Setpoint], replay: Replay
) -> tuple[Violation, ...]:
    """Check a replay, and the setpoints that gave it, against every limit.

    Parameters
    ----------
    network : Network
        The network that was replayed.
    problem : Problem
        It gives the limits, the terminal condition and the pumps' past starts.
    setpoints : sequence of Setpoint
        The commands, which are checked for starts, run and rest times, travel and holds.
    replay : Replay
        Their run. It must hold the flows of the links that have flow limits.

    Returns
    -------
    tuple of Violation
        What is broken by more than its tolerance. Of each kind of pressure violation, only the worst five nodes are
        given.
    """
    checker = _LimitChecker(network, problem, replay)
    found = [*checker.levels(), *checker.end_levels(), *checker.pressures(), *checker.flows(), *checker.supply()]
    by_link: dict[str, list[Setpoint]] = {}
    for point in sorted(setpoints, key=lambda point: point.time):
        by_link.setdefault(point.link, []).append(point)
    for actuator in problem.actuators:
        if points := by_link.get(actuator.link):
            found += checker.travel(actuator, points)
            if network.kind_of(actuator.link) == LinkKind.PUMP:
                found += checker.starts_and_run_times(actuator, points)
    rules = check_rules(network, problem, setpoints, replay)
    found += [check.violation(problem.timezone) for check in rules if not check.kept]
    return (*found, *checker.holds(by_link))


class _LimitChecker:
    def __init__(self, network: Network, problem: Problem, replay: Replay) -> None:
        self.network, self.problem, self.replay = network, problem, replay
        self.limits = problem.limits

    def violation(
        self, kind: ViolationKind, where: str, time: float, value: float, limit: float, what: str
    ) -> Violation:
        clock = datetime.fromtimestamp(time, ZoneInfo(self.problem.timezone))
        when = f"at {clock:%H:%M}, {(time - self.replay.start) / HOUR:.1f} h into the run"
        return Violation(kind, where, float(time), float(value), float(limit), f"{what} ({when})")

    def levels(self) -> Iterator[Violation]:
        replay = self.replay
        lows, highs = level_limits(self.network, self.limits)
        empty, tolerated = empty_seconds(self.network, replay), tolerated_empty_seconds(self.network, self.limits)
        for k, tank in enumerate(self.network.tanks):
            levels, name = replay.tank_levels[:, k], tank.id
            lowest, highest = levels.argmin(), levels.argmax()
            if empty[k] > tolerated[k]:
                first = replay.times[np.argmax(levels <= tank.min_level + EMPTY_LEVEL)]
                what = f"tank {name} is empty for {empty[k]:.0f} s"
                yield self.violation("low-level", name, first, levels[lowest], lows[k], what)
            elif levels[lowest] < lows[k] - LEVEL_TOLERANCE and not tolerated[k]:
                verb = "starts at" if lowest == 0 else "falls to"
                what = f"tank {name} {verb} {levels[lowest]:z.2f} m, under its limit of {lows[k]:.2f} m"
                yield self.violation("low-level", name, replay.times[lowest], levels[lowest], lows[k], what)
            if levels[highest] > highs[k] + LEVEL_TOLERANCE:
                verb = "starts at" if highest == 0 else "rises to"
                what = f"tank {name} {verb} {levels[highest]:.2f} m, over its limit of {highs[k]:.2f} m"
                yield self.violation("high-level", name, replay.times[highest], levels[highest], highs[k], what)

    def end_levels(self) -> Iterator[Violation]:
        end, levels = self.problem.end, self.replay.tank_levels
        for k, tank in enumerate(self.network.tanks):
            target = levels[0, k] if end.rule == "periodic" else end.levels.get(tank.id, -np.inf)
            if levels[-1, k] < target - LEVEL_TOLERANCE:
                what = f"tank {tank.id} ends at {levels[-1, k]:z.2f} m, under its target of {target:.2f} m"
                yield self.violation("end-level", tank.id, self.replay.times[-1], levels[-1, k], target, what)

    def pressures(self) -> Iterator[Violation]:
        replay = self.replay
        low, high = pressure_limits(self.network, self.limits)
        sides: tuple[tuple[ViolationKind, str, int, Floats, Floats, np.ndarray], ...] = (
            ("low-pressure", "under", -1, low, replay.lowest_pressures, replay.lowest_steps),
            ("high-pressure", "over", 1, high, replay.highest_pressures, replay.highest_steps),
        )
        for kind, word, sign, limits, reached, steps in sides:
            excess = sign * (reached - limits)
            broken = np.flatnonzero(excess > PRESSURE_TOLERANCE)
            for rank, node in enumerate(broken[np.argsort(-excess[broken])][:_NODES_NAMED]):
                name = self.network.node_ids[node]
                what = f"node {name} reaches {reached[node]:.2f} m, {word} its pressure limit of {limits[node]:.2f} m"
                if rank == 0 and len(broken) > _NODES_NAMED:
                    what += f", the worst of {len(broken)} such nodes"
                yield self.violation(kind, name, replay.times[steps[node]], reached[node], limits[node], what)

    def flows(self) -> Iterator[Violation]:
        sides: tuple[tuple[ViolationKind, str, int], ...] = (("low-flow", "under", -1), ("high-flow", "over", 1))
        for (kind, word, sign), limits in zip(sides, (self.limits.min_flow, self.limits.max_flow), strict=True):
            for link, limit in limits.items():
                flows = self.replay.link_flows[link]
                excess = np.nan_to_num(sign * (flows - limit), nan=-np.inf)
                if excess[step := excess.argmax()] > FLOW_TOLERANCE * abs(limit) + 1e-6:
                    what = f"link {link} carries {1000 * flows[step]:.1f} L/s, {word} its limit of {1000 * limit:.1f}"
                    yield self.violation(kind, link, self.replay.times[step], flows[step], limit, what)

    def supply(self) -> Iterator[Violation]:
        replay, allowance = self.replay, self.limits.allowance
        conditions: tuple[tuple[ViolationKind, Bools, float, str], ...] = (
            ("cut-off", replay.cut_off, allowance.cut_off_seconds, "customers are cut off"),
            (
                "hydraulics",
                replay.unbalanced,
                allowance.unbalanced_seconds + UNBALANCED_SECONDS,
                "EPANET does not converge",
            ),
        )
        for kind, during, tolerated, what in conditions:
            if (seconds := int(replay.durations @ during)) > tolerated:
                first = replay.times[during.argmax()]
                yield self.violation(kind, "", first, seconds, tolerated, f"{what} for {seconds} s")
        due, supplied = (
            allowance.supplied_share * float(replay.demand @ replay.durations),
            float(replay.supplied @ replay.durations),
        )
        if supplied < due * (1 - SUPPLY_TOLERANCE):
            worst = replay.times[np.argmax(replay.demand - replay.supplied)]
            yield self.violation("supply", "", worst, supplied, due, f"customers get {supplied:.0f} of {due:.0f} m3")

    def starts_and_run_times(self, pump: Actuator, points: list[Setpoint]) -> Iterator[Violation]:
        problem, name = self.problem, pump.link
        start, end = self.replay.times[[0, -1]]
        states = {max(point.time, start): is_running(point.setting) for point in points if point.time < end}
        if not states:
            return
        repeated = not problem.closed_loop and end - start <= DAY
        before = [*states.values()][-1 if repeated else 0]
        if problem.closed_loop and name in problem.state.settings:
            before = is_running(problem.state.settings[name])
        switches = [(time, on) for (_, was), (time, on) in pairwise([(start, before), *states.items()]) if on != was]
        starts = [time for time, on in switches if on]
        if (most := self.limits.starts_for(pump)) is not None:
            for time in starts:
                if problem.closed_loop:
                    count = sum(time - DAY < other <= time for other in (*problem.state.starts.get(name, ()), *starts))
                else:
                    count = sum((other - start) // DAY == (time - start) // DAY for other in starts)
                if count > most:
                    what = f"pump {name} starts {counted(count, 'time')} in a day, against a limit of {most}"
                    yield self.violation("starts", name, time, count, most, what)
                    break
        if problem.closed_loop and name in problem.state.switched_at:
            switches.insert(0, (problem.state.switched_at[name], before))
        for (since, on), (until, _) in pairwise(switch for switch in switches if not repeated or switch[0] > start):
            least = self.limits.run_for(pump) if on else self.limits.rest_for(pump)
            if until - since < least - _RUN_TIME_TOLERANCE:
                what = (
                    f"pump {name} {'runs' if on else 'rests'} for {until - since:.0f} s, under the least {least:.0f} s"
                )
                yield self.violation("run-time" if on else "rest-time", name, until, until - since, least, what)
                break

    def travel(self, actuator: Actuator, points: list[Setpoint]) -> Iterator[Violation]:
        if actuator.max_travel is None:
            return
        now = self.problem.state.settings.get(actuator.link, "") if self.problem.closed_loop else ""
        for before, point in zip([now, *(point.setting for point in points)], points, strict=False):
            if isinstance(before, str) or isinstance(point.setting, str):
                continue
            if (moved := abs(point.setting - before)) > actuator.max_travel * _TRAVEL_TOLERANCE:
                what = f"{actuator.link} moves by {moved:.3g} in a step, over its limit of {actuator.max_travel:.3g}"
                yield self.violation("travel", actuator.link, point.time, moved, actuator.max_travel, what)
                return

    def holds(self, by_link: dict[str, list[Setpoint]]) -> Iterator[Violation]:
        start, end = self.replay.times[[0, -1]]
        for hold in self.limits.holds:
            first, last = max(hold.start, start), min(hold.end, end)
            points = by_link.get(hold.link, [])
            during = [point for point in points if point.time <= first + _TIME_TOLERANCE][-1:]
            during += [point for point in points if first + _TIME_TOLERANCE < point.time < last - _TIME_TOLERANCE]
            wrong = [point.time for point in during if point.setting != hold.setting] if during else [first]
            if first < last and wrong:
                what = f"{hold.link} is not held at {hold.setting}"
                yield self.violation("hold", hold.link, max(wrong[0], first), 0, 0, what)
