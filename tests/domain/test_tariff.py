from datetime import datetime

import numpy as np
import pytest

from domain.clock import DAY, HOUR, ModelClock
from domain.errors import InputError
from domain.local_time import instant
from domain.site import Site
from domain.tariff import DatedPrices, RepeatingPrices, Tariff
from service.site.tariff import site_tariff

ZONE = "Europe/Zagreb"
LIVE = ModelClock(ZONE, 7 * HOUR)
DAY_NIGHT = RepeatingPrices(np.array([7.0, 21.0]) * HOUR, np.array([1.0, 0.2]))


def at(text):
    return instant(datetime.fromisoformat(text), ZONE)


def hourly(first, values):
    return DatedPrices(at(first) + HOUR * np.arange(len(values) + 1.0), np.append(values, np.nan))


@pytest.mark.parametrize("saturday", ["2025-03-29", "2025-10-25"])
def test_a_daily_table_follows_the_clocks_through_daylight_saving_and_into_a_new_week(saturday):
    start = at(saturday)
    changes = Tariff(LIVE, DAY_NIGHT).prices(start, start + 3 * DAY).energy.changes(start, start + 3 * DAY)
    days = [str(np.datetime64(saturday) + np.timedelta64(k, "D")) for k in range(3)]
    assert changes.tolist() == [at(f"{day} {hour}") for day in days for hour in ("07:00", "21:00")]


def test_in_a_study_a_daily_table_follows_the_network_file():
    start = at("2025-03-30 00:00")
    prices = Tariff(ModelClock(ZONE, 6 * HOUR, start), DAY_NIGHT).prices(start, start + DAY).energy
    assert (prices.times - start).tolist() == [0, HOUR, 15 * HOUR]
    assert prices.values.tolist() == [0.2, 1.0, 0.2]


def test_weekday_weekend_and_seasonal_rates():
    rates = [
        {"price": 2, "days": "weekdays", "start": "07:30", "end": "21:00"},
        {"price": 3, "days": ["mon-fri"], "months": "nov-feb", "start": "17:00", "end": "19:00"},
        {"price": 0.5, "days": "weekend", "start": "22:00", "end": "06:00"},
    ]
    tariff = site_tariff(Site(timezone=ZONE, tariff={"price": 1, "rates": rates}), None, LIVE)
    expected = {
        "2025-01-15 07:29": 1, "2025-01-15 07:30": 2, "2025-01-15 18:00": 3, "2025-07-16 18:00": 2,
        "2025-07-16 21:00": 1, "2025-07-19 12:00": 1, "2025-07-19 05:59": 0.5, "2025-07-19 23:00": 0.5,
    }  # fmt: skip
    assert {when: tariff.prices(at(when) - HOUR, at(when) + 60).energy.at(at(when)) for when in expected} == expected


def test_rates_must_cover_every_hour():
    with pytest.raises(InputError, match="Saturday in January at 00:00"):
        site_tariff(Site(tariff={"rates": [{"price": 1, "days": "weekdays"}]}), None, LIVE)


def test_a_like_day_stands_in_when_prices_run_out():
    week = hourly("2025-03-17 00:00", [100 * day + hour for day in range(7) for hour in range(24)])
    tariff = Tariff(LIVE, week)
    assert tariff.stand_in(at("2025-03-17 00:00"), at("2025-03-24 00:00")) is None
    assert "from 2025-03-24T00:00:00+01:00" in tariff.stand_in(at("2025-03-23 12:00"), at("2025-03-24 12:00"))
    prices = tariff.prices(at("2025-03-23 00:00"), at("2025-04-08 00:00")).energy
    # Friday for a Tuesday, and each day of the weekend for itself, at the same time on the clock.
    assert prices.at([at("2025-04-01 09:30"), at("2025-04-05 09:30"), at("2025-04-06 09:30")]).tolist() == [
        409,
        509,
        609,
    ]


def test_uploads_add_up_and_leave_a_pumps_own_contract_alone():
    tariff = Tariff(LIVE, DAY_NIGHT, {"own": DAY_NIGHT, "other": DAY_NIGHT}, contracted=frozenset({"own"}))
    tariff = tariff.with_upload(hourly("2025-03-18 00:00", [5] * 24)).with_upload(hourly("2025-03-18 12:00", [6] * 24))
    times = [at("2025-03-17 12:00"), at("2025-03-18 08:00"), at("2025-03-18 13:00"), at("2025-03-19 08:00")]
    prices = tariff.prices(times[0], times[-1] + HOUR)
    assert [prices.of(pump).at(times).tolist() for pump in ("other", "own")] == [[1, 5, 6, 6], [1, 1, 1, 1]]
    assert tariff.stand_in(times[0], times[-1]) is None
