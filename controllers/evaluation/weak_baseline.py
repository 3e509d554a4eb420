"""Signs that a network file's own operation is not how a utility would run, so that a saving against it says little."""

from collections.abc import Iterator
from math import inf

import numpy as np

from domain.clock import HOUR
from domain.limits import Limits
from domain.text import listed
from hydraulics.network import Network
from hydraulics.pump_reach import pump_reaches
from hydraulics.replay import Replay

_FULL_LEVEL = 0.01  # m under the maximum
_OFTEN_FULL = 0.05  # of the run
_MUCH_STORAGE = 0.1  # of the run's demand
_NAMED = 5


def baseline_warnings(network: Network, today: Replay, ends_as_today: bool) -> list[str]:
    """Sentences for the user. `ends_as_today` says whether the run must match or pay for today's final storage."""
    found = (*_no_controls(network, today), *_full_tanks(network, today), *_storage(network, today, ends_as_today))
    return [f"The baseline is weak: {words}." for words in found]


def negative_limits(network: Network, limits: Limits) -> list[str]:
    """A sentence, if a customer's pressure limit is under zero."""
    own = (limit for node, limit in limits.min_pressure_at.items() if network.customers[network.node_index[node]])
    lowest = min([limits.min_pressure, *(limit for limit in own if limit > -inf)])
    return [f"A pressure limit of {lowest:g} m lets customers go without water."] if lowest < 0 else []


def _no_controls(network: Network, today: Replay) -> Iterator[str]:
    running = [pump.id for k, pump in enumerate(network.pumps) if today.pump_running[:, k].any()]
    if running and {*network.switched_links, *network.speed_patterned}.isdisjoint(running):
        yield f"the file has no controls for the pumps that it runs ({listed(running, _NAMED)}), so they never stop"


def _full_tanks(network: Network, today: Replay) -> Iterator[str]:
    full = {tank.id: today.tank_levels[:-1, k] >= tank.max_level - _FULL_LEVEL for k, tank in enumerate(network.tanks)}
    seconds = {}
    for k, pump in enumerate(network.pumps):
        reach = pump_reaches(network)[pump.id]
        if tanks := reach.piped_tanks or (() if reach.boosts else reach.tanks):
            against = (today.pump_power[:, k] > 0) & np.all([full[tank] for tank in tanks], axis=0)
            seconds[pump.id] = float(today.durations @ against)
    if pumps := [pump for pump, spent in seconds.items() if spent > _OFTEN_FULL * today.seconds[-1]]:
        hours, whole = max(seconds.values()) / HOUR, today.seconds[-1] / HOUR
        yield f"pumps run against full tanks for up to {hours:.1f} h in {whole:g} ({listed(pumps, _NAMED)})"


def _storage(network: Network, today: Replay, ends_as_today: bool) -> Iterator[str]:
    demand = float(today.supplied @ today.durations)
    stored = network.stored(today.tank_levels[-1]) - network.stored(today.tank_levels[0])
    if demand <= 0:
        return
    if -stored > _MUCH_STORAGE * demand:
        yield f"it lives off storage, and drains {-stored:,.0f} m3 from the tanks for a demand of {demand:,.0f} m3"
    elif stored > _MUCH_STORAGE * demand and not ends_as_today:
        yield (
            f"it pays to add {stored:,.0f} m3 to the tanks, which this run need not do; "
            "--end baseline compares like with like"
        )
