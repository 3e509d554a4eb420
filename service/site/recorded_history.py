"""A historian's export as a site's own readings and switches, ready to calibrate on."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from adapters.tables.history import read_series
from domain.actuator import Actuator
from domain.arrays import Bools, Floats
from domain.clock import HOUR
from domain.errors import InputError
from domain.site.tags import SensorSection
from domain.text import counted, listed
from estimation.calibration.record import Record, build_record
from estimation.calibration.switching import LinkSwitch, Samples, observed_switches, with_partners
from estimation.readings.sensor_limits import SensorLimits, sensor_limits
from hydraulics.network import Network
from service.site.installation import Installation

_FROZEN_AFTER = 12 * HOUR


@dataclass(frozen=True, eq=False)
class RecordedHistory:
    installation: Installation
    network: Network  # as drawn
    samples: Mapping[str, Samples]  # by tag, in SI units, with NaN for a reading that is bad
    switches: tuple[LinkSwitch, ...]  # in order of time
    record: Record
    notes: tuple[str, ...]  # how the file was read, for the user


def read_recorded_history(installation: Installation, path: Path, date_format: str | None = None) -> RecordedHistory:
    """The export holds each tag's own numbers, under its whole tag or its bare identifier. Raises `InputError`."""
    site, network = installation.site, installation.network
    if network is None:
        raise InputError("the site names no `network`, so there is no model to compare the history with")
    if not site.sensors:
        raise InputError("the site has no [[sensors]], which say what each series of the history measures")
    tags = [sensor.tag for sensor in site.sensors]
    history = read_series(path, tags, site.timezone, date_format, missing_ok=True)
    if not history.series:
        raise InputError(
            f"{path.name} has no readings of the site's sensors. A series must be named as its tag is, such as "
            f'"{tags[0]}", or by the identifier at the end of that. The file has: {listed(history.names)}'
        )
    notes, limits, samples = list(history.notes), sensor_limits(site, network), {}
    if absent := [tag for tag in tags if tag not in history.series]:
        notes.append(f"{path.name} has no readings of {counted(len(absent), 'sensor')}: {listed(absent)}.")
    for sensor in site.sensors:
        if series := history.series.get(sensor.tag):
            samples[sensor.tag], rejected = _checked(sensor, limits[sensor.tag], series.times, series.values)
            if rejected:
                notes.append(f"{sensor.tag}: {counted(rejected, 'reading')} out of range or frozen, and left out.")
    switches = sorted(with_partners(network, observed_switches(network, site.sensors, samples)), key=_time)
    seen = {switch.link for switch in switches}
    if unseen := [link for link in network.switched_links if link not in seen]:
        notes.append(f"No reading shows when {listed(unseen)} switched, which makes every fitted value less sure.")
    record = build_record(network, installation.clock, site.sensors, _drives(installation, samples), samples, switches)
    return RecordedHistory(installation, network, samples, tuple(switches), record, tuple(notes))


def _checked(sensor: SensorSection, limits: SensorLimits, times: Floats, raw: Floats) -> tuple[Samples, int]:
    """The samples, and how many of them were rejected."""
    starts = times
    if sensor.totaliser:
        starts, times = times[:-1], times[1:]
        counts = np.diff(raw) % sensor.rollover if sensor.rollover else np.diff(raw)
        values = counts * sensor.volume_per_count / (times - starts)
        values[(values < 0) & (not sensor.counts_down)] = np.nan
    else:
        values = (raw * sensor.scale + sensor.offset) * sensor.unit_size
    rejected = (values < limits.low) | (values > limits.high)
    if sensor.quantity == "level" and len(values):
        rejected |= _frozen(times, values) & (values > limits.empty) & (values < limits.full)
    return Samples(starts, times, np.where(rejected, np.nan, values)), int(rejected.sum())


def _frozen(times: Floats, values: Floats) -> Bools:
    begins = np.r_[True, values[1:] != values[:-1]]
    return (times[np.roll(begins, -1)] - times[begins] > _FROZEN_AFTER)[np.cumsum(begins) - 1]


def _drives(installation: Installation, samples: Mapping[str, Samples]) -> list[Actuator]:
    """A pump whose drive's speed was not recorded is held at its measured flow, and so tells nothing of its curve."""
    assert installation.network
    pumps = {pump.id for pump in installation.network.pumps}
    driven = {
        each.link for each in installation.actuators if each.kind != "on-off"
    } | installation.network.speed_patterned
    read = {(sensor.element, sensor.quantity) for sensor in installation.site.sensors if sensor.tag in samples}
    return [
        Actuator(pump, "flow", 0.0, np.inf)
        for pump in sorted(driven & pumps)
        if (pump, "flow") in read and (pump, "speed") not in read
    ]


def _time(switch: LinkSwitch) -> float:
    return switch.time
