"""What the electricity meters record over a replay, and what that costs beyond the pumps' kWh."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from domain.arrays import Bools, Floats
from domain.clock import HOUR
from domain.meter import DemandCharge, DemandRate, Meter
from domain.plan import BilledPeak
from domain.prices import Prices
from hydraulics.network import Network
from hydraulics.replay import Replay


def pump_mask(network: Network, pumps: tuple[str, ...]) -> Bools:
    """Which of `Network.pumps` these are."""
    return np.array([pump.id in pumps for pump in network.pumps], bool)


def interval_edges(start: float, end: float, interval: int, origin: int = 0) -> Floats:
    """The bounds of the averaging intervals that the span touches. The first and last may lie outside it."""
    first, last = np.floor((start - origin) / interval), np.ceil((end - origin) / interval)
    return origin + interval * np.arange(first, last + 1)


def integrals(times: np.ndarray, rates: np.ndarray, edges: np.ndarray) -> Floats:
    """Integrate `rates` (steps,), which hold between `times` (steps + 1,), from each of `edges` to the next."""
    return np.diff(np.interp(edges, times, np.append(0, np.cumsum(rates * np.diff(times)))))


def interval_means(
    times: Floats, kw: Floats, interval: int, origin: int = 0, drawn_kwh: float | None = None
) -> tuple[Floats, Floats]:
    """Average power as a demand meter does, over fixed intervals of the clock.

    An interval that the run covers in part has the mean of that part, unless what it drew before the run is given.

    Parameters
    ----------
    times : ndarray, shape (steps + 1,)
        Unix times, in s.
    kw : ndarray, shape (steps,)
        The power in each step.
    interval, origin : int
        The intervals' length, and an instant at which one begins, in s.
    drawn_kwh : float, optional
        The energy of the first interval before the run began.

    Returns
    -------
    starts, means : ndarray, shape (intervals,)
        When each interval begins, and its mean power in kW.
    """
    edges = interval_edges(times[0], times[-1], interval, origin)
    energy, covered = integrals(times, kw, edges), edges.clip(times[0], times[-1])
    if drawn_kwh is not None and edges[0] < times[0]:
        energy[0], covered[0] = energy[0] + drawn_kwh * HOUR, edges[0]
    return edges[:-1], energy / np.diff(covered)


def meter_power(network: Network, replay: Replay, meter: Meter) -> Floats:
    """The kW through a meter in each step, (steps,). It is negative where solar power is exported."""
    pumps = replay.pump_power[:, pump_mask(network, meter.terms.pumps)].sum(axis=1)
    return pumps + meter.other_kw.means(replay.times) if meter.other_kw else pumps


def counts_for(charge: DemandCharge, starts: Floats) -> Bools:
    """Which of the intervals that begin at `starts` a charge looks at."""
    return (charge.during.at(starts) > 0) & (starts >= charge.start) & (starts < charge.end)


def ratchet_floor(meter: Meter, charge: DemandCharge, earlier: Sequence[Mapping[DemandRate, float]]) -> float:
    """The least kW that are billed, given the peaks of each earlier month of the run. A closed loop gives its own."""
    terms = meter.terms
    if not terms.ratchet or charge.price is not None or not terms.in_season(charge.rate, charge.start):
        return 0.0
    seasons = terms.seasons_of(charge.rate)
    months = [{rate: rate.earlier_peak_kw for rate in seasons}, *earlier][-terms.ratchet_months :]
    return terms.ratchet * max(peaks.get(rate, 0.0) for peaks in months for rate in seasons)


def billed_peaks(network: Network, replay: Replay, meter: Meter) -> Iterator[BilledPeak]:
    """Each demand charge of a meter, in each billing month that the replay touches."""
    if not meter.demand_charges:
        return
    terms, (start, end) = meter.terms, replay.times[[0, -1]].tolist()
    power = meter_power(network, replay, meter).clip(0)
    starts, means = interval_means(replay.times, power, terms.interval, meter.origin, meter.drawn_kwh)
    peaks: dict[float, dict[DemandRate, float]] = {}  # by the start of each billing month
    for charge in meter.demand_charges:
        if charge.end <= start or charge.start >= end:
            continue
        counted = means * counts_for(charge, starts)
        peak, time = float(counted.max()), float(starts[counted.argmax()])
        peaks.setdefault(charge.start, {})[charge.rate] = peak
        billed = max(peak, ratchet_floor(meter, charge, [*peaks.values()][:-1]))
        cost = charge.price_over(start, end) * max(billed - max(charge.paid_kw, charge.rate.above_kw), 0.0)
        yield BilledPeak(terms.name, charge.number, str(charge.rate), charge.start, peak, time, billed, cost)


def kwh_beyond_blocks(network: Network, replay: Replay, meter: Meter) -> Floats:
    """For each of a meter's block charges, the kWh that pay its surcharge. It is negative short of the block."""
    times, found = replay.times, []
    power = meter_power(network, replay, meter).clip(0)
    for block in meter.block_charges:
        taken = integrals(times, power * block.during.means(times), np.array([block.start, block.end]))[0] / HOUR
        found.append(taken - block.free_kwh(times[0], times[-1]))
    return np.array(found)


def block_cost(network: Network, replay: Replay, meter: Meter) -> float:
    if not meter.block_charges:
        return 0.0
    return float(kwh_beyond_blocks(network, replay, meter).clip(0) @ [b.rate.surcharge for b in meter.block_charges])


def other_load_cost(network: Network, replay: Replay, prices: Prices, meter: Meter) -> float:
    """What the other load adds to the cost of the pumps' energy, less what solar power saves and earns."""
    if not meter.other_kw:
        return 0.0
    price = prices.of(meter.terms.pumps[0]).means(replay.times)
    exported = (-meter_power(network, replay, meter)).clip(0)
    rates = price * meter.other_kw.means(replay.times) + (price - meter.terms.export_price) * exported
    return float(rates @ replay.durations / HOUR)
