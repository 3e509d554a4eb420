"""Economic MPC on a linear parameter-varying model (Karimi Pour, Puig and Cembrano 2019): one QP a step."""

from controllers.flow_planning import require_network
from controllers.lpv.controller import LpvController
from domain.site import Site
from hydraulics.network import Network


def create(site: Site, network: Network | None) -> LpvController:
    return LpvController(require_network("lpv", network), site.lpv)
