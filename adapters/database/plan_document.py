"""A plan as JSON, and back."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from adapters.database.strict_json import plain
from domain.actuator import Setpoint
from domain.arrays import Floats
from domain.plan import Bill, BilledPeak, Plan, Trace, Violation


def plan_to_json(plan: Plan) -> dict[str, Any]:
    return {
        **plain({**vars(plan), "memory": {}}),
        "violations": [asdict(violation) for violation in plan.violations],  # a limit may be infinite
        "memory": plan.memory,
    }


def plan_from_json(document: Mapping[str, Any]) -> Plan:
    return Plan(
        method=document["method"],
        start=document["start"],
        end=document["end"],
        setpoints=tuple(Setpoint(**point) for point in document["setpoints"]),
        bill=_bill(**document["bill"]),
        trace=Trace(**{name: _arrays(values) for name, values in document["trace"].items()}),
        violations=tuple(Violation(**violation) for violation in document["violations"]),
        notes=tuple(document["notes"]),
        details=document["details"],
        memory=document["memory"],
    )


def _bill(peaks: Iterable[Mapping[str, Any]] = (), **figures: float) -> Bill:
    return Bill(**figures, peaks=tuple(BilledPeak(**peak) for peak in peaks))


def _arrays(values: Any) -> Any:
    if isinstance(values, Mapping):
        return {name: _floats(row) for name, row in values.items()}
    return None if values is None else _floats(values)


def _floats(values: list[float | None]) -> Floats:
    return np.array(values, float)
