"""Sharing scarce water among consumers with tanks of their own (Sankar et al. 2015)."""

from controllers.equitable.controller import EquitableController
from domain.errors import InputError
from domain.site import Site
from hydraulics.network import Network


def create(site: Site, network: Network | None) -> EquitableController:
    """`network` must have been through `hydraulics.consumers.connect_consumers`."""
    if network is None or not site.equitable.consumers:
        raise InputError("equitable needs a site file with a `network` and [[equitable.consumers]]")
    kinds = {actuator.link: actuator.kind for actuator in site.actuators}
    if not kinds:
        raise InputError('equitable needs at least one valve under [[actuators]], with kind = "opening"')
    for link, kind in kinds.items():
        if kind != "opening":
            raise InputError(f'equitable drives only valves of kind "opening", and actuator {link} is "{kind}"')
    return EquitableController(network, site.equitable)
