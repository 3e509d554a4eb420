"""Whatever the telemetry, the model and the sensors get wrong, customers do no worse than under the PLC's own rules."""

from dataclasses import dataclass, replace
from pathlib import Path
from random import Random

import pytest

from adapters.plant.outstations import Telemetry
from domain.clock import HOUR
from service.control.loop.assembly import assemble
from service.control.loop.lock_step import run_in_lock_step
from service.control.planning.cycle_timing import TimeBudget
from service.control.records.alarms import EventsOnly
from service.control.workers.executor import InlineExecutor
from service.site.installation import open_installation
from service.studies.simulation.in_process_plant import InProcessPlant
from tests.command_line import WORKS, write
from tests.service.live.works import plant_for

EXAMPLE = Path(__file__).parents[3] / "examples" / "container"
# Each network's text, its pumps with the tank that each fills, and a customer with a pressure logger.
NETWORKS = {
    "one tank": (WORKS, {"P1": "T1", "P2": "T1"}, "town"),
    "two lifts": ((EXAMPLE / "network.inp").read_text(), {"Main": "Reservoir", "Boost": "Tower"}, "Town"),
}
HOURS = 30
QUICK_CASES, ALL_CASES = 3, 200
SLP_EVERY = 8  # it takes five times as long as level rules, which run tanks as low


@dataclass(frozen=True)
class SensorFault:
    tag: str
    kind: str
    start: float
    end: float


class FaultyPlant(InProcessPlant):
    def __init__(self, plant, site, telemetry, faults, dead):
        super().__init__(plant, site, telemetry)
        self.plant, self.faults, self.dead, self.held = plant, faults, dead, {}
        self.tops = {tank.id: tank.max_level for tank in plant.network.tanks}

    async def poll(self):
        poll = await super().poll()
        return replace(poll, readings=tuple(map(self.shown, poll.readings)))

    async def advance_to(self, time):
        links, start, end = self.dead
        dead = frozenset(links if start <= self.plant.time - self.plant.start < end else ())
        if bool(dead) != bool(self.plc.unreachable):
            self.outstations.cut_off(dead)
        await super().advance_to(time)

    def shown(self, reading):
        for fault in self.faults:
            if fault.tag == reading.tag and fault.start <= self.plant.time - self.plant.start < fault.end:
                first = self.held.setdefault(fault.tag, reading)
                return {
                    "frozen": replace(reading, value=first.value),
                    "stale": first,
                    "bad": replace(reading, fault="status BadSensorFailure"),
                    "zero": replace(reading, value=0.0),
                    "full": replace(reading, value=self.tops.get(reading.element, 1.0)),
                }[fault.kind]
        return reading


def write_site(folder, random, method):
    network, pumps, customer = NETWORKS[random.choice([*NETWORKS])]
    sensors = [f'{{ tag = "{tank}", node = "{tank}", quantity = "level" }}' for tank in dict.fromkeys(pumps.values())]
    sensors += [f'{{ tag = "{p}.{q}", link = "{p}", quantity = "{q}" }}' for p in pumps for q in ("flow", "status")]
    sensors += [f'{{ tag = "{customer}.pressure", node = "{customer}", quantity = "pressure" }}']
    by_levels = random.random() < 0.2
    actuators = [
        f'{{ link = "{pump}", tank = "{tank}", start_level_tag = "{pump}.Start", stop_level_tag = "{pump}.Stop" }}'
        if by_levels
        else f'{{ link = "{pump}", tag = "{pump}.Run" }}'
        for pump, tank in pumps.items()
    ]
    groups = {tank: [pump for pump in pumps if pumps[pump] == tank] for tank in pumps.values()}
    stations = [f'{{ name = "{tank}", links = {links}, heartbeat = "{tank}.Beat" }}' for tank, links in groups.items()]
    write(folder / "network.inp", network)
    text = f"""
        network = "network.inp"
        sensors = [{", ".join(sensors)}]
        actuators = [{", ".join(actuators)}]
        stations = [{", ".join(stations) * (random.random() < 0.5)}]
        control = {{ method = "{method}", mode = "automatic", period = "1 h" }}
        tariff = {{ file = "{(EXAMPLE / "prices.csv").as_posix()}" }}
        limits = {{ max_starts_per_day = 6, min_pressure_m = 15, tank_reserve_percent = {random.choice([0, 10])} }}
    """
    return write(folder / "site.toml", text), random.choice([*groups.values()])


def scenario(folder, seed):
    random = Random(seed)
    path, station = write_site(folder, random, "hysteresis" if (seed + 1) % SLP_EVERY else "slp")
    installation = open_installation(path)
    telemetry = Telemetry(
        interval=60.0 * random.choice([0, 5, 15, 30, 60]),
        command_delay=60.0 * random.choice([0, 1, 4, 10, 20]),
        restamped=random.random() < 0.3,
        deadband=random.choice([0, 0, 0.02]),
        loss=random.choice([0, 0.05, 0.2]),
        echo=random.choice(["server", "report"]),
        seed=seed,
    )
    plant = plant_for(
        installation,
        seed=seed,
        demand_bias=random.uniform(-0.1, 0.25),
        demand_error=random.uniform(0, 0.15),
        sensor_noise=random.choice([0, 0.01]),
        roughness_error=random.uniform(0, 0.15),
        pump_wear=random.uniform(0, 0.08),
    )

    def spell():
        start = random.uniform(1, 20) * HOUR
        return start, start + random.uniform(2, 20) * HOUR

    faults = [
        SensorFault(sensor.tag, random.choice(["frozen", "stale", "bad", "zero", "full"]), *spell())
        for sensor in random.sample(installation.site.sensors, random.choice([0, 1, 1, 2]))
    ]
    dead = (station if random.random() < 0.2 else (), *spell())
    return installation, FaultyPlant(plant, installation.site, telemetry, faults, dead)


def seconds_without_water(plant):
    replay = plant.replay()
    return replay.durations @ replay.cut_off


async def run(folder, seed):
    installation, wired = scenario(folder, seed)
    records, end, twin = EventsOnly(), wired.plant.start + HOURS * HOUR, wired.plant.twin()
    loop = assemble(installation, wired, records, InlineExecutor)
    await run_in_lock_step(loop, wired.advance_to, end, 120, TimeBudget(), keep_accounts=False)
    twin.advance_to(end)
    return wired, twin, records.events


@pytest.mark.parametrize(
    "seed", [seed if seed < QUICK_CASES else pytest.param(seed, marks=pytest.mark.soak) for seed in range(ALL_CASES)]
)
async def test_customers_are_never_without_water_for_longer_than_under_the_plc(tmp_path, seed):
    wired, twin, events = await run(tmp_path, seed)
    assert any(event.details.get("to") == "plan" for event in events)
    assert seconds_without_water(wired.plant) <= seconds_without_water(twin)
