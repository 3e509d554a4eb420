"""The tank's area, the demand profiles and the pressure model, refitted once a day (equations 8 to 13)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from controllers.plug_and_play.least_squares import Fit
from controllers.plug_and_play.pressure_model import TERMS, fit_pressure, pressure_terms
from controllers.plug_and_play.spans import Span, bridges, columns
from domain.arrays import Floats
from domain.clock import DAY
from estimation.calendar import SATURDAY, Calendar

_QUARTER = 900  # s
_SLOW_FORGETTING = 0.98  # a day, of the area and of friction, which hardly change
_AREA_DOUBT = 0.1  # the standard error above which the area counts as unknown
_TIE = 0.02  # of a span's weight; holds a kind of day that has not been seen to the other
_SMOOTHING = 0.002  # of a span's weight, times each harmonic's number squared; bridges hours with no data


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
        numbers = np.tile(np.arange(1, self.harmonics + 1), 2)
        tie = np.kron([[1, -1], [-1, 1]], np.eye(self.size // 2))
        return _TIE * tie + _SMOOTHING * np.diag(np.tile(np.append(0, numbers**2), 2))

    def aged(self, fit: Fit, terms: Floats, keep: float) -> Fit:
        """Forget each kind of day by as much of it as `terms` hold. The profiles are the last of the parameters."""
        half, first = self.size // 2, len(fit.parameters) - self.size
        for start in (0, half):
            fit = fit.forgetting(keep ** terms[:, start].mean(), slice(first + start, first + start + half))
        return fit


@dataclass(frozen=True, eq=False)
class LearnedModel:
    profiles: Profiles
    tank: Fit  # 1 / area, then the first zone's demand as a fall in level, in m a quarter of an hour
    second_zone: Fit  # m3/s
    pressure: Fit
    area_doubt: float = 1.0  # the area's relative standard error

    @classmethod
    def blank(cls, profiles: Profiles) -> Self:
        return cls(profiles, Fit.blank(1 + profiles.size), Fit.blank(profiles.size), Fit.blank(TERMS))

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
        table, (firsts, before, after) = columns(spans), bridges(spans)
        waves, penalty = self.profiles.terms(table["time"]), self.profiles.penalty()
        rates = np.column_stack([table["flow"] - table["second_flow"], -waves / _QUARTER])
        terms = before[:, None] * rates[firsts] + after[:, None] * rates[firsts + 1]
        rises, tank_penalty = np.diff(table["level"])[firsts], np.pad(penalty, (1, 0))
        tank = self.profiles.aged(self.tank.forgetting(_SLOW_FORGETTING), waves, keep)
        tank = tank.adding(terms, rises, tank_penalty)
        second_zone = self.profiles.aged(self.second_zone, waves, keep).adding(waves, table["second_flow"], penalty)
        doubt = _area_doubt(tank, tank_penalty, rises - terms @ tank.parameters)
        model = replace(self, tank=tank, second_zone=second_zone, area_doubt=doubt)
        gauged = np.isfinite(table["head"])
        if not model.knows_area or not gauged.any():
            return model
        # The constant term follows the source's level through the seasons.
        pressure = self.pressure.forgetting(_SLOW_FORGETTING).forgetting(keep, slice(-1, None))
        demands, heads = model.demands(table["time"])[0], table["head"] - table["level"]
        return replace(model, pressure=fit_pressure(pressure, table["flow"][gauged], demands[gauged], heads[gauged]))


def _area_doubt(tank: Fit, penalty: Floats, misses: Floats) -> float:
    """Only flow that the demand profile cannot imitate tells the area."""
    information = tank.information + penalty
    own = information[0, 0] - information[0, 1:] @ np.linalg.solve(information[1:, 1:], information[1:, 0])
    if not len(misses) or tank.parameters[0] <= 0 or own <= 1e-3 * information[0, 0]:
        return 1.0
    return float(np.sqrt(np.mean(misses**2) / own) / tank.parameters[0])
