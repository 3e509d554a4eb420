"""Figures that EPANET accepts and that no real network has."""

from domain.text import listed
from hydraulics.network import Network

_LEAST_AREA = 0.01  # m2
_LEAST_EFFICIENCY = 0.01  # which EPANET takes in place of any that is lower


def tanks_without_storage(network: Network) -> dict[str, float]:
    """The m3 in each tank whose volume curve leaves it next to no room. EPANET lets it give more than it holds."""
    volumes = {tank: float(tank.volume(tank.max_level) - tank.volume(tank.min_level)) for tank in network.tanks}
    return {
        tank.id: m3
        for tank, m3 in volumes.items()
        if len(tank.curve_levels) > 2 and m3 < _LEAST_AREA * (tank.max_level - tank.min_level)
    }


def implausible_figures(network: Network) -> list[str]:
    """Notes for the user, since any plan or saving would rest on these."""
    notes = []
    if tiny := [f"{tank} {1000 * m3:.2g} L" for tank, m3 in tanks_without_storage(network).items()]:
        notes.append(
            f"In {network.name}, tanks hold next to nothing from empty to full ({listed(tiny)}), so they can store no "
            "water for dear hours, and no saving that relies on them is real. A volume curve gives the level first, "
            "and then the volume."
        )
    if idle := [pump.id for pump in network.pumps if pump.efficiencies.max() <= _LEAST_EFFICIENCY]:
        notes.append(
            f"In {network.name}, the efficiency of {listed(idle)} is nowhere above 1%, which makes their energy many "
            "times too high. An efficiency curve is in percent."
        )
    return notes
