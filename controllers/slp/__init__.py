"""Sequential linear programming over EPANET, after Korotaj and Vašak (2025). docs/methods/slp.md has the method."""

from controllers.protocol import require_network
from controllers.slp.controller import SlpController
from controllers.slp.water_age import AgeLimitedController
from domain.site import Site
from hydraulics.network import Network


def create(site: Site, network: Network | None) -> AgeLimitedController:
    network = require_network("slp", network)
    return AgeLimitedController(network, SlpController(network))
