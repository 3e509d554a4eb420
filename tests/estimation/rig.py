"""An EPANET plant under its file's own controls, with sensors on it, for trying the checker and the estimator."""

from dataclasses import dataclass, field

import numpy as np

from domain.clock import ModelClock
from domain.readings import Reading
from domain.site import Site
from domain.state import State
from estimation.checks import ReadingChecker
from estimation.estimator import Estimator
from hydraulics.model import Model, zone_factors

START = 1_700_000_000.0


def sensor(quantity, element, **settings):
    place = "node" if quantity in ("level", "pressure") else "link"
    return {"tag": f"{quantity}:{element}", place: element, "quantity": quantity, **settings}


def usual_sensors(network):
    """Each tank's level, each pump's status and flow, and the pressure on both sides of each station."""
    ends = {network.node_ids[n] for pump in network.pumps for n in network.link_ends[pump.link]}
    junctions = sorted(node for node in ends if network.node_kinds[network.node_index[node]] == 0)
    return [
        *(sensor("level", tank.id) for tank in network.tanks),
        *(sensor(quantity, pump.id) for pump in network.pumps for quantity in ("status", "flow")),
        *(sensor("pressure", node) for node in junctions),
    ]


@dataclass
class Rig:
    """Set `factors`, `offsets`, `stuck` or `lost` between runs to change the plant or its sensors."""

    network: object
    sensors: list
    noise: float = 0.0  # as a share of each reading
    plant: object = None  # where it differs from the model
    period: int = 900
    seed: int = 0
    factors: dict = field(default_factory=dict)
    offsets: dict = field(default_factory=dict)
    stuck: dict = field(default_factory=dict)
    lost: set = field(default_factory=set)

    def __post_init__(self):
        self.site = Site(sensors=self.sensors)
        self.checker = ReadingChecker(self.site, self.network)
        self.estimator = Estimator(self.site, self.network, (), ModelClock("UTC", self.network.start_clock, START))
        self.model = Model(self.plant or self.network)
        self.model.tighten(1e-4)
        self.model.begin(State(START))
        self.random = np.random.default_rng(self.seed)
        self.estimate, self.events = None, []

    def run(self, hours):
        """Each cycle's estimate, with the true levels."""
        return [self.cycle() for _ in range(round(hours * 3600 / self.period))]

    def cycle(self):
        model, network = self.model, self.network
        end = model.second + self.period * (self.estimate is not None)
        model.scale_demand(zone_factors(network, self.factors))
        model.solve()
        while model.second < end:
            model.advance(min(60, end - model.second))
            model.solve()
        time, snapshot = START + model.second, model.snapshot()
        readings = [self.read(sensor, snapshot, time) for sensor in self.site.sensors]
        readings, events = self.checker.check(readings, time, self.estimate)
        self.estimate = self.estimator.estimate(time, readings, {}, (), self.estimate)
        self.events += [*events, *self.estimate.events]
        return self.estimate, {tank.id: snapshot.pressures[tank.node] for tank in network.tanks}

    def read(self, sensor, snapshot, time):
        if sensor.quantity == "status":
            value = float(snapshot.states[self.network.link_index[sensor.link]] != 2)
        else:
            by_node = sensor.node and snapshot.pressures[self.network.node_index[sensor.node]]
            value = snapshot.flows[self.network.link_index[sensor.link]] if sensor.link else by_node
            value = value * (1 + self.noise * self.random.normal()) + self.offsets.get(sensor.tag, 0.0)
        fault = "BadSensorFailure" if sensor.tag in self.lost else None
        return Reading(sensor.tag, sensor.element, sensor.quantity, self.stuck.get(sensor.tag, value), time, fault)

    def raised(self, *kinds):
        return [(event.kind, event.subject) for event in self.events if event.kind in kinds and not event.clears]
