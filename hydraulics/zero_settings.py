"""Valves whose setting is 0.

EPANET's toolkit also reads 0 for a valve that is fixed open or shut, and the valve's status does not tell them apart.
So each true 0 is given to EPANET as -0.0, which it solves in just the same way, and reads back with its sign.
"""

from math import copysign

from domain.actuator import Setting, is_running
from hydraulics import toolkit as en
from hydraulics.network import LinkKind, Network

# At 0 these hold back no water. The others pass none.
OPEN_AT_ZERO = (LinkKind.PSV, LinkKind.PBV, LinkKind.TCV)


def is_open(network: Network, link: str, setting: Setting) -> bool:
    """Whether a link passes water at a setting that the network file gives it."""
    return is_running(setting) or (setting == 0 and network.kind_of(link) in OPEN_AT_ZERO)


def marked(setting: float) -> float:
    """A valve's setting, as EPANET is to be given it."""
    return setting or -0.0


def is_fixed(read: float) -> bool:
    """Whether a valve whose setting reads so is fixed open or shut."""
    return read == en.MISSING or (read == 0 and copysign(1, read) > 0)


def mark_zero_settings(p: en.Handle, network: Network) -> None:
    """Mark those that the file gives: at the start, in controls and in rules."""

    def is_zero(link: int, setting: object) -> bool:
        return setting == 0 and network.kind_of(network.link_ids[link - 1]) > LinkKind.PUMP

    for name, setting in network.initial_settings.items():
        if is_zero(link := network.link_index[name] + 1, setting):
            en.setlinkvalue(p, link, en.INITSETTING, marked(0))
    for control in range(1, en.getcount(p, en.CONTROLCOUNT) + 1):
        kind, link, setting, node, level = en.getcontrol(p, control)
        if is_zero(link, setting):
            enabled = en.getcontrolenabled(p, control)
            en.setcontrol(p, control, kind, link, marked(0), node, level)
            en.setcontrolenabled(p, control, enabled)
    for rule in range(1, en.getcount(p, en.RULECOUNT) + 1):
        _, thens, elses, _ = en.getrule(p, rule)
        for read, write, count in (
            (en.getthenaction, en.setthenaction, thens),
            (en.getelseaction, en.setelseaction, elses),
        ):
            for action in range(1, count + 1):
                link, status, setting = read(p, rule, action)
                if is_zero(link, setting):
                    write(p, rule, action, link, status, marked(0))
