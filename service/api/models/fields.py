"""What all models have in common."""

from datetime import datetime
from functools import lru_cache
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PlainSerializer, WithJsonSchema

from adapters.database.strict_json import plain_text
from domain.clock import iso

_YEARS = range(1971, 2200)


def _plausible(moment: datetime) -> datetime:
    if moment.year not in _YEARS:
        raise ValueError(f"the year must be from {_YEARS[0]} to {_YEARS[-1]}")
    return moment


def in_utc(time: float) -> str:
    return _second_in_utc(round(time))


@lru_cache(maxsize=4096)  # series and sensors share their times
def _second_in_utc(second: int) -> str:
    return iso(second).replace("+00:00", "Z")


# Epoch seconds inside, and ISO 8601 in a response.
Time = Annotated[
    float,
    PlainSerializer(in_utc, when_used="json"),
    WithJsonSchema({"type": "string", "format": "date-time"}),
]
# In a request. Without an offset it is on the site's clocks.
Moment = Annotated[datetime, AfterValidator(_plausible)]
Name = Annotated[str, Field(max_length=1000), AfterValidator(plain_text)]
Number = float | None  # null where it is unknown or not finite
Setting = float | Literal["open", "closed"]


class Answer(BaseModel):
    model_config = ConfigDict(
        from_attributes=True, use_attribute_docstrings=True, json_schema_serialization_defaults_required=True
    )


class Order(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)


class Failure(Answer):
    detail: str
    """What is wrong, in a sentence."""
