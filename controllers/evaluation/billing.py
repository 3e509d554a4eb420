"""What a replay costs, and its outline for charts."""

import numpy as np

from domain.arrays import Floats
from domain.clock import HOUR
from domain.plan import Bill, Trace
from domain.prices import Prices
from domain.problem import StoragePrice
from hydraulics.network import Network
from hydraulics.replay import Replay

_TRACE_STEP = 300  # s


def pump_prices(network: Network, prices: Prices, edges: Floats) -> Floats:
    """Each pump's mean price per kWh between `edges`: (intervals, pumps)."""
    tariffs = [prices.of(pump.id) for pump in network.pumps]
    means = {id(tariff): tariff.means(edges) for tariff in {id(tariff): tariff for tariff in tariffs}.values()}
    return np.array([means[id(tariff)] for tariff in tariffs]).reshape(len(tariffs), len(edges) - 1).T


def source_prices(network: Network, prices: Prices) -> Floats:
    return np.array([prices.by_source.get(network.node_ids[node], 0.0) for node in network.source_nodes])


def bill(network: Network, replay: Replay, prices: Prices, storage: StoragePrice | None = None) -> Bill:
    energy = replay.pump_power * replay.durations[:, None] / HOUR
    leakage = float(replay.leakage @ replay.durations)
    stored = network.stored(replay.tank_levels[-1]) - network.stored(replay.tank_levels[0])
    peak = float(replay.pump_power.sum(axis=1).max())
    return Bill(
        energy_kwh=float(energy.sum()),
        leakage_m3=leakage,
        stored_m3=stored,
        peak_kw=peak,
        energy_cost=float((energy * pump_prices(network, prices, replay.times)).sum()),
        leakage_cost=leakage * prices.lost_water,
        source_cost=float(replay.durations @ np.maximum(replay.source_flows, 0) @ source_prices(network, prices)),
        peak_cost=prices.peak * max(peak - prices.peak_paid_kw, 0.0),
        storage_cost=storage.cost(stored) if storage else 0.0,
    )


def trace(network: Network, replay: Replay) -> Trace:
    """The run at every few minutes, and at each start and stop of a pump."""
    on_grid = np.diff(replay.seconds[:-1] // _TRACE_STEP, prepend=-1) > 0
    on_grid[1:] |= (replay.pump_running[1:] != replay.pump_running[:-1]).any(axis=1)
    firsts = np.flatnonzero(on_grid)
    kept = np.append(firsts, len(on_grid))
    spans = np.diff(replay.seconds[kept])

    def means(values: Floats) -> Floats:
        return np.add.reduceat(values * replay.durations, firsts) / spans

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
