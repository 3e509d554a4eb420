"""A calibration as a list of values that an engineer can read, and a list of what the readings could not tell."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from domain.clock import HOUR, WEEK
from domain.site.tags import SensorSection
from domain.text import listed
from estimation.calibration.calibration import Calibration
from estimation.calibration.parameters import UNSURE_LOSS_SD
from hydraulics.network import Network
from hydraulics.zones import zone_demands

Part = Literal["pump-head", "pump-efficiency", "tank-area", "head-loss", "demand"]


@dataclass(frozen=True)
class FittedValue:
    """In m at the pump's usual flow, a share, m2, a factor on the drawn head loss, and m3/s on average."""

    part: Part
    element: str  # a pump, a tank, the node that a group of mains is nearest, or a zone
    drawn: float
    fitted: float
    sd: float


def fitted_values(drawn: Network, calibration: Calibration) -> list[FittedValue]:
    values = []

    def add(part: Part, element: str, before: float, factor: float, sd: float) -> None:
        values.append(FittedValue(part, element, float(before), float(before * factor), float(before * factor * sd)))

    for pump in drawn.pumps:
        if head := calibration.heads.get(pump.id):
            add("pump-head", pump.id, pump.head(head.duty_flow), *head.at_duty)
    for pump in drawn.pumps:
        if found := calibration.efficiencies.get(pump.id):
            flow = head.duty_flow if (head := calibration.heads.get(pump.id)) else sum(found.flows) / 2
            add(
                "pump-efficiency", pump.id, pump.efficiency(flow), np.interp(flow, found.flows, found.factors), found.sd
            )
    for tank in drawn.tanks:
        if area := calibration.areas.get(tank.id):
            add("tank-area", tank.id, float(tank.area((tank.min_level + tank.max_level) / 2)), *area)
    for name, mains in calibration.mains.items():
        add("head-loss", name, 1.0, *mains.loss)
    week = zone_demands(drawn, range(HOUR // 2, WEEK, HOUR))
    for zone, demands in zip(drawn.zones.names, week.T, strict=True):
        if (shape := calibration.demands.get(zone)) and demands.any():
            add("demand", zone, demands.mean(), demands @ shape.multipliers / demands.sum(), shape.sd)
    return values


def untold(drawn: Network, calibration: Calibration, read: Sequence[SensorSection], ran: Sequence[str]) -> list[str]:
    """What is still as drawn or is unsure, and why. `read` are the sensors with readings, and `ran` the pumps seen."""

    def sensed(quantity: str) -> set[str]:
        return {sensor.element for sensor in read if sensor.quantity == quantity}

    pumps, tanks = [pump.id for pump in drawn.pumps], [tank.id for tank in drawn.tanks]
    same = "stay as drawn, as the readings were too few or no other value predicted the held-out ones better"
    vague = [name or "unmetered parts" for name, mains in calibration.mains.items() if mains.loss.sd > UNSURE_LOSS_SD]
    cases = [
        (
            [pump for pump in pumps if pump not in ran],
            "These pumps were not seen to run, so their curves stay as drawn",
        ),
        ([pump for pump in ran if pump not in calibration.heads], f"These pumps' head curves {same}"),
        (
            [pump for pump in ran if pump not in sensed("power")],
            "These pumps have no power readings, so their efficiency stays as drawn",
        ),
        (
            [pump for pump in ran if pump in sensed("power") and pump not in calibration.efficiencies],
            f"These pumps' efficiencies {same}",
        ),
        (
            [pump for pump in ran if pump not in sensed("flow")],
            "These pumps have no flow readings, so their wear is hard to tell from the size of their tanks",
        ),
        ([tank for tank in tanks if tank not in sensed("level")], "These tanks have no level readings"),
        ([tank for tank in tanks if tank in sensed("level") and tank not in calibration.areas], f"These areas {same}"),
        (vague, "The head loss of the mains nearest these points rests mostly on that of other mains"),
        (
            [zone for zone in drawn.zones.names if zone not in calibration.demands],
            "These zones' demand stays as drawn, as it could not be measured or no other shape predicted it better",
        ),
    ]
    found = [f"{words}: {listed(names, 30)}." for names, words in cases if names]
    if ran and not sensed("pressure"):
        found.append("With no pressure readings, a worn pump and a rough main look alike. The fit shares the loss out.")
    return [
        *found,
        "A pump's curve is measured only near the flows at which it ran. Elsewhere it keeps its drawn shape.",
        "A flow or power meter that is steadily wrong by a few percent cannot be told from the pump that it measures.",
    ]
