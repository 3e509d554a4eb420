"""A tank of 300 m2 and a station whose every figure can be checked on paper."""

import json
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from controllers.protocol import create_controller
from domain.actuator import CLOSED
from domain.clock import DAY, HOUR
from domain.prices import Prices
from domain.problem import Problem
from domain.readings import Reading
from domain.series import Steps
from domain.site import Site
from domain.state import State

MONDAY = datetime(2025, 6, 2, tzinfo=UTC).timestamp()
AREA, PUMP_FLOW, LOW, HIGH = 300.0, 0.04, 1.0, 4.0
SITE = {
    "control": {"method": "plug-and-play"},
    "limits": {"min_level_m": {"T": LOW}, "max_level_m": {"T": HIGH}},
    "sensors": [
        {"tag": "level", "node": "T", "quantity": "level"},
        {"tag": "pressure", "node": "out", "quantity": "pressure"},
        {"tag": "flow", "link": "meter", "quantity": "flow"},
    ],
    "actuators": [{"tag": "run", "link": "P"}],
}
DRIVE = [{"tag": "set", "link": "P", "kind": "flow", "min": 2, "max": 1000 * PUMP_FLOW}]
# Cheap from midnight to 08:00.
NIGHTS = Prices(Steps(MONDAY + np.arange(0, 30 * DAY, 8 * HOUR), np.tile([0.1, 0.3, 0.3], 30)))


def site(**sections):
    return Site.model_validate({**SITE, **sections})


def demand(time):
    """10 L/s with its peak at noon on workdays, and 8 L/s with its peak at 18:00 at weekends."""
    days = (time - MONDAY) / DAY
    mean, peak = (0.008, 0.75) if days % 7 >= 5 else (0.010, 0.5)
    return mean * (1 + 0.5 * np.cos(2 * np.pi * (days - peak)))


def head(flow, drawn, level):
    return 30 + level + 2000 * flow**2 + 3000 * abs(flow - drawn) * (flow - drawn)


class Toy:
    def __init__(self, noise=0.0, prices=NIGHTS, **sections):
        self.site, self.noise, self.prices = site(**sections), noise, prices
        self.time, self.level, self.setting, self.leak = MONDAY, 2.0, CLOSED, 0.0
        self.memory, self.readings, self.log = {}, [], []
        self._random = np.random.default_rng(0)

    def minutes(self, count, setpoints=()):
        """Five at a time. With no setpoints, a PLC fills from 2 m to 3.5 m."""
        for _ in range(count // 5):
            if not setpoints and not 2 < self.level < 3.5:
                self.setting = "open" if self.level <= 2 else CLOSED
            self.setting = [self.setting, *(point.setting for point in setpoints if point.time <= self.time + 150)][-1]
            flow, drawn = {CLOSED: 0.0, "open": PUMP_FLOW}.get(self.setting, self.setting), demand(self.time + 150)
            self.log.append((self.time, self.level, flow, drawn))
            for offset in (60, 240):
                level = self.level + offset * (flow - drawn - self.leak) / AREA
                values = level + self.noise * self._random.standard_normal(), head(flow, drawn, level), flow
                for sensor, value in zip(self.site.sensors, values, strict=True):
                    self.readings.append(
                        Reading(sensor.tag, sensor.element, sensor.quantity, value, self.time + offset)
                    )
            self.level += 300 * (flow - drawn - self.leak) / AREA
            self.time += 300
        return self

    def plan(self, **changes):
        """With a new controller each time, and the memory passed through JSON, as after a restart."""
        problem = Problem(
            state=State(self.time, tank_levels={"T": self.level}, settings={"P": self.setting}),
            prices=self.prices,
            actuators=tuple(entry.to_actuator() for entry in self.site.actuators),
            limits=self.site.limits.to_limits("UTC"),
            closed_loop=True,
            readings=tuple(self.readings),
            memory=self.memory,
        )
        plan = create_controller(self.site, None).plan(replace(problem, **changes))
        self.memory, self.readings = json.loads(json.dumps(plan.memory, allow_nan=False)), []
        return plan

    def controlled(self, hours):
        plans = []
        for _ in range(hours):
            plans.append(self.plan())
            self.minutes(60, plans[-1].setpoints)
        return plans
