"""New patterns of runs to descend from: the best on a linear outline of the network, or a variation on it."""

import numpy as np

from controllers.slp.outline import Outline
from controllers.slp.probes import Probes
from controllers.slp.relaxation import Relaxation
from controllers.slp.rounding import authority, round_stations
from controllers.slp.schedule import Schedule, staggered
from controllers.slp.stations import Station
from controllers.slp.task import Trial
from domain.arrays import Bools, Floats
from domain.clock import HOUR

_BEAM = 3000
_REGRET = 0.015  # of the day's cost; a choice that last ended this far behind is made a third as often


class Patterns:
    """Each proposal may run one tank full for a while, since a full tank's shut inlet sends its water elsewhere."""

    def __init__(self, probes: Probes, stations: list[Station], random: np.random.Generator) -> None:
        self._probes, self._stations, self._random, self._task = probes, stations, random, probes.task
        self._outlines: dict[tuple[int, int] | None, Outline] = {}
        self._filled: int | None = None
        self._scores: dict[int | None, float] = {}  # how each choice of tank, or of none, has fared

    def propose(self, trial: Trial, vary: bool) -> Schedule:
        task, random = self._task, self._random
        if task.problem.prices.peak:
            task.gauges.power_cap = max(trial.peak * random.uniform(0.55, 1.15), task.problem.prices.peak_paid_kw)
            self._outlines = {}
        outline = plain = self._outline(trial, None)
        self._filled, window = self._choose_filling(plain) if vary else (None, None)
        if self._filled is not None:
            filler = int(np.argmax([authority(plain, n)[self._filled] for n in range(len(self._stations))]))
            outline = self._outline(trial, (filler, self._filled))
        loyalty = random.choice([0, 0, 0.01, 0.03, 0.1]) if vary else 0
        noise = random.choice([0.003, 0.01, 0.03, 0.1]) if vary else 0
        leeway = random.uniform(0.1, 1.2) if vary else 0.6
        stiffness = random.choice([1, 2, 5]) if vary else 3
        self.label = f"loy {loyalty} noise {noise} lee {leeway:.2f} stiff {stiffness} fill {self._filled}"
        nudges = [self._nudges(modes.costs, modes.shares, loyalty, noise) for modes in outline.modes]
        relaxation = Relaxation(outline, task.penalties.times(stiffness, stiffness), nudges)
        if window is not None:
            relaxation.keep_full(filler, window)
        rounded = round_stations(relaxation, self._order(outline), _BEAM, leeway)
        return Schedule(staggered(rounded.tracks, task.starts_alone, task.horizon), rounded.start_levels)

    def fared(self, score: float) -> None:
        """Say what the last proposal came to."""
        self._scores[self._filled] = min(score, (score + self._scores.get(self._filled, score)) / 2)

    def _outline(self, trial: Trial, filling: tuple[int, int] | None) -> Outline:
        if any(outline.trial is not trial for outline in self._outlines.values()):
            self._outlines = {}
        if filling not in self._outlines:
            stations = list(self._stations)
            if filling:
                stations[filling[0]] = stations[filling[0]].filling(filling[1])
            self._outlines[filling] = Outline(self._probes, trial, stations)
        return self._outlines[filling]

    def _choose_filling(self, outline: Outline) -> tuple[int | None, Bools | None]:
        task, random, stores = self._task, self._random, self._task.stores
        depths = ((stores.ceilings - outline.stores[1:]) / stores.ranges).clip(0, 1)
        nearness = np.exp(-depths / 0.15)
        tanks = np.flatnonzero(stores.overflows).tolist()
        choices: list[int | None] = [None, *tanks]
        best = min(self._scores.values(), default=0)
        regrets = np.array([self._scores.get(choice, best) - best for choice in choices]) / (_REGRET * task.scale)
        priors = nearness[:, tanks].max(axis=0) * (1 + 2 * (depths[:, tanks] < 0.01).mean(axis=0))
        weights = np.append(max(priors.sum() / 3, 1), priors) * (np.exp(-regrets) + 0.04)
        tank = choices[random.choice(len(choices), p=weights / weights.sum())]
        if tank is None:
            return None, None
        middle = random.choice(task.edges[:-1], p=nearness[:, tank] / nearness[:, tank].sum())
        window = np.abs(task.edges[:-1] - middle) <= random.uniform(1, 6) * HOUR
        return tank, window | ((depths[:, tank] < 0.02) & (random.random() < 0.7))

    def _nudges(self, costs: Floats, shares: Floats, loyalty: float, noise: float) -> Floats:
        """Changes to the modes' costs: towards what runs now, and at random, to reach patterns not yet tried."""
        spread = (costs - costs.min(axis=1, keepdims=True)).mean(axis=0)
        waves = np.convolve(self._random.normal(size=len(costs) + 2), np.ones(3) / np.sqrt(3), "valid")
        return noise * waves[:, None] * spread - loyalty * np.sort(spread)[:2].max() * shares

    def _order(self, outline: Outline) -> list[int]:
        """The highest first: a station that draws on a tank goes before the one that fills it, and can make up for it."""
        stores, network = self._task.stores, self._task.network
        flows = np.array([authority(outline, n) * stores.areas for n in range(len(self._stations))])[:, : stores.tanks]
        heights = flows @ network.elevations[network.tank_nodes] / (flows.sum(axis=1) + 1e-12)
        return np.argsort(self._random.normal(-heights, 3)).tolist()
