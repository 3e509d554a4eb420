"""Disturbance-feedback MPC (Ürkmez et al. 2025): tank limits that hold for every error within a box."""

from controllers.protocol import require_network
from controllers.robust.controller import RobustController
from domain.site import Site
from hydraulics.network import Network


def create(site: Site, network: Network | None) -> RobustController:
    return RobustController(require_network("robust", network), site.robust)
