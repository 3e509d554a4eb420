"""The result of `plan` and `simulate`."""

from __future__ import annotations

import html
import json
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

from watermaster._keywords import path
from watermaster._table_results import time_index

if TYPE_CHECKING:
    import pandas as pd

    from domain.arrays import Floats
    from service.studies.outcome import Outcome
    from watermaster._types import FilePath

_LITRES_PER_M3 = 1000.0


@dataclass(frozen=True)
class LimitViolation:
    """A limit that a run does not meet, as in `summary.json`.

    Attributes
    ----------
    kind : str
        Such as "low-pressure", "low-level", "end-level" or "starts".
    where : str
        The node or link. It is empty for the whole network.
    time : datetime
        In the run's time zone.
    value, limit : float
        What was found and what was allowed.
    message : str
        All of this in a sentence, with units.
    """

    kind: str
    where: str
    time: datetime
    value: float
    limit: float
    message: str


@dataclass(frozen=True)
class WaivedLimit:
    """A limit that a run falls short of with no violation, because the baseline does too. As in `summary.json`.

    Attributes
    ----------
    kind : str
        "low-pressure", "low-level", "cut-off", "supply" or "hydraulics".
    where : str
        The worst node, or the tank. It is empty for the whole network.
    value, limit : float
        What was found and what was asked for: in m for a pressure, in m3 for "supply", and otherwise in s.
    message : str
        All of this in words.
    count : int
        How many customers are under the pressure limit. It is 1 for the other kinds.
    """

    kind: str
    where: str
    value: float
    limit: float
    message: str
    count: int


class RunResult:
    """A plan or a simulation beside the baseline, which is the network file's own operation.

    Costs are in the tariff's currency. Each table is a new pandas object, on an index `time` in the run's time zone.
    Only `plan` and `simulate` make these.
    """

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome

    @property
    def cost(self) -> float:
        """The cost of the whole run, as EPANET computes it. `summary["bill"]` has its parts."""
        return float(self._outcome.run.bill.cost)

    @property
    def baseline_cost(self) -> float | None:
        """None where the file's own operation is no usable baseline. `summary["no_baseline"]` then says why."""
        return float(self._outcome.today.bill.cost) if self._outcome.today else None

    @property
    def saving_percent(self) -> float | None:
        """Positive is cheaper than the baseline. None where no saving is claimed: `summary["no_saving"]` says why."""
        saving = self._outcome.saving_percent
        return None if saving is None else float(saving)

    @property
    def waived(self) -> list[WaivedLimit]:
        """The limits that the run was excused from, and falls short of."""
        return [WaivedLimit(**vars(each)) for each in self._outcome.waived]

    @property
    def warnings(self) -> list[str]:
        """Why the result may say less than it seems to, such as a weak baseline."""
        return self._outcome.warnings

    @property
    def violations(self) -> list[LimitViolation]:
        """The limits that are not met. It is empty when all are, but for those in `waived`."""
        zone = ZoneInfo(self._outcome.timezone)
        return [
            LimitViolation(
                kind=each.kind,
                where=each.where,
                time=datetime.fromtimestamp(each.time, zone),
                value=float(each.value),
                limit=float(each.limit),
                message=each.message,
            )
            for each in self._outcome.run.violations
        ]

    @property
    def notes(self) -> list[str]:
        """How the inputs were read, what was assumed, and what the method has to say."""
        return [*self._outcome.notes, *self._outcome.run.notes]

    @property
    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds."""
        from service.studies.output import summary_json

        return json.loads(summary_json(self._outcome))

    @property
    def setpoints(self) -> pd.DataFrame:
        """A row for each command, as in `setpoints.csv`: `link`, `kind`, `setting` and `unit`.

        A setting is "open", "closed" or a number, and holds until the link's next row.
        """
        import pandas as pd

        from domain.units import unit_name
        from service.studies.output import timed_settings

        times, rows = [], []
        for second, actuator, setting in timed_settings(self._outcome):
            shown = (setting, "") if setting.isalpha() else (float(setting), unit_name(actuator.kind, None))
            times.append(self._outcome.run.start + second)
            rows.append((actuator.link, actuator.kind, *shown))
        return pd.DataFrame(rows, time_index(times, self._outcome.timezone), ["link", "kind", "setting", "unit"])

    @property
    def tank_levels(self) -> pd.DataFrame:
        """Each tank's level in m above its floor, from the start of the run to its end."""
        trace = self._outcome.run.trace
        return self._table(trace.times, trace.tank_levels)

    @property
    def baseline_tank_levels(self) -> pd.DataFrame | None:
        """As `tank_levels`, under the baseline. None where there is none."""
        today = self._outcome.today
        return self._table(today.trace.times, today.trace.tank_levels) if today else None

    @property
    def pump_flows(self) -> pd.DataFrame:
        """Each pump's mean flow in L/s, from each time to the next."""
        trace = self._outcome.run.trace
        return self._table(trace.times[:-1], trace.pump_flows) * _LITRES_PER_M3

    @property
    def pump_power(self) -> pd.DataFrame:
        """Each pump's mean power in kW, from each time to the next."""
        trace = self._outcome.run.trace
        return self._table(trace.times[:-1], trace.pump_power)

    @property
    def demand(self) -> pd.Series:
        """The mean demand of all customers in L/s, from each time to the next."""
        return self._series("demand", self._outcome.run.trace.demand) * _LITRES_PER_M3

    @property
    def lowest_pressure(self) -> pd.Series:
        """The lowest pressure at any customer in m, from each time to the next. NaN where there is no customer."""
        return self._series("lowest_pressure", self._outcome.run.trace.lowest_pressure)

    @property
    def prices(self) -> pd.DataFrame:
        """Per kWh from each time on, as in `prices.csv`: `price`, and a column for each pump with its own tariff."""
        import pandas as pd

        from service.studies.output import price_table

        times, values = price_table(self._outcome)
        return pd.DataFrame(values, time_index(times, self._outcome.timezone), ["price", *self._outcome.prices.by_pump])

    def write(self, folder: FilePath) -> None:
        """Write the files of `--out` into `folder`, which is made if need be.

        Raises `InputError` where it cannot be written to, or where a result would replace one of the run's inputs.
        """
        from service.studies.output import write_outcome

        write_outcome(self._outcome, path("folder", folder))

    def __repr__(self) -> str:
        from service.studies.verdict import verdict

        outcome, run = self._outcome, self._outcome.run
        start = datetime.fromtimestamp(run.start, ZoneInfo(outcome.timezone))
        span = f"{(run.end - run.start) / 3600:g} h from {start:%Y-%m-%d %H:%M %Z}"
        heading = f"RunResult of {outcome.command}: {outcome.name}, {run.method}, {span}"
        return "<" + "\n ".join([heading, *verdict(outcome)]) + ">"

    def _repr_html_(self) -> str:
        """The report, in a frame that keeps its styles apart from the notebook's."""
        from service.report.page import render_report

        report = html.escape(render_report(self._outcome))
        style = "width:100%;height:720px;border:0;resize:vertical"
        return f'<iframe sandbox title="Watermaster report" style="{style}" srcdoc="{report}"></iframe>'

    def _table(self, times: Floats, columns: Mapping[str, Any]) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(dict(columns), time_index(times, self._outcome.timezone), dtype=float, copy=True)

    def _series(self, name: str, values: Floats | None) -> pd.Series:
        return self._table(self._outcome.run.trace.times[:-1], {name: values})[name]
