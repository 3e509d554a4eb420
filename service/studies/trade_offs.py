"""What a run gives up for its saving, where no limit and no price speaks against it."""

from collections.abc import Iterator

from domain.plan import Plan
from domain.text import listed
from service.studies.outcome import Outcome
from service.studies.storage import total_storage

_LOWER_STORAGE = 5.0  # points of the usable volume
_NEARLY_EMPTY = 0.05  # of a tank's range
_HIGHER_PEAK = 0.1  # of today's
_NAMED = 5


def trade_offs(outcome: Outcome) -> list[str]:
    """Sentences for the user. Empty where no saving is claimed."""
    if outcome.today is None or (outcome.saving_percent or 0) <= 0:
        return []
    return [*_storage(outcome, outcome.today), *_peak(outcome, outcome.today)]


def _storage(outcome: Outcome, today: Plan) -> Iterator[str]:
    totals = (total_storage(each) for each in (outcome.storage, outcome.today_storage))
    mean, usual = (total.mean_percent or 0.0 if total else 0.0 for total in totals)
    if usual - mean >= _LOWER_STORAGE:
        yield f"There is less water in reserve: the tanks are {mean:.0f}% full on average, not {usual:.0f}%."
    emptied = []
    for tank in (tank for tank in outcome.network.tanks if tank.id in outcome.storage):
        low = tank.min_level + _NEARLY_EMPTY * (tank.max_level - tank.min_level)
        if outcome.run.trace.tank_levels[tank.id].min() < low <= today.trace.tank_levels[tank.id].min():
            emptied.append(tank.id)
    if emptied:
        yield (
            f"It takes tanks under {_NEARLY_EMPTY:.0%} of their range that today's operation does not "
            f"({listed(emptied, _NAMED)}). A tank reserve would prevent that."
        )


def _peak(outcome: Outcome, today: Plan) -> Iterator[str]:
    prices, peak, usual = outcome.prices, outcome.run.bill.peak_kw, today.bill.peak_kw
    is_priced = prices.peak or any(meter.demand_charges for meter in prices.meters)
    if not is_priced and peak > (1 + _HIGHER_PEAK) * usual:
        yield (
            f"Peak power rises from {usual:,.0f} to {peak:,.0f} kW, which this tariff does not charge for. "
            "If your bill has a demand charge, add it."
        )
