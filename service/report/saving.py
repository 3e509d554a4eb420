"""Where a saving comes from."""

from dataclasses import dataclass

from domain.plan import Bill


@dataclass(frozen=True)
class SavingComponent:
    name: str
    amount: float  # saved; negative where the run costs more
    why: str


def mean_price(bill: Bill) -> float:
    return bill.energy_cost / bill.energy_kwh if bill.energy_kwh else 0.0


def split_saving(run: Bill, today: Bill, demand_m3: float) -> list[SavingComponent]:
    """Split a saving into components that add up to the whole of it.

    Energy that is not used is valued at the mean price paid today. The part of it that went into leaks or tanks, at
    today's kWh per m3, is counted with them; the rest is efficiency.

    Parameters
    ----------
    run, today : Bill
        The bills of the run and of today's operation, over the same time.
    demand_m3 : float
        The customers' demand over that time, in m3.

    Returns
    -------
    list of SavingComponent
        Shifted energy, efficiency, leakage, peak charge, sources and stored water, in the tariff's currency.
    """
    price = mean_price(today)
    produced = demand_m3 + today.leakage_m3 + today.stored_m3
    pumping_per_m3 = today.energy_cost / produced if produced > 0 else 0.0
    leaks = (today.leakage_m3 - run.leakage_m3) * pumping_per_m3
    tanks = (today.stored_m3 - run.stored_m3) * pumping_per_m3
    return [
        SavingComponent("Shifted energy", price * run.energy_kwh - run.energy_cost, "pumping when power is cheaper"),
        SavingComponent(
            "Efficiency",
            price * (today.energy_kwh - run.energy_kwh) - leaks - tanks,
            "energy used for each m³ of water",
        ),
        SavingComponent("Leakage", today.leakage_cost - run.leakage_cost + leaks, "water lost, and the pumping of it"),
        SavingComponent("Peak charge", today.peak_cost - run.peak_cost, "the highest power drawn"),
        SavingComponent("Sources", today.source_cost - run.source_cost, "water bought"),
        SavingComponent("Stored water", today.storage_cost - run.storage_cost + tanks, "the tanks end at other levels"),
    ]
