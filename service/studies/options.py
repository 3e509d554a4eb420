"""The options that `plan` and `simulate` share. This is imported for `--help`, so it imports nothing heavy."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from enum import StrEnum
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option


class EndChoice(StrEnum):
    START = "start"
    BASELINE = "baseline"
    PRICED = "priced"
    PERIODIC = "periodic"


def option(metavar: str, words: str) -> Any:
    return Option(metavar=metavar, help=words, show_default=False)


@dataclass(frozen=True)
class StudyOptions:
    """Each option that is given replaces what a site file says."""

    target: Annotated[Path, Argument(metavar="TARGET", help="An EPANET .inp file, or a .toml site file.")]
    method: Annotated[
        str | None, option("M", "slp (default), lpv, robust, hysteresis, plug-and-play or equitable.")
    ] = None
    hours: Annotated[float | None, option("H", "The length of the run. Default: 24, or a site's horizon.")] = None
    end: Annotated[
        EndChoice | None,
        option(
            "RULE",
            "Tanks end no lower than at the start, or than today's operation leaves them (baseline); or anywhere, "
            "with stored water priced; or, for plan, where they began, at a level that it chooses (periodic). "
            "Default: start for plan, priced for simulate.",
        ),
    ] = None
    time_limit: Annotated[float | None, option("SECONDS", "The most time to spend on one plan.")] = None
    network_encoding: Annotated[
        str | None, option("NAME", "The .inp file's, such as cp1250, cp1251 or gbk, if its ids show wrongly.")
    ] = None

    tariff: Annotated[Path | None, option("FILE", "Energy prices. Default: the network file's own.")] = None
    tariff_sheet: Annotated[str | None, option("NAME", "The sheet or URDB label, in a file of several tariffs.")] = None
    tariff_unit: Annotated[str | None, option("kWh|MWh", "What the prices are per, if the file does not say.")] = None
    tariff_area: Annotated[str | None, option("AREA", "The area or node, in a file with several.")] = None
    tariff_column: Annotated[str | None, option("HEADER", "The price column, in a file with several.")] = None
    tariff_timezone: Annotated[str | None, option("TZ", "The zone of the file's times, if not --timezone.")] = None
    date_format: Annotated[str | None, option("FORMAT", "Such as DD/MM/YYYY, where the file leaves doubt.")] = None
    start: Annotated[
        str | None,
        option(
            "DATETIME",
            "Where the run falls on dated prices. Default: a typical working day if they cover a month or more, "
            "or else their first full day.",
        ),
    ] = None
    timezone: Annotated[str | None, option("TZ", "The zone of --start and of the results, such as Europe/Paris.")] = (
        None
    )
    water_price: Annotated[float | None, option("PRICE", "Per m3 lost through emitters and leaks.")] = None
    source_price: Annotated[list[str] | None, option("RESERVOIR=PRICE", "Per m3 drawn from it.")] = None
    peak_price: Annotated[
        str | None, option("PRICE|network", "Per kW of the highest total power, or the file's own demand charge.")
    ] = None

    min_pressure: Annotated[list[str] | None, option("[NODE=]METRES", "At every customer, or at one node.")] = None
    max_pressure: Annotated[list[str] | None, option("[NODE=]METRES", "At every customer, or at one node.")] = None
    reserve: Annotated[float | None, option("PERCENT", "Of each tank's range, kept above its minimum.")] = None
    min_level: Annotated[list[str] | None, option("TANK=METRES", "Above its floor, in place of the reserve.")] = None
    max_level: Annotated[list[str] | None, option("TANK=METRES", "Above its floor.")] = None
    min_flow: Annotated[list[str] | None, option("LINK=L/s", "While the link is not closed.")] = None
    max_flow: Annotated[list[str] | None, option("LINK=L/s", "The most that the link may carry.")] = None
    max_starts: Annotated[int | None, option("N", "For each scheduled pump, in each day.")] = None
    min_run: Annotated[str | None, option("DURATION", "The shortest run of a pump, such as 30min.")] = None
    min_rest: Annotated[str | None, option("DURATION", "The shortest stop of a pump.")] = None
    out_of_service: Annotated[
        list[str] | None, option("PUMP[=FROM:TO]", "Keep it stopped, throughout or between these hours of the run.")
    ] = None

    pump_speed: Annotated[list[str] | None, option("PUMP=LOW:HIGH", "Plan its relative speed.")] = None
    pump_flow: Annotated[list[str] | None, option("PUMP=LOW:HIGH", "Plan its flow, in L/s.")] = None
    pump_head: Annotated[list[str] | None, option("PUMP=LOW:HIGH", "Plan the head that it adds, in m.")] = None
    valve_range: Annotated[
        list[str] | None,
        option("VALVE=LOW:HIGH", "Plan its setting: m for a PRV, PSV or PBV, L/s for an FCV, 0 to 1 for an opening."),
    ] = None
    valve_travel: Annotated[
        list[str] | None, option("[VALVE=]AMOUNT", "The most that a setting changes in a step, in the same units.")
    ] = None


def with_study_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command each field of `StudyOptions` as an option. It gets them together, as its first argument."""
    shared = [*inspect.signature(StudyOptions).parameters.values()]
    own = [*inspect.signature(command).parameters.values()][1:]
    parameters: Sequence[inspect.Parameter] = [each.replace(kind=each.KEYWORD_ONLY) for each in (*own, *shared)]

    @wraps(command)
    def run(**given: Any) -> None:
        command(StudyOptions(**{field.name: given.pop(field.name) for field in fields(StudyOptions)}), **given)

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run
