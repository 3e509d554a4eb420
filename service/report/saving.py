"""Where a saving comes from."""

from dataclasses import dataclass

from domain.plan import Bill


@dataclass(frozen=True)
class Share:
    name: str
    amount: float  # saved; negative where the run costs more
    why: str


def mean_price(bill: Bill) -> float:
    return bill.energy_cost / bill.energy_kwh if bill.energy_kwh else 0.0


def split_saving(run: Bill, today: Bill, demand_m3: float) -> list[Share]:
    """Shares that add up to the whole saving.

    Energy that is not used is valued at the mean price paid today. The part of it that went into leaks or tanks, at
    today's kWh per m3, is counted with them; the rest is efficiency.
    """
    price = mean_price(today)
    produced = demand_m3 + today.leakage_m3 + today.stored_m3
    pumping_per_m3 = today.energy_cost / produced if produced > 0 else 0.0
    leaks = (today.leakage_m3 - run.leakage_m3) * pumping_per_m3
    tanks = (today.stored_m3 - run.stored_m3) * pumping_per_m3
    return [
        Share("Shifted energy", price * run.energy_kwh - run.energy_cost, "pumping when power is cheaper"),
        Share(
            "Efficiency",
            price * (today.energy_kwh - run.energy_kwh) - leaks - tanks,
            "energy used for each m³ of water",
        ),
        Share("Leakage", today.leakage_cost - run.leakage_cost + leaks, "water lost, and the pumping of it"),
        Share("Peak charge", today.peak_cost - run.peak_cost, "the highest power drawn"),
        Share("Sources", today.source_cost - run.source_cost, "water bought"),
        Share("Stored water", today.storage_cost - run.storage_cost + tanks, "the tanks end at other levels"),
    ]
