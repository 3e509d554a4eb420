"""One step of the method: learn from new readings, validate the model, and plan by it or by level rules."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from controllers.evaluation.violations import LEVEL_TOLERANCE
from controllers.plug_and_play.exploration import plan_by_level_rules
from controllers.plug_and_play.learned_model import DemandProfiles
from controllers.plug_and_play.learning_state import LearningState
from controllers.plug_and_play.mpc import EconomicMpc, turnover_today
from controllers.plug_and_play.tag_roles import TagRoles
from controllers.plug_and_play.validation import Validation, validate_model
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
        self._profiles = DemandProfiles(calendar, site.plug_and_play.harmonics)

    def plan(self, problem: Problem, progress: Progress | None = None) -> Plan:
        """Update the model from the new readings, and plan by economic MPC if it is valid, or else by level rules.

        Parameters
        ----------
        problem : Problem
            Its `readings` are learned from, and its `memory` is that of the previous plan.
        progress : callable, optional
            It is never called, since the method makes a single plan.

        Returns
        -------
        Plan
            Its trace is the method's own prediction, as there is no network to replay it in.
        """
        roles, settings = TagRoles.of(self._site, problem.actuators), self._site.plug_and_play
        if (level := problem.state.tank_levels.get(roles.tank)) is None:
            raise RuntimeError(f"there is no good reading of the level of {roles.tank}")
        learning = LearningState.from_memory(problem.memory, roles, self._profiles)
        learning.observe(problem.readings, problem.start, settings.forgetting)
        validation = validate_model(learning, problem.start, settings.tolerance_percent / 100)
        mpc = EconomicMpc(problem, learning, settings, level)
        if validation.trusted and len(mpc.stages) < 2:
            validation = replace(
                validation, trusted=False, reason="No pump has yet run for long enough to learn its flow."
            )
        learning.in_control = validation.trusted
        if validation.trusted:
            setpoints, trace, bill = mpc.plan(validation.level_error or 0.0)
        else:
            setpoints, trace = plan_by_level_rules(problem, learning, level, self._site.hysteresis.price_aware)
            bill = Bill()
        return Plan(
            method="plug-and-play",
            start=problem.start,
            end=float(trace.times[-1]),
            setpoints=tuple(setpoints),
            bill=bill,
            trace=trace,
            violations=tuple(_violations(problem, roles.tank, trace)) if validation.trusted else (),
            notes=(validation.reason,),
            details=_details(learning, validation),
            memory=learning.memory(),
        )


def _violations(problem: Problem, tank: str, trace: Trace) -> Iterator[Violation]:
    levels, low, high = trace.tank_levels[tank], problem.limits.min_level[tank], problem.limits.max_level[tank]
    for sign, limit, worst in ((-1, low, levels.argmin()), (1, high, levels.argmax())):
        if sign * (levels[worst] - limit) > LEVEL_TOLERANCE:
            time, level = float(trace.times[worst]), float(levels[worst])
            what = f"tank {tank} is at {level:.2f} m, past its limit of {limit:.2f} m ({iso(time, problem.timezone)})"
            yield Violation("low-level" if sign < 0 else "high-level", tank, time, level, limit, what)


def _details(learning: LearningState, validation: Validation) -> dict[str, Any]:
    known, level, pressure = learning.model.knows_area, validation.level_error, validation.pressure_error
    return {
        "phase": "predictive" if validation.trusted else "level-rules",
        "reason": validation.reason,
        "days_learned": learning.days,
        "tank_area_m2": round(learning.model.area, 1) if known else None,
        "level_error_percent": None if level is None else round(100 * level, 1),
        "pressure_error_percent": None if pressure is None else round(100 * pressure, 1),
        "turnover_m3": round(turnover_today(learning), 1) if known else None,
    }
