"""How fast each link's head loss, and each node's outflow, change at a snapshot."""

import numpy as np

from domain.arrays import Floats, Ints
from hydraulics.equipment import Pump
from hydraulics.model import Snapshot
from hydraulics.network import Network

GRAVITY = 9.8146  # m/s2: EPANET's 32.2 ft/s2
_MIN_VELOCITY = 0.002  # m/s; slower flow is taken at this speed, since a still pipe has no slope to invert
_DIFFERENCE_STEP = 1e-5  # of forward differences: a share of the flow, or a change in relative speed
_LAMINAR_REYNOLDS, _TURBULENT_REYNOLDS = 2000, 4000  # the ends of the transition
_MIN_PRESSURE = 0.01  # m; the least that a slope is divided by


def pipe_losses(network: Network, links: Ints, flows: Floats) -> Floats:
    """Compute pipes' head loss by the file's own formula (EPANET 2.2 manual, table 3.1), with minor losses.

    The Darcy-Weisbach friction factor is 64 / Re in laminar flow and that of Swamee and Jain in turbulent flow. Between
    the two it is interpolated linearly, where EPANET uses a cubic.

    Parameters
    ----------
    network : Network
        The network.
    links : ndarray of int, shape (n,)
        The pipes' link numbers.
    flows : ndarray, shape (n,)
        Positive flows, in m3/s.

    Returns
    -------
    ndarray, shape (n,)
        The head loss, in m.
    """
    length, diameter, roughness = network.lengths[links], network.diameters[links], network.roughness[links]
    velocity = flows / (np.pi * diameter**2 / 4)
    if network.headloss == "H-W":
        friction = 10.6668 * length * (flows / roughness) ** 1.852 / diameter**4.871
    elif network.headloss == "C-M":
        friction = 10.2366 * length * (roughness * flows) ** 2 / diameter**5.333
    else:
        reynolds = velocity * diameter / network.viscosity
        turbulent_reynolds = np.maximum(reynolds, _TURBULENT_REYNOLDS)
        turbulent = 0.25 / np.log10(roughness / (3.7 * diameter) + 5.74 / turbulent_reynolds**0.9) ** 2
        blend = np.clip(reynolds / _LAMINAR_REYNOLDS - 1, 0, 1)
        factor = (1 - blend) * 64 / np.minimum(reynolds, _LAMINAR_REYNOLDS) + blend * turbulent
        friction = factor * length / diameter * velocity**2 / (2 * GRAVITY)
    return friction + network.minor_losses[links] * velocity**2 / (2 * GRAVITY)


def pipe_slopes(network: Network, links: Ints, flows: Floats) -> Floats:
    """Differentiate pipes' head loss by their flow, with a forward difference.

    Parameters
    ----------
    network : Network
        The network.
    links : ndarray of int, shape (n,)
        The pipes' link numbers.
    flows : ndarray, shape (n,)
        Flows of either sign, in m3/s.

    Returns
    -------
    ndarray, shape (n,)
        The head-loss gradient, in m per m3/s.
    """
    flows = np.maximum(np.abs(flows), _MIN_VELOCITY * np.pi * network.diameters[links] ** 2 / 4)
    return (pipe_losses(network, links, flows * (1 + _DIFFERENCE_STEP)) - pipe_losses(network, links, flows)) / (
        flows * _DIFFERENCE_STEP
    )


def valve_slope(network: Network, link: int, flow: float, loss: float) -> float:
    """Differentiate the head loss of a valve that holds no setting: a GPV follows its curve, the rest a square law.

    Parameters
    ----------
    network : Network
        The network.
    link : int
        The valve's link number.
    flow, loss : float
        Its flow in m3/s and its head loss in m, of either sign.

    Returns
    -------
    float
        The head-loss gradient, in m per m3/s.
    """
    if link not in network.loss_curves:
        return 2 * abs(loss) / max(abs(flow), 1e-6)
    flows, losses = network.loss_curves[link]
    piece = int(np.searchsorted(flows[1:-1], abs(flow)))
    return float((losses[piece + 1] - losses[piece]) / (flows[piece + 1] - flows[piece]))


def pump_slopes(pump: Pump, flow: float, speed: float) -> tuple[float, float]:
    """Differentiate a pump's head by its flow and its speed, with forward differences.

    Parameters
    ----------
    pump : Pump
        The pump.
    flow, speed : float
        Its flow in m3/s, and its speed relative to the rated one.

    Returns
    -------
    by_flow : float
        The head lost for each further m3/s, in m per m3/s.
    by_speed : float
        The head gained for each further unit of speed, in m.
    """
    head, step = pump.head(flow, speed), max(flow, 1e-4) * _DIFFERENCE_STEP
    return (head - pump.head(flow + step, speed)) / step, (
        pump.head(flow, speed + _DIFFERENCE_STEP) - head
    ) / _DIFFERENCE_STEP


def efficiency_slopes(pump: Pump, flow: float, speed: float) -> tuple[float, float]:
    """Differentiate the logarithm of a pump's efficiency, with forward differences.

    Parameters
    ----------
    pump : Pump
        The pump.
    flow, speed : float
        Its flow in m3/s, and its speed relative to the rated one.

    Returns
    -------
    by_flow, by_speed : float
        The relative gain in efficiency for each further m3/s, and for each further unit of speed.
    """
    efficiency, step = pump.efficiency(flow, speed), max(flow, 1e-4) * _DIFFERENCE_STEP
    return (
        (pump.efficiency(flow + step, speed) / efficiency - 1) / step,
        (pump.efficiency(flow, speed + _DIFFERENCE_STEP) / efficiency - 1) / _DIFFERENCE_STEP,
    )


def leak_slopes(network: Network, snapshot: Snapshot) -> Floats:
    """Differentiate leakage by pressure, as the local exponent times the leakage over the pressure.

    The exponent is from 0.5 to 1.5 at a node with pipe leakage (fixed and variable area discharge), and the emitters'
    elsewhere.

    Parameters
    ----------
    network : Network
        The network.
    snapshot : Snapshot
        The operating point.

    Returns
    -------
    ndarray, shape (nodes,)
        The gradient, in m3/s per m.
    """
    pressures = np.maximum(np.abs(snapshot.pressures), _MIN_PRESSURE)
    fixed, growing = network.leak_areas[:, 0], network.leak_areas[:, 1] * pressures
    pipe_exponent = 0.5 + growing / np.maximum(fixed + growing, 1e-12)
    return np.where(fixed + growing > 0, pipe_exponent, network.emitter_exponent) * np.abs(snapshot.leakage) / pressures


def demand_slopes(network: Network, snapshot: Snapshot) -> Floats:
    """Differentiate pressure-driven demand by pressure.

    Parameters
    ----------
    network : Network
        The network.
    snapshot : Snapshot
        The operating point.

    Returns
    -------
    ndarray, shape (nodes,)
        The gradient in m3/s per m. It is 0 unless the pressure lies between the minimum and the required one.
    """
    if not network.pressure_demand:
        return np.zeros(len(network.node_ids))
    least, required, exponent = network.pressure_demand
    short = network.customers & (snapshot.pressures > least) & (snapshot.pressures < required)
    delivered = np.maximum(snapshot.outflows - snapshot.leakage, 0)
    slopes = exponent * delivered / np.maximum(snapshot.pressures - least, _MIN_PRESSURE)
    return np.where(short, slopes, 0.0)
