"""The service never keeps a station while it does harm there."""

from dataclasses import replace
from pathlib import Path

import pytest

from adapters.plant.outstations import Telemetry
from domain.actuator import CLOSED, OPEN, Setpoint
from hydraulics.disturbances import PumpFailure
from service.control.operators.interface import Refused
from service.control.safety.harm import lost_pressure
from tests.command_line import write
from tests.service.control.rig import Rig

EXAMPLE = Path(__file__).parents[3] / "examples" / "container"
STATIONS = """
[[stations]]
name = "Works"
links = ["Main"]
heartbeat = "ns=2;s=Works.Beat"

[[stations]]
name = "Hill"
links = ["Boost"]
heartbeat = "ns=2;s=Hill.Beat"

[[sensors]]
tag = "ns=2;s=Boost.On"
link = "Boost"
quantity = "status"

[[sensors]]
tag = "ns=2;s=Hill.Pressure"
node = "Hill"
quantity = "pressure"
"""


@pytest.fixture
def town(tmp_path):
    """Two lifts, each a station with a heartbeat of its own, unless `edit` says otherwise."""
    rigs = []

    def build(edit=lambda text: text, tower=2.5, **plant):
        write(tmp_path / "prices.csv", (EXAMPLE / "prices.csv").read_text())
        write(tmp_path / "network.inp", (EXAMPLE / "network.inp").read_text().replace("85     2.5", f"85 {tower}"))
        text = (EXAMPLE / "site.toml").read_text() + STATIONS
        text = text.replace("[control]", '[control]\nmethod = "hysteresis"\nperiod = "1 h"\nhorizon = "12 h"')
        text = "\n".join(line for line in text.splitlines() if not line.startswith(("url", "spool", "host")))
        rigs.append(Rig(write(tmp_path / "site.toml", edit(text)), **plant))
        return rigs[-1]

    yield build
    for each in rigs:
        each.close()


def deafen(works, link):
    """Its commands are taken and do nothing, and its sensors say that they work: only the tank can tell."""
    deliver, poll, told = works.plc.write, works.poll, {}

    def stuck(written, command):
        told[written] = command
        deliver(written, CLOSED if written == link else command)

    async def fooled():
        polled = await poll()
        if link not in works.plc.supervised or link not in told:
            return polled
        on = float(told[link] == OPEN)
        readings = [replace(r, value=on) if (r.element, r.quantity) == (link, "status") else r for r in polled.readings]
        return replace(polled, readings=tuple(readings), settings={**polled.settings, link: told[link]})

    works.plc.write, works.poll = stuck, fooled
    works.plc.write(link, CLOSED)


def station(works, name):
    return next(each for each in works.hmi.live.stations if each.name == name)


async def test_a_low_tank_goes_back_alone_recovers_and_latches_until_it_is_reset(town):
    works = town(lambda text: text.replace("[control]", "[control]\nhand_backs_to_latch = 2"), tower=0.8)
    deafen(works, "Boost")
    while not works.said("hand-back"):
        await works.hours(0.25)
    await works.hours(0.2)
    assert "Station Hill goes back to its PLC: tank Tower is low" in works.said("hand-back")[0].message
    assert works.plc.supervised == {"Main"} and works.runs("Boost")
    assert [actuator.link for actuator in works.hmi.live.problem.actuators] == ["Main"]
    with pytest.raises(Refused):
        works.hmi.reset_station("Hill")

    for _ in range(20):
        if not works.said("hand-back-latched"):
            await works.hours(1)
            if "Boost" in works.plc.supervised:
                works.plc.write("Boost", CLOSED)
    works.restart()
    await works.hours(3)
    assert station(works, "Hill").latch and works.plc.supervised == {"Main"}
    assert works.plant.tank_levels()["Tower"] > 1

    works.hmi.reset_station("Hill")
    await works.hours(0.2)
    assert works.plc.supervised == {"Main", "Boost"} and works.said("hand-back-latched", "has reset")
    assert not works.plant.replay().cut_off.any()


async def test_with_one_heartbeat_everything_goes_back(town):
    works = town(lambda text: text.replace('heartbeat = "ns=2;s=Hill', "#").replace('heartbeat = "ns=2;s=W', "#"), 0.8)
    deafen(works, "Boost")
    while not works.said("hand-back"):
        await works.hours(0.25)
    await works.hours(0.2)
    assert works.plc.in_charge and works.rungs == ["plan", "plc"]
    assert "it shares its heartbeat, and tank Tower is low" in station(works, "Works").reason


async def test_lost_pressure_sends_its_own_station_back(town):
    works = town()
    poll = works.poll

    async def lost():
        polled = await poll()
        return replace(
            polled, readings=tuple(replace(r, value=3.0) if r.element == "Hill" else r for r in polled.readings)
        )

    await works.hours(0.2)
    works.poll = lost
    await works.hours(0.5)
    assert works.said("hand-back", "the pressure at Hill has fallen to 3.0 m") and works.plc.supervised == {"Main"}
    works.poll = poll
    await works.hours(1.2)
    assert works.plc.supervised == {"Main", "Boost"}


@pytest.mark.parametrize(
    ("limit", "lowest_today", "has_customers", "lost"),
    [
        (20, 40, True, 10),
        (0, 40, True, 1),
        (0, 2.15, True, -1),  # Richmond's node 1302, which its own controls take to 0.05 m when demand is high
        (2, 3, True, 1),
        (-2, 8, False, -3),  # a pump's suction
    ],
)
def test_the_pressure_that_counts_as_lost(limit, lowest_today, has_customers, lost):
    assert lost_pressure(limit, lowest_today, has_customers) == lost


async def test_an_operators_stop_is_not_handed_to_a_plc_that_would_undo_it(town):
    works = town(tower=0.5)
    await works.hours(0.1)
    works.hmi.maintain("Boost", None, works.hmi.now + 4 * 3600)
    await works.hours(1.5)
    assert works.said("hand-back-blocked", "an operator has ordered Boost to stay stopped")
    assert "Boost" in works.plc.supervised and not works.runs("Boost")


async def test_a_dead_station_runs_on_its_own_rules_and_the_rest_stay_in_control(town):
    works = town(telemetry=Telemetry(interval=300))
    await works.hours(1)
    works.outstations.cut_off(frozenset({"Boost"}))
    await works.hours(8)
    assert station(works, "Hill").cause == "silent" and works.rungs == ["plan"] and works.plc.supervised == {"Main"}
    foreseen = works.hmi.live.plan.plan.trace.tank_levels["Tower"]
    assert foreseen.min() == pytest.approx(2, abs=0.15)  # where the file's controls start the booster
    assert not works.said("actuator-fault")
    works.outstations.cut_off(frozenset())
    await works.hours(1)
    assert works.plc.supervised == {"Main", "Boost"}


async def test_a_dead_station_whose_only_sensor_goes_stale_stays_silent(town):
    works = town(telemetry=Telemetry(interval=300))
    await works.hours(1)
    works.outstations.cut_off(frozenset({"Main"}))
    await works.hours(7)
    works.outstations.cut_off(frozenset())
    await works.hours(2)
    assert [event.clears for event in works.said("hand-back")] == [False, True] and not works.said("actuator-fault")


async def test_a_tanks_last_pump_is_never_held_out(town):
    works = town(lambda text: text.replace('heartbeat = "ns=2;s=Hill', "#"), tower=1.5)
    poll = works.poll

    async def dark():
        polled = await poll()
        return replace(
            polled, readings=tuple(replace(r, value=0.0) if r.element == "Boost" else r for r in polled.readings)
        )

    works.poll = dark
    await works.hours(8)
    assert works.said("actuator-fault", "as tank Tower has no other pump") and not works.hmi.live.faults
    assert works.plant.replay().tank_levels[:, 1].min() > 0.1


async def test_when_no_pump_answers_the_telemetry_is_doubted_and_nothing_is_locked_out(rig):
    works = rig({"incidents": (PumpFailure("P1", 0, 5400), PumpFailure("P2", 0, 5400))})
    works.tamper = lambda plan: replace(plan, setpoints=tuple(Setpoint(plan.start, p, OPEN) for p in ("P1", "P2")))
    await works.hours(1)
    assert works.said("hand-back", "the telemetry is in doubt") and works.plc.in_charge
    await works.hours(2.5)
    assert works.rungs == ["plan", "plc", "plan"] and works.runs("P1") and works.runs("P2")
