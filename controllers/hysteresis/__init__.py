"""Level rules: the baselines of Korotaj and Vašak (2025), and what the service falls back on."""

from controllers.hysteresis.level_rules import LevelRules
from domain.errors import InputError
from domain.site import Site
from hydraulics.network import Network


def create(site: Site, network: Network | None) -> LevelRules:
    if network is None:
        raise InputError('`hysteresis` needs a network file: name one, or use method = "plug-and-play"')
    return LevelRules(network, site.hysteresis)
