"""A small network with a link for every kind of actuator, and a site that tags it."""

from domain.site import Site
from hydraulics.inp_file import parse_network
from service.site.installation import install

INP = """
[JUNCTIONS]
J 0 5 DAY
Low 0 2 DAY
Drop 0 1
Fed 0 0
Held 0 0
Cut 0 0
[RESERVOIRS]
R 0
Drain 0
[TANKS]
T 30 2 0 4 14 0
[PIPES]
Main J T 100 200 100 0 Open
A Fed Drain 1000 50 100 0 Open
B Held Drain 1000 30 100 0 Open
C Cut Drain 10 50 100 0 Open
[PUMPS]
P R J HEAD H
Q R J HEAD H
[VALVES]
PRV J Low 100 PRV 20 0
PBV J Drop 100 PBV 5 0
FCV J Fed 100 FCV 0.5 0
PSV J Held 100 PSV 10 0
TCV J Cut 15 TCV 50 0
[CURVES]
H 20 40
[PATTERNS]
DAY 0.5 0.6 0.7 0.8 0.9 1.0 1.1 1.2 1.3 1.4 1.5 1.6 1.55 1.45 1.35 1.25 1.15 1.05 0.95 0.85 0.75 0.65 0.55 0.45
[STATUS]
Q Closed
[CONTROLS]
LINK P OPEN IF NODE T BELOW 1
LINK P CLOSED IF NODE T ABOVE 3
[ENERGY]
Global Price 0.2
[OPTIONS]
Units LPS
[END]
"""

SENSORS = [
    {"tag": "ns=2;s=T", "node": "T", "quantity": "level", "unit": "%"},
    {"tag": "ns=2;s=Low", "node": "Low", "quantity": "pressure", "unit": "bar", "scale": 0.01, "offset": -1},
    {"tag": "ns=2;s=Drop", "node": "Drop", "quantity": "pressure"},
    {"tag": "ns=2;s=J", "node": "J", "quantity": "pressure"},
    {"tag": "nsu=urn:town;i=1", "link": "P", "quantity": "flow", "unit": "m3/h"},
    {"tag": "nsu=urn:town;i=2", "link": "P", "quantity": "status"},
    {"tag": "nsu=urn:town;i=3", "link": "P", "quantity": "power"},
    {"tag": "nsu=urn:town;i=4", "link": "Q", "quantity": "speed", "unit": "%"},
    *({"tag": f"ns=4;s={link}.Flow", "link": link, "quantity": "flow"} for link in ("Q", "FCV", "PSV", "TCV")),
]
ACTUATORS = [
    {"tag": "ns=2;s=P", "link": "P", "remote_tag": "ns=2;s=P.Remote", "available_tag": "ns=2;s=P.Ready"},
    {"tag": "ns=2;s=Q", "link": "Q", "kind": "speed", "unit": "%"},
    {"tag": "ns=2;s=PRV", "link": "PRV", "kind": "pressure", "unit": "bar"},
    {"tag": "ns=2;s=PBV", "link": "PBV", "kind": "pressure-drop"},
    {"tag": "ns=2;s=FCV", "link": "FCV", "kind": "flow", "max": 2},
    {"tag": "ns=2;s=PSV", "link": "PSV", "kind": "pressure", "max": 60},
    {"tag": "ns=2;s=TCV", "link": "TCV", "kind": "opening", "unit": "%"},
]


def network(*sections):
    return parse_network(INP.replace("[END]", "\n".join([*sections, "[END]"])))


def town(port=1, **scada):
    scada = {"endpoint": f"opc.tcp://127.0.0.1:{port}", "heartbeat": "ns=2;s=Beat", "clock": "ns=2;s=Time", **scada}
    return install(Site.model_validate({"scada": scada, "sensors": SENSORS, "actuators": ACTUATORS}), network())


def by_element(readings):
    return {(reading.element, reading.quantity): reading.value for reading in readings}
