"""Numbers and times as a reader wants them."""

from datetime import datetime
from math import isfinite
from zoneinfo import ZoneInfo

from domain.clock import HOUR


def figure(value: float, decimals: int | None = None) -> str:
    """With thousands apart, a true minus sign and, unless told, three or four figures that matter."""
    if not isfinite(value):
        return "\N{EN DASH}"
    if decimals is None:
        decimals = decimals_for(value)
    return f"{round(value, decimals) + 0.0:,.{decimals}f}".replace("-", "\N{MINUS SIGN}")


def decimals_for(value: float) -> int:
    size = abs(value)
    if size >= 1000 or size == 0:
        return 0
    if size >= 100:
        return 1
    return 2 if size >= 1 else 3


def duration(seconds: float) -> str:
    return f"{seconds / 60:.0f} min" if seconds < HOUR else f"{round(seconds / HOUR, 1):g} h"


def named(kind: str, name: str) -> str:
    """Pump 10, but not Pump PUMP-10."""
    return name if name.lower().startswith(kind.lower()) else f"{kind} {name}"


def sentence(words: str) -> str:
    """With a capital first, unless it begins with a file's name."""
    return words if "." in words.partition(" ")[0].rstrip(".") else words[:1].upper() + words[1:]


def moment(time: float, timezone: str, with_date: bool = False) -> str:
    local = datetime.fromtimestamp(round(time), ZoneInfo(timezone))
    return f"{local:%a} {local.day} {local:%b %H:%M}" if with_date else f"{local:%a %H:%M}"
