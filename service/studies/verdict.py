"""What to tell the user at the end of a run."""

from collections.abc import Iterator
from math import inf

from domain.text import counted
from service.report.saving import saving_components
from service.studies.outcome import Outcome
from service.studies.storage import total_storage
from service.studies.trade_offs import trade_offs

_HOURS_IN_DAYS_FROM = 48


def verdict(outcome: Outcome) -> list[str]:
    """What the result rests on comes first. Then come the cost, the saving, and each limit that is not met."""
    broken = [f"  {violation.message}" for violation in outcome.run.violations]
    met = "The other limits are met." if outcome.waived else "All limits are met."
    return [
        *(f"Waived: {waiver.message}." for waiver in outcome.waived),
        *(f"Warning: {warning}" for warning in outcome.warnings),
        *outcome.run.notes,
        _cost(outcome),
        *_split(outcome),
        *_storage(outcome),
        *trade_offs(outcome),
        "These limits are not met:" if broken else met,
        *broken,
    ]


def caveat(broken: int, waived: int, weak_baseline: bool = False) -> str:
    """What must follow a saving in the same line, such as ", but with 1 limit not met". Empty if nothing must."""
    parts = [
        *([f"with {counted(broken, 'limit')} not met"] if broken else []),
        *([f"with {counted(waived, 'limit')} waived"] if waived else []),
        *(["against a weak baseline"] if weak_baseline else []),
    ]
    return f", but {' and '.join(parts)}" if parts else ""


def age_in_words(hours: float | None) -> str:
    if hours is None:
        return "not known"
    if hours == inf:
        return "no turnover"
    return f"{hours:.1f} h" if hours < _HOURS_IN_DAYS_FROM else f"{hours / 24:,.1f} days"


def _cost(outcome: Outcome) -> str:
    line, saving = f"Cost {outcome.run.bill.cost:,.2f} {outcome.prices.currency}".strip(), outcome.saving_percent
    if not outcome.today:
        return f"{line}."
    backtest = outcome.extra.get("backtest")
    line += f" against {outcome.today.bill.cost:,.2f} for " + ("the recorded" if backtest else "today's") + " operation"
    if saving is None:
        return f"{line}. No saving is claimed: {outcome.no_saving}."
    but = caveat(len(outcome.run.violations), len(outcome.waived), bool(outcome.baseline_warnings))
    if backtest:
        least, most = backtest["saving_range_percent"]
        but = f" (the saving lies from {least:.1f}% to {most:.1f}%){but}"
    return f"{line}: {abs(saving):.1f}% {'saved' if saving >= 0 else 'dearer'}{but}."


def _split(outcome: Outcome) -> Iterator[str]:
    parts = (part for part in saving_components(outcome) if round(part.amount, 2))
    if words := ", ".join(f"{part.name.lower().replace('kwh', 'kWh')} {part.amount:,.2f}" for part in parts):
        yield f"Of the difference: {words.replace('³', '3')}."


def _storage(outcome: Outcome) -> Iterator[str]:
    run, today = total_storage(outcome.storage), total_storage(outcome.today_storage)
    if run is None or run.mean_percent is None:
        return
    line = f"Mean storage {run.mean_percent:.0f}%" + (f" (today {today.mean_percent:.0f}%)" if today else "")
    if run.water_age_hours is not None:
        line += f"; water age, as the mean residence time in the tanks: {age_in_words(run.water_age_hours)}"
        line += f" (today {age_in_words(today.water_age_hours)})" if today else ""
    yield f"{line}."
