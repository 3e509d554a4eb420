"""The objective (Sankar et al. 2015, equation 14), and its quadratic program on a linearised prediction."""

import numpy as np
from scipy import sparse

from controllers.equitable.consumers import Consumers
from controllers.equitable.prediction import Prediction, PredictionInputs, PredictionSlopes
from controllers.equitable.shortfall import ShortfallAccounts
from controllers.solvers.quadratic_program import Piqp, QuadraticProgram
from domain.arrays import Floats
from domain.clock import HOUR
from domain.site.equitable import EquitableSection

# Weights for each unit of volume and each hour that it stands so. The unit is the mean consumer's hourly demand.
_SHORTFALL_WEIGHT = 1.0  # beside the squared term, which alone would let a small shortfall pass
_RESERVE_WEIGHT = 0.3
_WORST_SHARE_WEIGHT = 10.0  # times the weight of all other shortfall
_LIMIT_WEIGHT = 10.0  # a broken limit, for each metre, against the dearest shortfall
_OPENING_WEIGHT = 1e-3  # once a float valve has shut, only this draws a valve back to where it has an effect
_CLEARANCE = 0.03  # m, kept from each limit


class Objective:
    """The cost of an allocation: each consumer's squared cumulative shortfall, and the water held in its tank.

    To the paper's two terms it adds a linear one in the shortfall, penalties on a low reserve and on broken limits, a
    slight cost of opening and, for the `worst-share` objective, the worst weighted share of demand that goes unmet.
    Volumes are in units of the mean consumer's hourly demand. Without tanks, this is the variant that tracks demand
    directly: no tap takes more than is asked of it.
    """

    def __init__(
        self, settings: EquitableSection, consumers: Consumers, inputs: PredictionInputs, shortfalls: ShortfallAccounts
    ) -> None:
        hours = np.diff(inputs.edges) / HOUR
        self._unit = unit = max(float(inputs.demands.sum(axis=0).mean() / hours.sum()), 1e-6)
        self._step_weights = hours / hours.sum()
        self._storage_weight = settings.storage_weight
        self._demands, self._stored = inputs.demands / unit, inputs.stored / unit
        self._capacities = np.maximum(consumers.capacities, inputs.stored) / unit
        self._reserves = consumers.capacities * settings.reserve_percent / 100 / unit
        self._past_shortfall = shortfalls.shortfall / unit
        self._quadratic_weights = consumers.priorities / consumers.priorities.mean()
        self._worst_share_weight = 0.0
        # Relative to the mean consumer's, so that a shortfall over this is a share, in units of volume.
        sizes = shortfalls.demanded / unit + self._demands.sum(axis=0)
        self._per_share = self._quadratic_weights / np.maximum(sizes / max(sizes.mean(), 1e-6), 1e-3)
        marginal_cost = _SHORTFALL_WEIGHT + 2 * float((self._past_shortfall + self._demands.sum(axis=0)).mean())
        if settings.objective == "worst-share":
            self._quadratic_weights, self._worst_share_weight = (
                self._per_share,
                _WORST_SHARE_WEIGHT * marginal_cost * len(sizes),
            )
        self._limit_weight = _LIMIT_WEIGHT * (marginal_cost * len(sizes) + self._worst_share_weight)

    def value(self, prediction: Prediction, openings: Floats) -> float:
        """Evaluate the objective on a nonlinear prediction.

        Parameters
        ----------
        prediction : Prediction
            What the consumers get at these openings.
        openings : ndarray, shape (moves, valves)
            The openings, from 0 to 1.

        Returns
        -------
        float
            The objective, which has no unit. Lower is better.
        """
        stored = prediction.stored / self._unit
        shortfall = self._past_shortfall + np.cumsum(
            self._demands + (prediction.dry_penalty - prediction.consumed) / self._unit, axis=0
        )
        by_consumer = (
            self._quadratic_weights * shortfall**2 + _SHORTFALL_WEIGHT * shortfall + self._storage_weight * stored
        )
        by_consumer += _RESERVE_WEIGHT * np.maximum(self._reserves - stored, 0)
        violations = np.max(_CLEARANCE - prediction.margins, axis=1, initial=0)
        by_step = by_consumer.sum(axis=1) + self._limit_weight * violations
        worst = self._worst_share_weight * np.max(self._per_share * shortfall[-1])
        return float(self._step_weights @ by_step + worst + _OPENING_WEIGHT * openings.sum())

    def best_step(
        self,
        prediction: Prediction,
        slopes: PredictionSlopes,
        min_step: Floats,
        max_step: Floats,
        travel: tuple[Floats, Floats, Floats],
    ) -> Floats | None:
        """Solve the quadratic subproblem of one SQP iteration.

        Parameters
        ----------
        prediction : Prediction
            The point of linearisation.
        slopes : PredictionSlopes
            The derivatives there.
        min_step, max_step : ndarray, shape (moves * valves,)
            The bounds on each opening's change, which include the trust region.
        travel : tuple of ndarray
            A matrix of shape (rows, moves * valves) on the change, and that product's lower and upper bounds.

        Returns
        -------
        ndarray, shape (moves * valves,), or None
            The change of each opening, or None where the solver gives no finite one.
        """
        travel_matrix, min_travel, max_travel = travel
        (steps, count), width = self._demands.shape, len(min_step)
        cells, weights = steps * count, np.repeat(self._step_weights, count)
        eye = sparse.eye_array(cells, format="csr")
        difference = eye - sparse.eye_array(cells, k=-count)
        by_margin = slopes.by_margin.reshape(-1, width)
        each_step = sparse.kron(sparse.eye_array(steps), np.ones((slopes.margins.shape[1], 1)))
        worst = sparse.diags_array(self._per_share) @ eye[-count:]
        supplied = ((prediction.supplied - prediction.dry_penalty) / self._unit - self._demands).ravel()
        supplied[:count] += self._stored - self._past_shortfall
        past_shortfall = np.concatenate([self._past_shortfall, np.zeros(cells - count)])
        # Columns: openings, stored, cumulative shortfall, rejected by the float valve, under the reserve, the worst
        # broken limit of each step, the worst share. The first block of rows holds the tanks' balances.
        rows = sparse.block_array(
            [
                [-slopes.supplied.reshape(cells, width) / self._unit, difference, -difference, eye, None, None, None],
                [None, None, difference, None, None, None, None],
                [None, eye, None, None, eye, None, None],
                [by_margin, None, None, None, None, each_step, None],
                [None, None, -worst, None, None, None, np.ones((count, 1))],
                [None, eye, None, None, None, None, None],
                [np.vstack([np.eye(width), travel_matrix]), None, None, None, None, None, None],
            ],
            format="csr",
        )
        floors = [past_shortfall, np.tile(self._reserves, steps), _CLEARANCE - slopes.margins.ravel(), np.zeros(count)]
        ceilings = np.concatenate([np.tile(self._capacities, steps) + 1e-6, max_step, max_travel])
        lower = np.concatenate([supplied, *floors, np.full(cells + width, -np.inf), min_travel])
        upper = np.concatenate([supplied, np.full(sum(map(len, floors)), np.inf), ceilings])
        rejected_costs = np.full(
            cells, self._storage_weight
        )  # no cheaper than storing it, or the search would count on it
        costs = [
            np.full(width, _OPENING_WEIGHT),
            self._storage_weight * weights,
            _SHORTFALL_WEIGHT * weights,
            rejected_costs,
        ]
        costs += [
            _RESERVE_WEIGHT * weights,
            self._limit_weight * self._step_weights,
            np.array([self._worst_share_weight + _OPENING_WEIGHT]),
        ]
        cost = np.concatenate(costs)
        curvature = np.zeros(len(cost))
        curvature[width + cells : width + 2 * cells] = 2 * weights * np.tile(self._quadratic_weights, steps)
        program = QuadraticProgram(sparse.diags(curvature, format="csc"), cost, sparse.csc_matrix(rows), lower, upper)
        step = Piqp(cells, np.append(min_step, np.zeros(len(cost) - width))).solve(program)[:width]
        return np.clip(step, min_step, max_step) if np.isfinite(step).all() else None
