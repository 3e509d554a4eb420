"""What one simulation is asked to do."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from adapters.plant.outstations import Telemetry
from domain.clock import HOUR
from domain.errors import InputError
from domain.units import unit_size
from hydraulics.disturbances import Burst, Disturbances, FireFlow, Incident, PumpDamage, PumpFailure
from service.studies.options import StudyOptions

_LITRE_A_SECOND = unit_size("flow", "L/s")
_INCIDENT = re.compile(r"(?P<id>.+?)(?:=(?P<flow>[^=@]+))?(?:@(?P<start>[^:@]+)(?::(?P<end>[^:@]+))?)?")


@dataclass(frozen=True)
class Scenario:
    """It pickles, so it can be sent to another process or machine."""

    options: StudyOptions
    disturbances: Disturbances = field(default_factory=Disturbances)
    period: str | None = None  # such as "30 min". The default is a site file's own, or else an hour.
    horizon: str | None = None
    telemetry: Telemetry = field(default_factory=Telemetry)  # it takes the seed of `disturbances`
    plant: Path | None = None  # the network as it really is, of which the loop knows nothing


def parse_incidents(
    failures: Sequence[str], bursts: Sequence[str], fires: Sequence[str], damages: Sequence[str] = ()
) -> tuple[Incident, ...]:
    """From PUMP[@FROM[:TO]], NODE=L/s[@FROM[:TO]] and PUMP=PERCENT[@FROM[:TO]], with times in hours of the run."""
    incidents: list[Incident] = []
    for text in failures:
        pump, _, start, end = _parts("--pump-failure", text, "PUMP@FROM:TO, such as 10@30:36", has_flow=False)
        incidents.append(PumpFailure(pump, start, end))
    for flag, texts, kind in (("--burst", bursts, Burst), ("--fire-flow", fires, FireFlow)):
        incidents += [kind(*_parts(flag, text, "NODE=L/s@FROM:TO, such as 15=40@30:36", True)) for text in texts]
    for text in damages:
        form = "PUMP=PERCENT@FROM:TO, such as 10=15@30"
        incidents.append(PumpDamage(*_parts("--pump-damage", text, form, True, unit=0.01)))
    return tuple(incidents)


def _parts(
    flag: str, text: str, form: str, has_flow: bool, unit: float = _LITRE_A_SECOND
) -> tuple[str, float, float, float]:
    try:
        if not (match := _INCIDENT.fullmatch(text)) or bool(match["flow"]) != has_flow:
            raise ValueError
        flow = float(match["flow"] or 0) * unit
        return match["id"], flow, float(match["start"] or 0) * HOUR, float(match["end"] or math.inf) * HOUR
    except ValueError:
        raise InputError(f'{flag}: cannot read "{text}": write {form}, with times in hours of the run') from None
