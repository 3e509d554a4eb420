"""A historian's export as readings, for `plug-and-play` to learn from before its first cycle."""

from dataclasses import replace
from math import isfinite

from adapters.tables.history import read_history
from domain.clock import WEEK
from domain.readings import Reading
from domain.site import Site
from domain.totaliser import Totaliser
from estimation.readings.checks import ReadingChecker

_HISTORY_KEPT = 4 * WEEK  # older days would be forgotten anyway
_MIN_ROW_SPACING = 55  # s between rows; finer ones add nothing


def past_readings(site: Site) -> tuple[Reading, ...]:
    """The end of `[plug_and_play] history`, checked as live readings are. It holds each tag's own numbers."""
    settings = site.plug_and_play
    if settings.history is None:
        return ()
    headers = {sensor.tag: settings.history_columns.get(sensor.tag, sensor.tag) for sensor in site.sensors}
    headers = {tag: header for tag, header in headers.items() if header}
    if not headers:
        return ()
    history = read_history(settings.history, [*headers.values()], site.timezone, settings.date_format)
    sensors = [(sensor, history.values[headers[sensor.tag]]) for sensor in site.sensors if sensor.tag in headers]
    totalisers = {sensor.tag: Totaliser(sensor) for sensor in site.sensors if sensor.totaliser}
    readings: list[Reading] = []
    checker, due = ReadingChecker(site, None), history.times[-1] - _HISTORY_KEPT
    for row, time in enumerate(history.times.tolist()):
        if time >= due:
            due = time + _MIN_ROW_SPACING
            polled = [
                totalisers[sensor.tag].flow(number, time, time)
                if sensor.totaliser
                else Reading(sensor.tag, sensor.element, sensor.quantity, sensor.to_si(number), time)
                for sensor, values in sensors
                if isfinite(number := float(values[row]))
            ]
            readings += (replace(reading, time=time) for reading in checker.check(polled, time, None)[0])
    return tuple(readings)
