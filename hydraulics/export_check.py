"""An exported plan, run as plain EPANET runs it, beside the plan that it stands for."""

import numpy as np

from domain.arrays import Floats
from domain.clock import HOUR
from domain.plan import Plan
from hydraulics import toolkit as en
from hydraulics.network import Network
from hydraulics.project import Project

_LEVEL_TOLERANCE = 0.1  # m; a tank that stands full dips by centimetres at moments that depend on the steps
_ENERGY_TOLERANCE = 0.005  # of the plan's energy
_LEAST_ENERGY = 0.01  # kWh


def export_mismatch(network: Network, text: str, plan: Plan) -> str | None:
    """Replay an exported file with nothing but EPANET's own stepping and controls, and compare it with the plan.

    Parameters
    ----------
    network : Network
        The network that was planned.
    text : str
        The exported file.
    plan : Plan
        The plan, with its predicted levels and energy.

    Returns
    -------
    str or None
        How the file's run differs from the plan, or None where the two agree.
    """
    try:
        seconds, levels, energy = _plain_run(network, text)
    except en.EpanetError as error:
        return f"EPANET cannot run it: {error}"
    times = plan.trace.times - plan.start
    for tank, exported in zip(network.tanks, levels.T, strict=True):
        gaps = np.interp(times, seconds, exported) - plan.trace.tank_levels[tank.id]
        if abs(gaps[worst := np.abs(gaps).argmax()]) > _LEVEL_TOLERANCE:
            side = "higher" if gaps[worst] > 0 else "lower"
            return f"tank {tank.id} is {abs(gaps[worst]):.2f} m {side} after {times[worst] / HOUR:.1f} h"
    if abs(energy - plan.bill.energy_kwh) > max(_ENERGY_TOLERANCE * plan.bill.energy_kwh, _LEAST_ENERGY):
        return f"the pumps use {energy:,.1f} kWh, against {plan.bill.energy_kwh:,.1f}"
    return None


def _plain_run(network: Network, text: str) -> tuple[Floats, Floats, float]:
    """The second of each step, the tank levels in m with shape (steps, tanks), and the energy in kWh."""
    project = Project(text, network.encoding)
    handle = project.handle
    heads, power = project.node_reader(en.HEAD, network.tank_nodes), project.link_reader(en.ENERGY, network.pump_links)
    en.setstatusreport(handle, en.NO_REPORT)
    en.setreport(handle, "MESSAGES NO")
    en.openH(handle)
    en.initH(handle, 0)
    seconds, rows, energy, step = [], [], 0.0, 1
    while step > 0:
        seconds.append(en.runH(handle))
        rows.append(heads())
        kilowatts = float(power().sum())
        step = en.nextH(handle)
        energy += kilowatts * step / HOUR
    levels = np.array(rows) * network.units.length - network.elevations[network.tank_nodes]
    return np.array(seconds, float), levels, energy
