"""A site's `[tariff]` section, its price files and its network's own rates, made into one tariff."""

from dataclasses import replace
from datetime import UTC, date, datetime

import numpy as np

from adapters.tables.power import read_power_file
from adapters.tables.prices import read_price_file
from domain.clock import WEEK, ModelClock
from domain.errors import InputError
from domain.site import Site
from domain.site.tariff import EnergySection, PowerFileSection
from domain.tariff import CalendarPrices, EnergyPrices, MeterTariff, Rate, RepeatingPrices, Tariff
from hydraulics.network import Network
from service.site.meter_terms import meters_of, published_tariff


def site_tariff(site: Site, network: Network | None, clock: ModelClock) -> Tariff:
    section = site.tariff
    by_pump: dict[str, EnergyPrices] = {}
    if (energy := energy_prices(section, site)) is None:
        energy, by_pump = _network_prices(network)
    own = {pump: prices for pump, entry in section.pumps.items() if (prices := energy_prices(entry, site))}
    for meter in section.meters:
        if prices := energy_prices(meter, site):
            own |= dict.fromkeys(meter.pumps, prices)
    if section.meters and network and not _gives_prices(section) and all(pump.id in own for pump in network.pumps):
        energy = next(iter(own.values()))  # no pump is left on the network file's prices
    peak = (network.peak_rate if network else 0.0) if section.peak_price == "network" else section.peak_price
    pumps = [pump.id for pump in network.pumps] if network else [actuator.link for actuator in site.actuators]
    published = filter(None, map(published_tariff, (section, *section.meters, *section.pumps.values())))
    return Tariff(
        clock,
        energy,
        by_pump | own,
        frozenset(own),
        section.water_price,
        section.source_prices,
        peak,
        section.peak_paid_kw,
        tuple(
            MeterTariff(terms, _power(meter.load, site), _power(meter.solar, site))
            for meter, terms in meters_of(section, pumps, _holidays(site))
        ),
        section.currency or next((tariff.currency for tariff in published), ""),
    )


def energy_prices(section: EnergySection, site: Site) -> EnergyPrices | None:
    """None where the section gives no prices."""
    if tariff := published_tariff(section):
        rates = tuple(replace(rate, price=rate.price + section.surcharge) for rate in tariff.rates)
        return CalendarPrices(rates, tariff.description, _holidays(site))
    if section.file:
        return read_price_file(section.file, section, site.timezone if "timezone" in site.model_fields_set else None)
    rates = (*(() if section.price is None else [Rate(section.price)]), *(rate.to_rate() for rate in section.rates))
    if not rates:
        return None
    prices = CalendarPrices(rates, "the site file's rates, per kWh, in local time", _holidays(site))
    for month in range(1, 13) if section.price is None else ():
        start = datetime(2025, month, 1, tzinfo=UTC).timestamp()
        week = prices.steps(start, start + WEEK, ModelClock("UTC", 0))
        if np.isnan(week.values).any():
            when = datetime.fromtimestamp(week.times[np.isnan(week.values).argmax()], UTC)
            raise InputError(
                f"no tariff rate holds on a {when:%A in %B at %H:%M}: add one, or `price` for all other times"
            )
    return prices


def _gives_prices(section: EnergySection) -> bool:
    return bool(section.file or section.rates or section.price is not None)


def _holidays(site: Site) -> tuple[int, ...]:
    return tuple((day - date(1970, 1, 1)).days for day in site.tariff.holidays)


def _power(section: PowerFileSection | None, site: Site) -> EnergyPrices | None:
    return read_power_file(section, site.timezone) if section else None


def _network_prices(network: Network | None) -> tuple[EnergyPrices, dict[str, EnergyPrices]]:
    """The rates that most pumps have, and those of the pumps that differ."""
    if not network or not network.pumps:
        return CalendarPrices((Rate(1.0),), "none given, so every kWh counts as 1"), {}
    words = "the network file's own rates, per kWh"
    if not any(pump.energy_rates.any() for pump in network.pumps):
        words = "the network file's own, which are all zero: give a tariff, or there is nothing to save"
    groups: dict[bytes, tuple[EnergyPrices, list[str]]] = {}
    for pump in network.pumps:
        rates, step = pump.energy_rates, network.pattern_step
        prices = RepeatingPrices(
            np.arange(0, len(rates) * step, step, dtype=float), rates, len(rates) * step, network.pattern_start, words
        )
        groups.setdefault(rates.tobytes(), (prices, []))[1].append(pump.id)
    common, _ = max(groups.values(), key=lambda group: len(group[1]))
    return common, {pump: prices for prices, pumps in groups.values() if prices is not common for pump in pumps}
