"""Demand factors and pump wear are relative to the model in use, so they are rescaled when it changes."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from domain.clock import HOUR, ModelClock
from domain.series import Steps
from domain.state import State
from estimation.calibration.calibration import WEEK_HOURS, Calibration
from estimation.state.estimate import Estimate
from hydraulics.network import Network

AS_DRAWN = Calibration()


def rescaled_state(state: State, old: Calibration, new: Calibration) -> State:
    """The same demand, as factors on the new model's."""
    before, after = (each.demand_multipliers(state.model_second) for each in (old, new))
    factors = {zone: f * before.get(zone, 1.0) / after.get(zone, 1.0) for zone, f in state.demand_factors.items()}
    return replace(state, demand_factors=factors)


def rescaled_history(
    history: Mapping[str, Steps], old: Calibration, new: Calibration, clock: ModelClock
) -> dict[str, Steps]:
    """Each zone's past factors, so that the forecast learns only what the new model's patterns leave over."""
    rescaled, hours = dict(history), dict[float, int]()
    for zone, past in history.items():
        if old.demands.get(zone) != new.demands.get(zone):
            times = past.times.tolist()
            hours |= {time: clock.model_second(time) // HOUR % WEEK_HOURS for time in times if time not in hours}
            ratios = _multipliers(old, zone) / _multipliers(new, zone)
            rescaled[zone] = Steps(past.times, past.values * ratios[[hours[time] for time in times]])
    return rescaled


def rescaled_estimate(estimate: Estimate, network: Network, old: Calibration, new: Calibration) -> Estimate:
    """The filter carries on from the same demand. Wear that the new curves hold is no longer its to explain."""
    state, memory, zones = rescaled_state(estimate.state, old, new), estimate.memory, network.zones.names
    if memory:
        unknowns, first = memory.unknowns.copy(), len(network.tanks)
        unknowns[first : first + len(zones)] = [state.demand_factors[zone] for zone in zones]
        for k, pump in enumerate(network.pumps, first + len(zones)):
            if old.heads.get(pump.id) != new.heads.get(pump.id):
                unknowns[k] = 0.0
        changed = np.array([old.demands.get(zone) != new.demands.get(zone) for zone in zones], bool)
        memory = replace(memory, unknowns=unknowns, usual_factors=np.where(changed, 1.0, memory.usual_factors))
    return replace(estimate, state=state, memory=memory)


def _multipliers(calibration: Calibration, zone: str) -> np.ndarray:
    return np.array(calibration.demands[zone].multipliers) if zone in calibration.demands else np.ones(WEEK_HOURS)
