"""Each meter's terms: the site file's, and those of a published tariff that it names."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from adapters.tables.published_tariff import read_published_tariff
from adapters.tables.tariff_grid import PublishedTariff
from domain.errors import InputError
from domain.meter import MeterTerms
from domain.site.tariff import EnergySection, MeterSection, TariffSection

_WHOLE_SITE = "site"


def published_tariff(section: EnergySection) -> PublishedTariff | None:
    """None unless the section's file is a tariff workbook or a URDB rate."""
    tariff = read_published_tariff(section.file, section.sheet) if section.file else None
    if tariff and (
        idle := [key for key in ("unit", "area", "column", "timezone", "date_format") if getattr(section, key)]
    ):
        raise InputError(f"{tariff.title} is a whole tariff, per kWh and in the site's time: leave its {idle[0]} out")
    return tariff


def meters_of(
    section: TariffSection, pumps: Sequence[str], holidays: Collection[int]
) -> Iterator[tuple[MeterSection, MeterTerms]]:
    """Pumps that are on a published tariff and behind no listed meter get a meter too, as its charges need one."""
    shared = published_tariff(section)
    for meter in section.meters:
        has_prices = meter.file or meter.rates or meter.price is not None
        yield meter, _terms(meter, published_tariff(meter) if has_prices else shared, holidays)
    placed = {pump for meter in section.meters for pump in meter.pumps}
    groups = [(_WHOLE_SITE, [pump for pump in pumps if pump not in (*placed, *section.pumps)], shared)]
    groups += [(pump, [pump], published_tariff(own)) for pump, own in section.pumps.items() if pump not in placed]
    for name, members, tariff in groups:
        if members and tariff:
            taken = any(meter.name == name for meter in section.meters)
            meter = MeterSection(name=f"the rest of {name}" if taken else name, pumps=tuple(members))
            yield meter, _terms(meter, tariff, holidays)


def _terms(meter: MeterSection, tariff: PublishedTariff | None, holidays: Collection[int]) -> MeterTerms:
    """The site file's charges and blocks add to the tariff's, and its other keys replace the tariff's."""
    terms, given = meter.to_terms(holidays), meter.model_fields_set
    if tariff is None:
        return terms
    return replace(
        terms,
        demand_rates=(*tariff.demand_rates, *terms.demand_rates),
        block_rates=(*tariff.block_rates, *terms.block_rates),
        interval=terms.interval if "demand_interval" in given else tariff.interval or terms.interval,
        ratchet=terms.ratchet if "ratchet_percent" in given else tariff.ratchet,
        ratchet_months=terms.ratchet_months
        if "ratchet_months" in given
        else tariff.ratchet_months or terms.ratchet_months,
    )
