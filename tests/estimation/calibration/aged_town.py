"""A small town as drawn, the same town ten years on, and what a historian records of it."""

from functools import cache

import numpy as np

from adapters.plant.simulation import Plant
from domain.clock import HOUR, iso
from domain.site.tags import SensorSection
from hydraulics.disturbances import Disturbances
from hydraulics.inp_file import parse_network

MONDAY = 1772409600.0
FLAT = " ".join(["1"] * 24)
PEAKY = "0.6 0.5 0.5 0.5 0.6 0.9 1.3 1.5 1.4 1.2 1.1 1.1 1.1 1 1 1 1.1 1.3 1.4 1.3 1.1 0.9 0.8 0.7"
TOWN = """[TITLE]
Château d'eau
[JUNCTIONS]
 out 0 0
 town 5 14 day ; the only customer
[RESERVOIRS]
 well 0
[TANKS]
 T1 35 2.5 0.5 5 {diameter} 0
[PIPES]
 main out town 1500 200 {roughness}
 rise town T1 900 200 {roughness}
[PUMPS]
 P1 well out HEAD big
 P2 well out HEAD spare
[CURVES]
 big 32 {head}
 spare 15 42
[STATUS]
 P2 Closed
[CONTROLS]
 LINK P1 OPEN IF NODE T1 BELOW 2
 LINK P1 CLOSED IF NODE T1 ABOVE 4
[PATTERNS]
 day {pattern}
[ENERGY]
 Global Price 0.1
 Global Efficiency {efficiency}
[OPTIONS]
 Units LPS
[END]
"""
DRAWN = TOWN.format(diameter=12, roughness=120, head=50, pattern=FLAT, efficiency=75)
AGED = TOWN.format(diameter=12.7, roughness=102, head=46, pattern=PEAKY, efficiency=66)
SENSORS = {
    "L_T1": ("node", "T1", "level"),
    "F_P1": ("link", "P1", "flow"),
    "S_P1": ("link", "P1", "status"),
    "S_P2": ("link", "P2", "status"),
    "W_P1": ("link", "P1", "power"),
    "P_out": ("node", "out", "pressure"),
    "P_town": ("node", "town", "pressure"),
}


def write_site(folder, network=DRAWN, tags=SENSORS, more="", encoding="utf-8"):
    (folder / "town.inp").write_bytes(network.replace("\n", "\r\n").encode(encoding))
    sensors = ", ".join(
        f'{{ tag = "ns=2;s={tag}", {SENSORS[tag][0]} = "{SENSORS[tag][1]}", quantity = "{SENSORS[tag][2]}" }}'
        for tag in tags
    )
    (folder / "site.toml").write_text(f'network = "town.inp"\nsensors = [{sensors}]\n{more}')
    return folder / "site.toml"


@cache
def recorded(network=AGED, days=6, incidents=(), level_lag=0, noise=0.003):
    """Rows of (time, tag, value) in the tags' own units: analogues every 15 minutes, and statuses as they change."""
    sensors = [SensorSection(tag=tag, quantity=what, **{kind: name}) for tag, (kind, name, what) in SENSORS.items()]
    disturbances = Disturbances(seed=1, sensor_noise=noise, incidents=incidents)
    plant, rows, statuses = Plant(parse_network(network), MONDAY, (), sensors, disturbances), [], {}
    for time in (MONDAY + np.arange(0, days * 24 * HOUR, 180)).tolist():
        plant.advance_to(time)
        for sensor, reading in zip(sensors, plant.readings(), strict=True):
            changed = sensor.quantity == "status" and statuses.get(sensor.tag) != reading.value
            if changed or (sensor.quantity != "status" and time % 900 == level_lag * (sensor.quantity == "level")):
                statuses[sensor.tag] = reading.value
                rows.append((time, sensor.tag, sensor.from_si(reading.value)))
    return tuple(rows)


def write_history(folder, rows):
    lines = [f"{iso(time)[:19]},{tag},{value:.4f},Good\n" for time, tag, value in rows]
    (folder / "history.csv").write_text("".join(["time,tag,value,quality\n", *lines]))
    return folder / "history.csv"
