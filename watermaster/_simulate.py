"""`watermaster.simulate`, and `watermaster.sweep` for many simulations at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Unpack

from watermaster._input_files import InputFiles
from watermaster._keywords import as_list, path, scenario, whole_number, with_series_zone
from watermaster._process import process_settings
from watermaster._run_result import RunResult
from watermaster._shared_keywords import SimulationKeywords, with_keywords
from watermaster._table_results import SweepResult

if TYPE_CHECKING:
    import pandas as pd

    from watermaster._types import FilePath, PriceSource, Target


@with_keywords(SimulationKeywords)
def simulate(
    target: Target,
    *,
    out: FilePath | None = None,
    verbose: bool = False,
    **keywords: Unpack[SimulationKeywords],
) -> RunResult:
    """Run the closed loop against EPANET, beside the network file's own operation.

    Each keyword is the flag of `watermaster simulate` with the same name. Those that are not listed here are as in
    `plan`, except that `hours` defaults to 24, `end` defaults to "priced", and `time_limit` is for each plan.

    Parameters
    ----------
    target : path or wntr.network.WaterNetworkModel
        An EPANET .inp file, a .toml site file, or a WNTR model.
    period, horizon : timedelta or str
        The time between plans, and the length of each. The defaults are a site's own, or 1 h and 24 h.
    plant : path or wntr.network.WaterNetworkModel
        The network as it really is. The loop knows only the target's model, and today's operation runs on this one.
    seed : int
        For the errors, the noise and the telemetry.
    demand_error, demand_bias : float
        The error of each zone's demand, correlated in time, and the share by which all demand exceeds the model's.
        0.1 is 10%.
    sensor_noise, roughness_error : float
        The relative error of each reading, and of each pipe's roughness coefficient.
    pump_wear : float
        The share of head and of efficiency that each pump has lost.
    pump_failure : dict
        By pump, the hour of the run at which it fails, or ``(from, to)``.
    pump_damage : dict
        By pump, the percentage of head and of efficiency that it loses at once, or ``(percent, from)`` or
        ``(percent, from, to)`` with hours of the run.
    burst, fire_flow : dict
        By node, a flow in L/s, or ``(flow, from)`` or ``(flow, from, to)`` with hours of the run. A burst grows with
        pressure, and a fire flow is drawn at any pressure.
    telemetry, command_delay : timedelta or str
        The time between an outstation's reports, and until a command arrives. The default is none.
    restamp : bool
        Whether the server stamps held values afresh at every poll.
    deadband : float
        A value is reported only once it has moved by this share of its size.
    loss : float
        The share of reports and commands that are lost.

    Returns
    -------
    RunResult
        What was applied to the simulated plant, and what the plant did.

    Raises
    ------
    InputError
        For bad input. The message names the cause, and may spell a keyword as its flag.
    """
    with process_settings(), InputFiles() as files:
        from service.studies.simulation.run import run_simulation
        from service.studies.terminal import Terminal

        folder = None if out is None else path("out", out)
        return RunResult(run_simulation(scenario({"target": target, **keywords}, files), folder, Terminal(verbose)))


@with_keywords(SimulationKeywords)
def sweep(
    target: Target,
    *,
    seeds: int | None = None,
    methods: str | Sequence[str] | None = None,
    tariffs: PriceSource | Sequence[PriceSource] | Mapping[str, pd.Series] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    out: FilePath | None = None,
    verbose: bool = False,
    **keywords: Unpack[SimulationKeywords],
) -> SweepResult:
    """Simulate every combination of some seeds, methods and tariffs, in parallel.

    This is `watermaster simulate` with `--seeds`, `--methods` or `--tariffs`. The keywords that are not listed here
    are as in `simulate`, and apply to each run.

    Parameters
    ----------
    target : path or wntr.network.WaterNetworkModel
        An EPANET .inp file, a .toml site file, or a WNTR model.
    seeds : int
        How many seeds to run, from `seed` on.
    methods : list of str
        The methods to run.
    tariffs : list of paths or pandas.Series, or dict of pandas.Series
        The tariffs to run. Each goes by the name of its file or series, or by its key.
    workers : int
        Local processes. The default is one for each core.
    scheduler : str
        The address of a Dask cluster to use instead.
    out : path
        A folder for `study.csv` and for each run's files, which are written as runs end. By default none are written.

    Returns
    -------
    SweepResult
        Its `table` is a DataFrame with a row for each run.

    Raises
    ------
    InputError
        For bad input, or if no run finishes.
    """
    with process_settings(), InputFiles() as files:
        from service.studies.sweep.cases import list_cases
        from service.studies.sweep.run import run_sweep
        from service.studies.terminal import Terminal

        if isinstance(tariffs, Mapping):
            price_files = [files.prices(prices, name) for name, prices in tariffs.items()]
        else:
            price_files = [files.prices(prices) for prices in as_list(tariffs)]
        cases = list_cases(
            scenario({"target": target, **keywords}, files),
            None if seeds is None else whole_number("seeds", seeds),
            None if methods is None else ",".join(map(str, as_list(methods))),
            price_files,
        )
        for number, case in enumerate(cases):
            options = with_series_zone(case.scenario.options, files)
            cases[number] = replace(case, scenario=replace(case.scenario, options=options))
        folder = None if out is None else path("out", out)
        processes = None if workers is None else whole_number("workers", workers)
        return SweepResult(*run_sweep(cases, folder, processes, scheduler, Terminal(verbose)))
