"""How far each sensor is trusted, learned from its residuals."""

from collections.abc import Iterable, Sequence

import numpy as np

from domain.arrays import Bools, Floats
from domain.clock import HOUR
from domain.readings import Reading
from domain.site.tags import SensorSection
from estimation.fit import Fit
from hydraulics.network import Network

_BIAS_MEMORY, _SCATTER_MEMORY = 3 * HOUR, 12 * HOUR
# By quantity: the least standard deviation, in SI units and as a share of the reading (for a level, of the tank's
# height), with what even a good model gets wrong; then the same for the least bias worth reporting.
_ERRORS = {
    "level": (0.003, 0.002, 0.1, 0.04),
    "pressure": (0.1, 0.003, 1.5, 0.03),
    "flow": (0.0002, 0.015, 0.001, 0.08),
    "power": (0.5, 0.05, 2.0, 0.15),
}
_FIRST_SHARE = 0.01  # of the reading: the noise assumed until some is seen
_MOST_LEVEL_SHARE = 0.03  # a level that the model cannot follow must not come to be ignored


class SensorTrust:
    """Arrays have an entry for each of the site's sensors. A value of NaN stands for no usable reading."""

    def __init__(self, sensors: Sequence[SensorSection], network: Network) -> None:
        self._number = {sensor.tag: number for number, sensor in enumerate(sensors)}
        tank_number = {tank.id: number for number, tank in enumerate(network.tanks)}
        self.tanks = np.array([tank_number.get(s.element, -1) if s.node else -1 for s in sensors], int)
        self.levels: Bools = self.tanks >= 0
        # Power depends on an efficiency that models seldom have right, so it is compared but not fitted.
        self.fitted = np.array([s.quantity in ("level", "pressure", "flow") for s in sensors], bool)
        self.compared = np.array([s.quantity in _ERRORS for s in sensors], bool)
        self._heights = np.array([*(tank.max_level for tank in network.tanks), 0.0])[self.tanks]
        errors = np.array([_ERRORS.get(s.quantity, (1, 0, 1, 0)) for s in sensors], float).reshape(-1, 4)
        self._least, self._share, self._least_bias, self._bias_share = errors.T
        self._noise = np.array([np.nan if s.noise is None else s.noise * s.unit_size for s in sensors], float)

    def values(self, readings: Iterable[Reading]) -> Floats:
        """Each sensor's latest reading."""
        values = np.full(len(self._number), np.nan)
        for reading in readings:
            if reading.tag in self._number:
                values[self._number[reading.tag]] = np.nan if reading.fault else reading.value
        return np.where(np.isfinite(values), values, np.nan)

    def first_scatter(self, values: Floats) -> Floats:
        return (_FIRST_SHARE * self._sizes(values)) ** 2

    def variances(self, values: Floats, bias: Floats, scatter: Floats) -> Floats:
        """A sensor that keeps disagreeing with the model loses weight. A level gauge does only for its noise."""
        least = self._least**2 + (self._share * self._sizes(values)) ** 2
        noise = np.where(np.isnan(self._noise), scatter, self._noise**2)
        gauge = np.where(np.isnan(self._noise), np.minimum(scatter, (_MOST_LEVEL_SHARE * self._heights) ** 2), noise)
        return np.where(self.levels, np.maximum(least, gauge), np.maximum(least, noise) + 4 * bias**2)

    def learn(
        self, bias: Floats, scatter: Floats, residuals: Floats, used: Bools, fit: Fit, seconds: float
    ) -> tuple[Floats, Floats]:
        """`bias` and `scatter` after one more estimate, whose `fit` covers the `used` sensors."""
        gain = min(-np.expm1(-seconds / _BIAS_MEMORY), 0.3)
        bias = np.where(np.isnan(residuals), bias, bias + gain * (residuals - bias))
        # A fit leans towards the readings, so the residuals alone would understate their noise.
        seen = (residuals[used] - bias[used]) ** 2 + fit.explained
        gain = min(-np.expm1(-seconds / _SCATTER_MEMORY), 0.1)
        scatter = scatter.copy()
        scatter[used] += gain * (seen - scatter[used]) * ~fit.suspects
        return bias, scatter

    def bias_sizes(self, values: Floats, bias: Floats, scatter: Floats) -> Floats:
        """Each bias over the least that is worth reporting."""
        least = np.maximum(self._least_bias + self._bias_share * self._sizes(values), 2 * np.sqrt(scatter))
        return np.abs(bias) / least * self.compared

    def _sizes(self, values: Floats) -> Floats:
        return np.where(self.levels, self._heights, np.abs(np.nan_to_num(values)))
