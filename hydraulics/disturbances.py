"""How a simulated plant differs from its network file."""

from dataclasses import dataclass
from math import exp, inf, isfinite, sqrt

import numpy as np

from domain.arrays import Floats
from domain.clock import HOUR
from domain.errors import InputError
from hydraulics.network import LinkKind, Network, NodeKind

DEMAND_STEP = 900  # s for which each draw of the demand error holds
_SHARED_VARIANCE = 0.5  # the weather moves every zone at once


@dataclass(frozen=True)
class PumpFailure:
    """The pump stands still, whatever it is told. `start` and `end` are seconds since the plant started."""

    pump: str
    start: float
    end: float = inf


@dataclass(frozen=True)
class PumpDamage:
    """The pump loses this `share` of its head and of its efficiency, at once."""

    pump: str
    share: float
    start: float
    end: float = inf


@dataclass(frozen=True)
class Burst:
    """A leak of `flow` m3/s at the pressure that the junction starts the run with. It grows with pressure."""

    node: str
    flow: float
    start: float
    end: float = inf


@dataclass(frozen=True)
class FireFlow:
    """A draw of `flow` m3/s at a junction, whatever the pressure."""

    node: str
    flow: float
    start: float
    end: float = inf


Incident = PumpFailure | PumpDamage | Burst | FireFlow


@dataclass(frozen=True)
class Disturbances:
    """Errors are standard deviations, as shares: 0.1 is 10%. Each draws on a random stream of its own."""

    seed: int = 0
    demand_error: float = 0.0  # of each zone's demand
    demand_memory: float = 6 * HOUR  # s in which the demand error's correlation falls to 1/e
    demand_bias: float = 0.0  # by which all demand exceeds the file's
    sensor_noise: float = 0.0  # of each level, pressure, flow and power reading
    roughness_error: float = 0.0  # of each pipe's coefficient
    pump_wear: float = 0.0  # the share of its head, and of its efficiency, that each pump has lost
    incidents: tuple[Incident, ...] = ()

    def __post_init__(self) -> None:
        for name in ("demand_error", "sensor_noise", "roughness_error", "pump_wear"):
            if not 0 <= (share := getattr(self, name)) < 1:
                raise InputError(f"the {name.replace('_', ' ')} is {share}: give a share under 1, such as 0.1 for 10%")
        if not -1 < self.demand_bias < inf:
            raise InputError(f"the demand bias is {self.demand_bias}: give a share above -1, such as 0.05 for 5% more")
        if self.seed < 0:
            raise InputError(f"the seed is {self.seed}: it cannot be negative")

    def check(self, network: Network) -> None:
        """Raise `InputError` for an incident that cannot happen in this network."""
        for incident in self.incidents:
            if not 0 <= incident.start < incident.end:
                raise InputError("an incident must begin during the run, and last for some time")
            if isinstance(incident, PumpFailure | PumpDamage):
                if incident.pump not in network.link_index or network.kind_of(incident.pump) != LinkKind.PUMP:
                    raise InputError(f'{network.name} has no pump "{incident.pump}" to fail')
                if isinstance(incident, PumpDamage) and not 0 < incident.share < 1:
                    raise InputError(f'the damage to pump "{incident.pump}" must be above 0 and under 100%')
                continue
            node = network.node_index.get(incident.node)
            if node is None or network.node_kinds[node] != NodeKind.JUNCTION:
                raise InputError(f'{network.name} has no junction "{incident.node}" for a burst or a fire flow')
            if not (isfinite(incident.flow) and incident.flow > 0):
                raise InputError(f'the burst or fire flow at "{incident.node}" needs a flow above 0')

    def random(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng([self.seed, *purpose.encode()])


def lognormal_factors(normal: Floats, error: float) -> Floats:
    """Turn standard normal draws into lognormal factors with a mean of 1.

    Parameters
    ----------
    normal : ndarray
        Standard normal draws, of any shape.
    error : float
        The factors' standard deviation.

    Returns
    -------
    ndarray
        Positive factors, of the same shape.
    """
    variance = np.log1p(error**2)
    return np.exp(np.sqrt(variance) * normal - variance / 2)


class DemandDrift:
    """Demand factors by zone that wander as a first-order autoregression, the same however the plant is stepped."""

    def __init__(self, disturbances: Disturbances, zones: int) -> None:
        self._disturbances, self._zones = disturbances, zones
        self._random = disturbances.random("demand")
        self._step = 0
        self._normal = self._draw()

    def factors(self, second: int) -> Floats:
        """Advance the autoregression, and return its demand factors.

        Parameters
        ----------
        second : int
            The seconds since the start, which must not go back.

        Returns
        -------
        ndarray, shape (zones,)
            Lognormal factors, whose mean is 1 plus the demand bias.
        """
        correlation = exp(-DEMAND_STEP / self._disturbances.demand_memory)
        while self._step < second // DEMAND_STEP:
            self._normal = correlation * self._normal + sqrt(1 - correlation**2) * self._draw()
            self._step += 1
        return (1 + self._disturbances.demand_bias) * lognormal_factors(self._normal, self._disturbances.demand_error)

    def _draw(self) -> Floats:
        draws = self._random.standard_normal(self._zones + 1)
        return sqrt(_SHARED_VARIANCE) * draws[0] + sqrt(1 - _SHARED_VARIANCE) * draws[1:]
