"""A plant that begins at recorded levels, and whose customers draw a recorded demand."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from adapters.plant.simulation import Plant
from domain.actuator import Actuator
from domain.clock import ModelClock
from domain.series import Steps
from domain.site.tags import SensorSection
from domain.state import State
from hydraulics.network import Network


class RecordedPlant(Plant):
    """`levels` are in m by tank, and `demand` has a factor on the network's demand for every zone."""

    def __init__(
        self,
        network: Network,
        start: float,
        levels: Mapping[str, float],
        demand: Mapping[str, Steps],
        clock: ModelClock,
        actuators: Iterable[Actuator],
        sensors: Sequence[SensorSection] = (),
        links: Sequence[str] = (),
    ) -> None:
        self._demand = [demand[zone] for zone in network.zones.names]
        super().__init__(network, start, actuators, sensors, clock=clock, links=links)
        self.model.begin(State(start, self._origin, levels))
        self._solved = False

    def _drift_demand(self) -> None:
        self.model.scale_demand(np.array([factors.at(self.time) for factors in self._demand]))
