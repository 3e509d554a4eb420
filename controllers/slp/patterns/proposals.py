"""New patterns of runs to descend from: the best on a linear outline of the network, or a variation on it."""

import numpy as np

from controllers.slp.actuator_groups import Grouping, make_stations
from controllers.slp.patterns.linearised_model import LinearisedModel
from controllers.slp.patterns.relaxation import Relaxation
from controllers.slp.patterns.rounding import authority, round_stations
from controllers.slp.problem import Trial
from controllers.slp.schedule import Schedule, staggered
from controllers.slp.snapshots import TrialSnapshots
from domain.arrays import Bools, Floats
from domain.clock import HOUR

_BEAM = 3000
_REGRET = 0.015  # of the day's cost; a choice that last ended this far behind is made a third as often


class Patterns:
    """Each proposal may run one tank full for a while, since a full tank's shut inlet sends its water elsewhere."""

    def __init__(self, probes: TrialSnapshots, grouping: Grouping, random: np.random.Generator) -> None:
        self._probes, self._random, self._task = probes, random, probes.task
        self._stations = make_stations(probes.task, grouping.groups)
        self._ungated = tuple(n for n, group in enumerate(grouping.groups) if group[0] not in grouping.gates)
        self._outlines: dict[tuple[tuple[int, ...], int | None], LinearisedModel] = {}
        self._authority: Floats | None = None  # (stations, stores)
        self._cap, self._scant_power, self._ample_power = 0.0, 0.0, np.inf  # kW
        self._filled: int | None = None
        self._scores: dict[int | None, float] = {}  # how each choice of tank, or of none, has fared

    def propose(self, trial: Trial, vary: bool) -> Schedule:
        task, random = self._task, self._random
        if task.problem.prices.peak:
            task.gauges.power_cap = self._cap = self._choose_cap(trial)
            self._outlines = {}
        if self._authority is None:
            whole = self._outline(trial, tuple(range(len(self._stations))), None)
            self._authority = np.array([authority(whole, n) for n in range(len(self._stations))])
        unruly = {
            n for n, one in enumerate(self._stations) if trial.duty_faults & {task.links[k] for k in one.actuators}
        }
        chosen = tuple(sorted({*(self._choose_stations(trial) if vary else self._ungated), *unruly})) or (0,)
        self._filled, window = self._choose_filling(trial, chosen) if vary else (None, None)
        outline = self._outline(trial, chosen, self._filled)
        loyalty = random.choice([0, 0, 0.01, 0.03, 0.1]) if vary else 0
        noise = random.choice([0.003, 0.01, 0.03, 0.1]) if vary else 0
        leeway = random.uniform(0.1, 1.2) if vary else 0.6
        stiffness = random.choice([1, 2, 5]) if vary else 3
        stores, groups = trial.broken()
        self._last = (
            outline,
            window,
            chosen,
            task.penalties.times(stiffness * (1 + 3 * stores), stiffness * (1 + 3 * groups)),
        )
        return self._round(outline, loyalty, noise, leeway)

    def mend(self, trial: Trial) -> Schedule:
        """The last proposal again, now that `trial` has shown where the outline misjudged it."""
        outline = LinearisedModel(self._probes, trial, self._last[0].stations, [self._last[0]])
        return self._round(outline, loyalty=0.1, noise=0, leeway=0.3)

    def _round(self, outline: LinearisedModel, loyalty: float, noise: float, leeway: float) -> Schedule:
        task, (_, window, chosen, penalties) = self._task, self._last
        nudges = [self._nudges(modes.costs, modes.shares, loyalty, noise) for modes in outline.modes]
        relaxation = Relaxation(outline, penalties, nudges)
        if window is not None:
            relaxation.keep_full(window)
        rounded = round_stations(relaxation, self._order(chosen), _BEAM, leeway)
        return Schedule(staggered(rounded.tracks, task.starts_alone, task.horizon), rounded.start_levels)

    def fared(self, trial: Trial, score: float) -> None:
        """Say what the last proposal came to."""
        if trial.keeps_limits:
            self._ample_power = min(self._ample_power, trial.peak)
        if self._cap and (trial.peak > 1.05 * self._cap or not trial.keeps_limits):
            self._scant_power = self._cap
        self._scores[self._filled] = min(score, (score + self._scores.get(self._filled, score)) / 2)

    def _outline(self, trial: Trial, chosen: tuple[int, ...], filled: int | None) -> LinearisedModel:
        if any(outline.trial is not trial for outline in self._outlines.values()):
            self._outlines = {}
        if (chosen, filled) not in self._outlines:
            stations = [self._stations[n] for n in chosen]
            if filled is not None:
                filler = self._flows()[list(chosen), filled].argmax()
                stations[filler] = stations[filler].filling(filled)
            self._outlines[chosen, filled] = LinearisedModel(self._probes, trial, stations, [*self._outlines.values()])
        return self._outlines[chosen, filled]

    def _choose_cap(self, trial: Trial) -> float:
        """Where the peak is charged for, close in on the least power that serves, and now and then allow more."""
        ample = trial.peak if np.isinf(self._ample_power) else self._ample_power
        scant = self._scant_power if 0.5 * ample < self._scant_power < ample else 0.5 * ample
        share = self._random.uniform(0.3, 0.7) if self._random.random() < 0.7 else self._random.uniform(1, 2)
        if np.isinf(self._ample_power) and self._scant_power:
            scant, ample = self._scant_power, 2 * self._scant_power
        return max(scant + share * (ample - scant), self._task.problem.prices.peak_paid_kw, 1e-3)

    def _flows(self) -> Floats:
        """The m3/s by which each station can move each store."""
        assert self._authority is not None
        return self._authority * self._task.stores.areas

    def _choose_stations(self, trial: Trial) -> tuple[int, ...]:
        """All, or those that serve the stores that are short, or some store. The rest then keep their tuned times."""
        random, count, flows = self._random, len(self._stations), self._flows()
        if not flows.size or random.random() < 2 / count:
            return self._ungated
        stores, groups = trial.broken()
        stores |= self._task.gauges.stores_of(groups, len(stores))
        if not stores.any() or random.random() < 0.2:
            stores[random.choice(len(stores), 1 + count // 10)] = True
        serving = (flows >= random.uniform(0.2, 0.8) * flows.max(axis=0))[:, stores].any(axis=1)
        # A gate changes what every other station does, so it is planned alone.
        chosen = np.flatnonzero(serving).tolist()
        lead = int(random.choice(chosen))
        return tuple(n for n in chosen if n in self._ungated) if lead in self._ungated else (lead,)

    def _choose_filling(self, trial: Trial, chosen: tuple[int, ...]) -> tuple[int | None, Bools | None]:
        task, random, stores, flows = self._task, self._random, self._task.stores, self._flows()
        depths = ((stores.ceilings - trial.stores_at(task.edges[1:])) / stores.ranges).clip(0, 1)
        nearness = np.exp(-depths / 0.15)
        tanks = np.flatnonzero(stores.overflows & (flows[list(chosen)].max(axis=0) >= flows.max(axis=0) / 2)).tolist()
        choices: list[int | None] = [None, *tanks]
        best = min(self._scores.values(), default=0)
        regrets = np.array([self._scores.get(choice, best) - best for choice in choices]) / (_REGRET * task.scale)
        priors = nearness[:, tanks].max(axis=0) * (1 + 2 * (depths[:, tanks] < 0.01).mean(axis=0))
        weights = np.append(max(priors.sum() / 2, 1), priors) * (np.exp(-regrets) + 0.04)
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

    def _order(self, chosen: tuple[int, ...]) -> list[int]:
        """The highest first: a station that draws on a tank precedes the one that fills it, which makes up for it."""
        network, flows = self._task.network, self._flows()[list(chosen), : self._task.stores.tanks]
        heights = flows @ network.elevations[network.tank_nodes] / (flows.sum(axis=1) + 1e-12)
        return np.argsort(self._random.normal(-heights, 3)).tolist()
