"""Simulated annealing over switch times and valve settings: the yardstick for the planner.

It gets what the planner gets: the same actuators, start, EPANET replay and penalties. It spends most of its time at
a coarse step and the rest at 60 s, and answers with the best schedule that kept the limits there.
"""

import time

import numpy as np

from controllers.evaluation.ranking import rank_key
from controllers.slp.initial_guess import first_trial
from controllers.slp.problem import SchedulingProblem, Trial
from controllers.slp.schedule import FULL, SHUT, Schedule, Track
from controllers.slp.simulator_cache import SimulatorCache
from domain.plan import Plan
from domain.problem import Problem
from hydraulics.network import Network
from hydraulics.project import HydraulicsError
from hydraulics.simulator import VERIFY_STEP

COARSE_STEP = 900
COARSE_SHARE = 0.75
HOT, COLD = 5e-3, 5e-5  # as shares of the day's cost


def anneal(network: Network, problem: Problem, cpu_seconds: float, seed: int = 0) -> Plan:
    random = np.random.default_rng(seed)
    task = SchedulingProblem(problem, SimulatorCache(network, problem))
    began = time.process_time()
    start = first_trial(task, COARSE_STEP).schedule
    tracks = tuple(within_starts(task, k, track) for k, track in enumerate(start.tracks))
    best = current = task.run(Schedule(tracks, start.start_levels), COARSE_STEP)
    task.rescale(current)
    plan = None

    def energy(trial: Trial) -> float:
        stiffness = 3 if trial.step == COARSE_STEP else 30
        return trial.merit(task.penalties.times(stiffness, stiffness))

    while (spent := (time.process_time() - began) / cpu_seconds) < 1 or plan is None:
        if spent > COARSE_SHARE and plan is None:
            best = current = task.run(best.schedule, VERIFY_STEP)
            plan = current.plan
        try:
            tried = task.run(neighbour(task, current.schedule, random, 1 - min(spent, 0.97)), current.step)
        except HydraulicsError:
            continue
        temperature = task.scale * HOT * (COLD / HOT) ** spent * 3 / max(len(task.links), 3)
        if energy(tried) < energy(current) + temperature * random.exponential():
            current = tried
            best = min(best, tried, key=energy)
            plan = plan and min(plan, tried.plan, key=rank_key)
    return plan


def neighbour(task: SchedulingProblem, schedule: Schedule, random: np.random.Generator, reach: float) -> Schedule:
    tracks = list(schedule.tracks)
    for k in random.choice(len(tracks), 1 + (random.random() < 0.4)):
        track, actuator = tracks[k], task.actuators[k]
        seconds, by = track.seconds.astype(float), random.normal() * 7200 * reach * 10 ** -random.uniform(0, 1.5)
        first = int(random.integers(task.horizon))
        if k in task.adjustable:
            first, last = (0, task.horizon) if random.random() < 0.3 else (first, first + int(random.integers(21600)))
            cuts = np.union1d(track.seconds, np.minimum([first, last], task.horizon))
            change = by / 36000 * (actuator.high - actuator.low) * ((cuts >= first) & (cuts < last))
            tracks[k] = Track.of(cuts, np.clip(track.at(cuts) + change, actuator.low, actuator.high), task.horizon)
        elif len(seconds) == 1 or random.random() < 0.25:
            value = FULL if track.at(first) == SHUT else SHUT
            tracks[k] = track.overwritten(first, first + int(abs(by)) + 60, value, task.horizon)
        else:
            switch = random.integers(1, len(seconds))
            seconds[switch : switch + random.integers(1, 3)] += by
            tracks[k] = Track.of(seconds, track.values, task.horizon)
        tracks[k] = within_starts(task, k, tracks[k])
    return Schedule(tuple(tracks), schedule.start_levels)


def within_starts(task: SchedulingProblem, k: int, track: Track) -> Track:
    """Drop the shortest run or rest until the pump keeps to its starts."""
    most = task.problem.limits.starts_for(task.actuators[k])
    while task.is_pump[k] and most is not None and len(track.seconds) - 1 > 2 * most:
        shortest = 1 + np.diff(track.seconds[1:]).argmin()
        track = Track.of(np.delete(track.seconds, shortest), np.delete(track.values, shortest), task.horizon)
    return track
