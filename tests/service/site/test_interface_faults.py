import pytest
from pydantic import ValidationError

from domain.site import Site
from domain.site.tags import ActuatorSection, SensorSection
from service.site.validation import site_faults
from tests.adapters.plant.town import network

LEVELS = {"link": "P", "tank": "T", "start_level_tag": "i=1", "stop_level_tag": "i=2"}
PULSES = {"link": "P", "start_tag": "i=1", "stop_tag": "i=2"}
PLAIN = {"link": "P", "tag": "i=1"}
GAUGE = {"tag": "i=8", "node": "T", "quantity": "level"}
STATUS = {"tag": "i=9", "link": "P", "quantity": "status"}
STATION = {"name": "Hill", "links": ["P"]}
COUNTING = STATION | {"count_tag": "i=5"}


@pytest.mark.parametrize(
    ("section", "keys", "words"),
    [
        (ActuatorSection, LEVELS | {"tank": None}, "needs `tank`"),
        (ActuatorSection, LEVELS | {"tag": "i=3"}, "two ways"),
        (ActuatorSection, LEVELS | {"kind": "speed"}, "carry no speed"),
        (ActuatorSection, LEVELS | {"unit": "bar"}, "not a unit of level"),
        (ActuatorSection, PULSES | {"stop_tag": None}, "needs `stop_tag`"),
        (ActuatorSection, PLAIN | {"pulse": "1 s"}, "needs `start_tag`"),
        (ActuatorSection, PLAIN | {"run_tag": "i=2"}, "set `kind`"),
        (ActuatorSection, PLAIN | {"mode_tag": "i=2"}, "needs `mode_values`"),
        (ActuatorSection, PLAIN | {"mode_tag": "i=2", "mode_values": {"auto": 1, "hand": 1}}, "different numbers"),
        (SensorSection, STATUS | {"totaliser": "m3"}, "measures a flow"),
        (SensorSection, STATUS | {"quantity": "flow", "totaliser": "L/s"}, "not a unit of volume"),
        (SensorSection, STATUS | {"quantity": "flow", "rollover": 10}, "for a totaliser"),
    ],
)
def test_keys_that_do_not_fit_together_are_refused(section, keys, words):
    with pytest.raises(ValidationError, match=words):
        section.model_validate(keys)


@pytest.mark.parametrize(
    ("actuator", "more", "key", "words"),
    [
        ({"link": "P"}, {}, "tag", "this key is required"),
        (LEVELS, {"sensors": [GAUGE]}, "link", "nothing shows whether"),
        (PULSES, {"sensors": []}, "link", "nothing shows whether"),
        ({"link": "P"}, {"sensors": [], "stations": [COUNTING]}, "link", "nothing shows whether"),
        (LEVELS, {"sensors": [STATUS]}, "tank", "need a level sensor"),
        (LEVELS | {"tank": "J"}, {}, "tank", 'no tank "J"'),
        (LEVELS | {"min_level_gap_m": 4}, {}, "min_level_gap_m", "only 4.00 m"),
        (PULSES | {"stop_tag": "i=1"}, {}, "stop_tag", "already among the actuators"),
        ({"link": "FCV", "kind": "flow", "tag": "i=1", "run_tag": "i=2"}, {}, "run_tag", "not a pump"),
        (PLAIN, {"stations": [COUNTING]}, "tag", "`count_tag` of Hill commands it"),
        ({"link": "P", "kind": "speed"}, {"stations": [COUNTING]}, "kind", "carries no speed"),
        (PLAIN, {"stations": [STATION | {"links": ["Q"]}]}, "links", "not among the actuators"),
        (PLAIN, {"stations": [STATION, STATION | {"name": "Dale"}]}, "links", "already in the station Hill"),
        (PLAIN, {"stations": [STATION | {"heartbeat": "i=1"}]}, "heartbeat", "already among the actuators"),
    ],
)
def test_a_site_that_could_not_be_commanded_safely_is_refused(actuator, more, key, words):
    site = Site.model_validate({"sensors": [GAUGE, STATUS], "actuators": [actuator]} | more)
    (fault,) = site_faults(site, network())
    assert fault.key[-1] == key
    assert words in fault.message


def test_stations_need_names_of_their_own():
    stations = [STATION, STATION | {"links": ["Q"]}]
    site = Site.model_validate({"actuators": [PLAIN, {"link": "Q", "tag": "i=2"}], "stations": stations})
    assert [fault.key for fault in site_faults(site, network())] == [("stations", 1, "name")]
