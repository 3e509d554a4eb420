"""What a run was given, in words."""

from collections.abc import Iterator

from hydraulics.network import LinkKind
from service.report.figures import duration, figure
from service.studies.outcome import Outcome

_END_RULES = {
    "start": "Each tank ends no lower than it began.",
    "baseline": "Each tank ends no lower than today's operation leaves it.",
    "priced": (
        "Tanks may end at any level. Less stored water than today's operation leaves is charged at the dearest price, "
        "and more is credited at the cheapest."
    ),
    "periodic": "Each tank ends where it began, and the plan chooses that level.",
}


def assumptions(outcome: Outcome) -> dict[str, str]:
    """By label. What the command says of its own inputs takes the place of a line with the same label."""
    network, prices = outcome.network, outcome.prices
    counts = {"nodes": len(network.node_ids), "tanks": len(network.tanks), "pumps": len(network.pumps)}
    sizes = ", ".join(f"{count:,} {noun[:-1] if count == 1 else noun}" for noun, count in counts.items())
    charges = [
        *([f"{prices.lost_water:g} per m³ lost"] if prices.lost_water else []),
        *([f"{prices.peak:g} per kW of peak power"] if prices.peak else []),
        *(f"{price:g} per m³ from {source}" for source, price in prices.by_source.items()),
    ]
    valves = [each for each in outcome.actuators if network.kind_of(each.link) != LinkKind.PUMP]
    lines = {
        "Network": f"{network.name}: {sizes}",
        "Method": f"{outcome.run.method}, which took {figure(outcome.solve_seconds, 1)} s",
        "Pumps controlled": ", ".join(each.link for each in outcome.actuators if each not in valves),
        "Valves controlled": ", ".join(each.link for each in valves),
        "Limits": "; ".join(_limits(outcome)),
        "Stored water": _END_RULES[outcome.end_option],
        "Other charges": "; ".join(charges),
    }
    return {label: text for label, text in {**lines, **outcome.inputs}.items() if text}


def _limits(outcome: Outcome) -> Iterator[str]:
    limits = outcome.limits
    least = f"At least {limits.min_pressure:g} m of" if limits.min_pressure else "No negative"
    yield f"{least} pressure at the customers"
    if excused := len(limits.allowance.pressures.keys() - limits.min_pressure_at.keys()):
        yield f"no less than today at the {excused:,} that today's operation leaves under that"
    if limits.max_pressure is not None:
        yield f"at most {limits.max_pressure:g} m"
    if limits.tank_reserve:
        yield f"a reserve of {100 * limits.tank_reserve:g}% in each tank"
    if limits.max_starts_per_day is not None:
        yield f"at most {limits.max_starts_per_day} starts a day for each pump"
    if limits.min_run:
        yield f"runs of at least {duration(limits.min_run)}"
    if limits.min_rest:
        yield f"rests of at least {duration(limits.min_rest)}"
    for words, named, scale, unit in (
        ("at least {} at node {}", limits.min_pressure_at, 1, "m"),
        ("at most {} at node {}", limits.max_pressure_at, 1, "m"),
        ("at least {} in tank {}", limits.min_level, 1, "m"),
        ("at most {} in tank {}", limits.max_level, 1, "m"),
        ("at least {} in link {}", limits.min_flow, 1000, "L/s"),
        ("at most {} in link {}", limits.max_flow, 1000, "L/s"),
    ):
        yield from (words.format(f"{scale * limit:g} {unit}", name) for name, limit in named.items())
    for hold in limits.holds:
        if (seconds := min(hold.end, outcome.run.end) - max(hold.start, outcome.run.start)) > 0:
            yield f"{hold.link} held at {hold.setting} for {duration(seconds)}"
