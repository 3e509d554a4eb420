"""Least-cost filling of one tank from one station, with a model identified online (Kallesøe et al.)."""

from controllers.plug_and_play.controller import PlugAndPlayController
from domain.site import Site
from hydraulics.network import Network


def create(site: Site, network: Network | None) -> PlugAndPlayController:
    """The method never looks at a network, even where the site has one."""
    return PlugAndPlayController(site)
