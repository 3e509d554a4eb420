"""The baseline, which is the network file's own operation: the reference for savings, and the source of some limits."""

from typing import Literal

import numpy as np

from controllers.evaluation.billing import bill, pump_prices
from controllers.evaluation.violations import empty_seconds
from domain.clock import HOUR
from domain.limits import Allowance
from domain.prices import Prices
from domain.problem import End, StoragePrice
from hydraulics.network import Network
from hydraulics.replay import Replay

EndOption = Literal["start", "baseline", "priced", "periodic"]
_MAX_CUT_OFF_SHARE = 0.25  # of the run's time


def why_unusable(network: Network, baseline: Replay) -> str | None:
    """Why no saving can be claimed against this run, if that is so."""
    if (cut_off := baseline.durations @ baseline.cut_off) > _MAX_CUT_OFF_SHARE * baseline.seconds[-1]:
        return f"the file's own operation cuts customers off for {cut_off / HOUR:.1f} hours"
    if network.pumps and not baseline.pump_running.any():
        return "the file's own operation runs no pump"
    return None


def allowance(network: Network, baseline: Replay, min_pressure: float, strict: bool = False) -> Allowance:
    """Measure where the baseline already breaks the limits, so that a plan need do no better there.

    Parameters
    ----------
    network : Network
        The network that was replayed.
    baseline : Replay
        The run under the file's own controls.
    min_pressure : float
        The customers' pressure limit, in m.
    strict : bool
        If true, no empty tank and no cut-off is excused.

    Returns
    -------
    Allowance
        Lowest pressures in m, times in s, and the share of demand that is supplied.
    """
    under = np.flatnonzero(network.customers & (baseline.lowest_pressures < min_pressure))
    empty = zip(network.tanks, empty_seconds(network, baseline).tolist(), strict=True)
    demand = float(baseline.demand @ baseline.durations)
    return Allowance(
        pressures={network.node_ids[node]: float(baseline.lowest_pressures[node]) for node in under},
        empty_seconds={} if strict else {tank.id: seconds for tank, seconds in empty if seconds},
        cut_off_seconds=0.0 if strict else float(baseline.durations @ baseline.cut_off),
        unbalanced_seconds=float(baseline.durations @ baseline.unbalanced),
        supplied_share=float(baseline.supplied @ baseline.durations) / demand if demand else 1.0,
    )


def storage_price(network: Network, baseline: Replay, prices: Prices) -> StoragePrice:
    """Value stored water at the baseline's energy intensity, in kWh per m3 produced.

    Parameters
    ----------
    network : Network
        The network that was replayed.
    baseline : Replay
        The run under the file's own controls.
    prices : Prices
        The tariffs, which are averaged over the pumps.

    Returns
    -------
    StoragePrice
        The baseline's change in storage in m3, and the price per m3 of a deficit against it (at the dearest time) and
        of a surplus (at the cheapest).
    """
    baseline_bill = bill(network, baseline, prices)
    produced = float(baseline.supplied @ baseline.durations) + baseline_bill.leakage_m3 + baseline_bill.stored_m3
    if not network.pumps or produced <= 0:
        return StoragePrice(baseline_bill.stored_m3, 0.0, 0.0)
    per_m3 = pump_prices(network, prices, baseline.times).mean(axis=1) * baseline_bill.energy_kwh / produced
    return StoragePrice(baseline_bill.stored_m3, deficit=float(per_m3.max()), surplus=float(per_m3.min()))


def end_rule(network: Network, baseline: Replay, prices: Prices, option: EndOption) -> End:
    """Build the terminal condition that the `--end` option asks for.

    Parameters
    ----------
    network : Network
        The network that was replayed.
    baseline : Replay
        The run under the file's own controls.
    prices : Prices
        The tariffs, which only "priced" uses.
    option : {"start", "baseline", "priced", "periodic"}
        Tanks end at no less than the baseline's first levels, or its last; or storage is priced; or they end at no less
        than the plan's own first levels.

    Returns
    -------
    End
        The terminal condition.
    """
    if option == "priced":
        return End("priced", price=storage_price(network, baseline, prices))
    if option == "periodic":
        return End("periodic")
    levels = baseline.tank_levels[0 if option == "start" else -1].tolist()
    return End("levels", {tank.id: level for tank, level in zip(network.tanks, levels, strict=True)})
