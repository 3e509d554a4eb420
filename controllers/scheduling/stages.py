"""A station's stages, from stopped to full flow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from domain.actuator import CLOSED, Setting, is_running


@dataclass(frozen=True)
class Stage:
    """A setting for each of a station's links, and the flow in m3/s that they give together.

    A station's stages come in order of rising flow, and each keeps running the pumps of the one before.
    """

    settings: Mapping[str, Setting]
    flow: float


def is_smooth(lower: Stage, upper: Stage) -> bool:
    """Whether every flow between two stages can be set directly, because only numbers differ and nothing starts."""
    pairs = [(lower.settings[link], setting) for link, setting in upper.settings.items()]
    return all(a == b or (not isinstance(a, str) and not isinstance(b, str) and is_running(a)) for a, b in pairs)


def started(lower: Stage, upper: Stage) -> list[str]:
    """The links that start, or open, on the way from one stage to another."""
    return [
        link
        for link, setting in upper.settings.items()
        if is_running(setting) and not is_running(lower.settings.get(link, CLOSED))
    ]


def settings_at(stages: Sequence[Stage], position: float) -> Mapping[str, Setting]:
    """The settings of stage number `position`. A fraction lies between two stages that are smooth."""
    whole, share = int(position), position % 1
    if not share:
        return stages[whole].settings
    lower, upper = stages[whole].settings, stages[whole + 1].settings
    return {
        link: high if isinstance(high, str) or isinstance(low := lower[link], str) else low + share * (high - low)
        for link, high in upper.items()
    }
