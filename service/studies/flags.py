"""What the options of a study change in its site, and in its actuators."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from pydantic import ValidationError

from adapters.site_file import Fault, faults_of
from adapters.tables.published_tariff import read_published_tariff
from controllers.scheduling.actuator_choice import NUMERIC_KINDS
from domain.actuator import CLOSED, Actuator, ActuatorKind
from domain.clock import HOUR
from domain.errors import InputError
from domain.limits import Hold
from domain.site import Site
from domain.site.limits import FAR_FUTURE
from domain.site.tariff import EnergySection
from domain.units import unit_size
from hydraulics.network import LinkKind, Network
from service.site.validation import site_faults, unknown_id
from service.studies.options import StudyOptions

# Each option's key in a site file.
_SINGLE = {
    "network_encoding": ("network_encoding",),
    "timezone": ("timezone",),
    "method": ("control", "method"),
    "tariff": ("tariff", "file"),
    "tariff_sheet": ("tariff", "sheet"),
    "tariff_unit": ("tariff", "unit"),
    "tariff_area": ("tariff", "area"),
    "tariff_column": ("tariff", "column"),
    "tariff_timezone": ("tariff", "timezone"),
    "date_format": ("tariff", "date_format"),
    "water_price": ("tariff", "water_price"),
    "peak_price": ("tariff", "peak_price"),
    "reserve": ("limits", "tank_reserve_percent"),
    "max_starts": ("limits", "max_starts_per_day"),
    "min_run": ("limits", "min_run"),
    "min_rest": ("limits", "min_rest"),
}
_BY_ID = {
    "source_price": ("tariff", "source_prices"),
    "min_pressure": ("limits", "min_pressure_at_m"),
    "max_pressure": ("limits", "max_pressure_at_m"),
    "min_level": ("limits", "min_level_m"),
    "max_level": ("limits", "max_level_m"),
    "min_flow": ("limits", "min_flow_lps"),
    "max_flow": ("limits", "max_flow_lps"),
}
_WITHOUT_ID = {"min_pressure": "min_pressure_m", "max_pressure": "max_pressure_m"}
_PUMP_KINDS: dict[str, ActuatorKind] = {"pump_speed": "speed", "pump_flow": "flow", "pump_head": "head"}
_MOST = {"speed": 2.0, "opening": 1.0}


def site_with_flags(site: Site, network: Network, options: StudyOptions) -> Site:
    values: dict[str, Any] = {name: getattr(site, name) for name in site.model_fields_set}
    for name in ("control", "tariff", "limits"):
        section = getattr(site, name)
        values[name] = {key: getattr(section, key) for key in section.model_fields_set}
    if options.tariff:  # for every pump, and with nothing left of how another file was read
        replaced = {*EnergySection.model_fields, "pumps"}
        values["tariff"] = {key: value for key, value in values["tariff"].items() if key not in replaced}
        values["tariff"]["meters"] = [
            {key: getattr(meter, key) for key in meter.model_fields_set - EnergySection.model_fields.keys()}
            for meter in site.tariff.meters
        ]
        if site.tariff.meters and read_published_tariff(options.tariff, options.tariff_sheet):
            replaced |= {"demand_charges", "blocks"}
        values["tariff"]["meters"] = [
            {key: getattr(meter, key) for key in meter.model_fields_set - replaced | {"pumps"}}
            for meter in site.tariff.meters
        ]
    for option, (*section_name, key) in _SINGLE.items():
        if (value := getattr(options, option)) is not None:
            (values[section_name[0]] if section_name else values)[key] = value
    for option, (name, key) in _BY_ID.items():
        for element, text in _assignments(options, option, needs_id=option not in _WITHOUT_ID):
            if element:
                values[name][key] = {**values[name].get(key, {}), element: _number(option, text)}
            else:
                values[name][_WITHOUT_ID[option]] = _number(option, text)
    try:
        site = Site.model_validate(values)
    except ValidationError as error:
        raise _refusal(faults_of(error, values)) from None
    if faults := site_faults(site, network):
        raise _refusal(faults)
    return site


def flagged_actuators(network: Network, known: Iterable[Actuator], options: StudyOptions) -> list[Actuator]:
    """`known`, with the kinds and ranges that the options give, and any further links that they name."""
    actuators = {actuator.link: actuator for actuator in known}
    flagged: dict[str, str] = {}
    for option in (*_PUMP_KINDS, "valve_range"):
        for link, text in _assignments(options, option):
            kind = _kind(network, option, link)
            if flagged.setdefault(link, option) != option:
                raise InputError(f"{_flag(option)}: {link} is already given to {_flag(flagged[link])}")
            low, high = (number * unit_size(kind) for number in _span(option, text))
            if high > _MOST.get(kind, math.inf):
                raise InputError(f"{_flag(option)} {link}={text}: the most is {_MOST[kind]:g}, where 1 is full")
            before = actuators.get(link, Actuator(link))
            travel = before.max_travel if before.kind == kind else None
            actuators[link] = replace(before, kind=kind, low=low, high=high, max_travel=travel)
    for link, _, _ in _outages(network, options):
        actuators.setdefault(link, Actuator(link))
    return list(actuators.values())


def with_travel(network: Network, actuators: Iterable[Actuator], options: StudyOptions) -> tuple[Actuator, ...]:
    by_link = {actuator.link: actuator for actuator in actuators}
    valves = [link for link, each in by_link.items() if each.kind != "on-off" and network.kind_of(link) > LinkKind.PUMP]
    for named, text in sorted(_assignments(options, "valve_travel", needs_id=False), key=lambda pair: bool(pair[0])):
        if named and named not in valves:
            raise InputError(f'--valve-travel: the setting of "{named}" is not planned: give it a --valve-range')
        if (amount := _number("valve_travel", text)) <= 0:
            raise InputError(f"--valve-travel must be above 0, not {text}")
        for link in [named] if named else valves:
            by_link[link] = replace(by_link[link], max_travel=amount * unit_size(by_link[link].kind))
    return tuple(by_link.values())


def flagged_holds(network: Network, options: StudyOptions, start: float) -> tuple[Hold, ...]:
    return tuple(
        Hold(link, CLOSED, start + first * HOUR, min(start + last * HOUR, FAR_FUTURE))
        for link, first, last in _outages(network, options)
    )


def _outages(network: Network, options: StudyOptions) -> Iterator[tuple[str, float, float]]:
    """Each pump, and the hours of the run between which it is out."""
    pumps = [pump.id for pump in network.pumps]
    for text in options.out_of_service or ():
        link, _, hours = (text, "", "") if text in pumps or "=" not in text else text.rpartition("=")
        if message := unknown_id(link, "pump", pumps):
            raise InputError(f"--out-of-service: {message}")
        yield link, *(_span("out_of_service", hours) if hours else (0.0, math.inf))


def _kind(network: Network, option: str, link: str) -> ActuatorKind:
    kinds = [LinkKind.PUMP] if option in _PUMP_KINDS else [kind for kind in NUMERIC_KINDS if kind != LinkKind.PUMP]
    links = [name for name in network.initial_settings if network.kind_of(name) in kinds]
    if message := unknown_id(link, "pump" if option in _PUMP_KINDS else "valve with a setting called", links):
        raise InputError(f"{_flag(option)}: {message}")
    return _PUMP_KINDS.get(option) or NUMERIC_KINDS[network.kind_of(link)][0]


def _assignments(options: StudyOptions, option: str, needs_id: bool = True) -> Iterator[tuple[str, str]]:
    for text in getattr(options, option) or ():
        element, _, value = text.rpartition("=")
        if needs_id and not element:
            raise InputError(f"{_flag(option)} {text}: say which, as in {_flag(option)} ID={value}")
        yield element, value


def _number(option: str, text: str) -> float:
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise InputError(f'{_flag(option)}: "{text}" is not a number')


def _span(option: str, text: str) -> tuple[float, float]:
    numbers = [_number(option, part) for part in text.split(":")]
    if len(numbers) != 2 or not 0 <= numbers[0] <= numbers[1] > 0:
        raise InputError(f'{_flag(option)}: "{text}" is not a range: write LOW:HIGH, from 0 up and the lower first')
    return numbers[0], numbers[1]


def _refusal(faults: list[Fault]) -> InputError:
    options: dict[tuple, str] = {key: option for option, key in (_SINGLE | _BY_ID).items()}
    places = (_flag(options[fault.key[:2]]) if fault.key[:2] in options else fault.key[0] for fault in faults)
    return InputError("\n".join(f"{place}: {fault.message}" for place, fault in zip(places, faults, strict=True)))


def _flag(option: str) -> str:
    return "--" + option.replace("_", "-")
