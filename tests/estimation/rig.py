"""A simulated plant with sensors on it, watched by the checker and the estimator."""

import time
from dataclasses import replace

import numpy as np

from adapters.plant.outstations import Outstations
from adapters.plant.plc import Plc
from adapters.plant.simulation import Plant
from domain.actuator import Actuator, Setpoint
from domain.site import Site
from estimation.diagnosis.diagnosis import Diagnosis
from estimation.readings.checks import ReadingChecker
from estimation.state.estimator import Estimator
from hydraulics.disturbances import Disturbances
from hydraulics.network import NodeKind

START = 1_700_000_000.0


def sensor(quantity, element, **settings):
    place = "node" if quantity in ("level", "pressure") else "link"
    return {"tag": f"{quantity}:{element}", place: element, "quantity": quantity, **settings}


def usual_sensors(network):
    """Each tank's level, each pump's status and flow, and the pressure on both sides of each pump."""
    ends = np.unique(network.link_ends[network.pump_links])
    return [
        *(sensor("level", tank.id) for tank in network.tanks),
        *(sensor(quantity, pump.id) for pump in network.pumps for quantity in ("status", "flow")),
        *(sensor("pressure", network.node_ids[n]) for n in ends if network.node_kinds[n] == NodeKind.JUNCTION),
    ]


class Rig:
    """Between runs, change `offsets`, `stuck` or `lost` to break sensors, or command the `plant`.

    As in the service, the estimator hears of each switch of the `actuators`, which are all pumps unless given.
    """

    def __init__(self, network, sensors=None, period=900, actuators=None, **disturbances):
        self.network, self.period = network, period
        actuators = [Actuator(pump.id) for pump in network.pumps] if actuators is None else actuators
        self.site = Site(sensors=usual_sensors(network) if sensors is None else sensors)
        self.plant = Plant(network, START, actuators, self.site.sensors, Disturbances(**disturbances))
        self.checker = ReadingChecker(self.site, network)
        self.estimator = Estimator(self.site, network, actuators, self.plant.clock)
        self.diagnosis = Diagnosis(self.site, network, actuators)
        self.offsets, self.stuck, self.lost = {}, {}, set()
        self.estimate, self.events = None, []

    def scale_demand(self, factors):
        by_zone = np.array([factors.get(zone, 1.0) for zone in self.network.zones.names], float)
        self.plant.model.scale_demand(by_zone if factors else None)

    def run(self, hours):
        """The worst error in each tank's level."""
        worst = {}
        for _ in range(round(hours * 3600 / self.period)):
            levels = self.cycle().state.tank_levels
            for tank, level in self.plant.tank_levels().items():
                worst[tank] = max(worst.get(tank, 0), abs(levels[tank] - level))
        return worst

    def cycle(self):
        plant, since = self.plant, self.plant.time
        plant.advance_to(since + self.period * bool(self.estimate))
        readings, events = self.checker.check(map(self._broken, plant.readings()), plant.time, self.estimate)
        switches = [point for point in plant.applied() if point.time >= since]
        switches += [Setpoint(plant.time, link, setting) for link, setting in plant.settings().items()]
        self.estimate = self.estimator.estimate(plant.time, readings, plant.settings(), switches, self.estimate)
        self.diagnosis.scan(plant.time, readings)
        self.events += [*events, *self.estimate.events, *self.diagnosis.review(self.estimate)]
        return self.estimate

    def raised(self):
        """The kind and subject of each warning and alarm."""
        return [(event.kind, event.subject) for event in self.events if event.severity != "info"]

    def _broken(self, reading):
        value = self.stuck.get(reading.tag, reading.value + self.offsets.get(reading.tag, 0.0))
        return replace(reading, value=value, fault="BadSensorFailure" if reading.tag in self.lost else None)


class SlowRig(Rig):
    """The same behind outstations, polled every five minutes.

    With `told`, the estimator hears of each switch, at a time that is out by `switch_sd`. Otherwise it hears of none.
    """

    def __init__(self, network, telemetry, sensors=None, told=True, switch_sd=0.0, actuators=None, **disturbances):
        super().__init__(network, sensors, actuators=actuators, **disturbances)
        self.field = Outstations(self.plant, Plc(self.plant, 0.0, self.site, {}), self.site, telemetry)
        self.told, self.switch_sd, self.random = told, switch_sd, np.random.default_rng(0)
        self.heard = []
        self.errors, self.sds, self.seconds = [], [], []

    def cycle(self):
        plant, since = self.plant, self.plant.time
        for poll in range(300, self.period + 1, 300) if self.estimate else [0]:
            self.field.advance_to(since + poll)
            readings, events = self.checker.check(map(self._broken, self.field.readings()), plant.time, self.estimate)
            self.diagnosis.scan(plant.time, readings)
            self.events += events
        new = plant.applied()[len(self.heard) :]
        self.heard += new
        error = np.clip(self.random.normal(size=len(new)), -2, 2) * self.switch_sd
        switches = [
            replace(p, time=min(p.time + e * (p.time > START), plant.time)) for p, e in zip(new, error, strict=True)
        ]
        known = (plant.settings(), switches) if self.told else ({}, ())
        began, switch_sds = time.process_time(), dict.fromkeys(known[0], self.switch_sd)
        self.estimate = self.estimator.estimate(plant.time, readings, *known, self.estimate, switch_sd=switch_sds)
        self.seconds.append(time.process_time() - began)
        self.events += [*self.estimate.events, *self.diagnosis.review(self.estimate)]
        self.errors.append([self.estimate.state.tank_levels[k] - level for k, level in plant.tank_levels().items()])
        self.sds.append(list(self.estimate.level_sd.values()))
        return self.estimate

    def accuracy(self, settling=8):
        """After so many estimates: the levels' root mean square error in m, and the same in their own sd."""
        errors, sds = np.array(self.errors[settling:]), np.array(self.sds[settling:])
        return np.sqrt(np.mean(errors**2)), np.sqrt(np.mean((errors / sds) ** 2))
