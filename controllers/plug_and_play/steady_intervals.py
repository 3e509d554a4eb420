"""Readings averaged over intervals, of about a quarter of an hour or less, in which the station ran steadily."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controllers.plug_and_play.station import mode_of
from controllers.plug_and_play.tag_roles import TagRoles
from domain.arrays import Floats, Ints
from domain.clock import HOUR
from domain.readings import Reading

_INTERVAL_LENGTH = 900  # s
_SAME_POLL = 150  # s by which another sensor's reading may miss the level's
_MAX_GAP = 360  # s; in a longer gap between intervals, when a pump switched matters too much
_FLOW_JUMP = 0.15  # of the greatest flow; a greater change ends an interval
_FLOW_DEADBAND = 0.05  # of the greatest flow; a meter that shows less is only drifting
_MIN_DEADBAND = 1e-4  # m3/s


class Sample(NamedTuple):
    time: float
    mode: int
    level: float  # m
    flow: float  # m3/s
    second_flow: float
    head: float  # m that the station adds; NaN where unknown
    power: float  # kW; NaN where unknown


class SteadyInterval(NamedTuple):
    """The means of its samples, and what the model of the day expected of it: NaN while there was none."""

    time: float  # its middle
    mode: int
    level: float
    flow: float
    second_flow: float
    head: float
    power: float
    seconds: float
    expected_rise: float = np.nan  # m/s
    expected_head: float = np.nan


def columns(intervals: Sequence[SteadyInterval]) -> dict[str, Floats]:
    return dict(
        zip(SteadyInterval._fields, np.array(intervals, float).reshape(-1, len(SteadyInterval._fields)).T, strict=True)
    )


def take_samples(roles: TagRoles, readings: Sequence[Reading], after: float, peak_flow: float) -> list[Sample]:
    """Align the other sensors' readings with those of the level.

    Parameters
    ----------
    roles : TagRoles
        Which sensor is which.
    readings : sequence of Reading
        Readings in any order.
    after : float
        The Unix time in s up to which levels have been sampled already.
    peak_flow : float
        The station's greatest flow so far in m3/s, which scales the meters' deadband.

    Returns
    -------
    list of Sample
        One for each good level reading that has the flows and run indicators to go with it.
    """
    series: dict[tuple[str, str], dict[float, float]] = {}
    for reading in readings:
        values = series.setdefault((reading.element, reading.quantity), {})
        if reading.fault is None:
            values[reading.time] = reading.value
        else:
            values.setdefault(reading.time, np.nan)
    times = np.array(sorted(time for time in series.get((roles.tank, "level"), ()) if time > after))

    def read(element: str, quantity: str) -> Floats:
        known, values = np.array(sorted(series.get((element, quantity), {0.0: np.nan}).items())).T
        nearest = np.searchsorted((known[1:] + known[:-1]) / 2, times)
        return np.where(np.abs(known[nearest] - times) <= _SAME_POLL, values[nearest], np.nan)

    def total(elements: Sequence[str], quantity: str) -> Floats:
        return sum((np.abs(read(element, quantity)) for element in elements), np.zeros(len(times)))

    level, flow, second = read(roles.tank, "level"), total(roles.meters, "flow"), total(roles.second_zone, "flow")
    inlet = roles.inlet_pressure + (read(roles.inlet, "pressure") if roles.inlet else 0.0)
    deadband = max(_FLOW_DEADBAND * np.nanmax(flow, initial=peak_flow), _MIN_DEADBAND)
    signs = np.array(
        [read(name, what) - (0.5 if what == "status" else deadband) for name, what in roles.run_indicators]
    ).T
    rows = np.column_stack([level, flow, second, read(roles.outlet, "pressure") - inlet, total(roles.pumps, "power")])
    return [
        Sample(float(times[k]), mode_of(roles, signs[k] > 0, flow[k]), *rows[k].tolist())
        for k in np.flatnonzero(np.isfinite(level + flow + second + signs.sum(axis=1)))
    ]


def close_intervals(samples: Sequence[Sample], peak_flow: float) -> tuple[list[SteadyInterval], list[Sample]]:
    """The intervals that are complete, and the samples of the one that is not."""
    jump = _FLOW_JUMP * max([peak_flow, 1e-3, *(sample.flow for sample in samples)])
    intervals: list[SteadyInterval] = []
    run: list[Sample] = []
    for sample in samples:
        if run and (sample.mode != run[0].mode or abs(sample.flow - run[0].flow) > jump or _is_late(sample, run)):
            intervals += [_mean(run)] if len(run) > 1 else []
            run = []
        run.append(sample)
        if sample.time - run[0].time >= _INTERVAL_LENGTH:
            intervals.append(_mean(run))
            run = [sample]
    return intervals, run


def adjacent_pairs(intervals: Sequence[SteadyInterval]) -> tuple[Ints, Floats, Floats]:
    """Find the intervals that the next one follows closely.

    The difference between two mean levels carries far less sensor noise than that between two readings.

    Parameters
    ----------
    intervals : sequence of SteadyInterval
        Intervals in order of time.

    Returns
    -------
    firsts : ndarray of int, shape (pairs,)
        The index of each pair's first interval.
    before, after : ndarray, shape (pairs,)
        The seconds between the two middles that fall to the first interval, and to the second.
    """
    table = columns(intervals)
    apart, halves = np.diff(table["time"]), table["seconds"] / 2
    gaps = apart - halves[:-1] - halves[1:]
    firsts = np.flatnonzero(gaps <= _MAX_GAP)
    return firsts, (halves[:-1] + gaps / 2)[firsts], (halves[1:] + gaps / 2)[firsts]


def _is_late(sample: Sample, run: Sequence[Sample]) -> bool:
    return sample.time - run[-1].time > HOUR


def _mean(run: Sequence[Sample]) -> SteadyInterval:
    rows = np.array(run, float)
    start, end = run[0].time, run[-1].time
    means = np.trapezoid(rows[:, 2:], rows[:, 0], axis=0) / (end - start)
    level, flow, second_flow, head, power = means.tolist()
    return SteadyInterval((start + end) / 2, run[0].mode, level, flow, second_flow, head, power, end - start)
