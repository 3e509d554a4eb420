"""Readings boiled down to spans: quarters of an hour, or less, in which the station ran steadily."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controllers.plug_and_play.station import mode_of
from controllers.plug_and_play.tag_roles import TagRoles
from domain.arrays import Floats, Ints
from domain.clock import HOUR
from domain.readings import Reading

_SPAN = 900  # s
_SAME_POLL = 150  # s by which another sensor's reading may miss the level's
_LONGEST_BRIDGE = 360  # s; in a longer gap between spans, when a pump switched matters too much
_JUMP = 0.15  # of the greatest flow
_TRICKLE = 0.05  # of the greatest flow; a meter that shows less is only drifting


class Sample(NamedTuple):
    time: float
    mode: int
    level: float  # m
    flow: float  # m3/s
    second_flow: float
    head: float  # m that the station adds; NaN where unknown
    power: float  # kW; NaN where unknown


class Span(NamedTuple):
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


def columns(spans: Sequence[Span]) -> dict[str, Floats]:
    return dict(zip(Span._fields, np.array(spans, float).reshape(-1, len(Span._fields)).T, strict=True))


def take_samples(wiring: TagRoles, readings: Sequence[Reading], after: float, top_flow: float) -> list[Sample]:
    """One for each good level reading later than `after` that has the flows to go with it."""
    series: dict[tuple[str, str], dict[float, float]] = {}
    for reading in readings:
        values = series.setdefault((reading.element, reading.quantity), {})
        if reading.fault is None:
            values[reading.time] = reading.value
        else:
            values.setdefault(reading.time, np.nan)
    times = np.array(sorted(time for time in series.get((wiring.tank, "level"), ()) if time > after))

    def read(element: str, quantity: str) -> Floats:
        known, values = np.array(sorted(series.get((element, quantity), {0.0: np.nan}).items())).T
        nearest = np.searchsorted((known[1:] + known[:-1]) / 2, times)
        return np.where(np.abs(known[nearest] - times) <= _SAME_POLL, values[nearest], np.nan)

    def total(elements: Sequence[str], quantity: str) -> Floats:
        return sum((np.abs(read(element, quantity)) for element in elements), np.zeros(len(times)))

    level, flow, second = read(wiring.tank, "level"), total(wiring.meters, "flow"), total(wiring.second_zone, "flow")
    inlet = wiring.inlet_pressure + (read(wiring.inlet, "pressure") if wiring.inlet else 0.0)
    trickle = max(_TRICKLE * np.nanmax(flow, initial=top_flow), 1e-4)
    signs = np.array([read(name, what) - (0.5 if what == "status" else trickle) for name, what in wiring.telltales]).T
    rows = np.column_stack([level, flow, second, read(wiring.outlet, "pressure") - inlet, total(wiring.pumps, "power")])
    return [
        Sample(float(times[k]), mode_of(wiring, signs[k] > 0, flow[k]), *rows[k].tolist())
        for k in np.flatnonzero(np.isfinite(level + flow + second + signs.sum(axis=1)))
    ]


def close_spans(samples: Sequence[Sample], top_flow: float) -> tuple[list[Span], list[Sample]]:
    """The spans that are complete, and the samples of the one that is not."""
    jump = _JUMP * max([top_flow, 1e-3, *(sample.flow for sample in samples)])
    spans: list[Span] = []
    run: list[Sample] = []
    for sample in samples:
        if run and (sample.mode != run[0].mode or abs(sample.flow - run[0].flow) > jump or _is_late(sample, run)):
            spans += [_mean(run)] if len(run) > 1 else []
            run = []
        run.append(sample)
        if sample.time - run[0].time >= _SPAN:
            spans.append(_mean(run))
            run = [sample]
    return spans, run


def bridges(spans: Sequence[Span]) -> tuple[Ints, Floats, Floats]:
    """The spans that the next follows closely, and the seconds between their middles that fall to each of the two.

    The difference between two mean levels carries far less sensor noise than that between two readings.
    """
    table = columns(spans)
    apart, halves = np.diff(table["time"]), table["seconds"] / 2
    gaps = apart - halves[:-1] - halves[1:]
    firsts = np.flatnonzero(gaps <= _LONGEST_BRIDGE)
    return firsts, (halves[:-1] + gaps / 2)[firsts], (halves[1:] + gaps / 2)[firsts]


def _is_late(sample: Sample, run: Sequence[Sample]) -> bool:
    return sample.time - run[-1].time > HOUR


def _mean(run: Sequence[Sample]) -> Span:
    rows = np.array(run, float)
    start, end = run[0].time, run[-1].time
    means = np.trapezoid(rows[:, 2:], rows[:, 0], axis=0) / (end - start)
    level, flow, second_flow, head, power = means.tolist()
    return Span((start + end) / 2, run[0].mode, level, flow, second_flow, head, power, end - start)
