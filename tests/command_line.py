"""The `watermaster` command, run in this process to spare the tests its start-up."""

import contextlib
import io
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

from service.cli import main

ODD_NETWORKS = Path(__file__).parent / "hydraulics" / "odd-networks"

# A well, a booster on a rule, a tank, and a leaky district behind a PRV. It starts at 06:00, mid pattern step.
WORKS = """
[JUNCTIONS]
 out 0 0
 town 5 10 day
 gate 0 0
 low 0 4 day
[RESERVOIRS]
 well 0
[TANKS]
 T1 35 2.5 0.5 5 14 0
[PIPES]
 main out town 500 250 120
 rise town T1 300 250 120
 down town gate 300 150 120
[PUMPS]
 P1 well out HEAD big
 P2 well out HEAD small
[VALVES]
 V1 gate low 150 PRV 30
[CURVES]
 big 35 42
 small 15 42
[EMITTERS]
 low 0.3
[STATUS]
 P2 Closed
[CONTROLS]
 LINK P1 OPEN IF NODE T1 BELOW 2
 LINK P1 CLOSED IF NODE T1 ABOVE 4
[RULES]
RULE boost
IF TANK T1 LEVEL BELOW 1.2
THEN PUMP P2 STATUS IS OPEN
ELSE PUMP P2 STATUS IS CLOSED
[PATTERNS]
 day 1 1.5 1.2 1 1.1 1.4 1.2 0.8 0.5 0.4 0.4 0.6
 rate 1 3 3 3 3 3 3 3 1 1 1 1
[ENERGY]
 Global Price 0.1
 Global Pattern rate
 Demand Charge 2
[TIMES]
 Duration 0
 Pattern Timestep 2:00
 Pattern Start 1:00
 Start ClockTime 6 am
[OPTIONS]
 Units LPS
[END]
"""


@dataclass(frozen=True)
class Result:
    status: int
    said: str  # standard output and standard error


def watermaster(*arguments) -> Result:
    said = io.StringIO()
    with (
        mock.patch("sys.argv", ["watermaster", *map(str, arguments)]),
        contextlib.redirect_stdout(said),
        contextlib.redirect_stderr(said),
    ):
        try:
            main()
        except SystemExit as stop:
            return Result(stop.code or 0, said.getvalue())
    return Result(0, said.getvalue())


def write(path: Path, text: str) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path
