"""Where in real time a study falls. It always runs the network file from its second 0."""

from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

from domain.clock import iso
from domain.errors import InputError
from domain.local_time import instant
from domain.tariff import CalendarPrices, DatedPrices, Tariff
from service.studies.typical_day import typical_start

# Where no price depends on the date, neither should the result: a Monday far from holidays and clock changes.
_ANY_DAY = date(2025, 1, 13)


def study_start(
    asked: str | None, seconds: int, tariff: Tariff, country: str | None = None, by_date: bool = False
) -> tuple[float, list[str]]:
    """The instant of the file's second 0, and what to tell the user about it.

    `country` gives the public holidays, and `by_date` says that an operating rule depends on the date.
    """
    zone, start_clock = tariff.clock.timezone, tariff.clock.start_clock
    file_start = (datetime.min + timedelta(seconds=start_clock)).time()
    dated = [source for source in tariff.sources if isinstance(source, DatedPrices)]
    notes = []
    if asked:
        start = _asked_instant(asked, file_start, zone)
        notes.append(f"The run starts at {iso(start, zone)} ({zone}).")
        if (shown := _local(start, zone).time()) != file_start:
            notes.append(
                f"The network file starts at {file_start:%H:%M}, not at {shown:%H:%M}. It runs from its own start "
                "all the same, with its demands and any daily price table: --start moves only the other prices."
            )
    elif dated and (typical := typical_start(dated[0], tariff, file_start, seconds, country)) is not None:
        start = typical
        notes.append(
            f"The run starts on {_local(start, zone):%A}, at {iso(start, zone)} ({zone}): a typical working day, whose "
            "prices are nearest the median in their mean and their spread. --start moves it."
        )
    elif dated:
        start = _first_full_day(dated, file_start, seconds, tariff)
        notes.append(f"The run starts at {iso(start, zone)} ({zone}), on the prices' first day; --start moves it.")
    elif by_date or _depends_on_date(tariff):
        start = instant(datetime.combine(datetime.now(ZoneInfo(zone)), file_start), zone)
        notes.append(f"The run starts today, {_local(start, zone):%A}, at {iso(start, zone)}; --start moves it.")
    else:
        start = instant(datetime.combine(_ANY_DAY, file_start), zone)
    for source in dated:
        if source.gaps(start, start + seconds) == [(start, start + seconds)]:
            raise InputError(
                f"there are no prices for a run from {iso(start, zone)}: change --start. {source.description}"
            )
    return start, [*notes, *filter(None, [tariff.stand_in(start, start + seconds)])]


def _depends_on_date(tariff: Tariff) -> bool:
    terms = [meter.terms for meter in tariff.meters]
    windows = [rate.windows for each in terms for rate in each.demand_rates]
    windows += [rate.windows for each in terms for rate in each.block_rates]
    return (
        any(isinstance(source, CalendarPrices) and source.depends_on_date for source in tariff.sources)
        or any(window.depends_on_date for group in windows for window in group)
        or any(isinstance(power, DatedPrices) for meter in tariff.meters for power in (meter.load, meter.solar))
    )


def _asked_instant(text: str, file_start: time, zone: str) -> float:
    try:
        moment = datetime.fromisoformat(text.strip())
        if not 1970 < moment.year < 2100:
            raise ValueError
    except ValueError:
        raise InputError(f'--start: "{text}" is not a date: write 2025-03-31, or 2025-03-31T07:00') from None
    if len(text.strip()) <= len("2025-03-31"):
        return instant(datetime.combine(moment, file_start), zone)
    start = instant(moment, zone)
    if not moment.tzinfo and _local(start, zone).replace(tzinfo=None) != moment:
        raise InputError(f"--start: the clocks of {zone} skip {text}")
    return float(round(start))


def _first_full_day(dated: list[DatedPrices], file_start: time, seconds: int, tariff: Tariff) -> float:
    """Failing a run that the prices cover, the one that they cover most of."""
    zone = tariff.clock.timezone
    first = _local(max(source.times[0] for source in dated), zone)
    starts = [instant(datetime.combine(first + timedelta(days), file_start), zone) for days in range(14)]
    return min(starts, key=lambda start: sum(last - first for first, last in tariff.gaps(start, start + seconds)))


def _local(moment: float, zone: str) -> datetime:
    return datetime.fromtimestamp(moment, ZoneInfo(zone))
