"""The tank's area, the demand profiles and the pressure model, refitted once a day.

The equations are 8 to 13 of Kallesøe et al..
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from controllers.plug_and_play.least_squares import RecursiveLeastSquares
from controllers.plug_and_play.pressure_model import TERMS, fit_pressure, pressure_terms
from controllers.plug_and_play.steady_intervals import SteadyInterval, adjacent_pairs, columns
from domain.arrays import Floats
from domain.clock import DAY
from estimation.forecast.calendar import SATURDAY, Calendar

_QUARTER = 900  # s
_SLOW_FORGETTING = 0.98  # a day, of the area and of friction, which hardly change
_MAX_AREA_ERROR = 0.25  # the relative standard error above which the area is not even worth testing
_HARMONIC_PRIOR = 0.4  # of a usual flow: the size to expect of the first harmonic, and over its number, of each other
_WEAK_PRIOR = 1e-3  # a weight for those expectations that only fills in hours, and kinds of day, with no data
_MIN_DEMAND_ERROR = 0.1  # of a usual flow
_MAX_INTERVALS_PER_PAIR = 3  # a day with fewer adjacent pairs than this allows leaves the tank's fit as it is
_MIN_MEAN_RISE = 1e-4  # m


@dataclass(frozen=True)
class DemandProfiles:
    """Fourier series in local time: one for workdays, and one for weekends and holidays."""

    calendar: Calendar
    harmonics: int

    @property
    def size(self) -> int:
        return 2 * (2 * self.harmonics + 1)

    def terms(self, times: Floats) -> Floats:
        """Evaluate the Fourier basis (Kallesøe et al., equation 8).

        Parameters
        ----------
        times : ndarray, shape (n,)
            Unix times, in s.

        Returns
        -------
        ndarray, shape (n, size)
            A constant, the cosines and the sines for workdays, and then the same for days off. The half that does not
            apply is 0.
        """
        days, seconds = np.divmod(self.calendar.wall_times(times), DAY)
        angles = np.outer(2 * np.pi * seconds / DAY, np.arange(1, self.harmonics + 1))
        fourier_terms = np.column_stack([np.ones(len(times)), np.cos(angles), np.sin(angles)])
        day_off = self.calendar.kinds(days.astype(int))[0][:, None] >= SATURDAY
        return np.hstack([fourier_terms * ~day_off, fourier_terms * day_off])

    def penalty(self) -> Floats:
        """Return the (size, size) Tikhonov matrix, which favours smooth profiles that are alike on both kinds of
        day.
        """
        numbers = np.tile(np.arange(1, self.harmonics + 1), 2)
        between_kinds = np.kron([[1, -1], [-1, 1]], np.diag(np.append(1, numbers**2)))
        roughness = np.diag(np.append(0, numbers**2).tolist() + [0] * (self.size // 2))
        return (between_kinds + roughness) / _HARMONIC_PRIOR**2

    def forget_by_day_kind(
        self, fit: RecursiveLeastSquares, terms: Floats, forgetting_factor: float
    ) -> RecursiveLeastSquares:
        """Forget each kind of day in proportion to its share of the new data.

        Parameters
        ----------
        fit : RecursiveLeastSquares
            A fit whose last `size` parameters are the profiles.
        terms : ndarray, shape (n, size)
            The basis at the new data.
        forgetting_factor : float
            The share of information kept by a kind of day that makes up all of the new data.

        Returns
        -------
        RecursiveLeastSquares
            The fit, with less information.
        """
        half, first = self.size // 2, len(fit.parameters) - self.size
        for start in (0, half):
            fit = fit.forgetting(
                forgetting_factor ** terms[:, start].mean(), slice(first + start, first + start + half)
            )
        return fit


@dataclass(frozen=True, eq=False)
class LearnedModel:
    """The reduced model of one station, one tank and two demand zones."""

    profiles: DemandProfiles
    tank: RecursiveLeastSquares  # 1 / area, then the first zone's demand as a fall in level, in m a quarter of an hour
    second_zone: RecursiveLeastSquares  # m3/s
    pressure: RecursiveLeastSquares
    area_error: float = 1.0  # the area's relative standard error

    @classmethod
    def initial(cls, profiles: DemandProfiles) -> Self:
        return cls(
            profiles,
            RecursiveLeastSquares.initial(1 + profiles.size),
            RecursiveLeastSquares.initial(profiles.size),
            RecursiveLeastSquares.initial(TERMS),
        )

    @property
    def knows_area(self) -> bool:
        return self.area_error < _MAX_AREA_ERROR

    @property
    def knows_pressure(self) -> bool:
        return bool(self.pressure.information[0, 0] > 0)

    @property
    def area(self) -> float:
        """The tank's area, in m2."""
        return float(1 / self.tank.parameters[0])

    def demands(self, times: Floats) -> tuple[Floats, Floats]:
        """Predict both zones' demand.

        Parameters
        ----------
        times : ndarray, shape (n,)
            Unix times, in s.

        Returns
        -------
        first, second : ndarray, shape (n,)
            The m3/s of the zone between the station and the tank, and of the second zone.
        """
        terms = self.profiles.terms(times)
        return terms @ self.tank.parameters[1:] * self.area / _QUARTER, terms @ self.second_zone.parameters

    def head(self, flow: ArrayLike, demand: ArrayLike, level: ArrayLike) -> Floats:
        """Predict the head that the station must add (Kallesøe et al., equation 14c).

        Parameters
        ----------
        flow, demand : array_like
            The station's flow and the first zone's demand, in m3/s.
        level : array_like
            The tank's level, in m. The lift to its floor is in the fit's constant term.

        Returns
        -------
        ndarray
            The head in m, in the arguments' broadcast shape.
        """
        return pressure_terms(flow, demand) @ self.pressure.parameters + np.asarray(level, float)

    def with_predictions(self, intervals: Sequence[SteadyInterval]) -> list[SteadyInterval]:
        """Return the intervals with the rise and head that this model predicts from the measured flow in each."""
        if not self.knows_area:
            return list(intervals)
        table = columns(intervals)
        first, second = self.demands(table["time"])
        rises = (table["flow"] - first - second) / self.area
        heads = self.head(table["flow"], first, table["level"]) + (0.0 if self.knows_pressure else np.nan)
        rows = zip(intervals, rises.tolist(), heads.tolist(), strict=True)
        return [interval._replace(expected_rise=rise, expected_head=head) for interval, rise, head in rows]

    def refitted(self, intervals: Sequence[SteadyInterval], forgetting_factor: float) -> Self:
        """Update the three fits with a day of data (Kallesøe et al., equations 10, 11 and 13).

        Parameters
        ----------
        intervals : sequence of SteadyInterval
            The day's data, in order of time.
        forgetting_factor : float
            The weight that older demand keeps, from 0 to 1.

        Returns
        -------
        LearnedModel
            The new model. Its pressure fit is updated only once the area is known.
        """
        table = columns(intervals)
        fourier_terms = self.profiles.terms(table["time"])
        tank, area_error = self._tank_fit(intervals, fourier_terms, forgetting_factor)
        second_zone = self.profiles.forget_by_day_kind(self.second_zone, fourier_terms, forgetting_factor)
        second_zone = second_zone.updated(fourier_terms, table["second_flow"], _WEAK_PRIOR * self.profiles.penalty())
        model = replace(self, tank=tank, second_zone=second_zone, area_error=area_error)
        has_head = np.isfinite(table["head"])
        if not model.knows_area or not has_head.any():
            return model
        # The constant term follows the source's level through the seasons.
        pressure = self.pressure.forgetting(_SLOW_FORGETTING).forgetting(forgetting_factor, slice(-1, None))
        demands, heads = model.demands(table["time"])[0], table["head"] - table["level"]
        return replace(
            model, pressure=fit_pressure(pressure, table["flow"][has_head], demands[has_head], heads[has_head])
        )

    def _tank_fit(
        self, intervals: Sequence[SteadyInterval], fourier_terms: Floats, forgetting_factor: float
    ) -> tuple[RecursiveLeastSquares, float]:
        """Fit the tank's mass balance (Kallesøe et al., equation 10) by generalised least squares.

        Parameters
        ----------
        intervals : sequence of SteadyInterval
            The day's data. Each adjacent pair gives one rise in level, in m.
        fourier_terms : ndarray, shape (intervals, profiles.size)
            The basis at the middle of each interval.
        forgetting_factor : float
            The weight that older demand keeps.

        Returns
        -------
        fit : RecursiveLeastSquares
            The new value of `tank`.
        area_error : float
            The area's relative standard error, or 1 where the data give no positive area.
        """
        table, (firsts, before, after) = columns(intervals), adjacent_pairs(intervals)
        if len(firsts) < len(intervals) / _MAX_INTERVALS_PER_PAIR:
            return self.tank, self.area_error
        rates = np.column_stack([table["flow"] - table["second_flow"], -fourier_terms / _QUARTER])
        terms = before[:, None] * rates[firsts] + after[:, None] * rates[firsts + 1]
        differences = np.diff(np.eye(len(intervals)), axis=0)[firsts]
        rises, penalty = differences @ table["level"], np.pad(self.profiles.penalty(), (1, 0))
        unweighted = RecursiveLeastSquares.initial(len(penalty)).updated(terms, rises, _WEAK_PRIOR * penalty)
        residuals = rises - terms @ unweighted.parameters
        # A sensor's error enters two neighbouring rises with opposite signs, and an error in demand only one.
        mean_rise = max(float(np.abs(rises).mean()), _MIN_MEAN_RISE)
        sensor_variance = max(-float(np.mean(residuals[1:] * residuals[:-1])), 0.0)
        demand_variance = max(float(np.mean(residuals**2)) - 2 * sensor_variance, (_MIN_DEMAND_ERROR * mean_rise) ** 2)
        covariance = sensor_variance * (differences * _QUARTER / table["seconds"]) @ differences.T
        whiten = np.linalg.inv(np.linalg.cholesky(covariance + demand_variance * np.eye(len(firsts))))
        penalty /= mean_rise**2
        fit = self.profiles.forget_by_day_kind(self.tank.forgetting(_SLOW_FORGETTING), fourier_terms, forgetting_factor)
        fit = fit.updated(whiten @ terms, whiten @ rises, penalty)
        # Only flow that the demand profile cannot imitate tells the area: this is a Schur complement.
        information = fit.information + penalty
        area_information = (
            information[0, 0] - information[0, 1:] @ np.linalg.lstsq(information[1:, 1:], information[1:, 0])[0]
        )
        inverse_area = fit.parameters[0]
        if min(area_information, inverse_area) > 0:
            return fit, float(1 / np.sqrt(area_information) / inverse_area)
        return fit, 1.0
