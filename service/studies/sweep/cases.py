"""Which simulations a sweep holds."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

from domain.errors import InputError
from service.studies.simulation.scenario import Scenario

MAX_RUNS = 10_000


@dataclass(frozen=True)
class Case:
    scenario: Scenario
    tariff: str  # a name that no other tariff of the sweep has; empty for the target's own prices
    folder: str

    @property
    def seed(self) -> int:
        return self.scenario.disturbances.seed


def list_cases(scenario: Scenario, seeds: int | None, methods: str | None, tariffs: Sequence[Path]) -> list[Case]:
    """Every combination, seed by seed. Whatever is not swept is as `scenario` has it."""
    options, disturbances = scenario.options, scenario.disturbances
    for one, many, both in (
        ("method", "methods", methods and options.method),
        ("tariff", "tariffs", tariffs and options.tariff),
    ):
        if both:
            raise InputError(f"give --{one} or --{many}, not both")
    count = 1 if seeds is None else seeds
    names = [options.method] if methods is None else list(dict.fromkeys(re.findall(r"[^,\s]+", methods)))
    files: list[Path | None] = [*dict.fromkeys(tariffs)] or [options.tariff]
    if not names:
        raise InputError("--methods names none: write them with commas, such as slp,hysteresis")
    if count < 1:
        raise InputError(f"--seeds is how many seeds to run, so it must be at least 1, not {count}")
    if (runs := count * len(names) * len(files)) > MAX_RUNS:
        raise InputError(f"that is {runs:,} runs, and the limit is {MAX_RUNS:,}")
    errors = disturbances.demand_error or disturbances.sensor_noise or disturbances.roughness_error
    if count > 1 and not (errors or scenario.telemetry.interval or scenario.telemetry.loss):
        raise InputError(
            "every seed would give the same run: add --demand-error, --sensor-noise or --roughness-error, "
            "or --telemetry or --loss"
        )
    labelled = zip(files, _labels(files), strict=True)
    cases = []
    for seed, method, (file, label) in product(range(disturbances.seed, disturbances.seed + count), names, labelled):
        varied = replace(
            scenario,
            options=replace(options, method=method, tariff=file),
            disturbances=replace(disturbances, seed=seed),
        )
        cases.append(Case(varied, label, "_".join(filter(None, [method, label, f"seed-{seed}"]))))
    return cases


def _labels(files: Sequence[Path | None]) -> list[str]:
    """Each file's name, fit for a folder, and numbered where two would be the same."""
    stems = [re.sub(r"[^\w-]+", "-", file.stem)[:60].strip("-") or "tariff" if file else "" for file in files]
    if len({stem.casefold() for stem in stems}) == len(stems):
        return stems
    return [f"{number}-{stem}" for number, stem in enumerate(stems, 1)]
