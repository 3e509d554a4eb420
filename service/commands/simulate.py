from pathlib import Path
from typing import Annotated, Any

import typer

import watermaster
from service.studies.options import StudyOptions, option, with_study_options
from service.studies.telemetry_flags import CommandDelay, Deadband, Loss, ReportInterval, Restamp


@with_study_options
def command(
    options: StudyOptions,
    out: Annotated[Path, option("DIR", "Where to write what was applied, and the report.")],
    period: Annotated[str | None, option("DURATION", "Between plans. Default: a site's own, or 1h.")] = None,
    horizon: Annotated[str | None, option("DURATION", "Of each plan. Default: a site's own, or 24h.")] = None,
    plant: Annotated[Path | None, option("REAL.inp", "The plant, where it is not the model the loop knows.")] = None,
    seed: Annotated[int, option("N", "For the errors, the noise and the telemetry. Default: 0.")] = 0,
    demand_error: Annotated[float, option("F", "Of each zone's demand, correlated in time: 0.1 is 10%.")] = 0.0,
    demand_bias: Annotated[float, option("F", "By which all demand exceeds the model's.")] = 0.0,
    sensor_noise: Annotated[float, option("F", "Of each level, pressure, flow and power reading.")] = 0.0,
    roughness_error: Annotated[float, option("F", "Of each pipe's roughness coefficient.")] = 0.0,
    pump_wear: Annotated[float, option("F", "The share of head and of efficiency that each pump has lost.")] = 0.0,
    pump_failure: Annotated[list[str] | None, option("PUMP@FROM[:TO]", "It fails at this hour of the run.")] = None,
    pump_damage: Annotated[
        list[str] | None, option("PUMP=PERCENT[@FROM[:TO]]", "It loses head and efficiency.")
    ] = None,
    burst: Annotated[list[str] | None, option("NODE=L/s@FROM[:TO]", "A leak that grows with pressure.")] = None,
    fire_flow: Annotated[list[str] | None, option("NODE=L/s@FROM[:TO]", "A draw at any pressure.")] = None,
    telemetry: ReportInterval = None,
    command_delay: CommandDelay = None,
    restamp: Restamp = False,
    deadband: Deadband = 0.0,
    loss: Loss = 0.0,
    seeds: Annotated[int | None, option("N", "A study: run this many seeds, from --seed on.")] = None,
    methods: Annotated[str | None, option("M,M", "A study: run each of these methods.")] = None,
    tariffs: Annotated[list[Path] | None, option("FILE", "A study: run each tariff. Repeat it for each.")] = None,
    workers: Annotated[int | None, option("N", "Local processes for a study. Default: one a core.")] = None,
    scheduler: Annotated[str | None, option("ADDRESS", "Run the study on this Dask cluster instead.")] = None,
) -> None:
    """Run the closed loop against EPANET, beside today's operation.

    A study runs every combination of its seeds, methods and tariffs, and gives one table.
    """
    keywords: dict[str, Any] = {
        **vars(options),
        "period": period,
        "horizon": horizon,
        "plant": plant,
        "seed": seed,
        "demand_error": demand_error,
        "demand_bias": demand_bias,
        "sensor_noise": sensor_noise,
        "roughness_error": roughness_error,
        "pump_wear": pump_wear,
        "pump_failure": pump_failure,
        "pump_damage": pump_damage,
        "burst": burst,
        "fire_flow": fire_flow,
        "telemetry": telemetry,
        "command_delay": command_delay,
        "restamp": restamp,
        "deadband": deadband,
        "loss": loss,
        "out": out,
        "verbose": True,
    }
    if tariffs or any(flag is not None for flag in (seeds, methods, scheduler)):
        runs = watermaster.sweep(
            **keywords, seeds=seeds, methods=methods, tariffs=tariffs, workers=workers, scheduler=scheduler
        )
        raise typer.Exit(0 if runs.limits_met else 1)
    raise typer.Exit(1 if watermaster.simulate(**keywords).violations else 0)
