"""`watermaster.plan`."""

from __future__ import annotations

import time
from contextlib import ExitStack
from typing import TYPE_CHECKING, Literal, Unpack

from watermaster._input_files import InputFiles
from watermaster._keywords import path, study_options, whole_number
from watermaster._process import process_settings
from watermaster._run_result import RunResult
from watermaster._shared_keywords import StudyKeywords, with_keywords

if TYPE_CHECKING:
    from watermaster._types import FilePath, Target

_MOST_DEFAULT_WORKERS = 4
_MOST_WORKERS = 64


@with_keywords(StudyKeywords)
def plan(
    target: Target,
    *,
    end: Literal["start", "baseline", "priced", "periodic"] | None = None,
    seed: int = 0,
    rounds: int | None = None,
    workers: int | None = None,
    out: FilePath | None = None,
    verbose: bool = False,
    **keywords: Unpack[StudyKeywords],
) -> RunResult:
    """Plan the cheapest safe day, and prove it in EPANET.

    Each keyword is the flag of `watermaster plan` with the same name, and takes the flag's text too, or a list of
    texts where the flag is repeatable. A keyword that is given replaces what a site file says. An interrupt (Ctrl-C)
    during the search returns the best plan so far, with a note.

    Parameters
    ----------
    target : path or wntr.network.WaterNetworkModel
        An EPANET .inp file, a .toml site file, or a WNTR model.
    method : str
        "slp" (the default), "lpv", "robust", "hysteresis" or "equitable". `simulate` also takes "plug-and-play".
    hours : float or timedelta
        The length of the run. The default is 24 hours, or a site's horizon.
    end : str
        Tanks end no lower than at the "start" (the default), or than the "baseline" leaves them; or anywhere, with
        stored water "priced"; or where they began, at a level that the plan chooses ("periodic").
    time_limit : float or timedelta
        The most seconds to spend.
    network_encoding : str
        The .inp file's, such as "cp1250", "cp1251" or "gbk". By default it is UTF-8, or else is guessed.
    tariff : path or pandas.Series
        Energy prices, each of which holds from its time on. A series is indexed by dates and times, with or without a
        zone, or by times of day. The default is the network's own prices.
    tariff_sheet : str
        The sheet of a tariff workbook, or the label of a URDB rate, in a file with several.
    tariff_unit : str
        "kWh" or "MWh": what the prices are per, if neither the file nor the series' name says. The default is kWh.
    tariff_area, tariff_column, tariff_timezone, date_format : str
        The bidding area, price column, time zone and date format of prices that leave them in doubt.
    start : datetime, date or str
        Where the run falls on dated prices. The default is a typical working day if they cover a month or more, or else
        their first full day.
    timezone : str or ZoneInfo
        Of `start` and of the results. The default is the site's, or else that of dated prices, or else UTC.
    water_price : float
        Per m3 lost through emitters and leaks.
    source_price : dict
        Per m3 drawn, by reservoir.
    peak_price : float or "network"
        Per kW of the highest total power, or the network file's own demand charge.
    min_pressure, max_pressure : float or dict
        In m: a number for every customer, a dict by node, or a list of both, as in ``[20, {"J7": 25}]``.
    reserve : float
        The percentage of each tank's range that is kept above its minimum.
    min_level, max_level : dict
        In m above the floor, by tank.
    min_flow, max_flow : dict
        In L/s, by link. The minimum holds while the link is not closed.
    max_starts : int
        For each scheduled pump, in each day.
    min_run, min_rest : timedelta or str
        The shortest run and the shortest stop of a pump, such as "30min".
    out_of_service : str, list or dict
        Pumps to keep stopped: throughout, or between hours of the run, as in ``{"P1": (6, 12)}``.
    pump_speed, pump_flow, pump_head : dict
        Plan a pump's relative speed, flow (L/s) or added head (m) within a range, as in ``{"P1": (0.7, 1)}``.
    valve_range : dict
        Plan a valve's setting within a range: m for a PRV, PSV or PBV, L/s for an FCV, 0 to 1 for an opening.
    valve_travel : float or dict
        The most that a setting changes in a step, in the same units, for every valve or by valve.
    seed : int
        For the search's random choices.
    rounds : int
        Search for this many rounds. With no `time_limit`, the same seed and workers then give the same plan.
    workers : int
        Processes to search with. The default is the number of cores, up to 4.
    out : path
        A folder for the result's files, which is checked before the search begins. By default none are written.
    verbose : bool
        Print what the command prints.

    Returns
    -------
    RunResult
        A plan that does not meet a limit is returned too: look at its `violations`.

    Raises
    ------
    InputError
        For bad input. The message names the cause, and may spell a keyword as its flag.
    """
    began = time.monotonic()
    with process_settings(), InputFiles() as files, ExitStack() as processes:
        from controllers.worker_process import started_early, usable_cores

        if workers is None:
            workers = min(usable_cores(), _MOST_DEFAULT_WORKERS)
        workers = whole_number("workers", workers, least=1, most=_MOST_WORKERS)
        if keywords.get("method") in (None, "slp") and keywords.get("time_limit") is None:
            processes.enter_context(started_early(workers - 1, "controllers.slp.controller"))

        from domain.problem import Effort
        from service.studies.planning import run_plan
        from service.studies.terminal import Terminal

        effort = Effort(
            rounds=None if rounds is None else whole_number("rounds", rounds, least=1),
            seed=whole_number("seed", seed, least=0),
            workers=workers,
        )
        folder = None if out is None else path("out", out)
        options = study_options({"target": target, "end": end, **keywords}, files)
        return RunResult(run_plan(options, effort, folder, began, Terminal(verbose)))
