import pytest
from asyncua import ua
from pydantic import ValidationError
from pytest import approx

from adapters.opcua.commands.resolution import shows
from adapters.opcua.sessions.node_ids import parse_tag
from adapters.opcua.sessions.redundancy import ServerChoice
from adapters.opcua.values.actuator_tags import actuator_tags
from adapters.opcua.values.source_times import SourceTimes
from adapters.opcua.values.tag_values import next_count
from domain.actuator import CLOSED, OPEN
from domain.errors import InputError
from domain.site.scada import ScadaSection
from domain.site.tags import ActuatorSection

Type = ua.VariantType
SECURE = {"security": "Basic256Sha256", "certificate": "a", "private_key": "b"}


@pytest.mark.parametrize(
    ("tag", "node"),
    [("ns=3;s=a;b=c", ("a;b=c", 3)), ("i=2258", (2258, 0)), ("nsu=http://plc/a%3Bb;i=7", (7, 1))],
)
def test_tags_become_node_ids(tag, node):
    assert parse_tag(tag).node(["standard", "http://plc/a;b"]) == ua.NodeId(*node)


@pytest.mark.parametrize("tag", ["Tank1.Level", "ns=2", "ns=2;i=x", "ns=70000;i=1", "ns=2;i=-1", "ns=2;g=0"])
def test_other_text_is_refused_by_name(tag):
    with pytest.raises(InputError, match=tag):
        parse_tag(tag)


@pytest.mark.parametrize(("kind", "last"), [(Type.Boolean, 1), (Type.Int32, 2**31 - 1), (Type.Float, 2**24)])
def test_a_count_wraps_while_it_still_changes(kind, last):
    assert [next_count(count, kind) for count in (last - 1, last)] == [last, 0]


def test_a_run_tag_can_be_inverted():
    tag = actuator_tags([ActuatorSection(tag="i=1", link="P", scale=-1, offset=1)], [], None)["P"]
    assert (tag.number(OPEN), tag.number(CLOSED), tag.setting(0), tag.setting(1)) == (0, 1, OPEN, CLOSED)


def test_a_server_whose_clock_is_wrong_does_not_make_its_values_old():
    assert SourceTimes().time_of("a", stamp=395.0, now=1000.0, server_now=400.0) == approx(995)


def test_no_reading_is_from_the_future_after_the_clock_goes_back():
    times = SourceTimes()
    assert [times.time_of("a", 1000.0, now, 9e9) for now in (1000.0, 400.0)] == [1000, 400]


@pytest.mark.parametrize(
    ("sent", "held"),
    [(42.37, 42.4), (42.37, 42.3), (12.34, 12.3), (85.4, 85), (0.8537, 0.85), (0.8477, 0.846), (0, 0), (-3.456, -3.46)],
)
def test_rounding_is_no_difference(sent, held):
    assert shows(held, sent)


@pytest.mark.parametrize(
    ("sent", "held"), [(50.3, 50), (52.37, 50), (42.3, 42.2), (42.37, 42), (0.82, 0.8), (3, 2), (0, 0.01), (0.01, 0)]
)
def test_a_limit_or_an_earlier_value_is_not_rounding(sent, held):
    assert not shows(held, sent, finest_step=0.1)


def test_the_other_server_is_chosen_only_when_it_stays_clearly_better():
    choice, present, chosen = ServerChoice(), None, []
    for now, first, second in [
        (0, 255, 255), (1, 200, 255), (9, 200, 255), (10, 195, 200), (20, 195, 200),  # not clearly
        (21, 100, 255), (22, 255, 255), (25, 100, 255), (27, 100, 255),  # not for long
        (28, 100, 255), (29, 255, 100), (57, 255, 100), (58, 255, 100), (59, None, 100),
    ]:  # fmt: skip
        present = choice.choose(now, present, {name: level for name, level in (("a", first), ("b", second)) if level})
        chosen.append(present)
    assert "".join(chosen) == "aaaaaaaaabbbab"


def test_each_server_of_a_pair_may_have_its_own_certificate():
    keys = {"endpoint": "opc.tcp://a", "redundant_endpoint": "opc.tcp://b", "server_certificate": "c", **SECURE}
    for own, expected in (({}, "c"), ({"redundant_server_certificate": "d"}, "d")):
        servers = [(each.endpoint, str(each.server_certificate)) for each in ScadaSection(**keys, **own).servers()]
        assert servers == [("opc.tcp://a:4840", "c"), ("opc.tcp://b:4840", expected)]


def test_an_endpoint_gets_the_standard_port():
    assert ScadaSection(endpoint="opc.tcp://plc/path").endpoint == "opc.tcp://plc:4840/path"


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"endpoint": "http://plc"}, "not an OPC UA address"),
        ({"endpoint": "opc.tcp://plc:port"}, "not an OPC UA address"),
        ({"endpoint": "opc.tcp://me:secret@plc"}, "keep the login out"),
        ({"redundant_endpoint": "http://plc"}, "not an OPC UA address"),
        ({"redundant_endpoint": "opc.tcp://plc:4840"}, "the same as"),
        ({**SECURE, "server_certificate": "c", "redundant_server_certificate": "d"}, "goes with"),
        ({"poll": "0 s"}, "greater than 0"),
        ({"server_certificate": "c"}, "not used"),
        ({"security": "Basic256Sha256"}, "watermaster certificate"),
        (SECURE, "either `server_certificate` or `trusted_certificates`"),
        ({"username": "me"}, "password_env"),
        ({"username": "me", "password_env": "P"}, "allow_unsecured_login"),
        ({**SECURE, "server_certificate": "c", "user_certificate": "d"}, "user_private_key"),
    ],
)
def test_half_a_configuration_is_refused(keys, words):
    with pytest.raises(ValidationError, match=words):
        ScadaSection.model_validate({"endpoint": "opc.tcp://plc", **keys})
