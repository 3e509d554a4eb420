"""The saving by day, with a range that comes from how well the model reproduces the record."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controllers.evaluation.billing import pump_prices
from domain.arrays import Floats
from domain.clock import HOUR
from domain.plan import Bill
from domain.prices import Prices
from hydraulics.network import Network
from hydraulics.replay import Replay
from service.studies.backtest.recorded_operation import RecordedDay
from service.studies.outcome import Outcome

# No saving is given for a day beyond any of these.
LEAST_COVERAGE = 0.8  # of its time
MOST_COST_ERROR = 0.1  # of the metered cost
MOST_LEVEL_ERROR = 0.15  # of the usable storage
# What no reading can show is allowed for by these two.
_UNSEEN_ERROR = 0.01  # of the bill: the loop runs pumps at other levels and hours than the record did
_EFFICIENCY_ERROR = 0.2  # of a pump with no power meter, which scales both bills


@dataclass(frozen=True)
class DailySaving:
    start: float
    end: float
    recorded_kwh: float
    recorded_cost: float
    kwh: float
    cost: float
    stored_water: float  # the value of what the loop left in the tanks that day, beyond what the record did
    margin: float  # by which the saving may be wrong either way
    metered_share: float  # of the recorded energy
    cost_error: float | None  # the modelled cost of the metered energy over the metered one, less 1
    level_error: float | None  # root mean square, as a share of the usable storage
    declined: str | None  # why no saving is given, if so

    @property
    def saving(self) -> float:
        return self.recorded_cost - self.cost + self.stored_water


def daily_savings(
    days: Sequence[RecordedDay], parts: Sequence[Outcome], recorded: Bill, run: Bill, prices: Prices
) -> list[DailySaving]:
    """Share both bills out among the days, so that the days add up to the whole saving.

    A day bears its own energy, and its hours' share of all other charges. Its change in stored water counts at the
    record's mean energy cost per m3, and a part's last day takes what the end rule adds to that.

    Parameters
    ----------
    days : sequence of RecordedDay
        The recorded operation.
    parts : sequence of Outcome
        The loop's runs over the same time, each of whole days.
    recorded, run : Bill
        Of the whole period.
    prices : Prices
        The tariffs.

    Returns
    -------
    list of DailySaving
        In the tariff's currency.
    """
    network = parts[0].network
    seconds = sum(float(day.measured.seconds[-1]) for day in days)
    energy = sum(float(_step_costs(network, day.measured, prices).sum()) for day in days)
    run_costs = [_step_costs(network, part.replay, prices).sum(axis=1) for part in parts if part.replay]
    other_recorded = (recorded.cost - energy) / seconds
    other_run = (run.cost - run.storage_cost - sum(float(costs.sum()) for costs in run_costs)) / seconds
    supplied = sum(float(day.measured.supplied @ day.measured.durations) for day in days) + recorded.leakage_m3
    per_m3, found = energy / supplied if supplied > 0 else 0.0, []
    for part, costs in zip(parts, run_costs, strict=True):
        replay = part.replay
        assert replay
        spent = np.append(0, np.cumsum(costs))
        drawn = np.append(0, np.cumsum(replay.pump_power.sum(axis=1) * replay.durations / HOUR))
        stored, valued = _volumes(network, replay.tank_levels).sum(axis=1), 0.0
        for day in (day for day in days if part.run.start <= day.measured.start < part.run.end):
            start, end = span = day.measured.times[[0, -1]].tolist()
            more_m3 = float(np.interp(end, replay.times, stored)) - network.stored(day.measured.tank_levels[-1])
            value = -part.run.bill.storage_cost if end >= part.run.end else more_m3 * per_m3
            metered = _step_costs(network, day.measured, prices)
            usual = float(metered.sum()) + other_recorded * (end - start)
            cost = float(np.diff(np.interp(span, replay.times, spent))[0]) + other_run * (end - start)
            kwh = day.measured.pump_power * day.measured.durations[:, None] / HOUR
            share = float(kwh[day.metered].sum() / kwh.sum()) if kwh.sum() > 0 else 1.0
            misbilled = float((_step_costs(network, day.modelled, prices) - metered).sum())
            scale = max(float(np.abs(metered[day.metered]).sum()), abs(energy) * share * (end - start) / seconds)
            cost_error = misbilled / scale if day.metered.any() and scale > 0 else None
            misplaced_m3, level_error = _level_errors(network, day)
            margin = abs(misbilled) + misplaced_m3 * abs(per_m3) + (_UNSEEN_ERROR + 1 - day.coverage) * abs(usual)
            margin += _EFFICIENCY_ERROR * (1 - share) * abs(usual - cost + value - valued)
            found.append(
                DailySaving(
                    start=start,
                    end=end,
                    recorded_kwh=float(kwh.sum()),
                    recorded_cost=usual,
                    kwh=float(np.diff(np.interp(span, replay.times, drawn))[0]),
                    cost=cost,
                    stored_water=value - valued,
                    margin=margin,
                    metered_share=share,
                    cost_error=cost_error,
                    level_error=level_error,
                    declined=_why_declined(day.coverage, cost_error, level_error),
                )
            )
            valued = value
    return found


def _why_declined(coverage: float, cost_error: float | None, level_error: float | None) -> str | None:
    if coverage < LEAST_COVERAGE:
        return f"there are readings for only {coverage:.0%} of the day"
    if cost_error is not None and abs(cost_error) > MOST_COST_ERROR:
        return f"the model misses the metered cost by {abs(cost_error):.0%}"
    if level_error is not None and level_error > MOST_LEVEL_ERROR:
        return f"the model misses the tank levels by {level_error:.0%} of the storage"
    return None


def _level_errors(network: Network, day: RecordedDay) -> tuple[float, float | None]:
    """The m3 that the tanks are out by at the day's end, and their mean error as a share of the usable storage."""
    bounds = np.array([[tank.min_level for tank in network.tanks], [tank.max_level for tank in network.tanks]])
    usable = float(np.diff(_volumes(network, bounds), axis=0).sum())
    errors = _volumes(network, day.modelled.tank_levels) - _volumes(network, day.measured.tank_levels)
    rms = np.sqrt(np.average(errors[1:] ** 2, axis=0, weights=day.measured.durations))
    return float(np.abs(errors[-1]).sum()), float(rms.sum()) / usable if usable > 0 else None


def _volumes(network: Network, levels: Floats) -> Floats:
    """In m3, with the shape of `levels`: (times, tanks)."""
    return np.reshape([tank.volume(levels[:, k]) for k, tank in enumerate(network.tanks)], levels.shape[::-1]).T


def _step_costs(network: Network, replay: Replay, prices: Prices) -> Floats:
    return replay.pump_power * replay.durations[:, None] / HOUR * pump_prices(network, prices, replay.times)
