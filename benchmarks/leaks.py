"""What the leak test finds in five real districts' demand, and what their own variation lets any test find.

python -m benchmarks.leaks [detector] [bound] [--days N] [--runs N] [--share F] [--stricter X]

`detector` takes the districts as one site, each behind an exact meter, and starts cold in every second fortnight from
18 January 2021. The thresholds were tuned on the fortnights between them.
"""

import argparse
import copy
from collections import defaultdict
from collections.abc import Callable
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from benchmarks.sources import DATA
from domain.arrays import Floats
from domain.clock import HOUR
from domain.readings import Reading
from domain.site import Site
from domain.state import State
from estimation.diagnosis.leaks import LeakDetector
from estimation.forecast.calendar import Calendar
from estimation.state.estimate import Estimate
from hydraulics.inp_file import parse_network

ZONE, FIRST_DAY = "Europe/Rome", datetime(2021, 1, 18)
NAMES = "DMA1", "DMA3", "DMA5", "DMA7", "DMA9"
PROMPT = 6  # hours
MOST_MISSING = 0.1  # of any district's hours in a run
BURST_EVERY = 37  # hours, so that bursts begin at all times of day
NETWORK = parse_network(
    "[RESERVOIRS]\nsource 50\n[JUNCTIONS]\n"
    + "".join(f"{name} 0 10\n" for name in NAMES)
    + "[PIPES]\n"
    + "".join(f"to-{name} source {name} 100 300 130\n" for name in NAMES)
    + "[OPTIONS]\nUnits LPS\n"
)
SITE = Site.model_validate(
    {"timezone": ZONE, "sensors": [{"tag": name, "link": f"to-{name}", "quantity": "flow"} for name in NAMES]}
)


def demand() -> pd.DataFrame:
    """In m3/s, by the local hour that each mean begins at."""
    table = pd.read_csv(DATA / "demand/bwdf-inflow.csv", index_col=0)
    return table.groupby(pd.to_datetime(table.index, format="%d/%m/%Y %H:%M")).mean().asfreq("h") / 1000


def _hour(detector: LeakDetector, begins: float, flows: Floats) -> set[str]:
    """Give the detector one hour. Returns the districts that have an alarm at its end."""
    for time in begins + 30, begins + HOUR:
        faults = ["missing" if np.isnan(flow) else None for flow in flows]
        detector.scan(
            time, [Reading(n, n, "flow", q, time, fault) for n, q, fault in zip(NAMES, flows, faults, strict=True)]
        )
    tags = {district.name: district.tags[0] for district in detector.districts}
    return {tags[each.subject] for each in detector.review(Estimate(State(time), begins)) if each.confirmed}


def _delay(detector: LeakDetector, begins: float, flows: Floats, name: str) -> float:
    detector = copy.deepcopy(detector, {id(each): each for each in (NETWORK, *detector.districts)})
    named = (n + 1 for n, row in enumerate(flows) if name in _hour(detector, begins + n * HOUR, row))
    return next(named, np.inf)


def detector(options: argparse.Namespace) -> None:
    table, hours = demand()[FIRST_DAY:], 24 * options.days
    runs = [table[first : first + hours] for first in range(0, len(table) - hours, 2 * hours)]
    runs = [run for run in runs if run.isna().mean().max() < MOST_MISSING][: options.runs]
    alarms, delays, promised = dict.fromkeys(NAMES, 0), defaultdict(list), defaultdict(list)
    for number, run in enumerate(runs):
        leaks, flows, raised = LeakDetector(SITE, NETWORK), run.to_numpy(), set[str]()
        leaks.threshold += options.stricter
        start = run.index[0].to_pydatetime().replace(tzinfo=ZoneInfo(ZONE)).timestamp()
        for hour, row in enumerate(flows):
            ahead, begins = flows[hour : hour + PROMPT], start + hour * HOUR
            if options.share and 48 <= hour <= hours - PROMPT and (hour + 5 * number) % BURST_EVERY == 0:
                for column, name in enumerate(NAMES):
                    if not np.isnan(ahead[:, column]).any():
                        burst = options.share * np.nanmean(flows, axis=0) * (np.arange(len(NAMES)) == column)
                        delays[name].append(np.inf if name in raised else _delay(leaks, begins, ahead + burst, name))
            before, raised = raised, _hour(leaks, begins, row)
            for name in raised - before:
                alarms[name] += 1
        for each in leaks.sensitivities:
            if each.mean_use:
                flows_seen = each.half_the_time or np.inf, each.nine_in_ten or np.inf
                promised[each.district.tags[0]].append(np.array(flows_seen) / each.mean_use)
    weeks = len(runs) * options.days / 7
    print(f"{sum(alarms.values())} false alarms in {weeks:.0f} weeks: {sum(alarms.values()) / weeks:.2f} a week")
    for name in NAMES:
        named = ", ".join(f"{np.mean(np.array(delays[name] or [np.inf]) <= h):.0%} in {h} h" for h in (2, PROMPT))
        half, most = np.median(promised[name] or [[np.nan] * 2], axis=0)
        print(
            f"{name}: {alarms[name]} false; of {len(delays[name])} bursts, {named}; "
            f"it says that it sees {half:.0%} half of the time, and {most:.0%} nine times in ten"
        )


def bound(options: argparse.Namespace) -> None:
    """A test with more than any real one has: the onset, two years of exact demand, and the answers.

    For each hour of the day, the six hours from it are regressed on the day before, the same hours of the last week,
    the other districts' same hours and day before, and the kind of day. The fit is on the very hours that are tested.
    What is left is filtered for a step, which is the best test if it is normal. Its threshold is passed, at most once
    in six hours, as often as the site may have a false alarm, or a fifth as often.
    """
    table = demand()
    uses = (table / table.rolling(28 * 24, center=True, min_periods=1).mean()).to_numpy()
    filled = pd.DataFrame(uses).groupby(np.arange(len(uses)) % 168).transform(lambda x: x.fillna(x.mean())).to_numpy()
    kinds = Calendar(ZONE).kinds(table.index.to_numpy().astype("datetime64[D]").astype(int))[0]
    window = np.arange(PROMPT)
    for column, name in enumerate(NAMES):
        scores, gains = np.full((2, len(uses)), np.nan)
        others = np.delete(filled, column, axis=1)
        for hour in range(24):
            onsets = np.arange(168 + hour, len(uses) - PROMPT, 24)
            onsets = onsets[~np.isnan(uses[onsets[:, None] + window, column]).any(axis=1)]
            lags = np.r_[-24:0, (window - 24 * np.arange(2, 8)[:, None]).ravel()]
            near = others[onsets[:, None] + np.r_[window, window - 24]].reshape(len(onsets), -1)
            days = np.eye(7)[kinds[onsets + PROMPT // 2]]
            known = np.column_stack([filled[onsets[:, None] + lags, column], near, days])
            tested = uses[onsets[:, None] + window, column]
            errors = tested - known @ np.linalg.lstsq(known, tested, rcond=None)[0]
            weights = np.linalg.solve(np.cov(errors.T), np.ones(PROMPT))
            scores[onsets], gains[onsets] = errors @ weights / np.sqrt(weights.sum()), np.sqrt(weights.sum())
        scores, shifts = scores[~np.isnan(scores)], options.share * gains[~np.isnan(scores)]
        clean, burst = (shifts * each - shifts**2 / 2 for each in (scores, scores + shifts))  # log likelihood ratios
        found = [np.mean(burst > _threshold(clean, rate * len(clean) / 168)) for rate in (1 / len(NAMES), 1)]
        print(
            f"{name}: six hours' use is known to {np.median(options.share / shifts):.1%}; {found[0]:.0%} named with a "
            f"fifth of a false alarm a week, and {found[1]:.0%} with one"
        )


def _threshold(ratios: Floats, alarms: float) -> float:
    """The lowest that hourly ratios pass no more often than this, with no second alarm within six hours of one."""
    taken = list[int]()
    for hour in np.argsort(-ratios).tolist():
        if all(abs(hour - other) >= PROMPT for other in taken):
            taken.append(hour)
            if len(taken) > alarms:
                break
    return float(ratios[taken[-1]])


def main() -> None:
    trials: dict[str, Callable[[argparse.Namespace], None]] = {trial.__name__: trial for trial in (detector, bound)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("trials", nargs="*", choices=[*trials, []], default=[])
    parser.add_argument("--days", type=int, default=14, help="of each run from a cold start")
    parser.add_argument("--runs", type=int, help="default: all that the record has")
    parser.add_argument("--share", type=float, default=0.2, help="of a district's mean demand, for a burst; 0 for none")
    parser.add_argument("--stricter", type=float, default=0.0, help="added to the leak test's threshold")
    options = parser.parse_args()
    for name in options.trials or trials:
        trials[name](options)


if __name__ == "__main__":
    main()
