"""Pumps of constant power, which stall in EPANET once a full tank has taken their flow away."""

from dataclasses import replace

import numpy as np

from controllers.slp.schedule import SHUT, Schedule
from controllers.slp.trial import Trial
from hydraulics.simulator import STALLED_FLOW

_LEAD = 120  # s by which a pump is stopped before it would stall


def stopped_before_stalls(trial: Trial) -> Schedule | None:
    """The trial's schedule, with each commanded pump's first run that stalls cut short. None if none stalls."""
    scheduling, replay, tracks = trial.scheduling, trial.replay, list(trial.schedule.tracks)
    for number, pump in enumerate(scheduling.network.pumps):
        if not pump.water_power or pump.id not in scheduling.links:
            continue
        track = tracks[k := scheduling.links.index(pump.id)]
        stalled = (track.at(trial.seconds[:-1]) != SHUT) & (replay.pump_flows[:, number] < STALLED_FLOW)
        if stalled.any() and not scheduling.holds(k):
            second = int(trial.seconds[stalled.argmax()])
            end = int(np.min(track.seconds[track.seconds > second], initial=scheduling.horizon))
            tracks[k] = track.overwritten(second - _LEAD, end, SHUT, scheduling.horizon)
    return None if tuple(tracks) == trial.schedule.tracks else replace(trial.schedule, tracks=tuple(tracks))
