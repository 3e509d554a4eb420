"""Which stations and links the service commands, as the API tells it."""

from domain.plan import Plan
from service.api.models.stations import DelayView, StationView
from service.control.monitoring.command_delays import Delay
from service.control.operators.interface import OperatorInterface
from service.control.records.status import StationStatus


def station_views(hmi: OperatorInterface) -> list[StationView]:
    return [station_view(hmi, station) for station in hmi.live.stations]


def station_view(hmi: OperatorInterface, station: StationStatus) -> StationView:
    return StationView.model_validate({**vars(station), "latched": is_latched(hmi, station)})


def is_latched(hmi: OperatorInterface, station: StationStatus) -> bool:
    """A reset counts at once, though the control loop takes it up only at its next scan."""
    return station.latch is not None and station.latch not in hmi.orders.resets


def delay_view(delay: Delay) -> DelayView:
    return DelayView(
        expected_seconds=delay.expected,
        sd_seconds=delay.sd,
        longest_seconds=delay.longest,
        observations=delay.observations,
        given=delay.given,
    )


def predicted_links(hmi: OperatorInterface, plan: Plan) -> list[str]:
    """The actuators that a current plan does not command: it only predicts what their PLCs will do.

    A proposal, a what-if and a plan in shadow mode supervise nothing, yet they say what the service would command.
    """
    live, every = hmi.live, set(hmi.actuators)
    left = {link for station in live.stations if station.reason for link in station.links}
    if left == every:  # plans are then made for them all, as in shadow mode
        left = set()
    if live.problem:
        left |= every - {actuator.link for actuator in live.problem.actuators}
    if live.in_control and live.plan and live.plan.plan is plan:
        left |= every - live.supervised
    return [link for link in hmi.actuators if link in left]
