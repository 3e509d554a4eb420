"""The servers of a redundant pair: whether each answers, its ServiceLevel, and whether it has the site's tags."""

import asyncio
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

from adapters.opcua.errors import ScadaError
from adapters.opcua.sessions.redundancy import HEALTHY, describe_level, usable_level
from adapters.opcua.sessions.session import open_session
from domain.errors import InputError
from domain.site.scada import ScadaSection
from service.setup.finding import Finding

_KEYS = ("endpoint", "redundant_endpoint")


@dataclass
class ServerReport:
    in_use: ScadaSection | None  # the one server that `serve` would choose, if any
    findings: list[Finding] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def check_servers(scada: ScadaSection, check_tags: Callable[[ScadaSection], Iterable[Finding]]) -> ServerReport:
    """`check_tags` is run on each server that could be used. What it finds on only one is said to be on that one."""
    if not scada.redundant_endpoint:
        return ServerReport(scada, list(check_tags(scada)))
    report, usable = ServerReport(None), []
    for key, server in zip(_KEYS, scada.servers(), strict=True):
        try:
            service_level = asyncio.run(_service_level(server))
        except InputError as error:
            report.findings += {Finding(("scada",), str(error), "error")} - set(report.findings)
            continue
        except ScadaError as error:
            report.findings.append(Finding(("scada", key), f"{error}: the pair needs both of its servers"))
            continue
        state = f"{server.endpoint} has {describe_level(service_level)}"
        report.notes.append(f"Server: {state}.")
        if (level := usable_level(service_level)) is not None:
            usable.append((level, server))
        if warning := _service_level_warning(service_level):
            report.findings.append(Finding(("scada", key), f"{state}: {warning}", "warning"))
    if usable:
        report.in_use = max(usable, key=lambda each: each[0])[1]
        report.notes.append(f"`serve` would use {report.in_use.endpoint}.")
    elif report.notes:
        report.findings.append(Finding(("scada",), "neither server can be used, so the tags are unchecked"))
    report.findings += _merged({server.endpoint: list(check_tags(server)) for _, server in usable})
    return report


async def _service_level(server: ScadaSection) -> int | None:
    async with open_session(server) as session:
        return session.service_level


def _service_level_warning(service_level: int | None) -> str | None:
    if service_level is None:
        return "it is taken as healthy for as long as it answers"
    if usable_level(service_level) is None:
        return "it is not used until that rises, and its tags are unchecked"
    return "it is used only while the other is no better" if service_level < HEALTHY else None


def _merged(found: dict[str, list[Finding]]) -> list[Finding]:
    merged = []
    for endpoint, findings in found.items():
        for finding in findings:
            if not all(finding in others for others in found.values()):
                merged.append(replace(finding, message=f"on {endpoint}, {finding.message}"))
            elif finding not in merged:
                merged.append(finding)
    return merged
