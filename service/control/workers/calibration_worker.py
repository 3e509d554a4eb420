"""The calibration engine, as a worker hosts it, and the other workers as they are built on its result."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from domain.clock import DAY, HOUR, WEEK
from domain.prices import Prices
from domain.series import Steps
from domain.site import Site
from domain.state import State
from estimation.calibration.calibration import Calibration
from estimation.calibration.engine import HoldOut, calibration_round
from estimation.calibration.network_text import calibrated_network
from estimation.calibration.record import build_record
from estimation.calibration.switching import observed_switches
from hydraulics.network import Network
from hydraulics.project import HydraulicsError
from hydraulics.replay import Replay
from hydraulics.simulator import Simulator
from service.control.learning.journal import JournalCopy
from service.control.learning.rescaling import AS_DRAWN, rescaled_history
from service.control.workers.model_worker import ModelWorker
from service.control.workers.solver_worker import SolverWorker
from service.site.installation import Installation

_HELD_OUT_BLOCK = HOUR / 2
_YEAR = 365 * DAY
_LEAST_USE = 0.9 * DAY  # from which a year's cost is worked out
_TODAY_STEP = 300  # s


@dataclass(frozen=True)
class FitResult:
    calibration: Calibration
    suspects: Mapping[str, str]
    yearly_costs: Mapping[str, float]  # of each pump's energy, at its use and prices of the last week


class CalibrationWorker:
    def __init__(self, installation: Installation, drawn: Network) -> None:
        self._installation, self._drawn = installation, drawn

    def fit(
        self, journal: JournalCopy, began: float, start: Calibration, anchor: Calibration, prices: Prices
    ) -> FitResult:
        """One round from `start`. `began` fixes the held-out blocks, so that no round is ever fitted to them."""
        installation, drawn, sensors = self._installation, self._drawn, self._installation.site.sensors
        logged = {switch.link for switch in journal.switches}
        switches = [*journal.switches, *observed_switches(drawn, sensors, journal.samples, logged, polled=True)]
        record = build_record(
            drawn, installation.clock, sensors, installation.actuators, journal.samples, switches, journal.exclusions
        )
        found, costs = calibration_round(drawn, record, HoldOut(began, _HELD_OUT_BLOCK), start, anchor), {}
        if found.pump_power is not None:
            seconds = record.seconds * (record.spanned & (record.times > record.times[-1] - WEEK))
            for pump, power in zip(
                drawn.pumps if seconds.sum() >= _LEAST_USE else (), found.pump_power.T, strict=False
            ):
                rate = np.average(power * prices.of(pump.id).at(record.times), weights=seconds)
                costs[pump.id] = float(rate * _YEAR / HOUR)
        return FitResult(found.calibration, found.suspects, costs)


def learned_solver(site: Site, drawn: Network, calibration: Calibration) -> SolverWorker:
    return SolverWorker(site, calibrated_network(drawn, calibration))


def learned_model_worker(
    installation: Installation,
    drawn: Network,
    imported: Mapping[str, Steps],
    today: Replay | None,
    calibration: Calibration,
) -> ModelWorker:
    """`today` is the drawn network's own operation over a study. Up to a week of it is run again as learned."""
    network = calibrated_network(drawn, calibration)
    if today and calibration:
        with suppress(HydraulicsError):
            seconds, simulator = min(int(today.seconds[-1]), WEEK), Simulator(network, installation.actuators)
            today = simulator.replay(State(today.start), (), seconds, step=_TODAY_STEP)
    imported = rescaled_history(imported, AS_DRAWN, calibration, installation.clock)
    return ModelWorker(installation, network, imported, today)
