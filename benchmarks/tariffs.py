"""Bill a made-up load under each sheet of the WE3 Lab's tariff workbook, beside the package `eeco`.

    pip install eeco    # in an environment of its own, with Watermaster: it is not a dependency
    python benchmarks/tariffs.py WWTP_Billing.xlsx [--months 3]

Each sheet is billed for some whole months of 2025, with a load of about 150 kW, 1.5 MW or 15 MW so that the tiers
come into play. Fixed charges and gas are left out on both sides.
"""

import argparse
import warnings
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from eeco import costs  # type: ignore[import-not-found]

from adapters.tables.sheet import open_workbook, page_of
from adapters.tables.tariff_grid import PublishedTariff
from adapters.tables.tariff_sheet import sheet_tariff
from controllers.evaluation.metering import billed_peaks, block_cost
from domain.arrays import Floats
from domain.clock import ModelClock
from domain.meter import MeterTerms
from domain.tariff import CalendarPrices

QUARTER = 900


def own_bill(tariff: PublishedTariff, times: Floats, kw: Floats) -> tuple[float, float]:
    """The energy and demand charges of a whole billing month."""
    start, end = times[[0, -1]].tolist()
    meter = MeterTerms("m", ("P",), tariff.demand_rates, tariff.block_rates).over(start, end, "UTC")
    meter = replace(
        meter,
        demand_charges=tuple(replace(charge, price=charge.rate.price) for charge in meter.demand_charges),
        block_charges=tuple(replace(block, other_kwh=0.0) for block in meter.block_charges),
    )
    network: Any = SimpleNamespace(pumps=[SimpleNamespace(id="P")])
    run: Any = SimpleNamespace(times=times, durations=np.diff(times), pump_power=kw[:, None])
    prices = CalendarPrices(tariff.rates).steps(start, end, ModelClock("UTC", 0)).means(times)
    energy = float(kw @ prices) / 4 + block_cost(network, run, meter)
    return energy, sum(peak.cost for peak in billed_peaks(network, run, meter))


def eeco_bill(rows: pd.DataFrame, start: datetime, end: datetime, kw: Floats) -> tuple[float, float]:
    charges = costs.get_charge_dict(start.replace(tzinfo=None), end.replace(tzinfo=None), rows, resolution="15m")
    energy, demand = (
        float(costs.calculate_cost(charges, {"electric": kw}, resolution="15m", desired_charge_type=kind)[0])
        for kind in ("energy", "demand")
    )
    return energy, demand


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("workbook", type=Path)
    parser.add_argument("--months", type=int, default=3, choices=(1, 2, 3, 4, 6, 12))
    options, random, gaps = parser.parse_args(), np.random.default_rng(0), {}
    warnings.simplefilter("ignore")
    for number, page in enumerate(open_workbook(options.workbook.read_bytes()).worksheets):
        tariff = sheet_tariff(page_of(page, page.title))
        header, *cells = page.iter_rows(values_only=True)
        rows = pd.DataFrame([dict(zip(header, row, strict=False)) for row in cells])
        rows = rows.query("utility == 'electric' and type != 'customer'")
        for turn in range(options.months):
            month = (number + turn * 12 // options.months) % 12 + 1
            start, end = (
                datetime(2025, month, 1, tzinfo=UTC),
                datetime(2025 + month // 12, month % 12 + 1, 1, tzinfo=UTC),
            )
            times = np.arange(start.timestamp(), end.timestamp() + 1, QUARTER)
            kw = 150 * 10 ** ((number + turn) % 3) * random.lognormal(0, 0.3, len(times) - 1)
            own, theirs = own_bill(tariff, times, kw), eeco_bill(rows, start, end, kw)
            gaps[page.title, month] = gap = float(np.abs(np.subtract(own, theirs)).sum() / sum(theirs))
            if gap > 1e-6:
                print(
                    f"{page.title}, month {month}, {kw.mean():,.0f} kW: {np.round(own, 2)}, eeco {np.round(theirs, 2)}"
                )
        if "no energy price" in tariff.title:
            print(tariff.title)
    agree = sum(gap <= 1e-6 for gap in gaps.values())
    print(f"{agree} of {len(gaps)} bills agree to one part in a million; the largest gap is {max(gaps.values()):.3%}.")


if __name__ == "__main__":
    main()
