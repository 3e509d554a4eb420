"""What each consumer asked for and got in a run, for `summary.json`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from domain.arrays import Floats
from domain.site.equitable import ConsumerSection
from hydraulics.consumers import tank_of, tap_of
from hydraulics.network import Network
from hydraulics.replay import Replay


def consumer_summary(
    network: Network, consumers: Sequence[ConsumerSection], run: Replay, today: Replay | None
) -> dict[str, Any]:
    """A share is what was consumed over what was demanded. What was supplied also filled the consumer's tank."""
    if not consumers:
        return {}
    volumes = _volumes(network, consumers, run)
    keys = "demanded_m3", "supplied_m3", "consumed_m3"
    return {
        "worst_share": _worst_share(volumes),
        "baseline_worst_share": today and _worst_share(_volumes(network, consumers, today)),
        "consumers": [
            {"node": consumer.node, **dict(zip(keys, row, strict=True))}
            for consumer, row in zip(consumers, volumes.round(3).tolist(), strict=True)
        ],
    }


def _volumes(network: Network, consumers: Sequence[ConsumerSection], replay: Replay) -> Floats:
    """m3 demanded, supplied and consumed: (consumers, 3)."""
    assert replay.node_volumes is not None, "a network with consumers has pressure-driven demand"
    taps = [network.node_index[tap_of(consumer.node)] for consumer in consumers]
    demanded, consumed = replay.node_volumes[:, taps]
    consumed = np.clip(consumed, 0, demanded)  # EPANET lets a tap take a trace more than it asks for
    ends = zip(network.tanks, replay.tank_levels[0], replay.tank_levels[-1], strict=True)
    stored = {tank.id: float(tank.volume(last) - tank.volume(first)) for tank, first, last in ends}
    supplied = consumed + [stored.get(tank_of(consumer.node), 0.0) for consumer in consumers]
    return np.column_stack([demanded, np.maximum(supplied, 0), consumed])


def _worst_share(volumes: Floats) -> float:
    demanded, _, consumed = volumes.T
    return round(float(np.min(consumed[demanded > 0] / demanded[demanded > 0], initial=1.0)), 4)
