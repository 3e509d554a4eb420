"""Level rules: the baselines of Korotaj and Vašak (2025), and what the service falls back on."""

from controllers.hysteresis.level_rules import LevelRules
from controllers.protocol import require_network
from domain.site import Site
from hydraulics.network import Network


def create(site: Site, network: Network | None) -> LevelRules:
    return LevelRules(require_network("hysteresis", network), site.hysteresis)
