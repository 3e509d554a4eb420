"""The keywords that `plan`, `simulate` and `sweep` share. Type checkers and `help` both see each one by name."""

from __future__ import annotations

from collections.abc import Callable
from datetime import date, timedelta, tzinfo
from functools import wraps
from inspect import Parameter, signature
from typing import TYPE_CHECKING, Any, Literal, TypedDict, TypeVar, cast

if TYPE_CHECKING:
    from watermaster._types import EventById, NumberById, NumberOrById, PriceSource, RangeById, Target, TimeSpan

_Function = TypeVar("_Function", bound=Callable[..., Any])


class StudyKeywords(TypedDict, total=False):
    """The docstring of `plan` describes them."""

    method: str | None
    hours: float | timedelta | None
    time_limit: float | timedelta | None
    network_encoding: str | None
    tariff: PriceSource | None
    tariff_sheet: str | None
    tariff_unit: Literal["kWh", "MWh"] | None
    tariff_area: str | None
    tariff_column: str | None
    tariff_timezone: str | tzinfo | None
    date_format: str | None
    start: str | date | None
    timezone: str | tzinfo | None
    water_price: float | None
    source_price: NumberById | None
    peak_price: float | str | None
    min_pressure: NumberOrById | None
    max_pressure: NumberOrById | None
    reserve: float | None
    min_level: NumberById | None
    max_level: NumberById | None
    min_flow: NumberById | None
    max_flow: NumberById | None
    max_starts: int | None
    min_run: TimeSpan | None
    min_rest: TimeSpan | None
    out_of_service: EventById | None
    pump_speed: RangeById | None
    pump_flow: RangeById | None
    pump_head: RangeById | None
    valve_range: RangeById | None
    valve_travel: NumberOrById | None


class SimulationKeywords(StudyKeywords, total=False):
    """The docstring of `simulate` describes them."""

    end: Literal["start", "baseline", "priced"] | None
    period: TimeSpan | None
    horizon: TimeSpan | None
    plant: Target | None
    seed: int
    demand_error: float
    demand_bias: float
    sensor_noise: float
    roughness_error: float
    pump_wear: float
    pump_failure: EventById | None
    pump_damage: EventById | None
    burst: EventById | None
    fire_flow: EventById | None
    telemetry: TimeSpan | None
    command_delay: TimeSpan | None
    restamp: bool
    deadband: float
    loss: float


_SHARES = "demand_error", "demand_bias", "sensor_noise", "roughness_error", "pump_wear", "deadband", "loss"
_DEFAULTS = {"seed": 0, "restamp": False, **dict.fromkeys(_SHARES, 0.0)}  # the others' is None


def with_keywords(shared: type) -> Callable[[_Function], _Function]:
    """Spell out a function's `**keywords` in its signature, refuse any other, and pass in all with their defaults."""

    def decorate(function: _Function) -> _Function:
        target, *own, _ = signature(function).parameters.values()
        named = (
            Parameter(name, Parameter.KEYWORD_ONLY, default=_DEFAULTS.get(name), annotation=hint.__forward_arg__)
            for name, hint in shared.__annotations__.items()
        )
        whole = signature(function).replace(parameters=[target, *named, *own])

        @wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            bound = whole.bind(*arguments, **keywords)
            bound.apply_defaults()
            return function(**bound.arguments)

        call.__signature__ = whole  # type: ignore[attr-defined]
        return cast(_Function, call)

    return decorate
