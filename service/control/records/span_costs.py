"""What the time between two estimates cost, and what the network file's own controls would have spent in it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from controllers.evaluation.billing import bill, pump_prices
from domain.clock import HOUR
from domain.prices import Prices
from domain.problem import StoragePrice
from domain.readings import Reading
from domain.series import Steps
from domain.state import State
from hydraulics.network import Network
from hydraulics.replay import Replay
from hydraulics.simulator import Simulator
from service.control.records.accounts import BaselineTwin
from service.control.records.meter_ledger import accrue_monthly_charges
from service.control.records.tally import Tally

# Levels have jumped, as when a gauge is reset or a practice plant restarts, if the replay misses them by both of these:
_JUMP_OF_STORAGE = 0.03  # of the tanks' usable volume
_JUMP_OF_FLOW = 0.25  # of the water that was drawn and pumped meanwhile


@dataclass(frozen=True, eq=False)
class MeteredSpan:
    last: State
    state: State
    run: Replay  # of what was done, with the meters' power wherever there are some
    metered_kwh: float


@dataclass(frozen=True)
class SpanCosts:
    tally: Tally  # with no baseline yet
    energy_cost: float  # of the pumps' kWh, at each hour's price
    stored_m3: float  # gained by the tanks
    jumped: bool  # whether the levels changed by more than water can have moved
    ledgers: Mapping[str, Any]


def span_costs(network: Network, span: MeteredSpan, ledgers: Mapping[str, Any], prices: Prices) -> SpanCosts:
    run = span.run
    ledgers, charges, cost = _spent(network, run, ledgers, prices)
    kwh, demand = run.pump_power * run.durations[:, None] / HOUR, float(run.supplied @ run.durations)
    before, after = (network.tank_levels(each.tank_levels) for each in (span.last, span.state))
    missed = sum(
        abs(float(tank.volume(seen) - tank.volume(modelled)))
        for tank, seen, modelled in zip(network.tanks, after, run.tank_levels[-1], strict=True)
    )
    usable = sum(float(tank.volume(tank.max_level) - tank.volume(tank.min_level)) for tank in network.tanks)
    moved = demand + float(np.abs(run.pump_flows).sum(axis=1) @ run.durations)
    jumped = missed > max(_JUMP_OF_STORAGE * usable, _JUMP_OF_FLOW * moved)
    stored = network.stored(run.tank_levels[-1] if jumped else after) - network.stored(before)
    tally = Tally(float(run.seconds[-1]), 0.0, float(kwh.sum()), span.metered_kwh, demand, cost, charges)
    return SpanCosts(tally, float((kwh * pump_prices(network, prices, run.times)).sum()), stored, jumped, ledgers)


def run_twin(
    simulator: Simulator, twin: BaselineTwin, span: MeteredSpan, stored_m3: float, prices: Prices, storage: StoragePrice
) -> tuple[BaselineTwin, float]:
    """The twin at the span's end, and what it spent. The plant's tanks have gained `stored_m3` meanwhile."""
    network, last, state = simulator.network, span.last, span.state
    factors = state.demand_factors.items()
    demand = {zone: Steps.constant((factor + last.demand_factors.get(zone, 1.0)) / 2) for zone, factor in factors}
    run = simulator.replay(replace(last, **twin.state), (), round(state.time - last.time), demand)
    ledgers, _, cost = _spent(network, run, twin.ledgers, prices)
    lacking = network.stored(run.tank_levels[-1]) - network.stored(network.tank_levels(last.tank_levels)) - stored_m3
    levels = dict(zip((tank.id for tank in network.tanks), run.tank_levels[-1].tolist(), strict=True))
    ended = {"tank_levels": levels, "settings": {point.link: point.setting for point in run.file_setpoints}}
    return BaselineTwin(ended, ledgers, -replace(storage, reference_m3=lacking).cost(0.0)), cost


def metered_tally(start: float, end: float, samples: Sequence[Reading], prices: Prices) -> Tally:
    """By the power meters alone, for a site with no model."""
    energy = cost = 0.0
    metered = [each for each in samples if each.quantity == "power" and not each.fault and start < each.time <= end]
    for tag in {reading.tag for reading in metered}:
        own = [reading for reading in metered if reading.tag == tag]
        times = np.array([reading.time for reading in own])
        kwh = np.diff(times, prepend=start).clip(0) * [reading.value for reading in own] / HOUR
        energy, cost = energy + float(kwh.sum()), cost + float(kwh @ prices.of(own[0].element).at(times - 1))
    return Tally(end - start, energy_kwh=energy, metered_kwh=energy, cost=cost)


def _spent(
    network: Network, run: Replay, ledgers: Mapping[str, Any], prices: Prices
) -> tuple[dict[str, Any], float, float]:
    """The ledgers after the run, the demand charges that have accrued, and the whole cost."""
    # Peaks and blocks fall on a billing period, not on each cycle.
    meters = tuple(replace(meter, demand_charges=(), block_charges=()) for meter in prices.meters)
    after, charges, blocks = accrue_monthly_charges(ledgers, network, run, prices)
    return after, charges, bill(network, run, replace(prices, peak=0.0, meters=meters)).cost + charges + blocks
