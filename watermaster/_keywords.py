"""Turns Python values into what the flags of the same names hold, so that both are checked by the same code."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from datetime import date, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

from domain.errors import InputError

if TYPE_CHECKING:
    from service.studies.options import StudyOptions
    from service.studies.simulation.scenario import Scenario
    from watermaster._input_files import InputFiles

_REPEATABLE = (
    "source_price", "min_pressure", "max_pressure", "min_level", "max_level", "min_flow", "max_flow",
    "out_of_service", "pump_speed", "pump_flow", "pump_head", "valve_range", "valve_travel",
)  # fmt: skip
_SHARES = "demand_error", "demand_bias", "sensor_noise", "roughness_error", "pump_wear"


def study_options(given: Mapping[str, Any], files: "InputFiles") -> "StudyOptions":
    """The options that `plan` and `simulate` share, out of all the keywords of a call."""
    from service.studies.options import EndChoice, StudyOptions

    options: dict[str, Any] = {"target": files.network(given["target"])}
    for name in (field.name for field in fields(StudyOptions)):
        if name == "target" or (value := given[name]) is None:
            continue
        if name in _REPEATABLE:
            options[name] = _assignments(value)
        elif name == "tariff":
            options[name] = files.prices(value)
        elif name == "hours":
            options[name] = time_in(timedelta(hours=1), name, value)
        elif name == "time_limit":
            options[name] = time_in(timedelta(seconds=1), name, value)
        elif name in ("water_price", "reserve"):
            options[name] = number(name, value)
        elif name == "max_starts":
            options[name] = whole_number(name, value)
        elif name == "end":
            if value not in list(EndChoice):
                raise InputError(f"end must be one of {', '.join(EndChoice)}, not {value!r}")
            options[name] = EndChoice(value)
        else:
            options[name] = text(value)
    return with_series_zone(StudyOptions(**options), files)


def with_series_zone(options: "StudyOptions", files: "InputFiles") -> "StudyOptions":
    """A price series' own time zone stands in for `tariff_timezone`, and so is the results' by default."""
    return replace(options, tariff_timezone=options.tariff_timezone or files.zones.get(options.tariff))


def scenario(given: Mapping[str, Any], files: "InputFiles") -> "Scenario":
    """One simulation, out of all the keywords of a call."""
    from hydraulics.disturbances import Disturbances
    from service.studies.simulation.scenario import Scenario, parse_incidents
    from service.studies.telemetry_flags import parse_telemetry

    seed = whole_number("seed", given["seed"])
    incidents = parse_incidents(
        _incidents(given["pump_failure"], has_flow=False),
        _incidents(given["burst"], has_flow=True),
        _incidents(given["fire_flow"], has_flow=True),
        _incidents(given["pump_damage"], has_flow=True),
    )
    shares = {name: number(name, given[name]) for name in _SHARES}
    disturbances = Disturbances(seed=seed, incidents=incidents, **shares)
    telemetry = parse_telemetry(
        text(given["telemetry"]),
        text(given["command_delay"]),
        bool(given["restamp"]),
        number("deadband", given["deadband"]),
        number("loss", given["loss"]),
        seed,
    )
    plant = None if given["plant"] is None else files.network(given["plant"], "plant")
    options = study_options(given, files)
    return Scenario(options, disturbances, text(given["period"]), text(given["horizon"]), telemetry, plant)


def text(value: object) -> str | None:
    """A value as its flag would spell it. None stays None."""
    if isinstance(value, timedelta):
        return f"{value.total_seconds():f}".rstrip("0").rstrip(".") + " s"
    if isinstance(value, date):
        return value.isoformat()
    return None if value is None else str(value)


def number(keyword: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"{keyword} must be a number, not {value!r}") from None


def whole_number(keyword: str, value: Any, least: int | None = None, most: int | None = None) -> int:
    if not number(keyword, value).is_integer():
        raise InputError(f"{keyword} must be a whole number, not {value!r}")
    whole = value if type(value) is int else int(float(value))  # a float would round a long seed
    if least is not None and whole < least:
        raise InputError(f"{keyword} must be at least {least}, not {whole}")
    if most is not None and whole > most:
        raise InputError(f"{keyword} must be at most {most}, not {whole}")
    return whole


def time_in(unit: timedelta, keyword: str, value: object) -> float:
    """A length of time as a number of `unit`, which a bare number is already."""
    return value / unit if isinstance(value, timedelta) else number(keyword, value)


def path(keyword: str, value: object, or_else: str = "") -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{keyword} must be a path{or_else}, not a {type(value).__name__}")
    return Path(value).expanduser()


def as_list(value: Any) -> list[Any]:
    """The items of a collection, or a lone value as the only item. A dict or a pandas series is a lone value."""
    if value is None:
        return []
    is_collection = isinstance(value, Iterable) and not isinstance(value, str) and not hasattr(value, "items")
    return list(value) if is_collection else [value]


def _assignments(value: object) -> list[str]:
    """As VALUE, ID, ID=VALUE or ID=LOW:HIGH."""
    texts = []
    for item in as_list(value):
        if hasattr(item, "items"):
            texts += [f"{element}{_joined('=', as_list(numbers))}" for element, numbers in item.items()]
        else:
            texts.append(str(item))
    return texts


def _incidents(value: object, has_flow: bool) -> list[str]:
    """As ID@FROM:TO or, with a flow, ID=FLOW@FROM:TO."""
    texts = []
    for item in as_list(value):
        if not hasattr(item, "items"):
            texts.append(str(item))
            continue
        for element, given in item.items():
            numbers = as_list(given)
            flow, hours = (numbers[:1], numbers[1:]) if has_flow else ([], numbers)
            texts.append(f"{element}{_joined('=', flow)}{_joined('@', hours)}")
    return texts


def _joined(prefix: str, numbers: list[Any]) -> str:
    return prefix + ":".join(map(str, numbers)) if numbers else ""
