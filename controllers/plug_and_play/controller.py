"""One step of the method: learn from new readings, judge the model, and plan by it or by level rules."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from controllers.evaluation.violations import LEVEL_TOLERANCE
from controllers.plug_and_play.exploration import follow_levels
from controllers.plug_and_play.learned_model import Profiles
from controllers.plug_and_play.learning_state import LearningState
from controllers.plug_and_play.mpc import Predictive, turnover_today
from controllers.plug_and_play.tag_roles import TagRoles
from controllers.plug_and_play.validation import Validation, judge_model
from controllers.protocol import Progress
from domain.clock import iso
from domain.plan import Bill, Plan, Trace, Violation
from domain.problem import Problem
from domain.site import Site
from estimation.forecast.calendar import Calendar


class PlugAndPlayController:
    """Keeps nothing between plans: all that it knows travels in `Plan.memory`."""

    def __init__(self, site: Site) -> None:
        TagRoles.of(site, [entry.to_actuator() for entry in site.actuators])  # so that a bad site is refused at once
        self._site = site
        calendar = Calendar(site.timezone, site.forecast.country, site.forecast.holidays)
        self._profiles = Profiles(calendar, site.plug_and_play.harmonics)

    def plan(self, problem: Problem, progress: Progress | None = None) -> Plan:
        wiring, settings = TagRoles.of(self._site, problem.actuators), self._site.plug_and_play
        if (level := problem.state.tank_levels.get(wiring.tank)) is None:
            raise RuntimeError(f"there is no good reading of the level of {wiring.tank}")
        experience = LearningState.recall(problem.memory, wiring, self._profiles)
        experience.observe(problem.readings, problem.start, settings.forgetting)
        verdict = judge_model(experience, problem.start, settings.tolerance_percent / 100)
        predictive = Predictive(problem, experience, settings, level)
        if verdict.trusted and len(predictive.stages) < 2:
            verdict = replace(verdict, trusted=False, reason="No pump has yet run for long enough to learn its flow.")
        experience.in_control = verdict.trusted
        if verdict.trusted:
            setpoints, trace, bill = predictive.plan(verdict.level_error or 0.0)
        else:
            setpoints, trace = follow_levels(problem, experience, level, self._site.hysteresis.price_aware)
            bill = Bill()
        return Plan(
            method="plug-and-play",
            start=problem.start,
            end=float(trace.times[-1]),
            setpoints=tuple(setpoints),
            bill=bill,
            trace=trace,
            violations=tuple(_violations(problem, wiring.tank, trace)) if verdict.trusted else (),
            notes=(verdict.reason,),
            details=_details(experience, verdict),
            memory=experience.memory(),
        )


def _violations(problem: Problem, tank: str, trace: Trace) -> Iterator[Violation]:
    levels, low, high = trace.tank_levels[tank], problem.limits.min_level[tank], problem.limits.max_level[tank]
    for sign, limit, worst in ((-1, low, levels.argmin()), (1, high, levels.argmax())):
        if sign * (levels[worst] - limit) > LEVEL_TOLERANCE:
            time, level = float(trace.times[worst]), float(levels[worst])
            what = f"tank {tank} is at {level:.2f} m, past its limit of {limit:.2f} m ({iso(time, problem.timezone)})"
            yield Violation("low-level" if sign < 0 else "high-level", tank, time, level, limit, what)


def _details(experience: LearningState, verdict: Validation) -> dict[str, Any]:
    known, level, pressure = experience.model.knows_area, verdict.level_error, verdict.pressure_error
    return {
        "phase": "predictive" if verdict.trusted else "level-rules",
        "reason": verdict.reason,
        "days_learned": experience.days,
        "tank_area_m2": round(experience.model.area, 1) if known else None,
        "level_error_percent": None if level is None else round(100 * level, 1),
        "pressure_error_percent": None if pressure is None else round(100 * pressure, 1),
        "turnover_m3": round(turnover_today(experience), 1) if known else None,
    }
