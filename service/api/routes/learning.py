"""Seeing and resetting what the service has learned."""

from fastapi import APIRouter

from service.api.access import Operator
from service.api.context import Running
from service.api.failures import ORDER_FAILURES
from service.api.models.learning import LearningView
from service.api.views.learning import learning_view
from service.control.operators.interface import Refused

router = APIRouter(tags=["learning"])


@router.get("/learning")
async def learning(context: Running) -> LearningView:
    """The pump curves, tank areas, head loss and demand that plans use, beside those of the network file."""
    return learning_view(context.hmi)


@router.post("/learning/reset", responses=ORDER_FAILURES)
async def reset_learning(context: Running, who: Operator) -> LearningView:
    """Go back to the network file, and learn afresh from the readings to come."""
    hmi = context.hmi
    if hmi.reset_learning is None:
        raise Refused("this site learns nothing: it has no network model, or `learning` under [estimation] is false")
    if not hmi.live.leader:
        raise Refused("this instance is on standby: give commands to the one that leads")
    before = [value.model_dump() for value in learning_view(hmi).values]
    hmi.reset_learning()
    context.audit(who, "reset-learning", "model", before, [])
    return learning_view(hmi)
