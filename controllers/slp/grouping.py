"""The partition of the actuators into groups, which is found once and kept from one plan to the next."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Grouping:
    """Actuators are given by their positions in the problem's list."""

    groups: list[list[int]]
    gates: list[int]  # valves that change what too many others do, such as one that isolates a tank; each is alone
