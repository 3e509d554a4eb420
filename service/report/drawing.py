"""The geometry of the report's charts. They are plain SVG, because mail viewers and printers run no script."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from math import ceil, floor, log10
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from domain.arrays import Floats
from domain.clock import DAY, HOUR
from service.report.figures import figure

SIDE = 1000  # each plot is drawn in a square of this side, and stretched to fit
_COLUMNS = 300  # a long series keeps its least and greatest value in each
_TICK_SPACINGS = (HOUR // 4, HOUR, 2 * HOUR, 3 * HOUR, 6 * HOUR, 12 * HOUR, DAY, 2 * DAY, 7 * DAY, 30 * DAY, 90 * DAY)
_MOST_TICKS = 10

Side = Literal["run", "today"]
_FLAT_RANGE = 1e-3  # relative; values that vary by less are drawn as a constant
_MARGIN_SHARE = 0.1  # of the values' range, left free above and below them
_STEPS_IN_RANGE = 2.5  # about this many steps of the value axis span the values


@dataclass(frozen=True, eq=False)
class Curve:
    """With one value fewer than `times`, each value holds until the next time. NaN leaves a gap."""

    side: Side
    times: Floats
    values: Floats


@dataclass(frozen=True)
class Tick:
    percent: float  # from the left, or from the top
    label: str


@dataclass(frozen=True)
class Lane:
    name: str
    caption: str
    paths: Sequence[tuple[Side, str]]
    ticks: Sequence[Tick] = ()
    limits: Sequence[float] = ()  # in percent from the top


@dataclass(frozen=True)
class TimeAxis:
    start: float
    end: float
    timezone: str

    def x(self, times: Floats | float) -> Floats:
        return np.clip((np.asarray(times) - self.start) / (self.end - self.start), 0, 1) * SIDE

    def ticks(self) -> list[Tick]:
        """On round hours of local time, with the day in place of midnight."""
        span, zone = self.end - self.start, ZoneInfo(self.timezone)
        spacing = next((step for step in _TICK_SPACINGS if span / step <= _MOST_TICKS), _TICK_SPACINGS[-1])
        quarter, ticks = _TICK_SPACINGS[0], []
        for time in range(ceil(self.start / quarter) * quarter, floor(self.end) + 1, quarter):
            local = datetime.fromtimestamp(time, zone)
            second = local.hour * HOUR + local.minute * 60
            if (local.toordinal() * DAY + second) % spacing == 0:
                day = f"{local:%a}" if span <= 7 * DAY else f"{local.day} {local:%b}"
                ticks.append(Tick(round(float(self.x(time)) / 10, 2), f"{local:%H:%M}" if second else day))
        return ticks

    def bars(self, intervals: Sequence[tuple[float, float]], top: int = 0, bottom: int = SIDE) -> str:
        """A path with a box for each spell, wide enough to be seen however short it is."""
        edges = self.x(np.reshape(intervals, (-1, 2)))
        return "".join(f"M{left:.1f} {top}H{max(right, left + 1):.1f}V{bottom}H{left:.1f}Z" for left, right in edges)

    def lane(
        self, name: str, caption: str, curves: Sequence[Curve], limits: Sequence[float] = (), zero: bool = False
    ) -> Lane:
        """Draw one chart, on a scale that holds its curves and their limits.

        Parameters
        ----------
        limits : sequence of float
            The values at which to draw a horizontal line, in the curves' unit.
        zero : bool
            Whether the scale includes 0.
        """
        shown = np.concatenate([*(curve.values for curve in curves), limits, [0.0] if zero else []])
        shown = shown[np.isfinite(shown)]
        low, high = (shown.min(), shown.max()) if len(shown) else (0.0, 1.0)
        if high - low < _FLAT_RANGE * max(abs(high), 1e-3):
            low, high = low - (0 if zero else 1), high + max(abs(high) / 4, 0.001 if high else 1)
        margin = _MARGIN_SHARE * (high - low)
        top, span = high + margin, high - low + margin * (1 if zero and low == 0 else 2)
        step = _round_step((high - low) / _STEPS_IN_RANGE)
        decimals = max(0, -floor(log10(step)))
        marks = np.arange(ceil((top - span) / step - 1e-9), floor((top - margin / 2) / step) + 1) * step

        def percent(value: float) -> float:
            return round(100 * (top - value) / span, 1)

        return Lane(
            name,
            caption,
            [(curve.side, _path(self.x(curve.times), (top - curve.values) / span * SIDE)) for curve in curves],
            [Tick(percent(mark), figure(mark, decimals)) for mark in marks],
            [percent(limit) for limit in limits],
        )


def _round_step(least: float) -> float:
    power = 10.0 ** floor(log10(least))
    return next(step * power for step in (1, 2, 5, 10) if step * power >= 0.8 * least)


def _path(x: Floats, y: Floats) -> str:
    """Write a curve as SVG path data. A long series is reduced to its least and greatest value in each column.

    Parameters
    ----------
    x : ndarray, shape (points,)
        From the left, from 0 to `SIDE`.
    y : ndarray, shape (points,) or (points - 1,)
        From the top, in the same unit. With one value fewer, each holds until the next `x`. NaN leaves a gap.
    """
    if len(y) < len(x):
        x, y = np.repeat(x, 2)[1:-1], np.repeat(y, 2)
    if len(x) > 4 * _COLUMNS and np.isfinite(y).all():
        columns = np.floor(x * _COLUMNS / SIDE)
        firsts = np.flatnonzero(np.diff(columns, prepend=-1))
        order = np.lexsort((y, columns))
        least, greatest = order[firsts], order[firsts - 1]  # of each column, as `order` sorts by y within it
        kept = np.unique([0, *least, *greatest, len(x) - 1])
        x, y = x[kept], y[kept]
    y = np.round(y)
    turning = np.ones(len(y), bool)
    turning[1:-1] = (y[1:-1] != y[:-2]) | (y[1:-1] != y[2:])
    parts, drawing = [], False
    for across, down in zip(x[turning].tolist(), y[turning].tolist(), strict=True):
        if known := np.isfinite(down):
            parts.append(f"{' ' if drawing else 'M'}{across:.1f} {down:.0f}")
        drawing = known
    return "".join(parts)
