"""Day-ahead error and band coverage on the Battle of Water Demand Forecasting's districts (Alvisi et al. 2025).

python benchmarks/forecast.py [--other-days] [--weeks N] [--hours H]
"""

import argparse
import time
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from adapters.tables.history import read_history
from domain.clock import HOUR, WEEK
from estimation.forecast.calendar import Calendar
from estimation.forecast.series_forecast import forecast_series

FILE = Path(__file__).resolve().parents[2] / "shared/data/demand/bwdf-inflow.csv"
ZONE = "Europe/Rome"
CONTEST = [datetime(*day) for day in [(2022, 7, 25), (2022, 10, 31), (2023, 1, 16), (2023, 3, 6)]]


def other_days() -> list[datetime]:
    """Every tenth day for a year and a half, so all weekdays come round, but none in a contest week."""
    days = (datetime(2021, 9, 1) + timedelta(days) for days in range(0, 570, 10))
    return [day for day in days if not any(-1 <= (day - start).days < 7 for start in CONTEST)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--other-days", action="store_true", help="instead of the contest's four")
    parser.add_argument("--weeks", type=float, default=np.inf, help="of history to use")
    parser.add_argument("--hours", type=int, default=24)
    options = parser.parse_args()
    history, calendar = read_history(FILE, None, ZONE), Calendar(ZONE)
    wall = calendar.wall_times(history.times)
    print(f"{'':14}{'error':>8}{'4-week mean':>13}{'in band':>9}{'CPU s':>7}")
    totals = []
    for name, values in history.values.items():
        scores = []
        for day in other_days() if options.other_days else CONTEST:
            first = int(np.searchsorted(history.times, day.replace(tzinfo=ZoneInfo(ZONE)).timestamp()))
            past = slice(int(np.searchsorted(history.times, history.times[first] - options.weeks * WEEK)), first)
            ahead = slice(first, first + options.hours)
            truth = values[ahead]
            if np.isnan(truth).all() or np.isnan(values[past]).all():
                continue
            began = time.process_time()
            forecast = forecast_series(history.times[past], values[past], history.times[ahead], HOUR, calendar)
            seconds = time.process_time() - began
            weeks = np.ma.masked_invalid([values[np.searchsorted(wall, wall[ahead] - k * WEEK)] for k in (1, 2, 3, 4)])
            inside = ((forecast.low <= truth) & (truth <= forecast.high))[np.isfinite(truth)]
            errors = [np.ma.masked_invalid(abs(mean - truth)).mean() for mean in (forecast.mean, weeks.mean(axis=0))]
            scores.append([*np.ma.array(errors).filled(np.nan), inside.mean(), seconds])
        totals.append(np.nanmean(scores, axis=0))
        print("{:14}{:8.3f}{:13.3f}{:9.1%}{:7.2f}".format(name, *totals[-1]))
    print("{:14}{:8.3f}{:13.3f}{:9.1%}{:7.2f}".format("all", *np.mean(totals, axis=0)))


if __name__ == "__main__":
    main()
