"""The tank's area, the demand profiles and the pressure model, refitted once a day (equations 8 to 13)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from controllers.plug_and_play.least_squares import RecursiveLeastSquares
from controllers.plug_and_play.pressure_model import TERMS, fit_pressure, pressure_terms
from controllers.plug_and_play.steady_intervals import Span, bridges, columns
from domain.arrays import Floats
from domain.clock import DAY
from estimation.forecast.calendar import SATURDAY, Calendar

_QUARTER = 900  # s
_SLOW_FORGETTING = 0.98  # a day, of the area and of friction, which hardly change
_AREA_DOUBT = 0.25  # the relative standard error above which the area is not even worth testing
_WAVE = 0.4  # of a usual flow: the size to expect of the first harmonic, and over its number, of each other
_LIGHT = 1e-3  # a weight for those expectations that only bridges hours, and kinds of day, with no data
_LEAST_DEMAND_ERROR = 0.1  # of a usual flow


@dataclass(frozen=True)
class Profiles:
    """Fourier series in local time: one for workdays, and one for weekends and holidays."""

    calendar: Calendar
    harmonics: int

    @property
    def size(self) -> int:
        return 2 * (2 * self.harmonics + 1)

    def terms(self, times: Floats) -> Floats:
        days, seconds = np.divmod(self.calendar.wall_times(times), DAY)
        angles = np.outer(2 * np.pi * seconds / DAY, np.arange(1, self.harmonics + 1))
        waves = np.column_stack([np.ones(len(times)), np.cos(angles), np.sin(angles)])
        off = self.calendar.kinds(days.astype(int))[0][:, None] >= SATURDAY
        return np.hstack([waves * ~off, waves * off])

    def penalty(self) -> Floats:
        """What to expect before any data: smooth profiles, and like ones on both kinds of day."""
        numbers = np.tile(np.arange(1, self.harmonics + 1), 2)
        unlike = np.kron([[1, -1], [-1, 1]], np.diag(np.append(1, numbers**2)))
        return (unlike + np.diag(np.append(0, numbers**2).tolist() + [0] * (self.size // 2))) / _WAVE**2

    def aged(self, fit: RecursiveLeastSquares, terms: Floats, keep: float) -> RecursiveLeastSquares:
        """Forget each kind of day by as much of it as `terms` hold. The profiles are the last of the parameters."""
        half, first = self.size // 2, len(fit.parameters) - self.size
        for start in (0, half):
            fit = fit.forgetting(keep ** terms[:, start].mean(), slice(first + start, first + start + half))
        return fit


@dataclass(frozen=True, eq=False)
class LearnedModel:
    profiles: Profiles
    tank: RecursiveLeastSquares  # 1 / area, then the first zone's demand as a fall in level, in m a quarter of an hour
    second_zone: RecursiveLeastSquares  # m3/s
    pressure: RecursiveLeastSquares
    area_doubt: float = 1.0  # the area's relative standard error

    @classmethod
    def blank(cls, profiles: Profiles) -> Self:
        return cls(
            profiles,
            RecursiveLeastSquares.blank(1 + profiles.size),
            RecursiveLeastSquares.blank(profiles.size),
            RecursiveLeastSquares.blank(TERMS),
        )

    @property
    def knows_area(self) -> bool:
        return self.area_doubt < _AREA_DOUBT

    @property
    def knows_pressure(self) -> bool:
        return bool(self.pressure.information[0, 0] > 0)

    @property
    def area(self) -> float:
        return float(1 / self.tank.parameters[0])

    def demands(self, times: Floats) -> tuple[Floats, Floats]:
        """m3/s of the zone between station and tank, and of the second zone."""
        terms = self.profiles.terms(times)
        return terms @ self.tank.parameters[1:] * self.area / _QUARTER, terms @ self.second_zone.parameters

    def head(self, flow: ArrayLike, demand: ArrayLike, level: ArrayLike) -> Floats:
        """m that the station must add (equation 14c, whose lift is in the constant term)."""
        return pressure_terms(flow, demand) @ self.pressure.parameters + np.asarray(level, float)

    def expecting(self, spans: Sequence[Span]) -> list[Span]:
        """The spans, with what this model makes of the station's measured flow in each."""
        if not self.knows_area:
            return list(spans)
        table = columns(spans)
        first, second = self.demands(table["time"])
        rises = (table["flow"] - first - second) / self.area
        heads = self.head(table["flow"], first, table["level"]) + (0.0 if self.knows_pressure else np.nan)
        rows = zip(spans, rises.tolist(), heads.tolist(), strict=True)
        return [span._replace(expected_rise=rise, expected_head=head) for span, rise, head in rows]

    def learning(self, spans: Sequence[Span], keep: float) -> Self:
        """With a day's spans added, and older demand weighed by `keep`."""
        table = columns(spans)
        waves = self.profiles.terms(table["time"])
        tank, doubt = self._tank_fit(spans, waves, keep)
        second_zone = self.profiles.aged(self.second_zone, waves, keep)
        second_zone = second_zone.adding(waves, table["second_flow"], _LIGHT * self.profiles.penalty())
        model = replace(self, tank=tank, second_zone=second_zone, area_doubt=doubt)
        gauged = np.isfinite(table["head"])
        if not model.knows_area or not gauged.any():
            return model
        # The constant term follows the source's level through the seasons.
        pressure = self.pressure.forgetting(_SLOW_FORGETTING).forgetting(keep, slice(-1, None))
        demands, heads = model.demands(table["time"])[0], table["head"] - table["level"]
        return replace(model, pressure=fit_pressure(pressure, table["flow"][gauged], demands[gauged], heads[gauged]))

    def _tank_fit(self, spans: Sequence[Span], waves: Floats, keep: float) -> tuple[RecursiveLeastSquares, float]:
        """Equation 10, weighted for its noise, and the area's relative standard error."""
        table, (firsts, before, after) = columns(spans), bridges(spans)
        if len(firsts) < len(spans) / 3:
            return self.tank, self.area_doubt
        rates = np.column_stack([table["flow"] - table["second_flow"], -waves / _QUARTER])
        terms = before[:, None] * rates[firsts] + after[:, None] * rates[firsts + 1]
        differences = np.diff(np.eye(len(spans)), axis=0)[firsts]
        rises, penalty = differences @ table["level"], np.pad(self.profiles.penalty(), (1, 0))
        misses = (
            rises - terms @ RecursiveLeastSquares.blank(len(penalty)).adding(terms, rises, _LIGHT * penalty).parameters
        )
        # A sensor's error enters two neighbouring rises with opposite signs, and an error in demand only one.
        usual = max(float(np.abs(rises).mean()), 1e-4)
        sensor = max(-float(np.mean(misses[1:] * misses[:-1])), 0.0)
        demand = max(float(np.mean(misses**2)) - 2 * sensor, (_LEAST_DEMAND_ERROR * usual) ** 2)
        covariance = sensor * (differences * _QUARTER / table["seconds"]) @ differences.T
        whiten = np.linalg.inv(np.linalg.cholesky(covariance + demand * np.eye(len(firsts))))
        penalty /= usual**2
        fit = self.profiles.aged(self.tank.forgetting(_SLOW_FORGETTING), waves, keep)
        fit = fit.adding(whiten @ terms, whiten @ rises, penalty)
        # Only flow that the demand profile cannot imitate tells the area.
        known = fit.information + penalty
        own = known[0, 0] - known[0, 1:] @ np.linalg.lstsq(known[1:, 1:], known[1:, 0])[0]
        return fit, float(1 / np.sqrt(own) / fit.parameters[0]) if min(own, fit.parameters[0]) > 0 else 1.0
