"""Two stretches of a run as one."""

from dataclasses import replace
from typing import Any

import numpy as np

from hydraulics.replay import Replay

_BY_STEP = (
    "tank_inflows", "source_flows", "pump_power", "pump_flows", "pump_running", "leakage", "demand", "supplied",
    "cut_off", "unbalanced", "customer_pressure",
)  # fmt: skip


def join_replays(first: Replay, second: Replay) -> Replay:
    """`second` must begin where `first` ends. The table of all pressures is dropped."""
    steps = len(first.durations)
    lower = second.lowest_pressures < first.lowest_pressures
    higher = second.highest_pressures > first.highest_pressures
    volumes = first.node_volumes, second.node_volumes
    by_step: dict[str, Any] = {name: np.concatenate([getattr(first, name), getattr(second, name)]) for name in _BY_STEP}
    return replace(
        first,
        seconds=np.append(first.seconds[:-1], first.seconds[-1] + second.seconds),
        tank_levels=np.vstack([first.tank_levels[:-1], second.tank_levels]),
        link_flows={link: np.append(flows, second.link_flows[link]) for link, flows in first.link_flows.items()},
        lowest_pressures=np.where(lower, second.lowest_pressures, first.lowest_pressures),
        lowest_steps=np.where(lower, steps + second.lowest_steps, first.lowest_steps),
        highest_pressures=np.where(higher, second.highest_pressures, first.highest_pressures),
        highest_steps=np.where(higher, steps + second.highest_steps, first.highest_steps),
        pressures=None,
        node_volumes=None if volumes[0] is None or volumes[1] is None else volumes[0] + volumes[1],
        file_setpoints=first.file_setpoints + second.file_setpoints,
        drive_speeds=first.drive_speeds + second.drive_speeds,
        **by_step,
    )
