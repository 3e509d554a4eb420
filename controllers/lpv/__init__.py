"""Economic MPC on a linear parameter-varying model (Karimi Pour, Puig and Cembrano 2019): one QP a step."""

from controllers.lpv.controller import LpvController
from controllers.protocol import require_network
from domain.site import Site
from hydraulics.network import Network


def create(site: Site, network: Network | None) -> LpvController:
    return LpvController(require_network("lpv", network), site.lpv)
