"""The planner against both hysteresis baselines on a network like the toy example of Korotaj and Vašak (2025).

A baseline is the mean of a fortnight, and the plan, as there, is a periodic day with a free starting level.
"""

from dataclasses import replace
from pathlib import Path

from controllers.hysteresis.level_rules import LevelRules
from controllers.slp.controller import SlpController
from domain.actuator import Actuator
from domain.clock import DAY
from domain.plan import Plan
from domain.problem import Effort, End
from domain.site.hysteresis import HysteresisSection
from service.studies.options import EndChoice, StudyOptions
from service.studies.study import open_study

NETWORK = Path(__file__).resolve().parents[1] / "examples" / "leaky-town" / "network.inp"
DAYS = 14
LOWEST_LEVEL = "standpipe=17.5"  # the paper's: below it, fixed settings no longer keep the pressure


def safety(plan: Plan) -> str:
    return f"{plan.trace.lowest_pressure.min():.2f} m | {len(plan.violations)}"


def main() -> None:
    common = StudyOptions(NETWORK, water_price=2, min_pressure=["10.2"])
    planned = replace(
        common,
        end=EndChoice.PERIODIC,
        pump_flow=["well-pump=5:45"],
        pump_head=["booster=5:40"],
        valve_range=["breaker=0:30"],
    )
    study = open_study(planned, "plan")
    plan = SlpController(study.network).plan(replace(study.problem, effort=Effort(rounds=6)))
    titles = "energy", "lost water", "total a day", "the plan saves", "lowest pressure", "violations"
    print(f"| | {' | '.join(titles)} |", "|---" * 7 + "|", sep="\n")
    bill = plan.bill
    print(f"| plan | {bill.energy_cost:.1f} | {bill.leakage_cost:.1f} | {bill.cost:.1f} | | {safety(plan)} |")

    fortnight = open_study(replace(common, hours=24 * DAYS, min_level=[LOWEST_LEVEL]), "plan").problem
    fortnight = replace(fortnight, actuators=(Actuator("well-pump"),), end=End(), horizon=DAYS * DAY)
    plain = HysteresisSection(price_aware=False, on_percent=0, off_percent=70)
    for name, settings in (("plain hysteresis", plain), ("price-aware hysteresis", HysteresisSection())):
        rules = LevelRules(study.network, settings).plan(fortnight)
        energy, water, total = (
            cost / DAYS for cost in (rules.bill.energy_cost, rules.bill.leakage_cost, rules.bill.cost)
        )
        saving = 1 - bill.cost / total
        print(f"| {name} | {energy:.1f} | {water:.1f} | {total:.1f} | {saving:.1%} | {safety(rules)} |")


if __name__ == "__main__":
    main()
