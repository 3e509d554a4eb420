"""A plan as an .inp file that plain EPANET runs.

The user's text is edited and added to, since EPANET's own `saveinpfile` rounds numbers and drops comments.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from math import gcd

import numpy as np

from domain.actuator import Actuator, Setpoint, Setting
from domain.arrays import Floats
from domain.clock import HOUR
from domain.plan import Plan
from domain.series import Steps
from hydraulics import toolkit as en
from hydraulics.inp_text import entries
from hydraulics.model import Model
from hydraulics.network import LinkKind, Network
from hydraulics.network_reader import rule_actions
from hydraulics.simulator import VERIFY_STEP

_REPORT_EVERY_STEP_UP_TO = 2000  # nodes; beyond that, EPANET's results file would run to gigabytes
_COARSE_REPORT_STEP = 900  # s
_PER_LINE = 8  # multipliers of a pattern


def plan_inp(
    network: Network,
    actuators: Iterable[Actuator],
    plan: Plan,
    drive_speeds: Sequence[Setpoint],
    tariffs: Mapping[str, Steps],
    peak_rate: float,
) -> str:
    """Write the network with the plan as timer controls, and the tariffs as price patterns.

    Parameters
    ----------
    network : Network
        The network.
    actuators : iterable of Actuator
        They say what a number means for each link.
    plan : Plan
        Its setpoints replace the file's controls on their links.
    drive_speeds : sequence of Setpoint
        The speeds from the plan's replay, which replace the pumps' flow and head setpoints.
    tariffs : mapping of str to Steps
        Each pump's price per kWh.
    peak_rate : float
        The demand charge, per kW.

    Returns
    -------
    str
        The text of an .inp file, in the original's units.
    """
    by_link = {actuator.link: actuator for actuator in actuators}
    model = Model(network, by_link.values())
    seconds = round(plan.end - plan.start)
    step = _pattern_step(network, plan, tariffs.values())
    lines = re.split(r"(?im)^[ \t\r\n]*\[END\]", network.text)[0].split("\n")
    _disable_controls(lines, model, {point.link for point in plan.setpoints})
    _set_levels(lines, network, plan)
    for index, section, words in entries(lines):
        priced = section == "[ENERGY]" and len(words) > 2 and words[-2].upper().startswith(("PRIC", "PATT"))
        if priced or (section == "[PATTERNS]" and step != network.pattern_step):
            lines[index] = f";{lines[index]}"
    report_step = VERIFY_STEP if len(network.node_ids) <= _REPORT_EVERY_STEP_UP_TO else _COARSE_REPORT_STEP
    added = [
        "; The plan. What follows replaces whatever is said of the same things above.",
        "[OPTIONS]",
        " UNBALANCED CONTINUE 10",
        "[TIMES]",
        f" DURATION {_time(seconds)}",
        f" HYDRAULIC TIMESTEP {_time(VERIFY_STEP)}",
        f" RULE TIMESTEP {_time(min(en.gettimeparam(model.project.handle, en.RULESTEP), VERIFY_STEP))}",
        f" PATTERN TIMESTEP {_time(step)}",
        f" REPORT TIMESTEP {_time(report_step)}",
        " REPORT START 0:00",
        "[PATTERNS]",
        *(_finer_patterns(model, step, seconds) if step != network.pattern_step else ()),
        *_energy(model, plan, tariffs, step),
        f" DEMAND CHARGE {peak_rate:.12g}",
        "[CONTROLS]",
        *_controls(model, by_link, plan, drive_speeds),
        "[END]",
    ]
    return "\n".join([*lines, "", *added, ""])


def _pattern_step(network: Network, plan: Plan, tariffs: Iterable[Steps]) -> int:
    """All patterns share one step, so it must be fine enough for every change of price."""
    changes = {round(time - plan.start) for tariff in tariffs for time in tariff.changes(plan.start, plan.end).tolist()}
    step = gcd(network.pattern_step, *(second + network.pattern_start for second in changes))
    return max(step, gcd(network.pattern_step, 60))


def _disable_controls(lines: list[str], model: Model, links: set[str]) -> None:
    """Comment out the controls, rules and speed patterns that act on these links."""
    p, ids = model.project.handle, model.network.link_ids
    rule, acts = 0, False
    for index, section, words in entries(lines):
        if section == "[RULES]" and words[0].upper() == "RULE":
            rule += 1
            acts = any(ids[link - 1] in links for link, _, _ in rule_actions(p, rule))
        if (section == "[RULES]" and acts) or (section == "[CONTROLS]" and words[1].strip('"') in links):
            lines[index] = f";{lines[index]}"
        elif section == "[PUMPS]" and words[0].strip('"') in links & model.network.speed_patterned:
            pairs = zip(words[3::2], words[4::2], strict=False)
            kept = [word for pair in pairs if not pair[0].upper().startswith("PATT") for word in pair]
            lines[index] = " " + " ".join([*words[:3], *kept])


def _set_levels(lines: list[str], network: Network, plan: Plan) -> None:
    """A periodic plan starts from levels of its own."""
    tanks = {tank.id: tank for tank in network.tanks}
    for index, section, words in entries(lines):
        if section == "[TANKS]" and (tank := tanks.get(words[0].strip('"'))):
            level = float(plan.trace.tank_levels[tank.id][0])
            if abs(level - tank.initial_level) > 1e-6:
                level = min(max(level / network.units.length, float(words[3])), float(words[4]))
                lines[index] = " " + " ".join([*words[:2], repr(level), *words[3:]])


def _finer_patterns(model: Model, step: int, seconds: int) -> Iterator[str]:
    network = model.network
    for number, values in enumerate(network.patterns[1:], 1):
        count = min(len(values) * network.pattern_step, network.pattern_start + seconds + step) // step
        finer = values[np.arange(count) * step // network.pattern_step]
        yield from _pattern(en.getpatternid(model.project.handle, number), finer)


def _energy(model: Model, plan: Plan, tariffs: Mapping[str, Steps], step: int) -> Iterator[str]:
    """The price patterns, and then the section that uses them."""
    network = model.network
    taken = {en.getpatternid(model.project.handle, number) for number in range(1, len(network.patterns))}
    distinct = dict.fromkeys(tariffs.values())
    free = (name for k in range(len(taken) + len(distinct)) if (name := f"price{k + 1}") not in taken)
    names = dict(zip(distinct, free, strict=False))
    skipped, lead = divmod(network.pattern_start, step)
    edges = np.append(np.arange(plan.start - lead, plan.end, step), plan.end).clip(plan.start)
    for tariff, name in names.items():
        yield from _pattern(name, np.roll(tariff.means(edges), skipped))
    yield "[ENERGY]"
    for pump, tariff in tariffs.items():
        yield f" PUMP {_id(pump)} PRICE 1"
        yield f" PUMP {_id(pump)} PATTERN {names[tariff]}"


def _controls(model: Model, actuators: Mapping[str, Actuator], plan: Plan, speeds: Sequence[Setpoint]) -> Iterator[str]:
    network = model.network
    settings: dict[tuple[int, str], Setting] = {}
    for point in plan.setpoints:
        setting, actuator = point.setting, actuators.get(point.link)
        if actuator and actuator.kind == "opening" and not isinstance(setting, str):
            setting = model.opening_setting(actuator, setting)
        if point.time < plan.end:
            settings[max(round(point.time - plan.start), 0), point.link] = setting
    # A speed takes the place of the flow or head that it holds.
    settings |= {(round(point.time - plan.start), point.link): point.setting for point in speeds}
    last: dict[str, str] = {}
    at_tank = np.isin(network.link_ends, network.tank_nodes)
    for (second, link), setting in sorted(settings.items()):
        kind = network.kind_of(link)
        if isinstance(setting, str):
            word = setting.upper()
        elif kind in (LinkKind.PIPE, LinkKind.GPV):
            word = "OPEN" if setting else "CLOSED"
        else:
            word = f"{setting / network.units.setting(kind):.10g}"
        if last.get(link) != word:
            last[link] = word
            # EPANET skips a control that closes a link which a full or empty tank has shut, and the link later reopens.
            if word == "CLOSED" and kind != LinkKind.PUMP and at_tank[network.link_index[link]].any():
                yield f" LINK {_id(link)} OPEN AT TIME {_time(second)} ;so that the next line acts even at a full tank"
            yield f" LINK {_id(link)} {word} AT TIME {_time(second)}"


def _pattern(name: str, values: Floats) -> Iterator[str]:
    for first in range(0, len(values), _PER_LINE):
        yield f" {_id(name)} " + " ".join(f"{value:.10g}" for value in values[first : first + _PER_LINE])


def _time(seconds: int) -> str:
    """EPANET turns a time into hours and rounds down, which would lose some times a second."""
    hours, minutes, rest = seconds // HOUR, seconds // 60 % 60, seconds % 60
    clock = f"{hours}:{minutes:02}:{rest:02}"
    exact = int(HOUR * (hours + minutes / 60 + rest / HOUR)) == seconds
    return clock if exact else f"{(seconds + 0.25) / HOUR:.6f} ;{clock}"


def _id(name: str) -> str:
    return f'"{name}"' if " " in name else name
