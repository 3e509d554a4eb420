"""Simulated annealing over switch times and valve settings: the benchmark for the planner.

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
START_TEMPERATURE, END_TEMPERATURE = 5e-3, 5e-5  # as shares of the day's cost
TWO_ACTUATORS_CHANCE = 0.4


def anneal(network: Network, problem: Problem, cpu_seconds: float, seed: int = 0) -> Plan:
    """Minimise the planner's merit by simulated annealing, with geometric cooling.

    Parameters
    ----------
    network, problem
        What to plan.
    cpu_seconds
        The processor time to spend, in s.
    seed
        Seeds the random numbers.

    Returns
    -------
    Plan
        The best-ranked plan among those accepted at the verifying step.
    """
    random = np.random.default_rng(seed)
    scheduling = SchedulingProblem(problem, SimulatorCache(network, problem))
    began = time.process_time()
    start = first_trial(scheduling, COARSE_STEP).schedule
    tracks = tuple(within_starts(scheduling, k, track) for k, track in enumerate(start.tracks))
    best = current = scheduling.run(Schedule(tracks, start.start_levels), COARSE_STEP)
    scheduling.rescale(current)
    plan = None

    def energy(trial: Trial) -> float:
        penalty_factor = 3 if trial.step == COARSE_STEP else 30
        return trial.merit(scheduling.penalties.times(penalty_factor, penalty_factor))

    while (spent := (time.process_time() - began) / cpu_seconds) < 1 or plan is None:
        if spent > COARSE_SHARE and plan is None:
            best = current = scheduling.run(best.schedule, VERIFY_STEP)
            plan = current.plan
        try:
            candidate = scheduling.run(
                neighbour(scheduling, current.schedule, random, 1 - min(spent, 0.97)), current.step
            )
        except HydraulicsError:
            continue
        temperature = (
            scheduling.scale
            * START_TEMPERATURE
            * (END_TEMPERATURE / START_TEMPERATURE) ** spent
            * 3
            / max(len(scheduling.links), 3)
        )
        if energy(candidate) < energy(current) + temperature * random.exponential():
            current = candidate
            best = min(best, candidate, key=energy)
            plan = plan and min(plan, candidate.plan, key=rank_key)
    return plan


def neighbour(scheduling: SchedulingProblem, schedule: Schedule, random: np.random.Generator, reach: float) -> Schedule:
    """Change one or two actuators at random: offset a setting, insert a run or a rest, or move switches.

    Parameters
    ----------
    scheduling
        The scheduling problem.
    schedule
        The schedule to change.
    random
        The source of random numbers.
    reach
        Scales the size of the change, from 0 to 1.

    Returns
    -------
    Schedule
        The changed schedule.
    """
    tracks = list(schedule.tracks)
    for k in random.choice(len(tracks), 2 if random.random() < TWO_ACTUATORS_CHANCE else 1):
        track, actuator = tracks[k], scheduling.actuators[k]
        seconds, by = track.seconds.astype(float), random.normal() * 7200 * reach * 10 ** -random.uniform(0, 1.5)
        first = int(random.integers(scheduling.horizon))
        if k in scheduling.adjustable:
            first, last = (
                (0, scheduling.horizon) if random.random() < 0.3 else (first, first + int(random.integers(21600)))
            )
            cuts = np.union1d(track.seconds, np.minimum([first, last], scheduling.horizon))
            change = by / 36000 * (actuator.high - actuator.low) * ((cuts >= first) & (cuts < last))
            tracks[k] = Track.of(
                cuts, np.clip(track.at(cuts) + change, actuator.low, actuator.high), scheduling.horizon
            )
        elif len(seconds) == 1 or random.random() < 0.25:
            value = FULL if track.at(first) == SHUT else SHUT
            tracks[k] = track.overwritten(first, first + int(abs(by)) + 60, value, scheduling.horizon)
        else:
            switch = random.integers(1, len(seconds))
            seconds[switch : switch + random.integers(1, 3)] += by
            tracks[k] = Track.of(seconds, track.values, scheduling.horizon)
        tracks[k] = within_starts(scheduling, k, tracks[k])
    return Schedule(tuple(tracks), schedule.start_levels)


def within_starts(scheduling: SchedulingProblem, k: int, track: Track) -> Track:
    """Drop the shortest run or rest until the pump keeps to its starts."""
    max_starts = scheduling.problem.limits.starts_for(scheduling.actuators[k])
    while scheduling.is_pump[k] and max_starts is not None and len(track.seconds) - 1 > 2 * max_starts:
        shortest = 1 + np.diff(track.seconds[1:]).argmin()
        track = Track.of(np.delete(track.seconds, shortest), np.delete(track.values, shortest), scheduling.horizon)
    return track
