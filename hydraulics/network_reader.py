"""Reading a `Network` out of an open EPANET project."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from scipy import sparse

from domain.actuator import CLOSED, OPEN, Setting
from domain.arrays import Floats, Ints
from hydraulics import toolkit as en
from hydraulics.equipment import Pump, Tank
from hydraulics.network import FileUnits, LinkKind, Network, NodeKind, Switch
from hydraulics.project import Project

_FOOT = 0.3048
_KW_PER_HORSEPOWER = 0.7457
_WATER_VISCOSITY = 1.1e-5 * _FOOT**2
# EPANET's own factors, rounded as it rounds them.
_LITRES_A_SECOND = {
    en.CFS: 28.317, en.GPM: 28.317 / 448.831, en.MGD: 28.317 / 0.64632, en.IMGD: 28.317 / 0.5382,
    en.AFD: 28.317 / 1.9837, en.LPS: 1, en.LPM: 1 / 60, en.MLD: 1e6 / 86400, en.CMH: 1 / 3.6,
    en.CMD: 1000 / 86400, en.CMS: 1000,
}  # fmt: skip
_METRES_OF_WATER = {en.PSI: 0.70344, en.KPA: 0.10202, en.METERS: 1, en.BAR: 10.2026, en.FEET: _FOOT}
_HEADLOSS: tuple[Literal["H-W", "D-W", "C-M"], ...] = ("H-W", "D-W", "C-M")


def read_network(project: Project, name: str, text: str) -> Network:
    """Read an open project into SI units. `name` and `text` are its .inp file's, which the network keeps."""
    p = project.handle
    customary = en.getflowunits(p) < en.LPS
    units = FileUnits(
        length=_FOOT if customary else 1.0,
        diameter=0.0254 if customary else 0.001,
        pressure=_METRES_OF_WATER[int(en.getoption(p, en.PRESS_UNITS))],
        flow=_LITRES_A_SECOND[en.getflowunits(p)] / 1000,
    )
    nodes, links = _numbers(p, en.NODECOUNT), _numbers(p, en.LINKCOUNT)
    node_kinds = np.array([en.getnodetype(p, node) for node in nodes])
    link_kinds = np.array([en.getlinktype(p, link) for link in links])
    link_ends = np.array([en.getlinknodes(p, link) for link in links]) - 1
    pumps = (np.flatnonzero(link_kinds == LinkKind.PUMP) + 1).tolist()
    patterns = (np.ones(1), *(_pattern(p, pattern) for pattern in _numbers(p, en.PATCOUNT)))
    switches = (*_control_switches(p, units), *_rule_switches(p, units))
    headloss = _HEADLOSS[int(en.getoption(p, en.HEADLOSSFORM))]
    demand_model, least, required, exponent = en.getdemandmodel(p)
    return Network(
        name=name,
        text=text,
        units=units,
        node_ids=tuple(en.getnodeid(p, node) for node in nodes),
        node_kinds=node_kinds,
        elevations=project.node_values(en.ELEVATION) * units.length,
        coordinates=np.array([_coordinates(p, node) for node in nodes]),
        link_ids=tuple(en.getlinkid(p, link) for link in links),
        link_kinds=link_kinds,
        link_ends=link_ends,
        lengths=project.link_values(en.LENGTH) * units.length,
        diameters=project.link_values(en.DIAMETER) * units.diameter,
        roughness=project.link_values(en.ROUGHNESS) * (units.length / 1000 if headloss == "D-W" else 1),
        minor_losses=project.link_values(en.MINORLOSS),
        initial_settings=_initial_settings(project, link_kinds, units, {switch.link for switch in switches}),
        loss_curves={
            link: _curve(p, en.getlinkvalue(p, link + 1, en.GPV_CURVE), units.flow, units.length)
            for link in np.flatnonzero(link_kinds == LinkKind.GPV).tolist()
        },
        tanks=tuple(_tank(p, node, units) for node in nodes if node_kinds[node - 1] == NodeKind.TANK),
        pumps=tuple(_pump(p, link, units, patterns) for link in pumps),
        switches=switches,
        speed_patterned=frozenset(en.getlinkid(p, link) for link in pumps if en.getlinkvalue(p, link, en.LINKPATTERN)),
        headloss=headloss,
        viscosity=en.getoption(p, en.SP_VISCOS) * _WATER_VISCOSITY,
        has_emitters=bool(project.node_values(en.EMITTER).any()),
        emitter_exponent=en.getoption(p, en.EMITEXPON),
        leak_areas=_leak_areas(project, link_ends, node_kinds),
        pressure_demand=(least * units.pressure, required * units.pressure, exponent) if demand_model else None,
        base_demands=_base_demands(p, len(nodes), len(patterns)) * units.flow * en.getoption(p, en.DEMANDMULT),
        patterns=patterns,
        pattern_step=en.gettimeparam(p, en.PATTERNSTEP),
        pattern_start=en.gettimeparam(p, en.PATTERNSTART),
        start_clock=en.gettimeparam(p, en.STARTTIME),
        duration=en.gettimeparam(p, en.DURATION),
        peak_rate=en.getoption(p, en.DEMANDCHARGE),
    )


def demand_entries(p: en.Handle) -> Iterator[tuple[int, int, float, int]]:
    """Each demand that is not zero: EPANET's numbers for its node and its category, its base, and its pattern."""
    default = int(en.getoption(p, en.DEMANDPATTERN))
    for node in range(1, en.getcount(p, en.NODECOUNT) - en.getcount(p, en.TANKCOUNT) + 1):
        for category in range(1, en.getnumdemands(p, node) + 1):
            if base := en.getbasedemand(p, node, category):
                yield node, category, base, en.getdemandpattern(p, node, category) or default


def rule_actions(p: en.Handle, rule: int) -> list[tuple[int, int, float]]:
    """The link, status and setting of each THEN and ELSE action."""
    _, thens, elses, _ = en.getrule(p, rule)
    return [en.getthenaction(p, rule, k + 1) for k in range(thens)] + [
        en.getelseaction(p, rule, k + 1) for k in range(elses)
    ]


def to_setting(kind: int, value: float, units: FileUnits) -> Setting:
    """The value of a control as a setting."""
    if value == en.SET_CLOSED or (kind <= LinkKind.PUMP and value == 0):
        return CLOSED
    if value == en.SET_OPEN or kind in (LinkKind.PIPE, LinkKind.GPV) or (kind == LinkKind.PUMP and value == 1):
        return OPEN
    return value * units.setting(kind) or 0.0  # never the -0.0 of `zero_settings`


def action_setting(p: en.Handle, link: int, status: int, value: float, units: FileUnits) -> Setting:
    """One of `rule_actions` as a setting."""
    value = {en.R_IS_OPEN: en.SET_OPEN, en.R_IS_CLOSED: en.SET_CLOSED}.get(status, value)
    return to_setting(en.getlinktype(p, link), value, units)


def _numbers(p: en.Handle, what: int) -> range:
    return range(1, en.getcount(p, what) + 1)


def _pattern(p: en.Handle, pattern: int) -> Floats:
    return np.array([en.getpatternvalue(p, pattern, k + 1) for k in range(en.getpatternlen(p, pattern))] or [1.0])


def _curve(p: en.Handle, curve: float, x_scale: float, y_scale: float) -> tuple[Floats, Floats]:
    count = en.getcurvelen(p, int(curve)) if curve else 0
    points = np.array([en.getcurvevalue(p, int(curve), k + 1) for k in range(count)]).reshape(-1, 2)
    return points[:, 0] * x_scale, points[:, 1] * y_scale


def _coordinates(p: en.Handle, node: int) -> list[float]:
    try:
        return en.getcoord(p, node)
    except en.EpanetError:  # error 254: the node has none
        return [np.nan, np.nan]


def _tank(p: en.Handle, node: int, units: FileUnits) -> Tank:
    empty, full, initial, diameter = (
        en.getnodevalue(p, node, what) * units.length for what in (en.MINLEVEL, en.MAXLEVEL, en.TANKLEVEL, en.TANKDIAM)
    )
    levels, volumes = _curve(p, en.getnodevalue(p, node, en.VOLCURVE), units.length, units.length**3)
    if len(levels) < 2:
        levels = np.array([empty, empty + 1])
        volumes = en.getnodevalue(p, node, en.MINVOLUME) * units.length**3 + np.array([0, np.pi * diameter**2 / 4])
    return Tank(en.getnodeid(p, node), node - 1, empty, full, initial, levels, volumes)


def _pump(p: en.Handle, link: int, units: FileUnits, patterns: tuple[Floats, ...]) -> Pump:
    flows, heads = _curve(p, en.getlinkvalue(p, link, en.PUMP_HCURVE), units.flow, units.length)
    power = en.getlinkvalue(p, link, en.PUMP_POWER) * (_KW_PER_HORSEPOWER if units.length == _FOOT else 1)
    efficiency_flows, efficiencies = _curve(p, en.getlinkvalue(p, link, en.PUMP_ECURVE), units.flow, 0.01)
    if not len(efficiencies):
        efficiencies = np.array([en.getoption(p, en.GLOBALEFFIC) / 100])
    rate = en.getlinkvalue(p, link, en.PUMP_ECOST) or en.getoption(p, en.GLOBALPRICE)
    pattern = patterns[int(en.getlinkvalue(p, link, en.PUMP_EPAT) or en.getoption(p, en.GLOBALPATTERN))]
    return Pump(en.getlinkid(p, link), link - 1, flows, heads, power, efficiency_flows, efficiencies, rate * pattern)


def _initial_settings(project: Project, kinds: Ints, units: FileUnits, switched: set[str]) -> dict[str, Setting]:
    statuses, values = project.link_values(en.INITSTATUS), project.link_values(en.INITSETTING)
    settings: dict[str, Setting] = {}
    for link, kind in enumerate(kinds.tolist()):
        name = en.getlinkid(project.handle, link + 1)
        if statuses[link] == en.CLOSED:
            settings[name] = CLOSED
        elif kind > LinkKind.PUMP and statuses[link] == en.OPEN:
            settings[name] = OPEN
        elif kind == LinkKind.TCV and not (values[link] or en.getlinkvalue(project.handle, link + 1, en.MINORLOSS)):
            settings[name] = OPEN  # with no loss at all, it is an open valve
        elif kind >= LinkKind.PUMP or name in switched:
            settings[name] = to_setting(kind, float(values[link]), units)
    return settings


def _control_switches(p: en.Handle, units: FileUnits) -> Iterator[Switch]:
    for control in _numbers(p, en.CONTROLCOUNT):
        kind, link, value, node, level = en.getcontrol(p, control)
        name, setting = en.getlinkid(p, link), to_setting(en.getlinktype(p, link), value, units)
        if node and en.getnodetype(p, node) == en.TANK:
            yield Switch(name, setting, en.getnodeid(p, node), level * units.length, kind == en.HILEVEL)
        else:
            yield Switch(name, setting)


def _rule_switches(p: en.Handle, units: FileUnits) -> Iterator[Switch]:
    for rule in _numbers(p, en.RULECOUNT):
        tank, level, above = None, None, False
        for premise in range(en.getrule(p, rule)[0], 0, -1):
            _, owner, node, variable, relation, _, value = en.getpremise(p, rule, premise)
            if owner == en.R_NODE and variable == en.R_LEVEL and en.getnodetype(p, node) == en.TANK:
                tank, level = en.getnodeid(p, node), value * units.length
                above = relation in (en.R_GE, en.R_GT, en.R_ABOVE)
        for link, status, value in rule_actions(p, rule):
            setting = action_setting(p, link, status, value, units)
            yield Switch(en.getlinkid(p, link), setting, tank, level, above, rule)


def _base_demands(p: en.Handle, nodes: int, patterns: int) -> sparse.csr_array:
    entries = np.array(list(demand_entries(p))).reshape(-1, 4)
    places = entries[:, 0].astype(int) - 1, entries[:, 3].astype(int)
    return sparse.csr_array((entries[:, 2], places), shape=(nodes, patterns))


def _leak_areas(project: Project, ends: Ints, node_kinds: Ints) -> Floats:
    """Only the ratio of a node's two figures matters to us: it sets how fast its leak grows with pressure."""
    lengths = project.link_values(en.LENGTH)
    by_link = np.column_stack([project.link_values(en.LEAK_AREA), project.link_values(en.LEAK_EXPAN)])
    areas = np.zeros((len(node_kinds), 2))
    for side in ends.T:
        np.add.at(areas, side, by_link * lengths[:, None])
    return areas * (node_kinds == NodeKind.JUNCTION)[:, None]
