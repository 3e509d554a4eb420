"""The guard's rules on power and starts."""

import pytest

from domain.actuator import CLOSED, OPEN, Actuator, Setpoint
from domain.limits import Limits
from domain.rules import Interlock, StartGap
from service.control.plant.topology import SupplyTopology
from service.control.records.duty_log import DutyLog
from service.control.safety.electrical import PowerCeiling
from service.control.safety.guard import Guard, LevelBand

NOW, BAND, PUMPS = 1e6, LevelBand(low=1.0, recovered=1.5, eased=4.0, high=4.5), ("A", "B")


def decide(levels, running, asked, ceiling=None, limits=None, started=None):
    """Pumps A and B, of 40 kW, fill the tanks a and b. Returns those that may run, and the decision."""
    tanks, nobody = dict.fromkeys("ab", (0.0, 5.0)), dict.fromkeys(PUMPS, frozenset())
    topology = SupplyTopology(tanks, frozenset(PUMPS), {"a": ("A",), "b": ("B",)}, {}, nobody, {})
    guard = Guard([Actuator(pump) for pump in PUMPS], topology, 900)
    guard.track_levels(dict(zip("ab", levels, strict=False)), dict.fromkeys("ab", BAND))
    duty = DutyLog(dict.fromkeys(PUMPS, CLOSED)).after(Setpoint(started or 0.0, pump, OPEN) for pump in running)
    wanted = {pump: OPEN if pump in asked else CLOSED for pump in PUMPS}
    ceilings = [PowerCeiling(dict.fromkeys(PUMPS, 40.0), 41.0, "too much", *ceiling)] if ceiling else []
    decision = guard.check(NOW, wanted, (), duty, limits or Limits(), ceilings=lambda overruled: ceilings)
    return "".join(pump for pump in PUMPS if decision.settings[pump] == OPEN), decision


PEAK, PLANNED_PEAK, CAP = (False, False), (True, False), (False, True)


@pytest.mark.parametrize(
    ("levels", "running", "asked", "ceiling", "runs"),
    [
        ((3, 3), "A", "AB", PEAK, "A"),  # the start can wait
        ((3, 3), "A", "AB", PLANNED_PEAK, "AB"),
        ((3, 1.2), "A", "AB", PEAK, "B"),  # it cannot, so the other makes way
        ((3, 0.5), "A", "A", PLANNED_PEAK, "B"),  # as it does for the guard's own start
        ((1.6, 0.5), "A", "A", CAP, "AB"),  # both tanks need the water
        ((3,), "", "B", CAP, "B"),
        ((1.2,), "A", "AB", CAP, "AB"),  # nobody knows the level of b
        ((3, 3), "AB", "AB", PEAK, "AB"),  # that peak has been set
        ((3, 3), "AB", "AB", CAP, "B"),
    ],
)
def test_power_is_held_down_where_the_tanks_allow(levels, running, asked, ceiling, runs):
    assert decide(levels, running, asked, ceiling)[0] == runs


def test_an_interlock_holds_and_a_low_tank_comes_first():
    limits = Limits(interlocks=(Interlock("the interlock", PUMPS),))
    assert decide((3, 3), "B", "AB", limits=limits)[0] == "B"
    assert decide((0.5, 3), "B", "B", limits=limits)[0] == "A"
    assert decide((0.5, 0.5), "B", "B", limits=limits)[0] == "B"


def test_starts_are_spaced_unless_a_low_tank_would_wait_long():
    limits = Limits(start_gaps=(StartGap("the gap", PUMPS, 3600),))
    runs, decision = decide((3, 3), "", "AB", limits=limits)
    assert (runs, decision.recheck_at) == ("A", NOW + 3600)
    assert decide((3, 0.5), "A", "A", limits=limits, started=NOW - 60)[0] == "AB"
    assert decide((3, 0.5), "A", "A", limits=limits, started=NOW - 3000)[0] == "A"
