"""A site with its files read: all that control needs to know about it."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from adapters.site_file import read_site
from domain.actuator import Actuator, ActuatorKind
from domain.clock import ModelClock
from domain.limits import Limits
from domain.site import Site
from domain.tariff import Tariff
from hydraulics.consumers import connect_consumers
from hydraulics.inp_file import open_network
from hydraulics.network import LinkKind, Network
from service.site.tariff import site_tariff
from service.site.validation import site_faults

_MIN_SPEED = 0.5  # of rated speed; slower than this, few pumps lift anything
# For the default range of a setpoint.
_CONSTANT_POWER_MIN_HEAD = 10  # m; the lift at which a constant-power pump's greatest flow is taken
_CONSTANT_POWER_MAX_HEAD = 200.0  # m
_EXTRA_PRESSURE_DROP = 50  # m above the greatest that the network file sets
_MAX_VALVE_VELOCITY = 3  # m/s, in a flow valve for which the file gives no setting
_DEFAULT_VALVE_PRESSURE = 80.0  # m, for a pressure valve for which the file gives no setting
_PRESSURE_RANGE_FACTOR = 1.25  # on the greatest pressure that the file sets, or on that default


@dataclass(frozen=True)
class Installation:
    site: Site  # with `full_m` filled in, so that every tag's `to_si` works
    network: Network | None  # None only for plug-and-play
    actuators: tuple[Actuator, ...]  # in SI, with their ranges; a live site's are in the order of `site.actuators`
    limits: Limits  # with no allowance: see `controllers.evaluation.baseline`
    tariff: Tariff

    @property
    def clock(self) -> ModelClock:
        return self.tariff.clock

    @property
    def input_notes(self) -> list[str]:
        """How the network and the prices were read, which the user is always told."""
        return [*(self.network.notes if self.network else ()), *self.price_notes]

    @property
    def price_notes(self) -> list[str]:
        return [f"Prices: {words}." for words in dict.fromkeys(source.description for source in self.tariff.sources)]


def open_installation(path: Path | str) -> Installation:
    """A live site, from its file. Raises `InputError` with the place of each mistake."""
    return install(*open_site(Path(path)))


def open_site(path: Path, network_encoding: str | None = None) -> tuple[Site, Network | None]:
    file = read_site(path)
    file.refuse(file.faults)
    site = file.site.model_copy(update={"network_encoding": network_encoding}) if network_encoding else file.site
    network = site_network(site)
    file.refuse(site_faults(site, network))
    return site, network


def site_network(site: Site) -> Network | None:
    if site.network is None:
        return None
    network = open_network(site.network, site.network_encoding, _names_in(site.model_dump()))
    return connect_consumers(network, site.equitable.consumers)


def _names_in(value: object) -> set[str]:
    """Every string among a section's keys and values, at any depth."""
    if isinstance(value, dict | list | tuple):
        return set().union(*map(_names_in, value.items() if isinstance(value, dict) else value))
    return {value} if isinstance(value, str) else set()


def install(site: Site, network: Network | None) -> Installation:
    """A live site, from values in which `site_faults` finds nothing."""
    return Installation(
        site=with_full_levels(site, network),
        network=replace(network, repeats=True) if network else None,
        actuators=site_actuators(site, network),
        limits=site.limits.to_limits(site.timezone),
        tariff=site_tariff(site, network, ModelClock(site.timezone, network.start_clock if network else 0)),
    )


def with_full_levels(site: Site, network: Network | None) -> Site:
    """A level in % is a share of its tank's maximum level, unless the site says otherwise."""
    full = {tank.id: tank.max_level for tank in network.tanks} if network else {}
    sensors = tuple(
        sensor.model_copy(update={"full_m": sensor.full_m or full.get(sensor.element)})
        if sensor.is_share_of_full
        else sensor
        for sensor in site.sensors
    )
    full |= {sensor.element: sensor.full_m for sensor in sensors if sensor.is_share_of_full and sensor.full_m}
    actuators = tuple(
        actuator.model_copy(update={"full_m": actuator.full_m or full.get(actuator.tank or "")})
        if actuator.is_share_of_full
        else actuator
        for actuator in site.actuators
    )
    return site.model_copy(update={"sensors": sensors, "actuators": actuators})


def site_actuators(site: Site, network: Network | None) -> tuple[Actuator, ...]:
    return tuple(entry.to_actuator(*_default_range(network, entry.link, entry.kind)) for entry in site.actuators)


def _default_range(network: Network | None, link: str, kind: ActuatorKind) -> tuple[float, float]:
    """The setpoints to allow, in SI, where the user gives no range."""
    if kind in ("on-off", "opening"):
        return 0.0, 1.0
    if network is None:
        return (_MIN_SPEED if kind == "speed" else 0.0), 1.0
    own = network.own_settings(link)
    numbers = [setting for setting in own if isinstance(setting, float)]
    if kind == "speed":
        return min([_MIN_SPEED, *filter(None, numbers)]), max([1.0, *numbers])
    index = network.link_index[link]
    if network.kind_of(link) == LinkKind.PUMP:
        pump = next(pump for pump in network.pumps if pump.id == link)
        if not len(pump.curve_flows):  # constant power has no bound of its own
            return 0.0, pump.head(1.0) / _CONSTANT_POWER_MIN_HEAD if kind == "flow" else _CONSTANT_POWER_MAX_HEAD
        most_flow = pump.curve_flows[-1] * (2 if len(pump.curve_flows) == 1 else 1)
        return 0.0, float(most_flow if kind == "flow" else pump.head(0.0))
    if kind == "pressure-drop":
        return 0.0, max(numbers, default=0.0) + _EXTRA_PRESSURE_DROP
    if kind == "flow":
        return 0.0, max(numbers, default=0.0) or float(_MAX_VALVE_VELOCITY * np.pi * network.diameters[index] ** 2 / 4)
    return 0.0, _PRESSURE_RANGE_FACTOR * (max(numbers, default=0.0) or _DEFAULT_VALVE_PRESSURE)
