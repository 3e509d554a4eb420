"""New patterns of runs to descend from: the best on a linearised model of the network, or a variation on it."""

from collections import Counter

import numpy as np

from controllers.evaluation.violations import LEVEL_TOLERANCE
from controllers.slp.actuator_groups import ActuatorGroup, make_groups
from controllers.slp.grouping import Grouping
from controllers.slp.patterns.linearised_model import LinearisedModel, ModeTables
from controllers.slp.patterns.peak_spreading import spread_peak
from controllers.slp.patterns.relaxation import Relaxation
from controllers.slp.patterns.rounding import authority, round_groups
from controllers.slp.schedule import Schedule, staggered
from controllers.slp.snapshots import TrialSnapshots
from controllers.slp.trial import Trial
from domain.arrays import Bools, Floats
from domain.clock import HOUR

_BEAM_WIDTH, _QUICK_BEAM_WIDTH = 3000, 800
_REGRET_SCALE = 0.015  # of the day's cost; a choice that last ended this far behind is made a third as often
_INCUMBENT_BIASES = (0, 0, 0.01, 0.03, 0.1)  # shares of the spread of the modes' costs
_COST_NOISES = (0.003, 0.01, 0.03, 0.1)  # likewise
_PENALTY_FACTORS = (1, 2, 5)
_VIOLATED_FACTOR = 4  # on the penalty of a limit that the trial violates
_CAP_OVERSHOOT = 1.05  # times the power cap, past which the cap counts as too low
_DEPTH_SCALE = 0.15  # of a tank's range below its ceiling
_MIN_WEIGHT = 0.04  # keeps every choice of tank possible
_WITH_GATES_CHANCE = 0.3  # that the gates are planned together with all other groups
_RANDOM_STORE_CHANCE = 0.2
_SAME_CHARGE = 0.01  # of the day's cost
_SPREAD_EVERY = 3  # proposals from about the same peaks
_BROKEN_RULE_CHANCE = 0.7  # that a proposal plans again every group that counts towards a broken cap or volume rule


class PatternGenerator:
    """Proposes on/off patterns by relaxing and rounding, with random variations.

    Each proposal may run one tank full for a while, since a full tank's shut inlet sends its water elsewhere.
    """

    def __init__(self, snapshots: TrialSnapshots, grouping: Grouping, random: np.random.Generator) -> None:
        self._snapshots, self._random, self._scheduling = snapshots, random, snapshots.scheduling
        self._groups = make_groups(snapshots.scheduling, grouping.groups)
        self._ungated = tuple(n for n, group in enumerate(grouping.groups) if group[0] not in grouping.gates)
        self._models: dict[tuple[tuple[int, ...], int | None], LinearisedModel] = {}
        self._tables: ModeTables = {}
        self._filling: dict[tuple[int, int], ActuatorGroup] = {}  # by group and tank
        self._authority: Floats | None = None  # (groups, stores)
        self._cap, self._infeasible_power, self._feasible_power = 0.0, 0.0, np.inf  # kW
        self._filled: int | None = None
        self._spread_tries = Counter[tuple[int, ...]]()  # the proposals made from each set of demand charges
        self._scores: dict[int | None, float] = {}  # how each choice of tank, or of none, has fared

    def propose(self, trial: Trial, vary: bool) -> Schedule:
        """Linearise around a trial, solve the relaxation, and round it.

        Parameters
        ----------
        trial
            The replayed schedule around which to work.
        vary
            Whether to draw at random the groups to plan, a tank to keep full, and changes to the costs and
            penalties.

        Returns
        -------
        Schedule
            The new pattern, which has not been replayed.
        """
        scheduling, random = self._scheduling, self._random
        if spread := self._spread(trial):
            return spread
        if scheduling.problem.prices.peak:
            scheduling.constraints.power_cap = self._cap = self._choose_cap(trial)
            self._models, self._tables = {}, {}
        if self._authority is None:
            whole = self._linearise(trial, tuple(range(len(self._groups))), None)
            self._authority = np.array([authority(whole, n) for n in range(len(self._groups))])
        broken = trial.switching_violations
        if trial.links_past_rules and random.random() < _BROKEN_RULE_CHANCE:
            broken = broken | trial.links_past_rules
        self._vary = vary
        violating = {n for n, one in enumerate(self._groups) if broken & {scheduling.links[k] for k in one.actuators}}
        chosen = tuple(sorted({*(self._choose_groups(trial) if vary else self._ungated), *violating})) or (0,)
        with_gates = vary and 0 < len(self._ungated) < len(self._groups) and random.random() < _WITH_GATES_CHANCE
        if with_gates:
            chosen = tuple(range(len(self._groups)))
        self._filled, window = self._choose_filling(trial, chosen) if vary and not with_gates else (None, None)
        model = self._linearise(trial, chosen, self._filled)
        incumbent_bias = random.choice(_INCUMBENT_BIASES) if vary else 0
        if with_gates:  # the model holds only while a gate stays much as it is
            incumbent_bias = max(_INCUMBENT_BIASES)
        noise = random.choice(_COST_NOISES) if vary else 0
        tolerance_factor = random.uniform(0.1, 1.2) if vary else 0.6
        penalty_factor = random.choice(_PENALTY_FACTORS) if vary else 3
        stores, constraint_groups = trial.violated()
        store_factors, constraint_factors = (
            np.where(stores, _VIOLATED_FACTOR, 1),
            np.where(constraint_groups, _VIOLATED_FACTOR, 1),
        )
        penalties = scheduling.penalties.times(penalty_factor * store_factors, penalty_factor * constraint_factors)
        self._last = model, window, chosen, penalties
        return self._round(model, incumbent_bias, noise, tolerance_factor)

    def _spread(self, trial: Trial) -> Schedule | None:
        """Spells of a few minutes would not survive a closed loop's errors, so only a single plan spreads a peak."""
        scheduling = self._scheduling
        if scheduling.problem.closed_loop or not self._scores or not scheduling.power_costs.terms:
            return None
        pairs = zip(scheduling.power_costs.terms, trial.mean_power, strict=True)
        peaks = tuple(round(term.cost(means) / (_SAME_CHARGE * scheduling.scale)) for term, means in pairs)
        self._spread_tries[peaks] += 1
        if self._spread_tries[peaks] % _SPREAD_EVERY != 1:
            return None
        return spread_peak(trial, [group.actuators for group in self._groups], self._random)

    def repair(self, trial: Trial) -> Schedule:
        """Round the last proposal again, on a model linearised around `trial`, its replay."""
        model = LinearisedModel(self._snapshots, trial, self._last[0].groups, self._tables)
        return self._round(model, incumbent_bias=0.1, noise=0, tolerance_factor=0.3)

    def _round(self, model: LinearisedModel, incumbent_bias: float, noise: float, tolerance_factor: float) -> Schedule:
        scheduling, (_, window, chosen, penalties) = self._scheduling, self._last
        perturbations = [
            self._cost_perturbations(modes.costs, modes.shares, incumbent_bias, noise) for modes in model.modes
        ]
        relaxation = Relaxation(model, penalties, perturbations, self._random if self._vary else None)
        if window is not None:
            relaxation.keep_full(window)
        beam = _BEAM_WIDTH if scheduling.thorough else _QUICK_BEAM_WIDTH
        rounded = round_groups(relaxation, self._order(chosen), beam, tolerance_factor)
        return Schedule(staggered(rounded.tracks, scheduling.starts_alone, scheduling.horizon), rounded.start_levels)

    def ungated_model(self, trial: Trial) -> LinearisedModel:
        """Linearise around a trial, with every group but the gates, and from fresh snapshots."""
        return LinearisedModel(self._snapshots, trial, [self._groups[n] for n in self._ungated], {})

    def record_result(self, trial: Trial, score: float) -> None:
        """Note what the last proposal led to, to guide later choices of power cap and full tank."""
        if trial.keeps_limits:
            self._feasible_power = min(self._feasible_power, trial.peak)
        if self._cap and (trial.peak > _CAP_OVERSHOOT * self._cap or not trial.keeps_limits):
            self._infeasible_power = self._cap
        self._scores[self._filled] = min(score, (score + self._scores.get(self._filled, score)) / 2)

    def _linearise(self, trial: Trial, chosen: tuple[int, ...], filled: int | None) -> LinearisedModel:
        if any(model.trial is not trial for model in self._models.values()):
            self._models = {}
            if self._scheduling.thorough:  # what a mode does changes only a little from one schedule to the next
                self._tables = {}
        if (chosen, filled) not in self._models:
            groups = [self._groups[n] for n in chosen]
            if filled is not None:
                filler = self._flows()[list(chosen), filled].argmax()
                groups[filler] = self._filling.setdefault((chosen[filler], filled), groups[filler].filling(filled))
            self._models[chosen, filled] = LinearisedModel(self._snapshots, trial, groups, self._tables)
        return self._models[chosen, filled]

    def _choose_cap(self, trial: Trial) -> float:
        """Where the peak is charged for, close in on the least power that serves, and now and then allow more."""
        feasible = trial.peak if np.isinf(self._feasible_power) else self._feasible_power
        infeasible = self._infeasible_power if 0.5 * feasible < self._infeasible_power < feasible else 0.5 * feasible
        share = self._random.uniform(0.3, 0.7) if self._random.random() < 0.7 else self._random.uniform(1, 2)
        if np.isinf(self._feasible_power) and self._infeasible_power:
            infeasible, feasible = self._infeasible_power, 2 * self._infeasible_power
        return max(infeasible + share * (feasible - infeasible), self._scheduling.problem.prices.peak_paid_kw, 1e-3)

    def _flows(self) -> Floats:
        """The m3/s by which each group can move each store."""
        assert self._authority is not None
        return self._authority * self._scheduling.storage.areas

    def _choose_groups(self, trial: Trial) -> tuple[int, ...]:
        """All, or those that serve the stores that are short, or some store. The rest then keep their tuned times."""
        random, count, flows = self._random, len(self._groups), self._flows()
        if not flows.size or random.random() < 2 / count:
            return self._ungated
        stores, constraint_groups = trial.violated()
        storage = self._scheduling.storage
        stores[storage.first_tally :] = trial.end_gaps[storage.first_tally :] > LEVEL_TOLERANCE
        stores |= self._scheduling.constraints.stores_of(constraint_groups, len(stores))
        if not stores.any() or random.random() < _RANDOM_STORE_CHANCE:
            stores[random.choice(len(stores), 1 + count // 10)] = True
        serving = (flows >= random.uniform(0.2, 0.8) * flows.max(axis=0))[:, stores].any(axis=1)
        # A gate changes what every other group does, so it is planned alone.
        chosen = np.flatnonzero(serving).tolist()
        lead = int(random.choice(chosen))
        return tuple(n for n in chosen if n in self._ungated) if lead in self._ungated else (lead,)

    def _choose_filling(self, trial: Trial, chosen: tuple[int, ...]) -> tuple[int | None, Bools | None]:
        """Draw a tank to keep full, or none, and the slots in which it may be. Nearly full tanks are the likeliest."""
        scheduling, random, storage, flows = self._scheduling, self._random, self._scheduling.storage, self._flows()
        depths = ((storage.ceilings - trial.stores_at(scheduling.edges[1:])) / storage.ranges).clip(0, 1)
        nearness = np.exp(-depths / _DEPTH_SCALE)
        tanks = np.flatnonzero(storage.overflows & (flows[list(chosen)].max(axis=0) >= flows.max(axis=0) / 2)).tolist()
        choices: list[int | None] = [None, *tanks]
        best = min(self._scores.values(), default=0)
        regrets = np.array([self._scores.get(choice, best) - best for choice in choices]) / (
            _REGRET_SCALE * scheduling.scale
        )
        priors = nearness[:, tanks].max(axis=0) * (1 + 2 * (depths[:, tanks] < 0.01).mean(axis=0))
        weights = np.append(max(priors.sum() / 2, 1), priors) * (np.exp(-regrets) + _MIN_WEIGHT)
        tank = choices[random.choice(len(choices), p=weights / weights.sum())]
        if tank is None:
            return None, None
        middle = random.choice(scheduling.edges[:-1], p=nearness[:, tank] / nearness[:, tank].sum())
        window = np.abs(scheduling.edges[:-1] - middle) <= random.uniform(1, 6) * HOUR
        return tank, window | ((depths[:, tank] < 0.02) & (random.random() < 0.7))

    def _cost_perturbations(self, costs: Floats, shares: Floats, incumbent_bias: float, noise: float) -> Floats:
        """Changes to the modes' costs: towards what runs now, and at random, to reach patterns not yet tried."""
        spread = (costs - costs.min(axis=1, keepdims=True)).mean(axis=0)
        smoothed_noise = np.convolve(self._random.normal(size=len(costs) + 2), np.ones(3) / np.sqrt(3), "valid")
        return noise * smoothed_noise[:, None] * spread - incumbent_bias * np.sort(spread)[:2].max() * shares

    def _order(self, chosen: tuple[int, ...]) -> list[int]:
        """Gates, and then the highest first, so that the group that fills a tank makes up for one that draws on it."""
        network, flows = self._scheduling.network, self._flows()[list(chosen), : self._scheduling.storage.tanks]
        heights = flows @ network.elevations[network.tank_nodes] / (flows.sum(axis=1) + 1e-12)
        order: list[int] = np.argsort(self._random.normal(-heights, 3)).tolist()
        return sorted(order, key=lambda place: chosen[place] in self._ungated)
