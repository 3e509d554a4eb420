"""What the site is made of, and who is asking."""

from functools import lru_cache

import numpy as np
from fastapi import APIRouter, Request, Response
from fastapi.concurrency import run_in_threadpool

from hydraulics.network import LinkKind, Network, NodeKind
from service.api.access import Admin
from service.api.context import Running
from service.api.failures import failures
from service.api.models.site import (
    ActuatorView,
    Bearer,
    NetworkView,
    Pressures,
    SensorView,
    SiteView,
    TokenView,
)
from service.api.views.operation import tank_views
from service.api.views.si_units import si_unit

router = APIRouter(tags=["site"])


@router.get("/me")
async def me(request: Request) -> Bearer:
    """The bearer of the token."""
    token = request.scope["token"]
    return Bearer.model_validate(token) if token else Bearer(name=None, role=None)


@router.get("/tokens", responses=failures(403, 503))
async def tokens(context: Running, _: Admin) -> list[TokenView]:
    """Who has a token. For an admin."""
    return [TokenView.model_validate(token) for token in await run_in_threadpool(context.store.tokens.refresh)]


@router.get("/site")
async def site(context: Running, request: Request) -> SiteView:
    """Tanks with their limits in force, actuators and sensors."""
    hmi, site = context.hmi, context.hmi.site
    return SiteView(
        name=site.name,
        version=request.app.version,
        timezone=site.timezone,
        method=site.control.method,
        period_seconds=site.control.period,
        approval_seconds=site.control.approval_lasts,
        horizon_seconds=site.control.horizon,
        poll_seconds=site.scada.poll if site.scada else None,
        currency=hmi.tariff.currency,
        has_network=hmi.network is not None,
        tanks=tank_views(hmi),
        actuators=[
            ActuatorView(**vars(actuator), pump=hmi.is_pump(link), unit=si_unit(actuator.kind))
            for link, actuator in hmi.actuators.items()
        ],
        sensors=[
            SensorView(tag=each.tag, element=each.element, quantity=each.quantity, unit=si_unit(each.quantity))
            for each in site.sensors
        ],
    )


@router.get("/network", response_model=NetworkView | None)
async def network(context: Running) -> Response:
    """Nodes and links, for a map. Null on a site with no model."""
    return Response(_network_json(context.hmi.network), media_type="application/json")


@router.get("/network/pressures")
async def pressures(context: Running) -> Pressures:
    """The estimated pressure at every node."""
    estimation = context.hmi.live.estimation
    if estimation is None or estimation.pressures is None:
        return Pressures(time=None, pressures=[])
    return Pressures(time=estimation.state.time, pressures=np.round(estimation.pressures, 2).tolist())


@lru_cache(maxsize=1)
def _network_json(network: Network | None) -> str:
    if network is None:
        return "null"
    node_names = {kind: kind.name.lower() for kind in NodeKind}
    link_names = {kind: kind.name.lower().replace("_", "-") for kind in LinkKind}
    (x, y), (start, end) = network.coordinates.T.tolist(), network.link_ends.T.tolist()
    node_kinds = [node_names[kind] for kind in network.node_kinds.tolist()]
    link_kinds = [link_names[kind] for kind in network.link_kinds.tolist()]
    nodes = {"ids": network.node_ids, "kinds": node_kinds, "x": x, "y": y, "customer": network.customers.tolist()}
    links = {"ids": network.link_ids, "kinds": link_kinds, "start": start, "end": end}
    return NetworkView.model_validate({"nodes": nodes, "links": links}).model_dump_json()
