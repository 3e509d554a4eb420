"""The kinds of series in the history. A series is named `kind/subject`, or just `kind` where it has no subject."""

from typing import Literal

SeriesKind = Literal[
    "sensor",  # by tag, in the SI unit of its quantity
    "level",  # by tank: the estimate, m
    "demand-factor",  # by zone: the estimate, on the model's own demand
    "setting",  # by link: what the actuator is at; closed is 0 and open is 1
    "demand",  # m3/s, of all customers
    "price",  # per kWh
    "cost",  # running total
    "baseline-cost",  # running total under the baseline
]


def series_name(kind: str, subject: str) -> str:
    return f"{kind}/{subject}" if subject else kind
