"""An operator's changes to `[limits]`, checked against the site."""

from collections.abc import Collection, Mapping
from typing import Any

from pydantic import ValidationError

from controllers.protocol import refuse_rules
from domain.errors import InputError
from domain.site import Site
from domain.site.limits import LimitsSection
from hydraulics.network import Network
from service.site.rule_validation import limit_faults
from service.site.validation import unknown_in_rules


def changed_limits(
    site: Site, network: Network | None, actuators: Collection[str], changes: Mapping[str, Any]
) -> LimitsSection:
    """Raises `InputError`. Without a network, the only names known are those that the site's tags give."""
    try:
        section = LimitsSection.model_validate({**site.limits.model_dump(), **changes})
    except ValidationError as error:
        faults = (f"{'.'.join(map(str, fault['loc'])) or 'limits'}: {fault['msg']}" for fault in error.errors())
        raise InputError("; ".join(faults)) from None
    tagged = () if network else {*(sensor.element for sensor in site.sensors), *actuators}
    for keys, known, what in (
        (("min_pressure_at_m", "max_pressure_at_m"), network.node_index if network else tagged, "node"),
        (("min_level_m", "max_level_m"), {tank.id for tank in network.tanks} if network else tagged, "tank"),
        (("min_flow_lps", "max_flow_lps"), network.link_index if network else tagged, "link"),
    ):
        for key in changes.keys() & keys:
            if unknown := [name for name in getattr(section, key) if name not in known]:
                raise InputError(f"{key}: there is no {what} {unknown[0]}")
    refuse_rules(site.control.method, section.to_limits(site.timezone))
    if faults_found := [*limit_faults(section, site), *(unknown_in_rules(section, network) if network else ())]:
        raise InputError("; ".join(f"{fault.key[1]}: {fault.message}" for fault in faults_found))
    if "holds" in changes and (stray := [hold.link for hold in section.holds if hold.link not in actuators]):
        raise InputError(f"holds: {stray[0]} is not one of the actuators")
    if backwards := [hold.link for hold in section.holds if hold.is_backwards(site.timezone)]:
        raise InputError(f"holds: that of {backwards[0]} must end after it starts")
    return section
