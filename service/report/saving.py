"""Where a saving comes from."""

from dataclasses import dataclass

import numpy as np

from domain.plan import Bill, Trace
from service.studies.outcome import Outcome

_MOST_LIFTS = 3  # of each m3 produced; a day that lives off storage produces next to nothing, yet still pumps


@dataclass(frozen=True)
class SavingComponent:
    key: str  # in summary.json
    name: str
    amount: float  # saved; negative where the run costs more
    why: str


def mean_price(bill: Bill) -> float:
    return bill.energy_cost / bill.energy_kwh if bill.energy_kwh else 0.0


def pumped_m3(trace: Trace) -> float:
    """Through all pumps, so that water which two pumps lift in turn counts twice."""
    return sum((float(np.maximum(flows, 0) @ np.diff(trace.times)) for flows in trace.pump_flows.values()), 0.0)


def saving_components(outcome: Outcome) -> list[SavingComponent]:
    """Empty where no saving is claimed."""
    run, today = outcome.run, outcome.today
    if today is None or outcome.no_saving:
        return []
    demand_m3 = 0.0 if today.trace.demand is None else float(today.trace.demand @ np.diff(today.trace.times))
    return split_saving(run.bill, today.bill, demand_m3, pumped_m3(run.trace), pumped_m3(today.trace))


def split_saving(run: Bill, today: Bill, demand_m3: float, run_m3: float, today_m3: float) -> list[SavingComponent]:
    """Split a saving into components that add up to the whole of it.

    The cost of energy is volume pumped, times kWh per m3, times mean price. The three are changed from today's to the
    run's in that order. Of the volume, the part that went into leaks or tanks is counted with them, at today's energy
    cost per m3 produced.

    Parameters
    ----------
    run, today : Bill
        The bills of the run and of today's operation, over the same time.
    demand_m3 : float
        The customers' demand over that time, in m3.
    run_m3, today_m3 : float
        What each pumped, in m3.

    Returns
    -------
    list of SavingComponent
        In the tariff's currency.
    """
    price, produced = mean_price(today), demand_m3 + today.leakage_m3 + today.stored_m3
    produced = max(produced, today_m3 / _MOST_LIFTS)
    pumping_per_m3 = today.energy_cost / produced if produced > 0 else 0.0
    leaks = (today.leakage_m3 - run.leakage_m3) * pumping_per_m3
    tanks = (today.stored_m3 - run.stored_m3) * pumping_per_m3
    volume = today.energy_cost * (1 - run_m3 / today_m3) if today_m3 > 0 else 0.0
    intensity = today.energy_cost - price * run.energy_kwh - volume
    timing = price * run.energy_kwh - run.energy_cost
    stored, lost = today.storage_cost - run.storage_cost + tanks, today.leakage_cost - run.leakage_cost + leaks
    parts = (
        ("cheaper_hours", "Cheaper hours", timing, "pumping when power costs less"),
        ("fewer_kwh_per_m3", "Fewer kWh per m³", intensity, "less lift and friction, or better pumps"),
        ("less_pumped", "Less water pumped", volume - leaks - tanks, "more by gravity, or through fewer pumps"),
        ("less_stored", "Less water stored", stored, "the tanks end at other levels"),
        ("leakage", "Leakage", lost, "water lost, and the pumping of it"),
        ("peak_charge", "Peak charge", today.peak_cost - run.peak_cost, "the highest power drawn"),
        ("demand_charges", "Demand charges", today.demand_cost - run.demand_cost, "each meter's billed peaks"),
        ("solar", "Solar power", today.other_load_cost - run.other_load_cost, "used by the pumps, and not exported"),
        ("sources", "Sources", today.source_cost - run.source_cost, "water bought"),
    )
    return [SavingComponent(*part) for part in parts]
