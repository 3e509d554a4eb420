"""The service's demand forecast: a factor on the model's demand for each zone, with a band."""

from collections.abc import Mapping

import numpy as np

from domain.clock import DAY, HOUR
from domain.forecast import DemandForecast
from domain.series import Steps
from domain.site import Site
from domain.state import State

_BAND = 1.2816  # standard deviations to each side that hold 80%
_FADE = 6 * HOUR


class Forecaster:
    """Make one and reuse it: it learns once an hour, and follows the latest factors in between."""

    def __init__(self, site: Site, imported: Mapping[str, Steps] | None = None) -> None:
        self._site, self._imported = site, imported or {}

    def forecast(self, state: State, history: Mapping[str, Steps], horizon: float) -> DemandForecast:
        """From `state.time` on. `history` has each zone's past factors, as samples or as hourly means."""
        times = np.r_[state.time, np.arange(state.time // HOUR + 1, (state.time + horizon) / HOUR) * HOUR]
        kept = np.exp(-(times - state.time) / _FADE)
        mean, low, high = {}, {}, {}
        for zone, factor in state.demand_factors.items():
            past = history.get(zone)
            recent = past.values[past.times > state.time - DAY] if past else np.zeros(0)
            usual = float(np.mean([*recent, factor]))
            values = usual + (factor - usual) * kept
            mean[zone] = Steps(times, values)
            low[zone], high[zone] = (Steps(times, values * (1 + side * _BAND * 0.1)) for side in (-1, 1))
        return DemandForecast(mean, low, high)
