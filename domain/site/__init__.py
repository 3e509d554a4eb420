"""The site file: one module a section."""

from pathlib import Path

from domain.site.api import ApiSection
from domain.site.control import ControlSection
from domain.site.database import DatabaseSection
from domain.site.equitable import EquitableSection
from domain.site.estimation import EstimationSection, ForecastSection
from domain.site.hysteresis import HysteresisSection
from domain.site.limits import LimitsSection
from domain.site.lpv import LpvSection
from domain.site.plug_and_play import PlugAndPlaySection
from domain.site.price_feed import PriceFeedSection
from domain.site.robust import RobustSection
from domain.site.savings import SavingsSection
from domain.site.scada import ScadaSection
from domain.site.section import Section, Timezone
from domain.site.stations import StationSection
from domain.site.tags import ActuatorSection, SensorSection
from domain.site.tariff import TariffSection


class Site(Section):
    """A Watermaster site: a network, its tariff and limits, and the tags that connect to it."""

    name: str = "Watermaster"
    """Shown in the console and in reports."""
    timezone: Timezone = "UTC"
    """Of the site's clocks, such as "Europe/Zagreb"."""
    network: Path | None = None
    """The EPANET file, relative to the site file. Only plug-and-play needs none."""
    network_encoding: str | None = None
    """The EPANET file's, such as "cp1250", "cp1251" or "gbk". By default it is UTF-8, or else is guessed."""
    control: ControlSection = ControlSection()
    tariff: TariffSection = TariffSection()
    price_feed: PriceFeedSection | None = None
    limits: LimitsSection = LimitsSection()
    scada: ScadaSection | None = None
    sensors: tuple[SensorSection, ...] = ()
    actuators: tuple[ActuatorSection, ...] = ()
    stations: tuple[StationSection, ...] = ()
    estimation: EstimationSection = EstimationSection()
    forecast: ForecastSection = ForecastSection()
    savings: SavingsSection = SavingsSection()
    api: ApiSection = ApiSection()
    database: DatabaseSection = DatabaseSection()
    hysteresis: HysteresisSection = HysteresisSection()
    robust: RobustSection = RobustSection()
    lpv: LpvSection = LpvSection()
    plug_and_play: PlugAndPlaySection = PlugAndPlaySection()
    equitable: EquitableSection = EquitableSection()

    @property
    def heartbeats(self) -> dict[str, str | None]:
        """By actuator's link: the tag that must count for its PLC to obey the service, if there is one."""
        shared = self.scada.heartbeat if self.scada else None
        own = {link: station.heartbeat for station in self.stations for link in station.links}
        return {actuator.link: own.get(actuator.link) or shared for actuator in self.actuators}
