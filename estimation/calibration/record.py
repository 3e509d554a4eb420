"""Readings that each have their own time, put in rows that can be compared with a hydraulic snapshot."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import Literal

import numpy as np

from domain.actuator import Actuator, Setting, is_running
from domain.arrays import Bools, Floats, Ints
from domain.clock import HOUR, ModelClock
from domain.site.tags import SensorSection
from estimation.calibration.switching import LinkSwitch, Samples, stopped_below, with_partners
from hydraulics.equipment import Tank
from hydraulics.network import Network

ROW_STEP = 900  # s; rows are no closer than about this
LONGEST_INTERVAL = 2 * HOUR + 60  # s; a longer one between rows, or between a gauge's readings, is a gap
MAD_TO_SD = 1.4826  # of a normal distribution
_SAME_MOMENT = 1.0  # s
_LEAST_LEVEL_SD = 0.001  # m
_KINK = 0.5  # of the usual rate: the error in a level for each second to its nearest reading
_MOST_CONTRADICTIONS = 0.2  # a meter that contradicts its link's status in more of the rows than this is at fault


@dataclass(frozen=True)
class Exclusion:
    """A span that must not be learned from: of a sensor by its tag, of a zone's demand, or of a pump as it was."""

    kind: Literal["sensor", "zone", "pump"]
    subject: str
    since: float = -inf
    until: float = inf


@dataclass(frozen=True, eq=False)
class Piece:
    """A part of the interval between two rows, in which no link switches."""

    start: float
    seconds: float
    settings: Mapping[str, Setting]
    doubt: float  # s; the width of the span within which it began


@dataclass(frozen=True, eq=False)
class Record:
    """Interval k runs from row k to the next. Each reading but a level stands in one row at most."""

    sensors: tuple[SensorSection, ...]
    actuators: tuple[Actuator, ...]  # they say what a number in the settings means
    times: Floats  # (rows,)
    model_seconds: Ints  # (rows,)
    values: Floats  # (rows, sensors) in SI units, with NaN for none
    levels: Floats  # (rows, tanks) in m
    level_sd: Floats  # (rows, tanks) in m
    level_times: tuple[Floats, ...]  # by tank: of the readings between which its levels are interpolated
    gauged: Bools  # (rows, tanks): whether the level rests on readings
    at_limit: Bools  # (rows, tanks): whether it is full or empty
    pieces: tuple[tuple[Piece, ...], ...]  # of each row's interval; the first has the row's own settings
    certain: Bools  # (rows,): whether the row's settings are known
    spanned: Bools  # (rows,): whether it has an interval, in which the switches are known
    disturbed: Bools  # (rows, zones): whether a burst or a fire is suspected
    outdated: Bools  # (rows, pumps): whether the pump has changed since

    @property
    def seconds(self) -> Floats:
        """The length of each row's interval. The last row has none, and is given `ROW_STEP`."""
        return np.diff(self.times, append=self.times[-1:] + ROW_STEP)

    def column(self, element: str, quantity: str) -> int | None:
        """The sensor of this quantity there that has the most readings, if any has one."""
        own = [k for k, each in enumerate(self.sensors) if (each.element, each.quantity) == (element, quantity)]
        counts = {k: int(np.isfinite(self.values[:, k]).sum()) for k in own}
        return max((k for k in own if counts[k]), key=counts.__getitem__, default=None)


def build_record(
    network: Network,
    clock: ModelClock,
    sensors: Sequence[SensorSection],
    actuators: Sequence[Actuator],
    samples: Mapping[str, Samples],
    switches: Iterable[LinkSwitch],
    exclusions: Sequence[Exclusion] = (),
) -> Record:
    """Give each row the nearest reading of each sensor that was surely taken under the row's own settings.

    Parameters
    ----------
    samples : mapping of str to Samples
        By tag. A sensor may be left out.
    switches : iterable of LinkSwitch
        Links that are left out follow the file's controls, as far as one instant's levels can tell.
    exclusions : sequence of Exclusion
        What not to learn from.
    """
    read = [_without(samples.get(sensor.tag), sensor.tag, exclusions) for sensor in sensors]
    times = _row_times([own for sensor, own in zip(sensors, read, strict=True) if sensor.quantity != "status"])
    switches = sorted(with_partners(network, list(switches)), key=lambda switch: switch.time)
    firsts = {switch.link: switch for switch in reversed(switches)}
    changes = [switch for switch in switches if switch is not firsts[switch.link]]
    spans = np.sort([[each.earliest for each in changes], [each.latest for each in changes]], axis=1)
    values = np.full((len(times), len(sensors)), np.nan)
    for column, own in enumerate(read):
        values[:, column] = _nearest(own, times, spans)
    pieces = _pieces(times, {link: first.setting for link, first in firsts.items()}, changes)
    contradicted = _drop_contradictions(network, sensors, values, pieces)
    _set_speeds(network, sensors, actuators, values, pieces)
    # The rows of a historian's poll show the new state at the very end of a switch's span.
    within = np.searchsorted(spans[0], times - _SAME_MOMENT) > np.searchsorted(spans[1], times + _SAME_MOMENT)
    gauges = {
        sensor.element: own
        for sensor, own in zip(sensors, read, strict=True)
        if sensor.quantity == "level" and len(own.values) > 2
    }
    columns = np.array([_levels(tank, gauges.get(tank.id), times) for tank in network.tanks])
    levels, level_sd, gauged, at_limit = columns.reshape(len(network.tanks), 4, len(times)).transpose(1, 2, 0)
    return Record(
        sensors=tuple(sensors),
        actuators=tuple(actuators),
        times=times,
        model_seconds=np.array([clock.model_second(time) for time in times.tolist()], int),
        values=values,
        levels=levels,
        level_sd=level_sd,
        level_times=tuple(gauges[tank.id].times if tank.id in gauges else times for tank in network.tanks),
        gauged=gauged > 0,
        at_limit=at_limit > 0,
        pieces=tuple(map(tuple, pieces)),
        certain=~within & ~contradicted,
        spanned=(np.diff(times, append=inf) <= LONGEST_INTERVAL) & ~contradicted & ~np.roll(contradicted, -1),
        disturbed=_covered(times, "zone", network.zones.names, exclusions),
        outdated=_covered(times, "pump", [pump.id for pump in network.pumps], exclusions),
    )


def _without(samples: Samples | None, tag: str, exclusions: Sequence[Exclusion]) -> Samples:
    if samples is None:
        return Samples(np.zeros(0), np.zeros(0), np.zeros(0))
    excluded = _covered(samples.times, "sensor", [tag], exclusions)[:, 0]
    return Samples(samples.starts, samples.ends, np.where(excluded, np.nan, samples.values)).good()


def _covered(times: Floats, kind: str, subjects: Sequence[str], exclusions: Sequence[Exclusion]) -> Bools:
    covered = np.zeros((len(times), len(subjects)), bool)
    for each in exclusions:
        if each.kind == kind and each.subject in subjects:
            covered[:, subjects.index(each.subject)] |= (times >= each.since) & (times <= each.until)
    return covered


def _row_times(read: Sequence[Samples]) -> Floats:
    """One in each `ROW_STEP` that has readings: the median of the sensors' first readings in it."""
    firsts = [own.times[np.unique(own.times // ROW_STEP, return_index=True)[1]] for own in read]
    times = np.sort(np.concatenate([np.zeros(0), *firsts]))
    _, starts, counts = np.unique(times // ROW_STEP, return_index=True, return_counts=True)
    rows = times[starts + counts // 2]
    return rows[np.diff(rows, prepend=-inf) > ROW_STEP / 3]


def _nearest(samples: Samples, times: Floats, spans: Floats) -> Floats:
    """By row. `spans` has shape (2, switches): the sorted earliest and latest times of the switches."""
    values = np.full(len(times), np.nan)
    if not len(times):
        return values
    rows = np.searchsorted((times[1:] + times[:-1]) / 2, samples.times)
    first, last = np.minimum(samples.starts, times[rows]), np.maximum(samples.ends, times[rows])
    crossed = np.searchsorted(spans[0], last - _SAME_MOMENT) > np.searchsorted(spans[1], first + _SAME_MOMENT)
    # One that is stamped with the very moment of an exact switch may be from either side of it.
    exact = np.intersect1d(spans[0], spans[1])
    crossed |= np.searchsorted(exact, last + _SAME_MOMENT) > np.searchsorted(exact, first - _SAME_MOMENT)
    apart = np.abs(samples.times - times[rows])
    order = np.flatnonzero(~crossed & (apart <= ROW_STEP))
    order = order[np.argsort(apart[order], kind="stable")]
    filled, closest = np.unique(rows[order], return_index=True)
    values[filled] = samples.values[order[closest]]
    return values


def _pieces(times: Floats, settings: dict[str, Setting], changes: Sequence[LinkSwitch]) -> list[list[Piece]]:
    rows, done = [], 0
    for start, end in zip(times.tolist(), [*times[1:].tolist(), *(times[-1:] + ROW_STEP).tolist()], strict=True):
        row, doubt = [], 0.0
        while done < len(changes) and (change := changes[done]).time < end - _SAME_MOMENT:
            if change.time > start + _SAME_MOMENT:
                row.append(Piece(start, change.time - start, settings, doubt))
                start, doubt = change.time, 0.0
            settings, done = {**settings, change.link: change.setting}, done + 1
            doubt = max(doubt, change.latest - change.earliest)
        rows.append([*row, Piece(start, end - start, settings, doubt)])
    return rows


def _drop_contradictions(
    network: Network, sensors: Sequence[SensorSection], values: Floats, pieces: Sequence[Sequence[Piece]]
) -> Bools:
    """The rows in which a pump's flow contradicts its setting. A meter that often does so is blanked instead."""
    rows, pumps = np.zeros(len(values), bool), {pump.id for pump in network.pumps}
    for column, sensor in enumerate(sensors):
        if sensor.quantity == "flow" and sensor.element in pumps and pieces and sensor.element in pieces[0][0].settings:
            running = np.array([is_running(row[0].settings[sensor.element]) for row in pieces])
            read = np.isfinite(values[:, column])
            wrong = read & (running != (values[:, column] > stopped_below("flow", values[read, column])))
            if wrong.sum() > _MOST_CONTRADICTIONS * read.sum():
                values[:, column] = np.nan
            else:
                rows |= wrong
    return rows


def _set_speeds(
    network: Network,
    sensors: Sequence[SensorSection],
    actuators: Sequence[Actuator],
    values: Floats,
    pieces: list[list[Piece]],
) -> None:
    """A pump with a drive runs at its measured speed or, where a number means a flow, at its measured flow."""
    kinds = {pump.id: "speed" for pump in network.pumps}
    kinds |= {each.link: each.kind for each in actuators if each.link in kinds and each.kind != "on-off"}
    for column, sensor in enumerate(sensors):
        if sensor.link and kinds.get(sensor.link) == sensor.quantity:
            least, link, last = stopped_below(sensor.quantity, values[:, column]), sensor.link, None
            for row, value in zip(pieces, values[:, column].tolist(), strict=True):
                last = value if value > least else last
                for k, piece in enumerate(row):
                    setting = piece.settings.get(link, 0.0)
                    if last and is_running(setting) and (isinstance(setting, str) or (not k and value > least)):
                        row[k] = Piece(piece.start, piece.seconds, {**piece.settings, link: last}, piece.doubt)


def _levels(tank: Tank, gauge: Samples | None, times: Floats) -> tuple[Floats, Floats, Bools, Bools]:
    """The level in each row, its standard deviation, whether it is gauged, and whether it is at a limit."""
    depth, nowhere = tank.max_level - tank.min_level, np.zeros(len(times), bool)
    if gauge is None:
        return np.full(len(times), tank.min_level + depth / 2), np.full(len(times), depth / 3), nowhere, nowhere
    at, read = gauge.times, gauge.values
    waits = np.maximum(np.diff(at), _SAME_MOMENT)
    # A reading's distance from the line through its neighbours has 1.5 times the variance of the noise.
    bends = read[1:-1] - (read[:-2] * waits[1:] + read[2:] * waits[:-1]) / (waits[:-1] + waits[1:])
    noise = float(np.clip(MAD_TO_SD * np.median(np.abs(bends)) / 1.5**0.5, _LEAST_LEVEL_SD, 0.02 * depth))
    after = np.clip(np.searchsorted(at, times), 1, len(at) - 1)
    apart = np.minimum(np.abs(times - at[after - 1]), np.abs(at[after] - times))
    gauged = (apart <= _SAME_MOMENT) | ((waits[after - 1] <= LONGEST_INTERVAL) & (times > at[0]) & (times < at[-1]))
    vague = np.interp(times, at, gauge.ends - gauge.starts) / 2
    sd = np.hypot(noise, _KINK * np.mean(np.abs(np.diff(read)) / waits) * (apart + vague))
    levels, band = np.interp(times, at, read), min(2.5 * noise, 0.015 * depth)
    full = levels >= tank.max_level - band
    levels = np.where(full, tank.max_level, np.maximum(levels, tank.min_level))
    sd = np.where(gauged, np.minimum(sd, depth / 3), depth / 3)
    return levels, sd, gauged, full | (levels <= tank.min_level + band)
