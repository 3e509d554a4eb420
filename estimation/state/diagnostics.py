"""What an estimate cannot tell, in words."""

from collections.abc import Iterator, Mapping

from domain.site import Site
from estimation.state.discrepancies import Discrepancy
from estimation.state.estimate import Estimate


def unobservable_states(
    estimate: Estimate, site: Site, tanks: Mapping[str, float], zones: Mapping[str, float]
) -> Iterator[Discrepancy]:
    """`tanks` and `zones` hold each one's standard deviation, over the most that is of any use."""
    for tank, relative_sd in tanks.items():
        within = 2 * estimate.level_sd[tank]
        message = f"The level of tank {tank} is known only to within {within:.1f} m: no usable sensor tells it"
        yield Discrepancy("level-unobservable", tank, relative_sd, 0.0, message)
    for zone, relative_sd in zones.items():
        message = f"No sensor tells the demand of zone {zone}, so it follows the model and the other zones"
        yield Discrepancy("demand-unobservable", zone, relative_sd, site.estimation.gap_after, message)
