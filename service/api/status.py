"""The service's status, as the routes and the event stream give it."""

from service.api.context import Context
from service.api.models.live import DatabaseView, Status
from service.api.views.stations import station_views


def status_view(context: Context) -> Status:
    hmi, store, alarms = context.hmi, context.store, context.alarms.open
    live = hmi.live
    return Status.model_validate(
        {
            **vars(live),
            "time": hmi.now,
            "mode": hmi.orders.mode,
            "stations": station_views(hmi),
            "data_age_seconds": hmi.data_age,
            "stale": hmi.stale,
            "plan_id": live.plan and live.plan.id,
            "proposal_id": live.proposal and live.proposal.id,
            "approval": hmi.orders.approval,
            "open_alarms": len(alarms),
            "unacknowledged_alarms": sum(not alarm.acknowledged_by for alarm in alarms),
            "today": live.estimation and live.estimation.today,
            "total": live.estimation and live.estimation.total,
            "database": DatabaseView(
                reachable=store.spool_writer.fault is None, spooled=len(store.spool), lease_blocked=store.lease.blocked
            ),
        }
    )
