"""The meters and the power caps, as terms of the search's cost."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from controllers.evaluation.metering import (
    block_cost,
    counts_for,
    integrals,
    interval_edges,
    kwh_beyond_blocks,
    pump_mask,
    ratchet_floor,
)
from domain.arrays import Bools, Floats, Ints
from domain.clock import HOUR
from domain.problem import Problem
from domain.rules import POWER_INTERVAL
from domain.series import Steps
from hydraulics.network import Network
from hydraulics.replay import Replay

_CAP_PRICE = 0.25  # of the day's cost, for a quarter hour at twice the cap
_LEAST_REFERENCE_KW = 1.0


@dataclass(frozen=True, eq=False)
class PowerTerm:
    """A price on the mean power of some pumps in each averaging interval, above `free_kw`.

    A demand charge is paid once, on the highest interval. A cap is paid in each interval, as an exact penalty.
    """

    pumps: Bools  # (pumps,)
    edges: Ints  # (intervals + 1,), in s from the start of the plan
    counted: Bools  # (intervals,)
    lengths: Floats  # (intervals,): the s over which each is averaged, which may begin before the plan
    carried: Floats  # (intervals,): the kW in each mean that come from other load, or from before the plan
    other_kw: Floats  # (intervals,): the other load alone
    free_kw: float
    price: float  # per kW
    is_cap: bool

    def means(self, seconds: Ints, power: Floats) -> Floats:
        """The mean kW in each interval, from each pump's `power` (steps, pumps) between `seconds` (steps + 1,)."""
        return integrals(seconds, power @ self.pumps, self.edges) / self.lengths + self.carried

    def cost(self, means: Floats) -> float:
        excess = np.maximum(means[self.counted] - self.free_kw, 0)
        return self.price * float(excess.sum() if self.is_cap else excess.max())

    @cached_property
    def changes(self) -> Ints:
        """The seconds at which it begins or ceases to count."""
        return self.edges[1:-1][np.diff(self.counted)]

    def interval(self, seconds: Ints | int) -> Ints:
        return np.searchsorted(self.edges[1:-1], seconds, "right")


class PowerCosts:
    """All that electricity costs beyond each pump's price of a kWh.

    Parameters
    ----------
    network
        The network.
    problem
        Gives the meters and the caps.
    """

    def __init__(self, network: Network, problem: Problem) -> None:
        self._network, self._problem = network, problem
        self.terms = [term for term in (*self._charges(), *self._caps()) if term.counted.any()]
        self._solar = [m for m in problem.prices.meters if m.other_kw and m.other_kw.values.min() < 0]

    def set_slots(self, edges: Ints) -> None:
        """Average over these slots the solar power that the other load leaves, and what exporting it loses."""
        self._times = times = self._problem.start + edges.astype(float)
        self._surpluses = [
            (
                pump_mask(self._network, meter.terms.pumps),
                -meter.other_kw.means(times),
                (self._problem.prices.of(meter.terms.pumps[0]).means(times) - meter.terms.export_price) / HOUR,
            )
            for meter in self._solar
            if meter.other_kw
        ]

    def export_loss(self, slots: Ints | int, power: Floats) -> Floats | float:
        """Per second: what unused solar power would have saved, less what it earns. `power` is (..., pumps) in kW."""
        return sum(loss[slots] * np.maximum(kw[slots] - power @ pumps, 0) for pumps, kw, loss in self._surpluses)

    def solar_discount(self, slots: Ints, power: Floats) -> Floats | float:
        """The slope of `export_loss`, negated: (len(slots), pumps), per kW and second."""
        return sum(np.outer(loss[slots] * (kw[slots] > power @ pumps), pumps) for pumps, kw, loss in self._surpluses)

    def block_surcharges(self, replay: Replay) -> Floats:
        """What the blocks that a run reaches add to the price of a further kW and second: (slots, pumps)."""
        found = np.zeros((len(self._times) - 1, len(self._network.pumps)))
        for meter in (meter for meter in self._problem.prices.meters if meter.block_charges):
            for block, beyond in zip(meter.block_charges, kwh_beyond_blocks(self._network, replay, meter), strict=True):
                during = (
                    block.during.means(self._times) * (self._times[:-1] >= block.start) * (self._times[:-1] < block.end)
                )
                pumps = pump_mask(self._network, meter.terms.pumps)
                found += np.outer(during, pumps) * block.rate.surcharge * (beyond >= 0) / HOUR
        return found

    def cost(self, replay: Replay, means: list[Floats]) -> float:
        """The terms at these `means`, and the blocks."""
        blocks = sum(block_cost(self._network, replay, meter) for meter in self._problem.prices.meters)
        return blocks + sum(term.cost(own) for term, own in zip(self.terms, means, strict=True))

    def dearest_start(self, pump_kw: Floats) -> float:
        """The most that running one more pump, of these kW (pumps,), can add to the demand charges."""
        prices = sum(term.pumps * term.price for term in self.terms if not term.is_cap)
        return float(np.max(prices * pump_kw, initial=0))

    def price_caps(self, day_cost: float, pump_kw: Floats) -> None:
        def priced(cap: PowerTerm) -> PowerTerm:
            reference = max(cap.free_kw, pump_kw[cap.pumps].max(initial=0), _LEAST_REFERENCE_KW)
            return replace(cap, price=_CAP_PRICE * day_cost / reference)

        self.terms = [priced(term) if term.is_cap else term for term in self.terms]

    def _charges(self) -> Iterator[PowerTerm]:
        start, end = self._problem.start, self._problem.start + self._problem.horizon
        for meter in self._problem.prices.meters:
            terms = meter.terms
            starts, shape = self._intervals(terms.pumps, terms.interval, meter.origin, meter.drawn_kwh, meter.other_kw)
            for charge in meter.demand_charges:
                free = max(charge.paid_kw, charge.rate.above_kw, ratchet_floor(meter, charge, []))
                if price := charge.price_over(start, end):
                    yield replace(shape, counted=counts_for(charge, starts), free_kw=free, price=price)

    def _caps(self) -> Iterator[PowerTerm]:
        for cap in self._problem.limits.power_caps:
            starts, shape = self._intervals(cap.pumps, POWER_INTERVAL, 0, self._problem.state.drawn_kwh.get(cap.name))
            yield replace(shape, counted=cap.covers(starts, self._problem.timezone), free_kw=cap.max_kw, is_cap=True)

    def _intervals(
        self, pumps: tuple[str, ...], interval: int, origin: int, drawn_kwh: float | None, other: Steps | None = None
    ) -> tuple[Floats, PowerTerm]:
        """When each interval begins, and a term on them that costs nothing yet."""
        start, horizon = self._problem.start, self._problem.horizon
        times = interval_edges(start, start + horizon, interval, origin)
        edges = np.ceil(times - start).clip(0, horizon).astype(np.int64)
        if edges[-2] == horizon:  # less than a second of the last interval is in the plan
            times, edges = times[:-1], edges[:-1]
        lengths = np.diff(edges).astype(float)
        other_kw = other.means(start + edges) if other else np.zeros(len(lengths))
        energy = other_kw * lengths
        if drawn_kwh is not None and times[0] < start:
            energy[0], lengths[0] = energy[0] + drawn_kwh * HOUR, lengths[0] + start - times[0]
        mask, counted = pump_mask(self._network, pumps), np.ones(len(lengths), bool)
        return times[:-1], PowerTerm(mask, edges, counted, lengths, energy / lengths, other_kw, 0.0, 0.0, False)
