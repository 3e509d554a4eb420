import re
from dataclasses import replace
from html import unescape

import numpy as np
import pytest
from playwright.async_api import expect

from controllers.verification import judge, replay_problem
from domain.actuator import Actuator, Setpoint
from domain.clock import HOUR
from domain.limits import Limits
from domain.prices import Prices
from domain.problem import Problem
from domain.series import Steps
from domain.state import State
from hydraulics.inp_file import open_network
from hydraulics.simulator import Simulator
from service.report.page import render_report
from service.studies.outcome import Outcome
from service.studies.verdict import verdict
from tests.command_line import WORKS, write

IMAGE, SCRIPT, FORMULA = "<img/src=x>", "</script>", "=1+1"


@pytest.fixture
def outcome(tmp_path):
    """A day that pumps in the cheap hours, fills the tank, and lowers a valve to under what its district needs."""
    text = WORKS.replace("P1", IMAGE).replace("P2", FORMULA).replace("T1", SCRIPT)
    network = open_network(write(tmp_path / "works.inp", text))
    actuators = (Actuator(IMAGE), Actuator(FORMULA, "speed", 0.5), Actuator("V1", "pressure", 18, 40))
    prices = Prices(Steps(HOUR * np.array([0.0, 8, 16]), np.array([0.2, 1, 0.2])), lost_water=2, peak=1)
    problem = Problem(State(0), prices, actuators, Limits(min_pressure=20, max_starts_per_day=1))
    switches = ((0, IMAGE, "open"), (8, IMAGE, "closed"), (16, IMAGE, "open"), (0, FORMULA, "closed"), (0, "V1", 18.0))
    setpoints = [Setpoint(hour * HOUR, link, setting) for hour, link, setting in switches]
    replays = [replay_problem(Simulator(network, actuators), problem, points) for points in (setpoints, [])]
    run, today = judge(network, problem, setpoints, replays[0], "slp"), judge(network, problem, [], replays[1], "today")
    given = (network, actuators, problem.limits, prices, "priced", problem.end)
    return Outcome("plan", "<b>Works</b>", "UTC", *given, run, today, 1.0, None, *replays, notes=(f"read {SCRIPT}",))


def words(outcome):
    return unescape(" ".join(re.sub(r"<style.*</style>|<[^>]*>", " ", render_report(outcome), flags=re.S).split()))


def test_it_gives_the_saving_and_where_it_comes_from(outcome):
    text = words(outcome)
    assert f"Saving against today's operation {outcome.saving_percent:.1f}% but with 1 limit not met" in text
    shares = re.search(r"Where the saving comes from (.*) Saved ([\d.]+)", text)
    amounts = [float(amount.replace("\N{MINUS SIGN}", "-")) for amount in re.findall(r"\S*\d\.\d+", shares[1])]
    assert sum(amounts) == pytest.approx(float(shares[2]), abs=0.3)
    assert float(shares[2]) == pytest.approx(outcome.today.bill.cost - outcome.run.bill.cost, abs=0.05)
    assert all(name in shares[1] for name in ("Cheaper hours", "Fewer kWh per m³", "Leakage"))


def test_it_names_each_violation_and_each_limit_that_binds(outcome):
    text = words(outcome)
    assert outcome.run.violations and "Every limit is kept" not in text
    assert all(violation.message[1:] in text for violation in outcome.run.violations)
    binding = text[text.index("Limits that bind") : text.index("Inputs and assumptions")]
    assert f"Tank {SCRIPT} Greatest level, 5.00 m" in binding
    assert "Node low Least pressure, 20.0 m 18.0 m" in binding
    assert f"Pump {IMAGE} Starts a day, 1" in binding
    assert "Valve V1 Least pressure, 18.0 m for 24 h" in binding
    assert FORMULA not in binding


def test_what_a_saving_gives_up_stands_beside_it(outcome):
    usual = outcome.today
    levels = {SCRIPT: np.minimum(usual.trace.tank_levels[SCRIPT], 0.6)}
    cheap = replace(usual.bill, energy_cost=0.0, peak_kw=2 * usual.bill.peak_kw)
    run = replace(usual, bill=cheap, trace=replace(usual.trace, tank_levels=levels))
    lean = replace(outcome, run=run, prices=replace(outcome.prices, peak=0), notes=("my.csv has gaps",))
    for text in (words(lean).partition("Where the saving")[0], " ".join(verdict(lean))):
        assert "the tanks are 2% full on average" in text and f"does not ({SCRIPT})" in text
        assert "which this tariff does not charge for" in text
    assert "my.csv has gaps" in words(lean) and "mean residence time" in words(lean)
    assert "Peak power rises" not in words(replace(lean, prices=outcome.prices))
    assert "less water in reserve" not in words(outcome)


def test_a_dearer_run_is_not_called_a_saving(outcome):
    assert "Extra cost against today's operation" in words(replace(outcome, run=outcome.today, today=outcome.run))


def test_without_a_baseline_it_says_why_it_claims_nothing(outcome):
    text = words(replace(outcome, today=None, today_replay=None, no_baseline="the file runs no pump"))
    assert "No saving is claimed: the file runs no pump." in text
    assert "comes from" not in text.split("Inputs")[0]


def test_it_lists_what_each_consumer_got(outcome):
    consumers = [{"node": "town", "demanded_m3": 200.0, "supplied_m3": 160.0, "consumed_m3": 150.0}]
    text = words(replace(outcome, extra={"consumers": consumers, "worst_share": 0.75, "baseline_worst_share": 0.5}))
    assert "town 200.0 150.0 75.0%" in text and "against 50.0%" in text


async def test_in_a_browser_it_loads_nothing_keeps_names_as_text_and_prints(outcome, page, tmp_path):
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    await page.goto(write(tmp_path / "report.html", render_report(outcome)).as_uri())
    await expect(page.get_by_role("heading", level=1)).to_have_text("<b>Works</b>")
    for chart in (f"Pump {IMAGE}, 16 h", f"Tank {SCRIPT}, m", "Valve V1, pressure, m"):
        await expect(page.get_by_role("img", name=chart).locator("path")).to_have_count(2)
    assert await page.locator("img, script").count() == 0
    assert len(requests) == 1
    assert 2 <= len(re.findall(rb"/Type /Page\b", await page.pdf(format="A4"))) <= 3
