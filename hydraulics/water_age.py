"""How old the water in the tanks grows under a schedule."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from domain.actuator import Actuator, Setpoint, by_second
from domain.arrays import Floats, Ints
from domain.clock import DAY
from domain.state import State
from hydraulics import toolkit as en
from hydraulics.model import Model
from hydraulics.network import Network

STEP = 300  # s
_SETTLED = 0.002  # of an age, from one repetition to the next
_NUDGE = 1e-14  # m for each second, since a tank is not placed again at the level that it was last given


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
    model = _ageing_model(network, actuators, state, setpoints)
    return _run(model, by_second(setpoints, state.time), seconds, network.tank_nodes)


def settled_water_ages(
    network: Network,
    actuators: Iterable[Actuator],
    state: State,
    setpoints: Sequence[Setpoint],
    levels: Floats,
    nodes: Sequence[str],
    seconds: float,
) -> Floats:
    """Repeat the whole days of a schedule until the water's age has settled, and find the greatest.

    Each day begins at the schedule's own levels, while the file's demand patterns run on. The quality solver keeps
    its own account of each tank's water, so the result is exact only where the tanks end about where they began.

    Parameters
    ----------
    network, actuators, state, setpoints
        As for `tank_water_ages`.
    levels : ndarray, shape (days, tanks)
        The levels at the start of each day of the schedule, in m.
    nodes : sequence of str
        Where to read the age.
    seconds : float
        For how long to repeat it at least, in s.

    Returns
    -------
    ndarray, shape (nodes,)
        The greatest age in the last repetition, in hours.
    """
    model, commands = _ageing_model(network, actuators, state, setpoints), by_second(setpoints, state.time)
    numbers, oldest = np.array([network.node_index[node] for node in nodes]), np.zeros(len(nodes))
    while model.second < seconds:
        before, oldest = oldest, np.zeros(len(nodes))
        for day, start_levels in enumerate(levels):
            model.tanks.place(start_levels - model.second * _NUDGE)
            own = {s - day * DAY: points for s, points in commands.items() if s // DAY == day}
            oldest = np.maximum(oldest, _run(model, own, DAY, numbers).max(axis=0))
        if (np.abs(oldest - before) < _SETTLED * oldest).all():
            break
    return oldest


def _ageing_model(
    network: Network, actuators: Iterable[Actuator], state: State, setpoints: Sequence[Setpoint]
) -> Model:
    model = Model(network, actuators)
    p = model.project.handle
    en.setqualtype(p, en.AGE, "", "", "")
    en.settimeparam(p, en.QUALSTEP, STEP)
    for node in range(len(network.node_ids)):
        en.setnodevalue(p, node + 1, en.INITQUAL, 0.0)
    model.controls.take(point.link for point in setpoints)
    model.begin(state)
    en.openQ(p)
    en.initQ(p, en.NOSAVE)
    return model


def _run(model: Model, commands: Mapping[int, list[Setpoint]], seconds: int, nodes: Ints) -> Floats:
    """Go on for `seconds`, with `commands` counted from now. Returns the ages at the end of every `STEP`."""
    p, first = model.project.handle, model.second
    read, ages = model.project.node_reader(en.QUALITY, nodes), []
    for stop in sorted(second for second in {*commands, *range(0, seconds + 1, STEP)} if 0 < second <= seconds):
        for point in commands.get(model.second - first, ()):
            model.command(point.link, point.setting)
        while model.second < first + stop:
            model.solve()
            en.runQ(p)
            model.advance(first + stop - model.second)
            en.nextQ(p)
        if stop % STEP == 0:
            ages.append(read())
    return np.array(ages)
