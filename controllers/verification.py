"""Verifying setpoints in EPANET. No method with a model returns a plan that has not been through here."""

from collections.abc import Sequence

from controllers.evaluation.billing import bill, trace
from controllers.evaluation.violations import find_violations
from domain.actuator import Setpoint
from domain.plan import Plan
from domain.problem import Problem
from hydraulics.network import Network
from hydraulics.replay import Replay
from hydraulics.simulator import VERIFY_STEP, Simulator


def replay_problem(
    simulator: Simulator,
    problem: Problem,
    setpoints: Sequence[Setpoint],
    step: int = VERIFY_STEP,
    also: Sequence[str] = (),
) -> Replay:
    """Replay setpoints from the problem's state over its horizon, at the mean forecast, in steps of up to `step` s.

    It records the flows of the links that have limits, and of those in `also`.
    """
    links = [*dict.fromkeys([*problem.limits.flow_links, *also])]
    return simulator.replay(problem.state, setpoints, problem.horizon, problem.forecast.mean, step=step, links=links)


def judge(network: Network, problem: Problem, setpoints: Sequence[Setpoint], replay: Replay, method: str) -> Plan:
    """The plan that these setpoints make, given what they did in `replay`."""
    return Plan(
        method=method,
        start=problem.start,
        end=problem.start + problem.horizon,
        setpoints=tuple(sorted(setpoints, key=lambda point: point.time)),
        bill=bill(network, replay, problem.prices, problem.end.price),
        trace=trace(network, replay),
        violations=find_violations(network, problem, setpoints, replay),
    )


def verify(simulator: Simulator, problem: Problem, setpoints: Sequence[Setpoint], method: str) -> Plan:
    """Replay setpoints in EPANET at steps of up to 60 s, price the run, and check it against the limits.

    It raises `HydraulicsError` where EPANET cannot solve the run.

    Parameters
    ----------
    simulator : Simulator
        A simulator of the network, with the problem's actuators.
    problem : Problem
        The initial state, horizon, forecast, prices and limits.
    setpoints : sequence of Setpoint
        The commands, in any order.
    method : str
        The name that the plan gives as its method.

    Returns
    -------
    Plan
        The setpoints with their bill, trace and violations.
    """
    return judge(simulator.network, problem, setpoints, replay_problem(simulator, problem, setpoints), method)
