import asyncio

import pytest

from adapters.plant.outstations import Telemetry
from domain.clock import HOUR
from domain.readings import Reading
from domain.site import Site
from service.setup.check_model import baseline_day
from service.setup.check_telemetry import TelemetryCheck
from service.setup.watch_tags import ObservedReporting
from service.site.installation import open_installation
from service.studies.simulation.in_process_plant import InProcessPlant
from tests.command_line import watermaster
from tests.service.live.works import LEVEL, plant_for, running_works, site_file


async def watched(path, telemetry, seconds, poll=20):
    """The line that the tank's level is listed in, all the lines, and the warnings."""
    live = open_installation(path)
    plant = plant_for(live)
    wired, observed = InProcessPlant(plant, live.site, telemetry), ObservedReporting(live.site, live.network)
    await wired.advance_to(plant.time + HOUR)
    for _ in range(seconds // poll + 1):
        observed.take(wired.outstations.readings(), plant.time)
        await wired.advance_to(plant.time + poll)
    check = TelemetryCheck(live.site, observed)
    notes, findings = list(check.notes()), check.findings(live.network, baseline_day(live.site, live.network))
    return next(note for note in notes if LEVEL in note), "\n".join(notes), "\n".join(each.message for each in findings)


@pytest.mark.parametrize(
    ("telemetry", "words"),
    [
        (Telemetry(), "Instant"),
        (Telemetry(interval=300), "Reported every 5 min"),
        (Telemetry(interval=900), "Reported every 15 min"),
        (Telemetry(interval=900, restamped=True), "a new value only every 15 min"),
    ],
)
async def test_a_long_watch_names_the_telemetry(tmp_path, telemetry, words):
    level, _, warnings = await watched(site_file(tmp_path), telemetry, HOUR)
    assert words in level
    assert ("stamped afresh" in warnings) == telemetry.restamped and "to empty" not in warnings


def test_a_deadband_is_measured_and_compared_with_the_reserve(tmp_path):
    live = open_installation(site_file(tmp_path, limits=", tank_reserve_percent = 1"))
    observed, level, held = ObservedReporting(live.site, live.network), 1.0, Reading(LEVEL, "T1", "level", 1.0, 0.0)
    for now in range(0, 3 * HOUR, 10):
        level += 0.004 if now // 1200 % 2 else 0.001
        if level - held.value >= 0.1:
            held = Reading(LEVEL, "T1", "level", level, now)
        observed.take([held], now)
    check = TelemetryCheck(live.site, observed)
    assert "only on a change of level, with a deadband of about 0.1 m" in "".join(check.notes())
    [warning] = check.findings(live.network, baseline_day(live.site, live.network))
    assert "T1 (0.1 m against 0.045 m)" in warning.message


def test_one_report_out_of_turn_changes_nothing(tmp_path):
    live = open_installation(site_file(tmp_path))
    observed = ObservedReporting(live.site, live.network)
    for now in range(100, 5500, 20):
        stamp = max(now - (now - 480) % 1200, 0)
        observed.take([Reading(LEVEL, "T1", "level", 1 + 0.1 * ((stamp + 720) // 1200), stamp)], now)
    assert "Reported every 20 min: 1 tag" in "".join(TelemetryCheck(live.site, observed).notes())


@pytest.mark.parametrize(("restamped", "words"), [(False, "Not seen to report"), (True, "steady, or restamped")])
async def test_a_brief_watch_claims_no_interval_and_says_how_long_to_watch(tmp_path, restamped, words):
    level, notes, _ = await watched(site_file(tmp_path), Telemetry(interval=900, restamped=restamped), 3, poll=1)
    assert words in level and "--watch 45min" in notes
    assert "Instant" not in notes and "Reported" not in notes


async def test_it_warns_of_a_tank_that_could_empty_between_reports_and_of_a_key_that_is_wrong(tmp_path):
    path = site_file(tmp_path, limits=", min_level_m = { T1 = 0.6 }")
    path.write_text(path.read_text() + '[estimation]\nreport_interval = "5 min"\n')
    level, _, warnings = await watched(path, Telemetry(interval=1800), 2 * HOUR, poll=60)
    assert "every 30 min" in level
    assert "to empty between two reports: T1 (in " in warnings and "`report_interval` is shorter" in warnings


def test_a_thousand_tags_take_a_few_lines():
    sensors = [{"tag": f"ns=2;s={k}", "node": str(k), "quantity": "pressure"} for k in range(1000)]
    site = Site.model_validate({"sensors": sensors})
    observed = ObservedReporting(site, None)
    for now in range(0, 2400, 60):
        stamps = (now - now % (60 * (1 + k % 40)) for k in range(1000))
        observed.take([Reading(f"ns=2;s={k}", str(k), "pressure", 30 + t / 1e3, t) for k, t in enumerate(stamps)], now)
    notes = list(TelemetryCheck(site, observed).notes())
    assert len(notes) <= 12 and max(map(len, notes)) < 200
    assert sum(int(note.split(" tags (")[0].rsplit(" ", 1)[1]) for note in notes if " tags (" in note) == 1000


async def test_check_watches_a_real_server_by_its_clock_and_writes_nothing(clock, tmp_path, free_port):
    path = site_file(tmp_path, port=free_port())
    path.write_text(path.read_text().replace("0.25 s", "0.02 s"))
    async with running_works(path, speed=2400, telemetry=Telemetry(interval=1200)) as works:
        result = await asyncio.to_thread(watermaster, "check", path, "--watch", "90min")
    assert result.status == 0 and "Reported every 20 min" in result.said, result.said
    assert not works.writes and not works.beats


@pytest.mark.parametrize("flags", [("--watch", "soon"), ("--watch", "1h", "--offline")])
def test_a_watch_that_cannot_be_made_is_refused(tmp_path, flags):
    result = watermaster("check", site_file(tmp_path), *flags)
    assert result.status == 2 and "--watch" in result.said
