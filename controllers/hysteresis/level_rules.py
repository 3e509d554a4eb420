"""Each station starts at one level of its tank, and stops at another."""

from dataclasses import replace

import numpy as np

from controllers.protocol import Progress
from controllers.safeguard import HIGH_MARGIN, LOW_MARGIN, Wish, carry_out
from controllers.stations import Station
from controllers.survey import Survey
from domain.plan import Plan
from domain.problem import Problem
from domain.series import Steps
from domain.site.hysteresis import HysteresisSection
from hydraulics.network import Network

# On and off, as shares of the usable range (Korotaj and Vašak 2025, section 5.4).
_CHEAP, _DEAR = (0.5, 1.0), (0.0, 0.5)
_STAGGER = 0.3  # of a band, over which a station's pumps come on one after another
_TRIES = 3


class LevelRules:
    def __init__(self, network: Network, settings: HysteresisSection) -> None:
        self._network, self._settings = network, settings
        self._survey: Survey | None = None

    def plan(self, problem: Problem, progress: Progress | None = None) -> Plan:
        survey = self._survey = Survey.of(self._network, problem, self._survey)
        low, high = survey.level_range(problem.limits)
        floors, tops = low + 1.5 * LOW_MARGIN * (high - low), high - 2 * HIGH_MARGIN * (high - low)
        plans = []
        for _ in range(_TRIES):
            rules = [self._rule(problem, station, floors, tops) for station in survey.tank_stations]
            plans.append(carry_out(survey, problem, rules, "hysteresis")[0])
            # A tank goes on falling where demand outruns its pumps, so they must start that much sooner.
            levels = np.array([*plans[-1].trace.tank_levels.values()]).reshape(len(low), -1 if len(low) else 1)
            dips = np.minimum(low + LOW_MARGIN * (high - low) / 2, levels[:, 0]) - levels.min(axis=1)
            if not plans[-1].violations or not (dips > 0).any():
                break
            floors = np.minimum(floors + (dips > 0) * (dips + 0.1 * (high - low)), (floors + tops) / 2)
        served = {
            station.name: None if station.tank is None else self._network.tanks[station.tank].id
            for station in survey.stations
        }
        return replace(min(plans, key=lambda plan: len(plan.violations)), details={"tank_of_station": served})

    def _rule(self, problem: Problem, station: Station, floors: np.ndarray, tops: np.ndarray) -> Wish:
        assert station.tank is not None
        tank, count = station.tank, len(station.unit_stages) - 1
        floor, span = float(floors[tank]), max(float(tops[tank] - floors[tank]), 1e-6)
        plain = self._settings.on_percent / 100, self._settings.off_percent / 100
        prices: Steps = problem.prices.of(next(iter(station.units[0].on)))
        start, end = problem.start, problem.start + problem.horizon
        aware = self._settings.price_aware and len(prices.changes(start - problem.horizon, end)) > 0
        mean = float(prices.means([start, end])[0])
        cheap = (prices.at(np.arange(start, end + 60, 60)) < mean * (1 - 1e-9 * np.sign(mean))).tolist()

        def rule(time: float, levels: list[float], position: float) -> float:
            on, off = (_CHEAP if cheap[int(time - start) // 60] else _DEAR) if aware and any(cheap) else plain
            fill = (levels[tank] - floor) / span
            if not station.fills:
                fill = on + off - fill
            spread = _STAGGER * (off - on) / max(count - 1, 1)
            running = 0
            for rank, stage in enumerate(station.unit_stages[1:]):
                running += fill < off - rank * spread if position >= stage else fill <= on + (count - 1 - rank) * spread
            return station.unit_stages[running]

        return rule
