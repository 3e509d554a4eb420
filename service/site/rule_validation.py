"""Mistakes in a site's meters and operating rules that no one key shows."""

from collections.abc import Iterator

from adapters.site_file import Fault, Key
from domain.clock import DAY
from domain.site import Site
from domain.site.limits import RULE_KEYS, LimitsSection

_NAMED = {"pumps": "pump", "links": "link", "sources": "reservoir", "tanks": "tank", "nodes": "node"}


def rule_references(limits: LimitsSection) -> Iterator[tuple[Key, str, str]]:
    """Each id that a rule names: where, which, and what it must be."""
    for kind in RULE_KEYS:
        for index, rule in enumerate(getattr(limits, kind)):
            for key, usual in _NAMED.items():
                what = "pump or valve" if kind == "production" else usual
                yield from ((("limits", kind, index, key), name, what) for name in getattr(rule, key, ()))


def meter_references(site: Site) -> Iterator[tuple[Key, str, str]]:
    for index, meter in enumerate(site.tariff.meters):
        yield from ((("tariff", "meters", index, "pumps"), pump, "pump") for pump in meter.pumps)


def limit_faults(limits: LimitsSection, site: Site) -> Iterator[Fault]:
    """In `limits`, which are the site's or an operator's in their place."""
    if limits.water_age and site.control.horizon < DAY:
        yield Fault(
            ("limits", "water_age", 0), "water age is checked over whole days, so `horizon` must be 24 h or more"
        )
    seen = set()
    for key, name, _ in rule_references(limits):
        if (key, name) in seen:
            yield Fault(key, f'"{name}" is named twice')
        seen.add((key, name))


def rule_faults(site: Site) -> Iterator[Fault]:
    yield from limit_faults(site.limits, site)
    names, meter_of = set[str](), dict[str, str]()
    for index, meter in enumerate(site.tariff.meters):
        key = ("tariff", "meters", index)
        if meter.name in names:
            yield Fault((*key, "name"), f'another meter is named "{meter.name}"')
        names.add(meter.name)
        for pump in meter.pumps:
            if pump in meter_of:
                yield Fault((*key, "pumps"), f'"{pump}" is already behind the meter "{meter_of[pump]}"')
            elif pump in site.tariff.pumps:
                yield Fault((*key, "pumps"), f'"{pump}" is also under [tariff.pumps]: give its prices in the meter')
            meter_of[pump] = meter.name
