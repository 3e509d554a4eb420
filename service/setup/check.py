"""Testing a site: its file, its prices, its model and its tags. Nothing is changed."""

import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel

from adapters.site_file import Fault, Key, SiteFile, read_site
from adapters.tables.power import read_power_file
from controllers.protocol import create_controller
from domain.clock import ModelClock, iso
from domain.errors import InputError
from domain.site import Site
from domain.site.tariff import EnergySection
from domain.tariff import DatedPrices
from domain.text import counted, listed
from estimation.forecast.calendar import Calendar
from hydraulics.network import Network
from hydraulics.project import HydraulicsError
from hydraulics.replay import Replay
from service.control.records.baseline_file import history_baseline
from service.setup.check_model import baseline_day, coverage_findings, model_findings, plausible_ranges
from service.setup.check_price_feed import price_feed_findings
from service.setup.check_servers import check_servers
from service.setup.check_tags import live_findings, tag_spellings
from service.setup.check_telemetry import TelemetryCheck
from service.setup.finding import Finding, Weight
from service.setup.matching import CONFIRM
from service.setup.site_text import lacks_prices
from service.setup.watch_tags import watch_tags
from service.site.demand_history import imported_factors
from service.site.installation import site_actuators, site_network, with_full_levels
from service.site.past_readings import past_readings
from service.site.tariff import energy_prices
from service.site.validation import site_faults

T = TypeVar("T")


class SiteCheck:
    """Runs every check of a site.

    Each step goes on with what those before it found valid, so one run lists everything.

    Parameters
    ----------
    path : Path
        The site file.
    offline : bool
        Whether to leave the OPC UA server and its tags unchecked.
    watch : float
        The seconds for which to watch the tags, or 0 for a few polls.
    show : callable
        It is given the share of that time that has passed, from 0 to 1.
    """

    def __init__(
        self, path: Path, offline: bool, watch: float = 0.0, show: Callable[[float], None] = lambda share: None
    ) -> None:
        self._file: SiteFile = read_site(path)
        self.findings: list[tuple[Weight, str]] = [("error", self._file.describe(fault)) for fault in self._file.faults]
        self.notes: list[str] = []
        site = self._file.site
        network = self._attempt(("network",), lambda: site_network(site))
        self.notes += network.notes if network else ()
        faults = site_faults(site, network)
        self._add(Finding(fault.key, fault.message, "error") for fault in faults)
        self._add(tag_spellings(site))
        self._add(self._prices(site, network))
        self._add(price_feed_findings(site, offline, self.notes))
        self._add(_files(site))
        # What a mistake has left out is not also missing.
        mistaken = {fault.key[:1] for fault in self._file.faults}
        self._add(finding for finding in _completeness(site, self._file.text) if finding.key not in mistaken)
        usable = network is not None or site.network is None
        valid_site = with_full_levels(_without(site, faults), network) if usable else None
        if usable and not faults and not self._file.faults:
            self._attempt(("control", "method"), lambda: create_controller(site, network))
        if valid_site:
            self._histories(valid_site, network)
        today = self._model(valid_site, network) if valid_site and network else None
        if site.scada and not offline:
            expected = (
                plausible_ranges(valid_site, site_actuators(valid_site, network), network, today) if valid_site else {}
            )
            tagged = with_full_levels(site, network)
            servers = check_servers(site.scada, lambda server: live_findings(tagged, server, expected))
            self._add(servers.findings)
            self.notes += servers.notes
            # A pair that has a server in use was reached. A lone server's failure shows only in the findings.
            failed = any(finding.key in (("scada",), ("scada", "endpoint")) for finding in servers.findings)
            reached = servers.in_use and (site.scada.redundant_endpoint or not failed)
            if reached and valid_site and (readable := _without(valid_site, list(tag_spellings(valid_site)))).sensors:
                telemetry = TelemetryCheck(readable, watch_tags(readable, site.scada, network, watch, show))
                self.notes += telemetry.notes()
                self._add(telemetry.findings(network, today))

    @property
    def exit_status(self) -> int:
        return max(({"error": 2, "problem": 1, "warning": 0}[weight] for weight, _ in self.findings), default=0)

    def _add(self, findings: Iterable[Finding]) -> None:
        self.findings += [(finding.weight, self._file.describe(finding)) for finding in findings]

    def _attempt(self, key: Key, action: Callable[[], T]) -> T | None:
        try:
            return action()
        except InputError as error:
            self._add([Finding(key, str(error), "error")])
            return None

    def _model(self, site: Site, network: Network) -> Replay | None:
        self.notes.append(f"Network: {network.name}, {len(network.node_ids):,} nodes.")
        self._add(coverage_findings(site, network))
        try:
            today = baseline_day(site, network)
        except HydraulicsError as error:
            self._add([Finding(("network",), f"{error}: run it in EPANET to find the links at fault")])
            return None
        self._add(model_findings(site, network, today))
        return today

    def _histories(self, site: Site, network: Network | None) -> None:
        clock = ModelClock(site.timezone, network.start_clock if network else 0)
        self._attempt(("forecast", "country"), lambda: Calendar(site.timezone, site.forecast.country))
        self._attempt(("forecast", "history"), lambda: imported_factors(site, network, clock))
        self._attempt(("savings", "baseline"), lambda: history_baseline(site, network))
        self._attempt(("plug_and_play", "history"), lambda: past_readings(site))

    def _prices(self, site: Site, network: Network | None) -> Iterator[Finding]:
        sections: dict[Key, EnergySection] = {("tariff",): site.tariff}
        sections |= {("tariff", "pumps", pump): section for pump, section in site.tariff.pumps.items()}
        sections |= {("tariff", "meters", k): m for k, m in enumerate(site.tariff.meters) if m.file or m.rates}
        for index, meter in enumerate(site.tariff.meters):
            for name, table in (("load", meter.load), ("solar", meter.solar)):
                if table:
                    self._attempt(("tariff", "meters", index, name), partial(read_power_file, table, site.timezone))
        for key, section in sections.items():
            place = (*key, "file" if section.file else "rates")
            try:
                prices = energy_prices(section, site)
            except InputError as error:
                yield Finding(place, str(error), "error")
                continue
            if prices:
                note = f"Prices: {prices.description}."
                self.notes += [] if note in self.notes else [note]
            elif section is not site.tariff or (lacks_prices(network) and not site.tariff.meters):
                yield Finding(key, "there are no energy prices: give `file`, or `price` and `rates`", "warning")
            if isinstance(prices, DatedPrices):
                yield from _gaps(place, prices, site)


def _gaps(key: Key, prices: DatedPrices, site: Site) -> Iterator[Finding]:
    def spans(gaps: list[tuple[float, float]]) -> str:
        return listed((f"from {iso(first, site.timezone)} to {iso(last, site.timezone)}" for first, last in gaps), 5)

    if gaps := prices.gaps(prices.times[0], prices.times[-1]):
        yield Finding(key, f"the prices have gaps, {spans(gaps)}: fill them in, or a like day stands in")
    if gaps := prices.gaps(now := time.time(), now + site.control.horizon):
        fix = "give newer ones, or a like day stands in, with an alarm"
        yield Finding(key, f"there are no prices for the coming plan, {spans(gaps)}: {fix}", "warning")


def _files(site: Site) -> Iterator[Finding]:
    for section, key in (("api", "tls_certificate"), ("api", "tls_key")):
        if (path := getattr(getattr(site, section), key)) and not path.is_file():
            yield Finding((section, key), f"{path} does not exist", "error")


def _completeness(site: Site, text: str) -> Iterator[Finding]:
    if "timezone" not in site.model_fields_set:
        yield Finding(("timezone",), "none is set, so tariffs and demand follow UTC: give the site's own", "warning")
    if site.scada is None:
        yield Finding(("scada",), "with no [scada] `endpoint`, only `plan` and `simulate` can use this site", "warning")
    elif not all(site.heartbeats.values() or [site.scada.heartbeat]):
        message = "with no `heartbeat`, the PLC cannot tell when to take over: add one before leaving shadow mode"
        yield Finding(("scada",), message, "warning" if site.control.mode == "shadow" else "problem")
    if site.scada and not site.actuators:
        yield Finding(("actuators",), "there is nothing to command: add [[actuators]]", "warning")
    if count := text.count(f"# {CONFIRM}"):
        marked = f"{CONFIRM} still marks {counted(count, 'suggested tag')}"
        yield Finding((), f"{marked}: check each, and remove the mark", "warning")


def _without(site: Site, faults: list[Fault]) -> Site:
    """The site without the entries of lists and tables that these faults are in."""

    def pruned(value: object, key: Key) -> object:
        if isinstance(value, BaseModel):
            return value.model_copy(
                update={name: pruned(getattr(value, name), (*key, name)) for name in value.model_fields_set}
            )
        wrong = {fault.key[len(key)] for fault in faults if fault.key[: len(key)] == key and fault.key != key}
        if isinstance(value, dict):
            return {name: item for name, item in value.items() if name not in wrong}
        return tuple(item for k, item in enumerate(value) if k not in wrong) if isinstance(value, tuple) else value

    return site.model_copy(update={name: pruned(getattr(site, name), (name,)) for name in site.model_fields_set})
