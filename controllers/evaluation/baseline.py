"""Today's operation, as the network file has it: the yardstick for savings, and the source of some limits."""

from typing import Literal

import numpy as np

from controllers.evaluation.billing import bill, pump_prices
from controllers.evaluation.violations import empty_seconds
from domain.limits import Allowance
from domain.prices import Prices
from domain.problem import End, StoragePrice
from hydraulics.network import Network
from hydraulics.replay import Replay

EndOption = Literal["start", "baseline", "priced", "periodic"]


def why_unusable(network: Network, today: Replay) -> str | None:
    """Why no saving can be claimed against this run, if that is so."""
    if (cut_off := today.durations @ today.cut_off) > today.seconds[-1] / 4:
        return f"the file's own operation cuts customers off for {cut_off / 3600:.1f} hours"
    if network.pumps and not today.pump_running.any():
        return "the file's own operation runs no pump"
    return None


def allowance(network: Network, today: Replay, min_pressure: float, strict: bool = False) -> Allowance:
    """What today's operation already falls short in. With `strict`, no empty tank and no cut-off is excused."""
    under = np.flatnonzero(network.customers & (today.lowest_pressures < min_pressure))
    empty = zip(network.tanks, empty_seconds(network, today).tolist(), strict=True)
    demand = float(today.demand @ today.durations)
    return Allowance(
        pressures={network.node_ids[node]: float(today.lowest_pressures[node]) for node in under},
        empty_seconds={} if strict else {tank.id: seconds for tank, seconds in empty if seconds},
        cut_off_seconds=0.0 if strict else float(today.durations @ today.cut_off),
        unbalanced_seconds=float(today.durations @ today.unbalanced),
        supplied_share=float(today.supplied @ today.durations) / demand if demand else 1.0,
    )


def storage_price(network: Network, today: Replay, prices: Prices) -> StoragePrice:
    """Stored water at today's kWh per m3: a deficit at the dearest price, and a surplus at the cheapest."""
    spent = bill(network, today, prices)
    produced = float(today.supplied @ today.durations) + spent.leakage_m3 + spent.stored_m3
    if not network.pumps or produced <= 0:
        return StoragePrice(spent.stored_m3, 0.0, 0.0)
    per_m3 = pump_prices(network, prices, today.times).mean(axis=1) * spent.energy_kwh / produced
    return StoragePrice(spent.stored_m3, deficit=float(per_m3.max()), surplus=float(per_m3.min()))


def end_rule(network: Network, today: Replay, prices: Prices, option: EndOption) -> End:
    """What the `--end` option asks for."""
    if option == "priced":
        return End("priced", price=storage_price(network, today, prices))
    if option == "periodic":
        return End("periodic")
    levels = today.tank_levels[0 if option == "start" else -1].tolist()
    return End("levels", {tank.id: level for tank, level in zip(network.tanks, levels, strict=True)})
