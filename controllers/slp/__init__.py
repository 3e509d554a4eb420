"""Sequential linear programming over EPANET, after Korotaj and Vašak (2025). docs/methods/slp.md has the method."""

from controllers.protocol import require_network
from controllers.slp.controller import SlpController
from domain.site import Site
from hydraulics.network import Network


def create(site: Site, network: Network | None) -> SlpController:
    return SlpController(require_network("slp", network))
