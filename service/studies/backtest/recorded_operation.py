"""What the pumps really did: replayed in the calibrated model a day at a time, and billed by their meters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from adapters.plant.recorded_plant import RecordedPlant
from domain.actuator import Setpoint, Setting, is_running
from domain.arrays import Bools, Floats
from domain.clock import HOUR
from domain.series import Steps
from estimation.calibration.record import LONGEST_INTERVAL, Record
from estimation.calibration.switching import stopped_below
from hydraulics.replay import Replay
from service.studies.calibration.run import CalibratedModel

_METER_REACH = 6 * HOUR  # a running pump's power is taken from readings no further off than this


@dataclass(frozen=True, eq=False)
class RecordedDay:
    modelled: Replay  # the recorded switches in the model, from the day's first recorded levels
    measured: Replay  # the same, with the meters' power and the gauges' levels wherever there are some
    metered: Bools  # (steps, pumps): whether the power is a meter's
    coverage: float  # the share of the day for which there are readings


def recorded_days(
    model: CalibratedModel, demand: Mapping[str, Steps], edges: Sequence[float], links: Sequence[str]
) -> list[RecordedDay]:
    """One for each interval between `edges`, with the flows in `links`. Raises `HydraulicsError`."""
    network, record, clock = model.network, model.history.record, model.history.installation.clock
    switches, tanks = _setpoints(record), [tank.id for tank in network.tanks]
    meters = _power_meters(model, switches)
    covered = Steps(record.times, (record.seconds <= LONGEST_INTERVAL).astype(float)).means(edges)
    days, last = [], np.array([[tank.initial_level for tank in network.tanks]])
    for (start, end), coverage in zip(pairwise(edges), covered.tolist(), strict=True):
        levels = dict(zip(tanks, _gauged(record, np.array([start]), last)[0].tolist(), strict=True))
        plant = RecordedPlant(network, start, levels, demand, clock, record.actuators, links=links)
        first = {point.link: replace(point, time=start) for point in switches if point.time <= start}
        done = [*first.values(), *(point for point in switches if start < point.time < end)]
        for point in done:
            plant.advance_to(point.time)
            plant.command(point.link, point.setting)
        plant.advance_to(end)
        run = plant.replay()
        power, metered = run.pump_power.copy(), np.zeros(run.pump_power.shape, bool)
        for k, meter in meters.items():
            kw = meter.at(run.times[:-1] + run.durations / 2)
            metered[:, k] = np.isfinite(kw)
            power[metered[:, k], k] = kw[metered[:, k]]
        setpoints = tuple(sorted((*done, *run.file_setpoints), key=lambda point: point.time))
        gauged = _gauged(record, run.times, run.tank_levels)
        measured = replace(run, pump_power=power, tank_levels=gauged, file_setpoints=setpoints)
        days.append(RecordedDay(run, measured, metered, coverage))
        last = gauged[-1:]
    return days


@dataclass(frozen=True, eq=False)
class _PowerMeter:
    """A poll misses the moment of a switch, so the status says when a pump ran, and the meter what it then drew."""

    running: Steps
    times: Floats  # of the readings that were taken while it ran
    kw: Floats

    def at(self, times: Floats) -> Floats:
        """NaN where it runs with no reading near."""
        after = np.searchsorted(self.times, times).clip(0, len(self.times) - 1)
        before = (after - 1).clip(0)
        nearest = np.where(times - self.times[before] < self.times[after] - times, before, after)
        kw = np.where(np.abs(self.times[nearest] - times) <= _METER_REACH, self.kw[nearest], np.nan)
        return np.where(self.running.at(times) > 0, kw, 0.0)


def _power_meters(model: CalibratedModel, switches: Sequence[Setpoint]) -> dict[int, _PowerMeter]:
    """By the pump's number."""
    history, meters = model.history, {}
    for k, pump in enumerate(model.network.pumps):
        column, own = history.record.column(pump.id, "power"), [each for each in switches if each.link == pump.id]
        if column is None or not own or (tag := history.record.sensors[column].tag) in model.suspects:
            continue
        running = Steps(np.array([each.time for each in own]), np.array([float(is_running(p.setting)) for p in own]))
        read = history.samples[tag].good()
        drawing = (read.values > stopped_below("power", read.values)) & (running.at(read.times) > 0)
        if drawing.any():
            meters[k] = _PowerMeter(running, read.times[drawing], read.values[drawing])
    return meters


def _setpoints(record: Record) -> list[Setpoint]:
    points: list[Setpoint] = []
    settings: Mapping[str, Setting] = {}
    for piece in (piece for row in record.pieces for piece in row):
        changed = (link for link, setting in piece.settings.items() if settings.get(link) != setting)
        points += [Setpoint(float(round(piece.start)), link, piece.settings[link]) for link in changed]
        settings = piece.settings
    return points


def _gauged(record: Record, times: Floats, otherwise: Floats) -> Floats:
    """The recorded levels, with shape (times, tanks), and `otherwise` for a tank that has no gauge."""
    levels = otherwise.copy()
    for k in np.flatnonzero(record.gauged.any(axis=0)):
        rows = record.gauged[:, k]
        levels[:, k] = np.interp(times, record.times[rows], record.levels[rows, k])
    return levels
