"""Whether the savings that the product claims are the ones that a plant really makes.

    python -m benchmarks.backtest ctown [--days 7] [--out DIR]
    python -m benchmarks.backtest batadal [--days 7] [--out DIR]

`ctown` back-tests the aged C-Town's history, and has the judge replay the schedule on the plant behind it.
`batadal` back-tests hourly readings with no power, from 1 February 2014.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from datetime import date, timedelta
from pathlib import Path

import watermaster
from benchmarks.sources import DATA, JUDGE

SITE = DATA / "sites/ctown-metered.toml"
CTOWN_START, BATADAL_START = date(2026, 3, 2), date(2014, 2, 1)


def judged(schedule: Path, hours: float) -> dict[str, object]:
    pressures = [word for limit in ("15", "J297=2", "J221=2", "J494=9") for word in ("--min-pressure", limit)]
    flags = "--tariff", DATA / "prices/day-night.csv", "--hours", f"{hours:g}", "--end", "priced", "--max-starts", "6"
    command = [sys.executable, JUDGE, DATA / "plants/ctown-a.inp", schedule, *flags, *pressures]
    verdict: dict[str, object] = json.loads(subprocess.run(list(map(str, command)), capture_output=True).stdout)
    return verdict


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("record", choices=["ctown", "batadal"])
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--out", type=Path)
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        out = asked.out or Path(scratch)
        if asked.record == "ctown":
            history, end = DATA / "history/ctown-a.csv", CTOWN_START + timedelta(asked.days)
            result = watermaster.backtest(SITE, history, to=end, out=out, verbose=True)
            print("The judge:", json.dumps(judged(out / "schedule.csv", result.summary["hours"]), indent=1))
        else:
            result = watermaster.backtest(
                SITE,
                DATA / "history/batadal-half-year.csv",
                from_=BATADAL_START,
                to=BATADAL_START + timedelta(asked.days),
                date_format="%d/%m/%y %H",
                out=out,
                verbose=True,
            )
    print(result.days.round(1).to_string())


if __name__ == "__main__":
    main()
