"""The step that every method which thinks in flows shares: a station's flows become what its hardware takes.

It needs no network, only the station's stages. For one fixed-speed pump:

    stages = [Stage({"P": CLOSED}, 0.0), Stage({"P": OPEN}, 0.03)]
    setpoints = flow_setpoints(problem, stages, edges, flows)

A pump that takes a flow or a speed has a stage for its least running setting, and one or more above it. Between
those the setting is interpolated; under the least, the pump runs for part of the time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from controllers.scheduling.stages import Stage, is_smooth, settings_at, started
from controllers.scheduling.start_limits import StartLimits
from controllers.scheduling.timed_runs import Run, RunRequest, timed_runs
from domain.actuator import Setpoint, Setting
from domain.arrays import Floats
from domain.problem import Problem
from domain.series import Steps

_UNLIMITED_VOLUME = 1e12  # m3
_MIN_SHARE = 1e-4  # of the way from one stage to the next; less counts as none


@dataclass(frozen=True, eq=False)
class Headroom:
    """The m3 by which a station may lead or trail its planned volume at each edge: what its tanks can take up."""

    ahead: Floats
    behind: Floats


def flow_setpoints(
    problem: Problem, stages: Sequence[Stage], edges: Floats, flows: Floats, headroom: Headroom | None = None
) -> list[Setpoint]:
    """Convert a station's mean flows to setpoints within the start, run, rest and travel limits.

    Parameters
    ----------
    problem : Problem
        Gives the limits, prices and state. Its holds override all else.
    stages : sequence of Stage
        In order of rising flow.
    edges : ndarray, shape (steps + 1,)
        Times in s.
    flows : ndarray, shape (steps,)
        The mean flow in each step, in m3/s.
    headroom : Headroom, optional
        How far the pumped volume may stray from the plan. By default there is no limit.

    Returns
    -------
    list of Setpoint
        Each link's first setting and its changes, in order of time.
    """
    positions = np.interp(flows, [stage.flow for stage in stages], np.arange(len(stages)))
    timed = timed_stages(problem, stages, edges, positions, headroom)
    holds = [hold for hold in problem.limits.holds if hold.link in stages[0].settings]
    changes = {*timed.times.tolist(), *(time for hold in holds for time in (hold.start, hold.end))}
    setpoints: list[Setpoint] = []
    last: dict[str, Setting] = {}
    for time in sorted(time for time in changes if edges[0] <= time < edges[-1]):
        held = {hold.link: hold.setting for hold in holds if hold.start <= time < hold.end}
        settings = {**settings_at(stages, float(timed.at(time))), **held}
        setpoints += [Setpoint(time, link, setting) for link, setting in settings.items() if last.get(link) != setting]
        last = settings
    return setpoints


def timed_stages(
    problem: Problem, stages: Sequence[Stage], edges: Floats, positions: Floats, headroom: Headroom | None = None
) -> Steps:
    """Convert a station's mean positions to the stage that it is in at each moment.

    Parameters
    ----------
    problem, stages, edges, headroom
        As for `flow_setpoints`.
    positions : ndarray, shape (steps,)
        The mean position among the stages in each step.

    Returns
    -------
    Steps
        The stage over time. It is a whole number, except between stages that are smooth.
    """
    headroom = headroom or Headroom(np.full(len(edges), _UNLIMITED_VOLUME), np.full(len(edges), _UNLIMITED_VOLUME))
    within: list[Run] = [(float(edges[0]), float(edges[-1]))]
    layers: list[tuple[list[Run], Floats]] = []
    for number, (lower, upper) in enumerate(pairwise(stages)):
        shares = np.clip(positions - number, 0, 1)
        if not is_smooth(lower, upper):
            pumps, flow = started(lower, upper), max(upper.flow - lower.flow, 1e-9)
            prices = problem.prices.of(pumps[0] if pumps else "").means(edges)
            requested = RunRequest(edges, shares, prices, headroom.ahead / flow, headroom.behind / flow)
            within, shares = timed_runs(requested, StartLimits.of(problem, pumps), within), np.ones(len(shares))
        layers.append((within, shares))
    times = np.unique([*edges[:-1], *(time for runs, _ in layers for run in runs for time in run)])
    times = times[times < edges[-1]]
    steps = np.searchsorted(edges, times, "right") - 1
    reached = np.zeros(len(times))
    for number, (runs, shares) in enumerate(layers):
        switches_so_far = np.searchsorted(np.ravel(runs), times, "right")
        on = switches_so_far % 2 == 1  # starts and stops alternate
        # A pump that starts takes the smooth stages beneath it to their top.
        reached = np.where(on & (shares[steps] > _MIN_SHARE), number + shares[steps].round(4), reached)
    return Steps(times, _within_travel(problem, stages, reached))


def _within_travel(problem: Problem, stages: Sequence[Stage], positions: Floats) -> Floats:
    """Hold back each move that would change a number by more than its actuator's `max_travel`."""
    travels = {a.link: a.max_travel for a in problem.actuators if a.max_travel and a.link in stages[0].settings}
    last = problem.state.settings if problem.closed_loop else {}
    for k in range(len(positions) if travels else 0):
        for link, travel in travels.items():
            numeric = [
                (n, value) for n, stage in enumerate(stages) if not isinstance(value := stage.settings[link], str)
            ]
            was, requested = last.get(link, ""), settings_at(stages, positions[k])[link]
            if not isinstance(was, str) and not isinstance(requested, str) and abs(requested - was) > travel:
                numbers, values = np.array(numeric).T
                values, firsts = np.unique(values, return_index=True)
                positions[k] = np.interp(np.clip(requested, was - travel, was + travel), values, numbers[firsts])
        last = settings_at(stages, positions[k])
    return positions
