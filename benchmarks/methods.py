"""Closed-loop runs of the methods, as `watermaster simulate` makes them, printed as tables.

python benchmarks/methods.py compare      # each method on Richmond's skeleton, Net3 and C-Town
python benchmarks/methods.py guarantee    # robust beside slp, with 15% demand error
python benchmarks/methods.py indicators   # lpv beside the nonlinear MPC and the periodic planner
python benchmarks/methods.py safety       # lpv with and without its soft safety levels
"""

import argparse
import tempfile
import time
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.sources import DATA
from controllers.protocol import create_controller
from domain.clock import HOUR
from domain.plan import Plan
from hydraulics.disturbances import Disturbances
from service.studies.options import EndChoice, StudyOptions
from service.studies.outcome import Outcome
from service.studies.simulation.run import simulate
from service.studies.simulation.scenario import Scenario
from service.studies.study import open_study

NETWORKS = {  # Richmond has prices of its own
    "Richmond": ("Richmond_skeleton.inp", None),
    "Net3": ("Net3.inp", DATA / "prices" / "day-night.csv"),
    "C-Town": ("CTOWN.INP", DATA / "prices" / "day-night.csv"),
}
SAFETY_LEVELS = {"A": 1.02, "B": 2.03, "C": 0.5, "D": 1.1, "E": 0.01, "F": 0.19}  # m; Karimi Pour et al., table 1


def options(network: str, method: str, hours: float, args: argparse.Namespace) -> StudyOptions:
    file, tariff = NETWORKS[network]
    return StudyOptions(
        DATA / "networks" / file, method, hours, EndChoice.PRICED, args.time_limit, tariff=tariff, max_starts=6
    )


def closed_loop(scenario: Scenario) -> tuple[Outcome, list[Plan], float]:
    """The outcome, each plan that the method made, and the median CPU time of one."""
    package, plans, seconds = import_module(f"controllers.{scenario.options.method}"), [], []
    create = package.create

    def create_timed(*arguments):
        controller = create(*arguments)
        plan = controller.plan

        def timed(*arguments, **keywords):
            began = time.process_time()
            plans.append(plan(*arguments, **keywords))
            seconds.append(time.process_time() - began)
            return plans[-1]

        controller.plan = timed
        return controller

    with patch.object(package, "create", create_timed):
        return simulate(scenario), plans, float(np.median(seconds))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*titles: str) -> None:
    row(*titles)
    row(*["---"] * len(titles))


def guaranteed(plans: list[Plan]) -> str:
    claims = [plan.details["guarantee"] for plan in plans if "guarantee" in plan.details]
    return f"{sum(claims)} of {len(plans)}" if claims else ""


def saving(outcome: Outcome) -> str:
    return "none" if outcome.saving_percent is None else f"{outcome.saving_percent:.1f}%"


def compare(args: argparse.Namespace) -> None:
    header("network", "method", "cost", "saving", "violations", "hours on its plans", "guaranteed", "CPU s a plan")
    for network in args.network or NETWORKS:
        for method in args.method or ("hysteresis", "lpv", "robust", "slp"):
            outcome, plans, seconds = closed_loop(Scenario(options(network, method, args.hours or 72, args)))
            run, on_plans = outcome.run, outcome.extra["hours_on_rung"].get("plan", 0)
            figures = f"{run.bill.cost:,.0f}", saving(outcome), len(run.violations), f"{on_plans:.0f}"
            row(network, method, *figures, guaranteed(plans), f"{seconds:.2f}")


def guarantee(args: argparse.Namespace) -> None:
    header("seed", "method", "cost", "saving", "violations", "hours on its plans", "guaranteed", "lowest pressure, m")
    for seed in range(args.seeds):
        for method in args.method or ("robust", "slp"):
            errors = Disturbances(seed=seed, demand_error=0.15)
            outcome, plans, _ = closed_loop(Scenario(options("Richmond", method, args.hours or 72, args), errors))
            run, on_plans = outcome.run, outcome.extra["hours_on_rung"].get("plan", 0)
            broken = ", ".join(f"{violation.kind} {violation.where}" for violation in run.violations) or "none"
            figures = f"{run.bill.cost:,.0f}", saving(outcome), broken, f"{on_plans:.0f}"
            row(seed, method, *figures, guaranteed(plans), f"{run.trace.lowest_pressure.min():.2f}")


def indicator_figures(run: Plan) -> tuple[str, str, str]:
    """Equation 23 of Karimi Pour et al. (2019): the cost an hour, and the shortfall and margin in m."""
    hours = np.arange(run.start + HOUR, run.end + 1, HOUR)
    levels = np.array([np.interp(hours, run.trace.times, run.trace.tank_levels[tank]) for tank in SAFETY_LEVELS])
    above = levels - np.array([*SAFETY_LEVELS.values()])[:, None]
    shortfall, margin = (-above).clip(0).sum(axis=0).mean(), above.sum(axis=0).mean()
    return f"{run.bill.cost / len(hours):.1f}", f"{shortfall:.4f}", f"{margin:.2f}"


def qp_seconds(plans: list[Plan]) -> str:
    solves = [plan.details["qp_seconds"] for plan in plans if "qp_seconds" in plan.details]
    return f"{np.median(solves):.4f}" if solves else ""


def indicators(args: argparse.Namespace) -> None:
    """The safety levels are every method's lower limits."""
    header("method", "cost an hour", "shortfall, m", "margin, m", "CPU s a plan", "s a QP", "violations")
    floors = [f"{tank}={level}" for tank, level in SAFETY_LEVELS.items()]
    for method in args.method or ("lpv", "slp", "periodic"):
        if method == "periodic":
            day = replace(options("Richmond", "slp", 24, args), end=EndChoice.PERIODIC, min_level=floors)
            study, began = open_study(day, "plan"), time.process_time()
            plan = create_controller(study.installation.site, study.network).plan(study.problem)
            seconds = time.process_time() - began
            row("periodic planner", *indicator_figures(plan), f"{seconds:.2f}", "", len(plan.violations))
            continue
        week = replace(options("Richmond", method, args.hours or 168, args), min_level=floors)
        outcome, plans, seconds = closed_loop(Scenario(week))
        row(method, *indicator_figures(outcome.run), f"{seconds:.2f}", qp_seconds(plans), len(outcome.run.violations))


def safety(args: argparse.Namespace) -> None:
    """The safety levels are only lpv's soft term, at no weight and at its default."""
    header("weight", "cost an hour", "shortfall, m", "margin, m", "CPU s a plan", "s a QP", "hours on its plans")
    given = options("Richmond", "lpv", args.hours or 48, args)
    levels = ", ".join(f"{tank} = {level}" for tank, level in SAFETY_LEVELS.items())
    for weight, section in (("none", ""), ("default", f"lpv.safety_levels_m = {{ {levels} }}")):
        with tempfile.TemporaryDirectory() as folder:
            site = Path(folder, "site.toml")
            site.write_text(
                f"network = '{given.target}'\nlimits.tank_reserve_percent = 0\ncontrol.period = '1 h'\n{section}"
            )
            outcome, plans, seconds = closed_loop(Scenario(replace(given, target=site)))
        on_plans = outcome.extra["hours_on_rung"].get("plan", 0)
        row(weight, *indicator_figures(outcome.run), f"{seconds:.2f}", qp_seconds(plans), f"{on_plans:.0f}")


def main() -> None:
    experiments = {experiment.__name__: experiment for experiment in (compare, guarantee, indicators, safety)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("experiment", choices=experiments)
    parser.add_argument("--network", choices=NETWORKS, action="append", help="for compare; all three by default")
    parser.add_argument("--method", action="append", help="only these rows")
    parser.add_argument("--hours", type=float, help="72 by default, 168 for indicators and 48 for safety")
    parser.add_argument("--seeds", type=int, default=1, help="for guarantee")
    parser.add_argument("--time-limit", type=float, help="seconds for one plan")
    args = parser.parse_args()
    if not DATA.is_dir():
        parser.error(f"the public data is missing: {DATA}")
    with threadpool_limits(1):
        experiments[args.experiment](args)


if __name__ == "__main__":
    main()
