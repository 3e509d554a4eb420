"""What makes one allocation better than another (equation 14), and the best step on a linearised prediction."""

import numpy as np
from scipy import sparse

from controllers.equitable.consumers import Consumers
from controllers.equitable.prediction import Prediction, PredictionInputs, PredictionSlopes
from controllers.equitable.shortfall import Ledger
from controllers.solvers.quadratic_program import Piqp, Program
from domain.arrays import Floats
from domain.clock import HOUR
from domain.site.equitable import EquitableSection

# Prices for each unit of volume and each hour that it stands so. The unit is the mean consumer's hourly demand.
_SHORTFALL = 1.0  # beside the squared term, which alone would let a small shortfall pass
_UNDER_RESERVE = 0.3
_WORST_SHARE = 10.0  # times the price of all other shortfall
_LIMITS = 10.0  # a broken limit, for each metre, against the dearest shortfall
_OPENING = 1e-3  # once a float valve has shut, only this draws a valve back to where it has an effect
_CLEARANCE = 0.03  # m, kept from each limit


class Objective:
    """Without tanks, this is the variant that tracks demand directly: no tap takes more than is asked of it."""

    def __init__(
        self, settings: EquitableSection, consumers: Consumers, outlook: PredictionInputs, ledger: Ledger
    ) -> None:
        hours = np.diff(outlook.edges) / HOUR
        self._unit = unit = max(float(outlook.demands.sum(axis=0).mean() / hours.sum()), 1e-6)
        self._weights = hours / hours.sum()
        self._storage = settings.storage_weight
        self._demands, self._stored = outlook.demands / unit, outlook.stored / unit
        self._capacities = np.maximum(consumers.capacities, outlook.stored) / unit
        self._reserves = consumers.capacities * settings.reserve_percent / 100 / unit
        self._owed = ledger.shortfall / unit
        self._squares = consumers.priorities / consumers.priorities.mean()
        self._worst = 0.0
        # Relative to the mean consumer's, so that a shortfall over this is a share, in units of volume.
        sizes = ledger.demanded / unit + self._demands.sum(axis=0)
        self._per_share = self._squares / np.maximum(sizes / max(sizes.mean(), 1e-6), 1e-3)
        dearest = _SHORTFALL + 2 * float((self._owed + self._demands.sum(axis=0)).mean())
        if settings.objective == "worst-share":
            self._squares, self._worst = self._per_share, _WORST_SHARE * dearest * len(sizes)
        self._limits = _LIMITS * (dearest * len(sizes) + self._worst)

    def value(self, prediction: Prediction, openings: Floats) -> float:
        stored = prediction.stored / self._unit
        short = self._owed + np.cumsum(self._demands + (prediction.thirst - prediction.consumed) / self._unit, axis=0)
        by_consumer = self._squares * short**2 + _SHORTFALL * short + self._storage * stored
        by_consumer += _UNDER_RESERVE * np.maximum(self._reserves - stored, 0)
        broken = np.max(_CLEARANCE - prediction.margins, axis=1, initial=0)
        by_step = by_consumer.sum(axis=1) + self._limits * broken
        worst = self._worst * np.max(self._per_share * short[-1])
        return float(self._weights @ by_step + worst + _OPENING * openings.sum())

    def best_step(
        self,
        prediction: Prediction,
        slopes: PredictionSlopes,
        least: Floats,
        most: Floats,
        travel: tuple[Floats, Floats, Floats],
    ) -> Floats | None:
        """The change of each opening, from `least` to `most`; `travel` is a matrix on it and that product's bounds."""
        (steps, count), width = self._demands.shape, len(least)
        cells, weights = steps * count, np.repeat(self._weights, count)
        eye = sparse.eye_array(cells, format="csr")
        growth = eye - sparse.eye_array(cells, k=-count)
        by_margin = slopes.by_margin.reshape(-1, width)
        each_step = sparse.kron(sparse.eye_array(steps), np.ones((slopes.margins.shape[1], 1)))
        worst = sparse.diags_array(self._per_share) @ eye[-count:]
        supplied = ((prediction.supplied - prediction.thirst) / self._unit - self._demands).ravel()
        supplied[:count] += self._stored - self._owed
        owed = np.concatenate([self._owed, np.zeros(cells - count)])
        # Columns: openings, stored, cumulative shortfall, shut out by the float valve, under the reserve, the worst
        # broken limit of each step, the worst share. The first block of rows holds the tanks' balances.
        rows = sparse.block_array(
            [
                [-slopes.supplied.reshape(cells, width) / self._unit, growth, -growth, eye, None, None, None],
                [None, None, growth, None, None, None, None],
                [None, eye, None, None, eye, None, None],
                [by_margin, None, None, None, None, each_step, None],
                [None, None, -worst, None, None, None, np.ones((count, 1))],
                [None, eye, None, None, None, None, None],
                [np.vstack([np.eye(width), travel[0]]), None, None, None, None, None, None],
            ],
            format="csr",
        )
        floors = [owed, np.tile(self._reserves, steps), _CLEARANCE - slopes.margins.ravel(), np.zeros(count)]
        ceilings = np.concatenate([np.tile(self._capacities, steps) + 1e-6, most, travel[2]])
        lower = np.concatenate([supplied, *floors, np.full(cells + width, -np.inf), travel[1]])
        upper = np.concatenate([supplied, np.full(sum(map(len, floors)), np.inf), ceilings])
        shut_out = np.full(cells, self._storage)  # no cheaper than storing it, or the search would count on it
        costs = [np.full(width, _OPENING), self._storage * weights, _SHORTFALL * weights, shut_out]
        costs += [_UNDER_RESERVE * weights, self._limits * self._weights, np.array([self._worst + _OPENING])]
        cost = np.concatenate(costs)
        curvature = np.zeros(len(cost))
        curvature[width + cells : width + 2 * cells] = 2 * weights * np.tile(self._squares, steps)
        program = Program(sparse.diags(curvature, format="csc"), cost, sparse.csc_matrix(rows), lower, upper)
        step = Piqp(cells, np.append(least, np.zeros(len(cost) - width))).solve(program)[:width]
        return np.clip(step, least, most) if np.isfinite(step).all() else None
