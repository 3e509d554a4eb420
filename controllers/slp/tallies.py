"""Volumes that the operating rules count, as further stores of the problem."""

import math
from dataclasses import dataclass

import numpy as np

from controllers.evaluation.rule_checks import VOLUME_TOLERANCE
from controllers.evaluation.rule_measures import counted_flow, daily_volumes
from controllers.evaluation.violations import LEVEL_TOLERANCE
from domain.arrays import Floats, Ints
from domain.problem import Problem
from domain.rules import Turnover, VolumeRule
from hydraulics.model import Snapshot
from hydraulics.network import Network
from hydraulics.replay import Replay
from hydraulics.sensitivity import Sensitivity

_LEAST_VOLUME = 100.0  # m3, by which a smaller limit's store is sized
_UNLIMITED_AREA = 1e5  # m2; it keeps a store that only shows a flow too shallow to sway the search
_UNLIMITED_TARGET = -1e3  # m
_LIVE_MARGIN = 0.01  # of a limit, that a closed loop keeps in hand for the errors of its model


@dataclass(frozen=True)
class Tally:
    """`sign` times a rule's flow, summed from second `first` to `last` over `area`, must end at `target` or above."""

    rule: VolumeRule | Turnover
    first: int
    last: int
    sign: int
    area: float  # m2
    target: float  # m

    @property
    def is_limit(self) -> bool:
        return self.area != _UNLIMITED_AREA


class Tallies:
    """A store for each bound of each day's volume, sized so that a level's tolerance is the volume's.

    A works with a largest step has one too, with no limit: its rate shows what each choice does to the works' flow.
    """

    def __init__(self, network: Network, problem: Problem) -> None:
        self._network = network
        self.stores: list[Tally] = []
        margin = _LIVE_MARGIN * problem.closed_loop
        for day in daily_volumes(network, problem):
            first, last = round(day.start - problem.start), round(day.end - problem.start)
            room = min(margin * max(day.least, day.most if math.isfinite(day.most) else 0), (day.most - day.least) / 2)
            for sign, limit in ((1, day.least), (-1, day.most)):
                if first < last and math.isfinite(limit) and (sign < 0 or limit > day.before):
                    area = max(limit, _LEAST_VOLUME) * VOLUME_TOLERANCE / LEVEL_TOLERANCE
                    target = (sign * max(limit + sign * min(room, margin * limit) - day.before, 0)) / area
                    self.stores.append(Tally(day.rule, first, last, sign, area, target))
        for works in problem.limits.production:
            if math.isfinite(works.max_step):
                rule = VolumeRule(works.name, works.links)
                self.stores.append(Tally(rule, 0, problem.horizon, 1, _UNLIMITED_AREA, _UNLIMITED_TARGET))
        self._firsts, self._lasts = np.array([(tally.first, tally.last) for tally in self.stores]).reshape(-1, 2).T
        self._scales = np.array([tally.sign / tally.area for tally in self.stores])
        rules = [tally.rule for tally in self.stores]
        sources = [network.node_ids[node] for node in network.source_nodes]
        self._links = [*{network.link_index[link] for rule in rules for link in getattr(rule, "links", ())}]
        names = {index: link for link, index in network.link_index.items()}
        self._of_links = np.array(
            [[names[k] in getattr(rule, "links", ()) for k in self._links] for rule in rules], float
        )
        self._of_sources = np.array(
            [[name in getattr(rule, "sources", ()) for name in sources] for rule in rules], float
        )
        self._of_tanks = np.array([[t.id == getattr(rule, "tank", "") for t in network.tanks] for rule in rules], float)

    def counting(self, seconds: Ints) -> Floats:
        """1 for each store that counts at these seconds, and otherwise 0: (..., stores)."""
        at = np.asarray(seconds)[..., None]
        return ((at >= self._firsts) & (at < self._lasts)).astype(float)

    def of_replay(self, replay: Replay) -> tuple[Floats, Floats]:
        """The stores at each step and at the end in m, and their rates in each step in m/s."""
        flows = np.column_stack([counted_flow(self._network, replay, tally.rule) for tally in self.stores])
        spans = np.diff(replay.seconds[:, None].clip(self._firsts, self._lasts), axis=0)
        rises = flows * self._scales * spans
        return np.vstack([np.zeros(len(self.stores)), rises.cumsum(axis=0)]), rises / replay.durations[:, None]

    def rates(self, snapshot: Snapshot, slopes: Sensitivity | None = None) -> Floats:
        """The rates at a snapshot in m/s, or their slopes there, as if every store counted: (stores, ...)."""
        network = self._network
        drawn, inflows = -snapshot.outflows[network.source_nodes], snapshot.outflows[network.tank_nodes]
        parts = (slopes.flows, slopes.source_flows, slopes.tank_inflows) if slopes else (snapshot.flows, drawn, inflows)
        flows = self._of_links @ parts[0][self._links] + self._of_sources * (drawn > 0) @ parts[1]
        return ((flows - self._of_tanks * (inflows < 0) @ parts[2]).T * self._scales).T
