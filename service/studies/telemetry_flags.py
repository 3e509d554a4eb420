"""The flags that give a simulated plant slow telemetry. `simulate` and `plant` share them."""

from typing import TYPE_CHECKING, Annotated, cast

import typer

from domain.clock import DAY, HOUR
from domain.errors import InputError

if TYPE_CHECKING:  # `--help` reads this file, and should not wait for EPANET to load
    from adapters.plant.outstations import Telemetry

ReportInterval = Annotated[
    str | None,
    typer.Option("--telemetry", metavar="DURATION", help="Between an outstation's reports. Default: instant."),
]
CommandDelay = Annotated[
    str | None, typer.Option("--command-delay", metavar="DURATION", help="Until a command arrives. Default: none.")
]
Restamp = Annotated[bool, typer.Option("--restamp", help="The server stamps held values afresh at every poll.")]
Deadband = Annotated[
    float, typer.Option("--deadband", metavar="F", help="Report a value only once it moves by this share of its size.")
]
Loss = Annotated[float, typer.Option("--loss", metavar="F", help="The share of reports and commands that are lost.")]


def parse_telemetry(
    interval: str | None, command_delay: str | None, restamp: bool, deadband: float, loss: float, seed: int
) -> "Telemetry":
    """Raises `InputError`."""
    from adapters.plant.outstations import Telemetry

    for flag, share in (("--deadband", deadband), ("--loss", loss)):
        if not 0 <= share < 1:
            raise InputError(f"{flag} is a share, from 0 to under 1, such as 0.02 for 2%; not {share:g}")
    if seed < 0:
        raise InputError(f"--seed must be 0 or more, not {seed}")
    seconds, delay = flag_seconds("--telemetry", interval), flag_seconds("--command-delay", command_delay)
    if restamp and not (seconds or deadband):
        raise InputError("--restamp needs values that are held: add --telemetry or --deadband")
    return Telemetry(seconds, delay, restamped=restamp, deadband=deadband, loss=loss, seed=seed)


def flag_seconds(flag: str, text: str | None) -> float:
    """A duration of none, or from a second to a day. Raises `InputError`."""
    from domain.site.section import parse_duration

    if text is None or text.strip() == "0":
        return 0.0
    try:
        seconds = cast(float, parse_duration(text))
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None
    if seconds and not 1 <= seconds <= DAY:
        raise InputError(f'{flag} must be 0, or from 1 s to 24 h, not "{text}"')
    return seconds


def telemetry_in_words(telemetry: "Telemetry") -> str:
    """Empty where every tag is instant."""
    lost = "reports and commands" if telemetry.interval or telemetry.deadband else "commands"
    parts = (
        (telemetry.interval, f"each outstation reports every {_span(telemetry.interval)}, at its own moment"),
        (telemetry.deadband, f"a value is reported once it has moved by {100 * telemetry.deadband:g}%"),
        (telemetry.restamped, "the server stamps held values afresh"),
        (telemetry.command_delay, f"commands arrive {_span(telemetry.command_delay)} late"),
        (telemetry.loss, f"{100 * telemetry.loss:g}% of {lost} are lost"),
    )
    return "; ".join(words for applies, words in parts if applies)


def _span(seconds: float) -> str:
    size, unit = next(((size, unit) for size, unit in ((HOUR, "h"), (60, "min")) if not seconds % size), (1, "s"))
    return f"{seconds / size:g} {unit}"
