"""How old the water in the tanks grows under a schedule."""

from collections.abc import Iterable, Sequence

import numpy as np

from domain.actuator import Actuator, Setpoint, by_second
from domain.arrays import Floats
from domain.state import State
from hydraulics import toolkit as en
from hydraulics.model import Model
from hydraulics.network import Network

STEP = 300  # s


def tank_water_ages(
    network: Network, actuators: Iterable[Actuator], state: State, setpoints: Sequence[Setpoint], seconds: int
) -> Floats:
    """Simulate the age of the water in each tank, with EPANET's water quality solver.

    All water starts new, so ages take some days to settle.

    Parameters
    ----------
    network : Network
        The network.
    actuators : iterable of Actuator
        They say what a number means for each link.
    state : State
        The time, tank levels and settings to start from.
    setpoints : sequence of Setpoint
        The commands. Links that they name lose the file's controls.
    seconds : int
        The length of the run, in s.

    Returns
    -------
    ndarray, shape (steps, tanks)
        The age in hours, at the end of every `STEP`.
    """
    model = Model(network, actuators)
    p = model.project.handle
    en.setqualtype(p, en.AGE, "", "", "")
    en.settimeparam(p, en.QUALSTEP, STEP)
    for node in range(len(network.node_ids)):
        en.setnodevalue(p, node + 1, en.INITQUAL, 0.0)
    commands = by_second(setpoints, state.time)
    model.controls.take(point.link for point in setpoints)
    model.begin(state)
    en.openQ(p)
    en.initQ(p, en.NOSAVE)
    read, ages = model.project.node_reader(en.QUALITY, network.tank_nodes), []
    for stop in sorted(second for second in {*commands, *range(0, seconds + 1, STEP)} if 0 < second <= seconds):
        for point in commands.get(model.second, ()):
            model.command(point.link, point.setting)
        while model.second < stop:
            model.solve()
            en.runQ(p)
            model.advance(stop - model.second)
            en.nextQ(p)
        if stop % STEP == 0:
            ages.append(read())
    return np.array(ages)
