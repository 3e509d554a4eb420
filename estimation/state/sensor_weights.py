"""Each sensor's measurement variance, adapted to its residuals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from domain.arrays import Bools, Floats
from domain.clock import HOUR
from domain.site.tags import SensorSection
from hydraulics.network import Network

_BIAS_TIME_CONSTANT, _VARIANCE_TIME_CONSTANT = 2 * HOUR, 12 * HOUR
# By quantity, each in SI units and as a share of the reading (for a level, of the tank's height): the standard
# deviation that is assumed until some noise is seen, and then the least bias that matters.
_ERRORS = {
    "level": (0.005, 0.01, 0.1, 0.04),
    "pressure": (0.3, 0.01, 1.5, 0.03),
    "flow": (0.0004, 0.03, 0.001, 0.08),
    "power": (1.0, 0.05, 2.0, 0.15),
}
_LEAST_VARIANCE_RATIO = 0.25  # leaves room for what even a good model gets wrong
_GAUGE_VARIANCE_RATIOS = (
    0.04,
    2.0,
)  # a level needs no such room, and must not be ignored because the model cannot follow it
_MAX_BIAS_GAIN = 0.3  # for one estimate
_MAX_VARIANCE_GAIN = 0.1  # for one estimate
_BIAS_WEIGHT = 4  # on the squared bias, in the variance of a sensor
_MAX_VARIANCE_RATIO = 16  # of one squared residual to the running variance
_LAG_FROM_NOISE = 0.4  # standard deviations of a gauge: the mean residual that noise alone explains


@dataclass(frozen=True, eq=False)
class ResidualStatistics:
    """Running means, by sensor."""

    bias: Floats  # of the residual
    variance_ratio: Floats  # of the variance about that, as a multiple of the one first assumed
    size: Floats  # of the reading
    lag: Floats  # of the residual, in the estimates that relied on the sensor


class SensorWeights:
    """Arrays have an entry for each of the site's sensors. A value of NaN stands for no usable reading."""

    def __init__(self, sensors: Sequence[SensorSection], network: Network) -> None:
        self.numbers = {sensor.tag: number for number, sensor in enumerate(sensors)}
        tank_number = {tank.id: number for number, tank in enumerate(network.tanks)}
        self.tanks = np.array([tank_number.get(s.node or "", -1) for s in sensors], int)
        self.gauges: Bools = self.tanks >= 0
        # Power depends on an efficiency that models seldom have right, so it is compared but not fitted.
        self.fitted = np.array([s.quantity in ("level", "pressure", "flow") for s in sensors], bool)
        self.compared = np.array([s.quantity in _ERRORS for s in sensors], bool)
        self._heights = np.array([*(tank.max_level for tank in network.tanks), 0.0])[self.tanks]
        errors = [
            _ERRORS.get("level" if gauge else s.quantity, (1, 0, 1, 0))
            for s, gauge in zip(sensors, self.gauges, strict=True)
        ]
        self._sd, self._sd_share, self._least_bias, self._bias_share = np.array(errors, float).reshape(-1, 4).T
        self._noise = np.array([np.nan if s.noise is None else s.noise * s.unit_size for s in sensors], float)

    def by_tank(self, marked: Bools, tanks: int) -> Bools:
        """Whether any of each tank's gauges is marked."""
        return np.bincount(self.tanks[self.gauges & marked], minlength=tanks) > 0

    def initial_statistics(self, values: Floats) -> ResidualStatistics:
        return ResidualStatistics(
            np.zeros(len(values)), np.ones(len(values)), self._sizes(values), np.zeros(len(values))
        )

    def variances(self, values: Floats, record: ResidualStatistics) -> Floats:
        """Give the diagonal of the measurement covariance.

        A sensor with a lasting bias loses weight, unless it is a tank's own gauge.

        Parameters
        ----------
        values : (sensors,) array
            The readings, in SI units.
        record : ResidualStatistics
            What the residuals have shown so far.

        Returns
        -------
        (sensors,) array
            Variances, in SI units squared.
        """
        assumed, given = self._assumed(values), ~np.isnan(self._noise)
        gauge = np.where(given, self._noise**2, assumed * np.clip(record.variance_ratio, *_GAUGE_VARIANCE_RATIOS))
        other = np.maximum(
            np.where(given, self._noise**2, assumed * record.variance_ratio), assumed * _LEAST_VARIANCE_RATIO
        )
        return np.where(self.gauges, gauge, other + _BIAS_WEIGHT * record.bias**2)

    def learn(
        self, record: ResidualStatistics, values: Floats, residuals: Floats, fitted_variances: Floats, seconds: Floats
    ) -> ResidualStatistics:
        """Update the exponentially weighted statistics of the residuals with one more estimate.

        Parameters
        ----------
        record : ResidualStatistics
            The statistics so far.
        values, residuals : (sensors,) arrays
            The readings, and the same less their fitted values, in SI units.
        fitted_variances : (sensors,) array
            The variance of each fitted value, or NaN where the fit did not rely on the sensor.
        seconds : (sensors,) array
            The time that each reading stands for, in s.

        Returns
        -------
        ResidualStatistics
            The new statistics.
        """
        idle = np.maximum(np.abs(values), np.abs(values - residuals)) < self._sd  # a stopped pump shows no bias
        informative = self.compared & ~np.isnan(residuals) & (self.gauges | ~idle)
        gain = np.where(informative, np.minimum(-np.expm1(-seconds / _BIAS_TIME_CONSTANT), _MAX_BIAS_GAIN), 0.0)
        size = record.size + gain * (self._sizes(values) - record.size)
        most = 2 * (self._material_bias(size) + np.abs(record.bias))  # so that one wild residual is not a bias
        bias = record.bias + gain * np.clip(np.nan_to_num(residuals) - record.bias, -most, most)
        lag = record.lag + gain * (np.where(np.isnan(fitted_variances), 0, residuals) - record.lag)
        # A fit leans towards the readings, so the residuals alone would understate their noise.
        observed_ratio = ((residuals - record.bias) ** 2 + fitted_variances) / self._assumed(values)
        gain = np.where(
            informative & ~np.isnan(observed_ratio),
            np.minimum(-np.expm1(-seconds / _VARIANCE_TIME_CONSTANT), _MAX_VARIANCE_GAIN),
            0.0,
        )
        observed_ratio = np.minimum(
            np.nan_to_num(observed_ratio),
            _MAX_VARIANCE_RATIO * np.maximum(record.variance_ratio, _LEAST_VARIANCE_RATIO),
        )
        return ResidualStatistics(
            bias, record.variance_ratio + gain * (observed_ratio - record.variance_ratio), size, lag
        )

    def level_lags(self, record: ResidualStatistics, tanks: int) -> Floats:
        """By tank: how far the estimate has lately trailed its gauge, beyond what noise explains."""
        lags = np.maximum(np.abs(record.lag) - _LAG_FROM_NOISE * np.sqrt(self.variances(record.size, record)), 0)
        return np.bincount(self.tanks[self.gauges], lags[self.gauges], tanks).astype(float)

    def _material_bias(self, sizes: Floats) -> Floats:
        return np.fmax(self._least_bias + self._bias_share * sizes, 2 * self._noise)

    def _assumed(self, values: Floats) -> Floats:
        return self._sd**2 + (self._sd_share * self._sizes(values)) ** 2

    def _sizes(self, values: Floats) -> Floats:
        return np.where(self.gauges, self._heights, np.abs(np.nan_to_num(values)))
