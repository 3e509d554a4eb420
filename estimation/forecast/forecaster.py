"""The service's demand forecast: a factor on the model's demand for each zone, with a band."""

from collections.abc import Mapping

import numpy as np

from domain.arrays import Floats
from domain.clock import DAY, HOUR
from domain.forecast import DemandForecast
from domain.series import Steps
from domain.site import Site
from domain.state import State
from estimation.forecast.calendar import Calendar
from estimation.forecast.series_forecast import SeriesForecast, forecast_series

_DECAY_TIME = 4 * HOUR  # in which the present departure from the forecast wears off
_LEAST_HOURS = 72  # of history, to look for a daily pattern in it
_LEAST_SKILL = 0.15  # below this, the model's patterns leave nothing to learn but a level
_LEVEL_TIME_CONSTANT = 2 * DAY
# The model counts as this many hours of history at a factor of 1: as many as make one independent sample of the level.
_PRIOR_HOURS, _PRIOR_SD = 2 * _DECAY_TIME / HOUR, 0.15
_NORMAL_QUANTILE = 1.2816  # standard deviations to each side that hold 80%
_DEAD_BAND = 0.003  # so that rounding in the hydraulics does not move the plan
_NO_HISTORY = Steps(np.zeros(0), np.zeros(0))
_EXPLAINED_NOW = 0.75  # the share of the forecast's variance that knowing the present factor removes


class Forecaster:
    """Make one and reuse it: it learns once an hour, and follows the latest factors in between.

    `imported` holds zones' factors from before the service's own history.
    """

    def __init__(self, site: Site, imported: Mapping[str, Steps] | None = None) -> None:
        self._calendar = Calendar(site.timezone, site.forecast.country, site.forecast.holidays)
        self._imported = imported or {}
        self._hours = np.zeros(0)
        self._learned: dict[str, SeriesForecast] = {}

    def forecast(self, state: State, history: Mapping[str, Steps], horizon: float) -> DemandForecast:
        """Forecast each zone's demand factor, starting from its present one and decaying to the learned forecast.

        Parameters
        ----------
        state : State
            The time from which to forecast, and each zone's present factor.
        history : mapping of Steps
            Each zone's past factors, as samples or as hourly means.
        horizon : float
            How far ahead, in s.

        Returns
        -------
        DemandForecast
            Hourly factors on the model's demand, with an 80% prediction interval.
        """
        hour = state.time - float(self._calendar.wall_times(np.array([state.time]))[0]) % HOUR
        hours = round(hour) + HOUR * np.arange(horizon // HOUR + 2)
        if not np.array_equal(hours, self._hours):
            self._hours, self._learned = hours, {}
        times = np.r_[state.time, hours[hours > state.time]]
        decay = np.exp(-(times - state.time) / _DECAY_TIME)
        band_scale = np.sqrt(1 - _EXPLAINED_NOW * decay**2)
        mean, low, high = {}, {}, {}
        for zone, factor in state.demand_factors.items():
            if zone not in self._learned:
                self._learned[zone] = self._learn(self._imported.get(zone, _NO_HISTORY), history.get(zone, _NO_HISTORY))
            learned, at = self._learned[zone], slice(len(hours) - len(times), None)
            middle = np.maximum(learned.mean[at] + (factor - learned.mean[at][0]) * decay, 0)
            middle = np.where(np.abs(middle - 1) < _DEAD_BAND, 1.0, middle)
            mean[zone] = Steps(times, middle)
            low[zone] = Steps(times, np.maximum(middle + band_scale * (learned.low - learned.mean)[at], 0))
            high[zone] = Steps(times, middle + band_scale * (learned.high - learned.mean)[at])
        return DemandForecast(mean, low, high)

    def _learn(self, imported: Steps, own: Steps) -> SeriesForecast:
        earlier = imported.times < own.times.min(initial=np.inf)
        times, factors = np.r_[imported.times[earlier], own.times], np.r_[imported.values[earlier], own.values]
        usable = np.isfinite(factors) & (times < self._hours[0])
        hours, place = np.unique((times[usable] - self._hours[0]) // HOUR, return_inverse=True)
        times, factors = self._hours[0] + HOUR * hours, np.bincount(place, factors[usable]) / np.bincount(place)
        if len(times) >= _LEAST_HOURS and np.ptp(factors) > 2 * _DEAD_BAND:
            learned = forecast_series(times, factors, self._hours, HOUR, self._calendar)
            if learned.skill >= _LEAST_SKILL:
                return learned
        return self._level(times, factors)

    def _level(self, times: Floats, factors: Floats) -> SeriesForecast:
        """The model's own patterns, times the recent mean factor."""
        weights = np.r_[_PRIOR_HOURS, np.exp((times - times.max(initial=0)) / _LEVEL_TIME_CONSTANT)]
        weights[0] *= np.exp(-len(times) * HOUR / _LEVEL_TIME_CONSTANT)
        level = np.average(np.r_[1.0, factors], weights=weights)
        spread = np.sqrt(np.average(np.r_[_PRIOR_SD**2, (factors - level) ** 2], weights=weights))
        mean = np.full(len(self._hours), level)
        return SeriesForecast(mean, mean - _NORMAL_QUANTILE * spread, mean + _NORMAL_QUANTILE * spread, 0.0)
