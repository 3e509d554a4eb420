"""The answers of two price APIs: ENTSO-E's day-ahead XML (document type A44), and Octopus Energy's unit rates."""

import json
import re
from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from domain.clock import HOUR, iso
from domain.errors import InputError
from domain.site.tariff import PriceFileSection
from domain.tariff import DatedPrices
from domain.text import decode_text, listed

_HEAD = 2000  # bytes that tell a format
_KWH_PER_MWH = 1000
_PENCE_PER_POUND = 100
_DAY_AHEAD = "A01"  # of contract types
_VARIABLE_BLOCKS = "A03"  # the curve type that leaves out a point whose price repeats the one before
_OCTOPUS_COLUMNS = ("value_exc_vat", "value_inc_vat")


class NotPublished(InputError):
    """The market answered, and has no prices for the time asked."""


class _PricedSpan(NamedTuple):
    start: float
    end: float
    price: float  # per kWh


def parse_market_document(data: bytes, name: str, how: PriceFileSection) -> DatedPrices | None:
    """The prices per kWh, with the surcharge added, or None if `data` is in neither format. Raises `InputError`."""
    head = decode_text(data[:_HEAD]).lstrip()
    if head.startswith("<") and "_MarketDocument" in head:
        read, kind = _entsoe, "an ENTSO-E price document"
    elif head.startswith("{") and '"results"' in head:
        read, kind = _octopus, "a list of Octopus Energy's unit rates"
    else:
        return None
    try:
        return read(decode_text(data).strip(), name, how)
    except InputError:
        raise
    except (ElementTree.ParseError, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)[:200]
        raise InputError(f"{name} is not {kind} that can be read: {cause}") from None


def _entsoe(text: str, name: str, how: PriceFileSection) -> DatedPrices:
    if "<!DOCTYPE" in text:
        raise ValueError("it declares a document type")
    root = ElementTree.fromstring(text)
    if root.tag.endswith("Acknowledgement_MarketDocument"):
        reason = " ".join(root.findtext("{*}Reason/{*}text", "no reason is given").split())[:300]
        raise (NotPublished if "no matching data" in reason.lower() else InputError)(f"{name} has no prices: {reason}")
    series = [
        s for s in root.findall("{*}TimeSeries") if _field(s, "contract_MarketAgreement.type", "") in ("", _DAY_AHEAD)
    ]
    # Germany and Austria list a second auction, which is not the price that bills follow.
    series = [s for s in series if _field(s, "classificationSequence_AttributeInstanceComponent.position", "1") == "1"]
    areas = sorted({_field(each, "in_Domain.mRID") for each in series})
    if how.area and areas and how.area not in areas:
        raise InputError(f'{name} has no area "{how.area}": it has {listed(areas)}')
    if len(areas) > 1 and not how.area:
        raise InputError(f"{name} has prices for several areas, {listed(areas)}: choose one as `area`")
    series = [each for each in series if how.area in (None, _field(each, "in_Domain.mRID"))]
    if not series:
        raise NotPublished(f"{name} has no day-ahead prices")
    if (units := {_field(each, "price_Measure_Unit.name", "MWH").upper() for each in series}) != {"MWH"}:
        raise ValueError(f"its prices are per {listed(sorted(units))}, not per MWh")
    periods = [(each, period) for each in series for period in each.findall("{*}Period")]
    periods.sort(key=lambda pair: -_resolution(pair[1]))  # so that the finest prices hold
    spans = [span for each, period in periods for span in _points(period, _field(each, "curveType", ""))]
    read_as = f"ENTSO-E, area {how.area or areas[0]}, {_field(series[0], 'currency_Unit.name', 'EUR')} per MWh"
    return _joined(spans, how.surcharge, name, read_as, "Europe/Brussels")


def _field(element: ElementTree.Element, path: str, default: str | None = None) -> str:
    if (text := element.findtext("/".join("{*}" + part for part in path.split("/")), default)) is None:
        raise KeyError(path)
    return text.strip()


def _resolution(period: ElementTree.Element) -> int:
    """In s."""
    if not (match := re.fullmatch(r"PT([1-9]\d{0,3})([MH])", _field(period, "resolution"))):
        raise ValueError("its resolution is not a number of minutes or hours")
    return int(match[1]) * (60 if match[2] == "M" else HOUR)


def _points(period: ElementTree.Element, curve_type: str) -> Iterator[_PricedSpan]:
    start, end = (_instant(_field(period, f"timeInterval/{edge}")) for edge in ("start", "end"))
    step = _resolution(period)
    points = sorted(
        (start + (int(_field(point, "position")) - 1) * step, float(_field(point, "price.amount")))
        for point in period.findall("{*}Point")
    )
    for (first, price), (following, _) in zip(points, [*points[1:], (end, 0.0)], strict=False):
        if not start <= first < end:
            raise ValueError("a point lies outside its period")
        yield _PricedSpan(first, following if curve_type == _VARIABLE_BLOCKS else first + step, price / _KWH_PER_MWH)


def _octopus(text: str, name: str, how: PriceFileSection) -> DatedPrices:
    column = how.column or _OCTOPUS_COLUMNS[0]
    if column not in _OCTOPUS_COLUMNS:
        raise InputError(f'{name} has no column "{column}": it has {listed(_OCTOPUS_COLUMNS)}')
    rates = [rate for rate in json.loads(text)["results"] if rate.get("payment_method") in (None, "DIRECT_DEBIT")]
    if not rates:
        raise NotPublished(f"{name} has no prices in it")
    if any(rate["valid_to"] is None for rate in rates):
        raise InputError(f"{name} has a rate with no end, so it is not Agile: write a fixed rate as `price`")
    spans = [
        _PricedSpan(_instant(rate["valid_from"]), _instant(rate["valid_to"]), float(rate[column]) / _PENCE_PER_POUND)
        for rate in rates
    ]
    return _joined(spans, how.surcharge, name, f"Octopus Energy, {column}, in GBP per kWh", "Europe/London")


def _instant(text: str) -> float:
    moment = datetime.fromisoformat(text)
    if moment.tzinfo is None or not 1971 <= moment.year < 2200:
        raise ValueError(f"{text} has no UTC offset, or an unlikely year")
    return moment.timestamp()


def _joined(spans: list[_PricedSpan], surcharge: float, name: str, read_as: str, zone: str) -> DatedPrices:
    """Where spans overlap, the later in the list holds."""
    if not spans:
        raise NotPublished(f"{name} has no prices in it")
    if not all(span.start < span.end and np.isfinite(span.price) for span in spans):
        raise ValueError("a price is not a number, or ends before it starts")
    times = np.unique([(span.start, span.end) for span in spans])
    values = np.full(len(times), np.nan)
    for start, end, price in spans:
        values[slice(*np.searchsorted(times, [start, end]))] = price + surcharge
    return DatedPrices(times, values, f"{name}: {read_as}, from {iso(times[0], zone)} to {iso(times[-1], zone)}", zone)
