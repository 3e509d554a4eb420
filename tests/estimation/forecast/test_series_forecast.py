from datetime import date, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from adapters.tables.history import read_history
from domain.clock import DAY, HOUR
from domain.errors import InputError
from estimation.forecast.calendar import SATURDAY, SUNDAY, Calendar
from estimation.forecast.series_forecast import forecast_series

ROME = ZoneInfo("Europe/Rome")
CALENDAR = Calendar("Europe/Rome")


def town(times):
    """A morning peak at 07:00 local time, and at 10:00 on weekends and on Italy's holidays of these tests."""
    local = [datetime.fromtimestamp(time, ROME) for time in times]
    off = np.array([t.weekday() > 4 or (t.month, t.day) in ((4, 25), (5, 1)) for t in local])
    return 10 + 8 * np.exp(-((np.array([t.hour + t.minute / 60 for t in local]) - np.where(off, 10, 7)) ** 2) / 4)


def forecast(start, days=56, hours=24, step=HOUR, noise=0.0, spoil=lambda values: None, seed=0):
    origin, random = datetime(*start, tzinfo=ROME).timestamp(), np.random.default_rng(seed)
    times, ahead = np.arange(origin - days * DAY, origin, step), np.arange(origin, origin + hours * HOUR, step)
    values = town(times) + noise * random.normal(size=len(times))
    spoil(values)
    return forecast_series(times, values, ahead, step, CALENDAR), town(ahead) + noise * random.normal(size=len(ahead))


@pytest.mark.parametrize(
    "start",
    [(2023, 3, 13), (2023, 3, 10, 15), (2023, 4, 25), (2023, 3, 26), (2023, 3, 27), (2023, 10, 29), (2023, 10, 30)],
    ids=["monday", "into a saturday", "holiday", "short day", "after it", "long day", "after that"],
)
def test_it_follows_the_local_clock_and_calendar(start):
    result, truth = forecast(start)
    assert result.mean == pytest.approx(truth, abs=1.0)


def test_quarter_hours_and_a_week_ahead():
    result, truth = forecast((2023, 3, 13), hours=168, step=900)
    assert result.mean == pytest.approx(truth, abs=0.6)
    assert (result.high - result.low)[-96:].mean() > (result.high - result.low)[:96].mean()


def test_gaps_and_meter_faults_change_little():
    def spoil(values):
        values[-400:-200] = values[::7] = values[-30:] = np.nan
        values[[-100, -162]], values[-60:-55] = 900, 0

    result, truth = forecast((2023, 3, 15), spoil=spoil)
    assert result.mean == pytest.approx(truth, abs=1.0)


def test_a_new_level_is_taken_up_within_days():
    def spoil(values):
        values[-96:] += 3

    result, truth = forecast((2023, 3, 17), noise=0.3, spoil=spoil)
    assert (result.mean - truth).mean() == pytest.approx(3, abs=1)


def test_the_band_holds_four_values_in_five():
    runs = [forecast((2023, 2, 1 + seed), noise=0.5, seed=seed) for seed in range(20)]
    assert np.mean([(result.low < truth) & (truth < result.high) for result, truth in runs]) == pytest.approx(
        0.8, abs=0.05
    )


def test_one_day_is_enough_and_a_dry_district_stays_dry():
    result, truth = forecast((2023, 3, 15), days=1)
    assert result.mean == pytest.approx(truth, abs=0.5)
    result, _ = forecast((2023, 3, 15), spoil=lambda values: values.fill(0))
    assert [result.low.min(), result.high.max()] == pytest.approx([0, 0], abs=1e-6)


def test_the_contest_s_four_days(shared):
    history = read_history(shared / "data/demand/bwdf-inflow.csv", None, "Europe/Rome")
    errors, inside = [], []
    for day in [(2022, 7, 25), (2022, 10, 31), (2023, 1, 16), (2023, 3, 6)]:
        first = np.searchsorted(history.times, datetime(*day, tzinfo=ROME).timestamp())
        for values in history.values.values():
            result = forecast_series(history.times[:first], values[:first], history.times[first:][:24], HOUR, CALENDAR)
            truth = values[first:][:24]
            errors.append(np.nanmean(abs(result.mean - truth)))
            inside += ((result.low <= truth) & (truth <= result.high))[np.isfinite(truth)].tolist()
    assert np.mean(errors) < 0.93
    assert 0.75 <= np.mean(inside) <= 0.85


def kind(calendar, *day):
    weekdays, unusual = calendar.kinds(np.array([(date(*day) - date(1970, 1, 1)).days]))
    return weekdays[0], unusual[0]


def test_holidays_come_from_the_time_zone_unless_told():
    assert kind(CALENDAR, 2023, 4, 25) == (SUNDAY, True)
    assert kind(CALENDAR, 2023, 4, 24) == (0, True)  # the Monday between
    assert kind(Calendar("Europe/Rome", "none"), 2023, 4, 25) == kind(Calendar("UTC"), 2023, 4, 25) == (1, False)
    assert kind(Calendar("UTC", "de-by"), 2023, 1, 6)[0] == SUNDAY
    assert kind(Calendar("UTC", days_off=[date(2023, 4, 26)]), 2023, 4, 26)[0] == SUNDAY
    assert kind(Calendar("Asia/Riyadh"), 2023, 5, 12)[0] == SATURDAY  # a Friday, which begins its weekend
    with pytest.raises(InputError, match='"XX"'):
        Calendar("UTC", "XX")
