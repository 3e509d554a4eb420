"""What each zone takes beyond its usual demand, which is how a new leak shows."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from domain.arrays import Floats
from domain.clock import HOUR, WEEK

_RECENT = 3 * HOUR


@dataclass(frozen=True, eq=False)
class WaterBalance:
    """Running means, by zone."""

    usual_factors: Floats  # over about a week
    usual_flows: Floats  # m3/s that these factors give for the last few hours
    excess_flows: Floats  # m3/s taken beyond that

    @classmethod
    def first(cls, zones: int) -> Self:
        return cls(np.ones(zones), np.zeros(zones), np.zeros(zones))

    def after(self, seconds: float, factors: Floats, model_flows: Floats, missing_m3: Floats) -> Self:
        """Update the exponentially weighted means with one more interval.

        Parameters
        ----------
        seconds : float
            The interval's length.
        factors, model_flows : (zones,) arrays
            The estimated demand factors, and the model's demand in m3/s at a factor of 1.
        missing_m3 : (zones,) array
            What left the zone's tanks unexplained. A leak in one corner of a large zone fits no factor.

        Returns
        -------
        WaterBalance
            The new means.
        """
        if not seconds:
            return self
        usual = self.usual_factors * model_flows
        excess = factors * model_flows - usual + missing_m3 / seconds
        slow, quick = -np.expm1(-seconds / np.array([WEEK, _RECENT]))
        return type(self)(
            self.usual_factors + slow * (factors - self.usual_factors),
            self.usual_flows + quick * (usual - self.usual_flows),
            self.excess_flows + quick * (excess - self.excess_flows),
        )
