"""Whether each pump runs, by the most trustworthy of its own sensors."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from math import inf

from domain.readings import Reading
from hydraulics.network import Network
from service.control.plant.topology import SupplyTopology

RUN_QUANTITIES = ("flow", "power", "speed", "status")  # the least trusted first
_STILL = {"flow": 2e-4, "power": 0.2, "speed": 0.05, "status": 0.5}
_ZERO_DRIFT = 0.02  # of a pump's greatest flow
_NEARLY_FULL = 0.97


@dataclass(frozen=True)
class Feedback:
    running: bool | None  # None where it cannot be told
    since: float  # the reading holds from then: earlier than `time` only for a mean
    time: float
    tag: str


class FeedbackReader:
    """`links` are those to tell of: the pumps, and any valve that no tag holds the setting of."""

    def __init__(self, network: Network | None, topology: SupplyTopology, links: Collection[str]) -> None:
        self._topology, self._links = topology, links
        pumps = network.pumps if network else ()
        self._drift = {pump.id: _ZERO_DRIFT * pump.curve_flows.max(initial=0.0) for pump in pumps}

    def read(self, readings: Iterable[Reading]) -> dict[str, Feedback]:
        topology, best, full = self._topology, dict[str, Reading](), set()
        for reading in readings:
            if reading.fault:
                continue
            if reading.quantity == "level":
                if reading.value > _NEARLY_FULL * topology.tanks.get(reading.element, (0, inf))[1]:
                    full.add(reading.element)
            elif reading.quantity in RUN_QUANTITIES and reading.element in self._links:
                rival = best.setdefault(reading.element, reading)
                if RUN_QUANTITIES.index(reading.quantity) > RUN_QUANTITIES.index(rival.quantity):
                    best[reading.element] = reading
        found = {}
        for link, reading in best.items():
            running = reading.value > self.still(link, reading.quantity)
            # Against a full tank, a pump that runs may move no water and draw no power.
            unclear = not running and reading.quantity in ("flow", "power") and full.intersection(topology.fed_by(link))
            found[link] = Feedback(None if unclear else running, reading.time - reading.span, reading.time, reading.tag)
        return found

    def still(self, link: str, quantity: str) -> float:
        """The most that this quantity reads, in SI, while the link is stopped."""
        return max(_STILL[quantity], self._drift.get(link, 0.0) * (quantity == "flow"))
