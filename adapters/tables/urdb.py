"""A tariff from OpenEI's Utility Rate Database (URDB), as its API answers or as its download has it."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from adapters.tables.tariff_grid import GRID, SLOTS_AN_HOUR, PublishedTariff, demand_rates, energy_rates
from domain.arrays import Floats, Ints
from domain.clock import DAY
from domain.errors import InputError
from domain.text import decode_text, listed

_KW_PER_HP = 0.7457
_DAYS_A_MONTH = 730 / 24
# The download's names for the API's fields, in lower case.
_ALIASES = {"strux": "structure", "sched": "schedule", "units": "unit", "ratename": "name", "utilityname": "utility"}
_LEFT_OUT = {
    "fixedchargefirstmeter": "the fixed charge",
    "fixedmonthlycharge": "the fixed charge",
    "mincharge": "the minimum charge",
    "minmonthlycharge": "the minimum charge",
    "annualmincharge": "the minimum charge",
    "coincidentratestructure": "charges on the grid's own peak",
    "demandreactivepowercharge": "reactive power",
    "dgrules": "the rules for export",
}


def read_urdb(data: bytes, name: str, wanted: str | None) -> PublishedTariff | None:
    """None if `data` is not URDB's JSON. `wanted` is a rate's label or name. Raises `InputError`."""
    head = decode_text(data[:2000]).lstrip()
    if not head.startswith(("{", "[")) or '"results"' in head:
        return None
    text = decode_text(data)
    if not any(word in text.lower() for word in ('"items"', '"energyratestru', '"flatdemandstru')):
        return None
    try:
        document = json.loads(text)
        items = document.get("items", [document]) if isinstance(document, dict) else document
        return _tariff(_choose([_as_the_api(item) for item in items], name, wanted), name)
    except InputError:
        raise
    except (ValueError, KeyError, IndexError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)[:200]
        raise InputError(f"{name} is not a URDB rate that can be read: {cause}") from None


def _as_the_api(item: Mapping[str, Any]) -> dict[str, Any]:
    rate = {}
    for written, value in item.items():
        key = written.lower()
        key = next((key.removesuffix(old) + new for old, new in _ALIASES.items() if key.endswith(old)), key)
        if key.endswith("structure") and value:
            value = [next(iter(period.values()), []) if isinstance(period, dict) else period for period in value]
        if value is not None:
            rate[key] = value
    return {"label": rate.get("_id", {}).get("$oid", ""), **rate}


def _choose(rates: list[dict[str, Any]], name: str, wanted: str | None) -> dict[str, Any]:
    fitting = [rate for rate in rates if wanted in (None, rate["label"], rate.get("name"))]
    if len(fitting) == 1:
        return fitting[0]
    labels = listed((f"{rate['label']} ({rate.get('name', 'no name')})" for rate in fitting or rates), 5)
    if fitting:
        raise InputError(f"{name} has {len(fitting)} rates, {labels}: give a label as --tariff-sheet, or as `sheet`")
    raise InputError(f'{name} has no rate "{wanted}": it has {labels}' if rates else f"{name} has no rate in it")


def _tariff(rate: Mapping[str, Any], name: str) -> PublishedTariff:
    if not rate.get("energyratestructure"):
        raise InputError(f"{name} has no energy prices: ask OpenEI with detail=full, for a rate that includes energy")
    left_out = [words for key, words in _LEFT_OUT.items() if rate.get(key)]
    fuel = np.array(rate.get("fueladjustmentsmonthly") or [0.0] * 12, float).reshape(12, 1, 1)
    energy: dict[float, Floats] = {}
    schedule = _schedule(rate, "energy")
    for period, tiers in enumerate(rate["energyratestructure"]):
        unit = _unit(tiers[0].get("unit", "kWh")) if len(tiers) > 1 else "kWh"
        if unit not in ("kWh", "kWh daily"):
            left_out.append(f"blocks in {unit}, whose first price is used")
        elif unit == "kWh daily":
            left_out.append("daily blocks, which count by the month")
        size = _DAYS_A_MONTH if unit == "kWh daily" else 1.0
        for above, price in _prices(tiers if unit in ("kWh", "kWh daily") else tiers[:1], size).items():
            grid = energy.setdefault(above, np.full(GRID, np.nan))
            grid[schedule == period] = np.broadcast_to(price + np.nan_to_num(fuel), GRID)[schedule == period]
    periods = []
    for kind in ("flatdemand", "demandrate"):
        if not (structure := rate.get(f"{kind}structure")):
            continue
        unit = _unit(rate.get(f"{kind}unit", rate.get("demandunit", "kW")))
        if unit not in ("kW", "kVA", "hp"):
            left_out.append(f"demand charges in {unit}")
            continue
        left_out += ["the power factor, as kVA count as kW"] * (unit == "kVA")
        size, schedule = _KW_PER_HP if unit == "hp" else 1.0, _schedule(rate, kind.removesuffix("rate"))
        for period, tiers in enumerate(structure):
            if min((prices := _prices(tiers, size)).values()) < 0:
                left_out.append("a credit on demand")
                continue
            periods.append(
                {above: np.where(schedule == period, price / size, np.nan) for above, price in prices.items()}
            )
    ratchet, months = _ratchet(rate, left_out)
    window = round(60 * float(rate.get("demandwindow") or 0))
    if window and (window % 60 or not 0 < window <= 3600 or DAY % window):
        left_out.append(f"a demand window of {window / 60:g} min")
        window = 0
    title = f"{name}, {' '.join(filter(None, [rate.get('utility'), rate.get('name')])) or 'a URDB rate'}"
    currency = "USD" if rate.get("country", "USA") == "USA" else ""
    omitted = tuple(dict.fromkeys(left_out))
    return PublishedTariff(
        title, *energy_rates(energy), demand_rates(periods), omitted, currency, window or None, ratchet, months
    )


def _unit(written: object) -> str:
    """In its usual spelling."""
    text = " ".join(str(written).split())
    return next((unit for unit in ("kWh", "kWh daily", "kW", "kVA", "hp") if unit.lower() == text.lower()), text)


def _schedule(rate: Mapping[str, Any], kind: str) -> Ints:
    """The number of the period in force, in the shape of `GRID`."""
    if kind == "flatdemand":
        periods, count = np.array(rate["flatdemandmonths"], int).reshape(12, 1, 1), len(rate["flatdemandstructure"])
    else:
        weekday, weekend = (np.array(rate[f"{kind}{days}schedule"], int) for days in ("weekday", "weekend"))
        if weekday.shape != (12, 24) or weekend.shape != (12, 24):
            raise ValueError(f"its {kind} schedules must have 12 months of 24 hours")
        periods = np.stack([weekday] * 5 + [weekend] * 2, axis=1).repeat(SLOTS_AN_HOUR, axis=2)
        count = len(rate[f"{kind}ratestructure"])
    if periods.min() < 0 or periods.max() >= count:
        raise ValueError(f"its {kind} schedule names a period that has no price")
    return np.broadcast_to(periods, GRID)


def _prices(tiers: list[Mapping[str, Any]], size: float) -> dict[float, float]:
    """By the amount, times `size`, from which each holds."""
    starts = [0.0, *(float(tier["max"]) * size for tier in tiers[:-1])]
    prices = [float(tier.get("rate") or 0) + float(tier.get("adj") or 0) for tier in tiers] or [0.0]
    if starts != sorted(starts) or not all(map(math.isfinite, (*starts, *prices))):
        raise ValueError("its tiers must rise, and be numbers")
    return dict(zip(starts, prices, strict=True))


def _ratchet(rate: Mapping[str, Any], left_out: list[str]) -> tuple[float, int | None]:
    """The share, and the months that it looks back."""
    monthly = [float(share or 0) for share in rate.get("demandratchetpercentage") or [0.0]]
    share = float(rate.get("lookbackpercent") or max(monthly))
    if share and (len({*monthly}) > 1 or len({*rate.get("lookbackmonths", ())}) > 1):
        left_out.append("the ratchet's own months, as it holds all year")
    if share and rate.get("demandratestructure") and rate.get("lookbackpercent"):
        left_out.append("that the ratchet is only on the flat demand charge")
    if not 0 <= share <= 100:
        raise ValueError("its ratchet is not a share")
    return share / 100 if share > 1 else share, min(int(rate.get("lookbackrange") or 0), 36) or None
