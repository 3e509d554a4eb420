"""What all sections of a site file have in common."""

import re
from typing import Annotated
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema

from domain.text import did_you_mean

_SECONDS = {
    **dict.fromkeys(["ms"], 0.001),
    **dict.fromkeys(["s", "sec", "second", "seconds"], 1),
    **dict.fromkeys(["min", "mins", "minute", "minutes"], 60),
    **dict.fromkeys(["h", "hr", "hour", "hours"], 3600),
    **dict.fromkeys(["d", "day", "days"], 86400),
}


class Section(BaseModel):
    """`adapters.site_file` makes every `Path` in a section relative to the site file."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)


def parse_duration(value: object) -> object:
    """Turn "15 min" into 900. A bare number is seconds."""
    if not isinstance(value, str):
        return value
    match = re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*([a-z]+)\s*", value.lower())
    if not match or match[2] not in _SECONDS:
        raise ValueError(f'"{value}" is not a duration: write a number and ms, s, min, h or d, such as "15 min"')
    return float(match[1]) * _SECONDS[match[2]]


Duration = Annotated[
    float,
    Field(ge=0),
    BeforeValidator(parse_duration),
    WithJsonSchema({"type": ["string", "number"], "examples": ["15 min"]}),
]


def check_timezone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = did_you_mean(name, available_timezones()) or ': write one such as "Europe/Zagreb"'
        raise ValueError(f'"{name}" is not a time zone{hint}') from None
    return name


Timezone = Annotated[str, AfterValidator(check_timezone)]

# The id of a node or link. Many are numbers, and people leave the quotes off those.
Id = Annotated[
    str,
    Field(min_length=1),
    BeforeValidator(lambda value: str(value) if type(value) is int else value),
    WithJsonSchema({"type": ["string", "integer"]}),
]
