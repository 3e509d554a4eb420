"""How fast each link's head loss, and each node's outflow, change at a snapshot."""

import numpy as np

from domain.arrays import Floats, Ints
from hydraulics.equipment import Pump
from hydraulics.model import Snapshot
from hydraulics.network import Network

GRAVITY = 9.8146  # EPANET's 32.2 ft/s2
_CREEP = 0.002  # m/s; slower flow is taken at this speed, since a still pipe has no slope to invert
_NUDGE = 1e-5


def pipe_losses(network: Network, links: Ints, flows: Floats) -> Floats:
    """Head loss in m at positive `flows`, by the file's own law (EPANET 2.2 manual, table 3.1), with minor losses."""
    length, diameter, roughness = network.lengths[links], network.diameters[links], network.roughness[links]
    velocity = flows / (np.pi * diameter**2 / 4)
    if network.headloss == "H-W":
        friction = 10.6668 * length * (flows / roughness) ** 1.852 / diameter**4.871
    elif network.headloss == "C-M":
        friction = 10.2366 * length * (roughness * flows) ** 2 / diameter**5.333
    else:
        reynolds = velocity * diameter / network.viscosity
        turbulent = 0.25 / np.log10(roughness / (3.7 * diameter) + 5.74 / np.maximum(reynolds, 4000) ** 0.9) ** 2
        blend = np.clip(reynolds / 2000 - 1, 0, 1)
        factor = (1 - blend) * 64 / np.minimum(reynolds, 2000) + blend * turbulent
        friction = factor * length / diameter * velocity**2 / (2 * GRAVITY)
    return friction + network.minor_losses[links] * velocity**2 / (2 * GRAVITY)


def pipe_slopes(network: Network, links: Ints, flows: Floats) -> Floats:
    """m of head loss for each further m3/s."""
    flows = np.maximum(np.abs(flows), _CREEP * np.pi * network.diameters[links] ** 2 / 4)
    return (pipe_losses(network, links, flows * (1 + _NUDGE)) - pipe_losses(network, links, flows)) / (flows * _NUDGE)


def valve_slope(network: Network, link: int, flow: float, loss: float) -> float:
    """The same for a valve that is not holding a setting: a GPV follows its curve, and the rest a square law."""
    if link not in network.loss_curves:
        return 2 * abs(loss) / max(abs(flow), 1e-6)
    flows, losses = network.loss_curves[link]
    piece = int(np.searchsorted(flows[1:-1], abs(flow)))
    return float((losses[piece + 1] - losses[piece]) / (flows[piece + 1] - flows[piece]))


def pump_slopes(pump: Pump, flow: float, speed: float) -> tuple[float, float]:
    """The head that a pump loses for each further m3/s, and gains for each further unit of speed."""
    head, step = pump.head(flow, speed), max(flow, 1e-4) * _NUDGE
    return (head - pump.head(flow + step, speed)) / step, (pump.head(flow, speed + _NUDGE) - head) / _NUDGE


def efficiency_slopes(pump: Pump, flow: float, speed: float) -> tuple[float, float]:
    """The relative gain in efficiency for each further m3/s, and for each further unit of speed."""
    efficiency, step = pump.efficiency(flow, speed), max(flow, 1e-4) * _NUDGE
    return (
        (pump.efficiency(flow + step, speed) / efficiency - 1) / step,
        (pump.efficiency(flow, speed + _NUDGE) / efficiency - 1) / _NUDGE,
    )


def leak_slopes(network: Network, snapshot: Snapshot) -> Floats:
    """m3/s more leakage at each node for each further metre of pressure."""
    pressures = np.maximum(np.abs(snapshot.pressures), 0.01)
    fixed, growing = network.leak_areas[:, 0], network.leak_areas[:, 1] * pressures
    pipe_exponent = 0.5 + growing / np.maximum(fixed + growing, 1e-12)
    return np.where(fixed + growing > 0, pipe_exponent, network.emitter_exponent) * np.abs(snapshot.leakage) / pressures


def demand_slopes(network: Network, snapshot: Snapshot) -> Floats:
    """m3/s more delivered at each node for each further metre, where demand depends on pressure."""
    if not network.pressure_demand:
        return np.zeros(len(network.node_ids))
    least, required, exponent = network.pressure_demand
    short = network.customers & (snapshot.pressures > least) & (snapshot.pressures < required)
    delivered = np.maximum(snapshot.outflows - snapshot.leakage, 0)
    return short * exponent * delivered / np.maximum(snapshot.pressures - least, 0.01)
