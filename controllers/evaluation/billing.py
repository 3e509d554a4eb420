"""What a replay costs, and its trace for charts."""

import numpy as np

from controllers.evaluation.metering import billed_peaks, block_cost, other_load_cost
from domain.arrays import Floats
from domain.clock import HOUR
from domain.plan import Bill, Trace
from domain.prices import Prices
from domain.problem import StoragePrice
from hydraulics.network import Network
from hydraulics.replay import Replay

_TRACE_STEP = 300  # s


def pump_prices(network: Network, prices: Prices, edges: Floats) -> Floats:
    """Average each pump's tariff over each interval.

    Parameters
    ----------
    network : Network
        It gives the pumps and their order.
    prices : Prices
        The tariffs.
    edges : ndarray, shape (intervals + 1,)
        Unix times, in s.

    Returns
    -------
    ndarray, shape (intervals, pumps)
        The mean price per kWh.
    """
    tariffs = [prices.of(pump.id) for pump in network.pumps]
    distinct = {id(tariff): tariff for tariff in tariffs}  # pumps often share one
    means = {key: tariff.means(edges) for key, tariff in distinct.items()}
    return np.array([means[id(tariff)] for tariff in tariffs]).reshape(len(tariffs), len(edges) - 1).T


def source_prices(network: Network, prices: Prices) -> Floats:
    """Return the price per m3 at each of `Network.source_nodes`, which is 0 where none is given."""
    return np.array([prices.by_source.get(network.node_ids[node], 0.0) for node in network.source_nodes])


def bill(network: Network, replay: Replay, prices: Prices, storage: StoragePrice | None = None) -> Bill:
    """Integrate a replay's energy, leakage and source water, and price them with its peak power and its storage.

    Parameters
    ----------
    network : Network
        The network that was replayed.
    replay : Replay
        The run.
    prices : Prices
        The tariffs, the prices of water and the meters.
    storage : StoragePrice, optional
        The price of the change in stored water. Without it, that change costs nothing.

    Returns
    -------
    Bill
        Quantities in kWh, m3 and kW, and costs in the prices' currency.
    """
    energy = replay.pump_power * replay.durations[:, None] / HOUR
    leakage = float(replay.leakage @ replay.durations)
    stored = network.stored(replay.tank_levels[-1]) - network.stored(replay.tank_levels[0])
    peak = float(replay.pump_power.sum(axis=1).max())
    peaks = tuple(each for meter in prices.meters for each in billed_peaks(network, replay, meter))
    blocks = sum(block_cost(network, replay, meter) for meter in prices.meters)
    return Bill(
        energy_kwh=float(energy.sum()),
        leakage_m3=leakage,
        stored_m3=stored,
        peak_kw=peak,
        energy_cost=float((energy * pump_prices(network, prices, replay.times)).sum()) + blocks,
        leakage_cost=leakage * prices.lost_water,
        source_cost=float(replay.durations @ np.maximum(replay.source_flows, 0) @ source_prices(network, prices)),
        peak_cost=prices.peak * max(peak - prices.peak_paid_kw, 0.0),
        storage_cost=storage.cost(stored) if storage else 0.0,
        demand_cost=sum((each.cost for each in peaks), 0.0),
        other_load_cost=sum((other_load_cost(network, replay, prices, meter) for meter in prices.meters), 0.0),
        peaks=peaks,
    )


def trace(network: Network, replay: Replay) -> Trace:
    """Downsample a replay to every five minutes, and to each start and stop of a pump.

    Parameters
    ----------
    network : Network
        The network that was replayed.
    replay : Replay
        The run.

    Returns
    -------
    Trace
        Levels in m at the times kept. Between them, it has mean power in kW, mean flows in m3/s, and the customers'
        lowest pressure in m.
    """
    on_grid = np.diff(replay.seconds[:-1] // _TRACE_STEP, prepend=-1) > 0
    on_grid[1:] |= (replay.pump_running[1:] != replay.pump_running[:-1]).any(axis=1)
    firsts = np.flatnonzero(on_grid)
    kept = np.append(firsts, len(on_grid))
    durations = np.diff(replay.seconds[kept])

    def means(values: Floats) -> Floats:
        return np.add.reduceat(values * replay.durations, firsts) / durations

    served = network.customers.any()
    return Trace(
        times=replay.times[kept],
        tank_levels={tank.id: replay.tank_levels[kept, k] for k, tank in enumerate(network.tanks)},
        pump_power={pump.id: means(replay.pump_power[:, k]) for k, pump in enumerate(network.pumps)},
        pump_flows={pump.id: means(replay.pump_flows[:, k]) for k, pump in enumerate(network.pumps)},
        demand=means(replay.demand),
        lowest_pressure=np.nan_to_num(np.minimum.reduceat(replay.customer_pressure, firsts), posinf=0)
        if served
        else None,
    )
