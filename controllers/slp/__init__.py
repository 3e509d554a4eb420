"""Sequential linear programming over EPANET, after Korotaj and Vašak (2025). docs/planner.md has the method."""

from controllers.slp.controller import SlpController
from domain.errors import InputError
from domain.site import Site
from hydraulics.network import Network


def create(site: Site, network: Network | None) -> SlpController:
    if network is None:
        raise InputError('the method "slp" needs a network file: set `network`, or use "plug-and-play"')
    return SlpController(network)
