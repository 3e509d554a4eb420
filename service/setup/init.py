"""Writing a first site file."""

import asyncio
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError
from tzlocal import get_localzone_name

from adapters.site_file import faults_of, load_site
from adapters.tables.prices import read_price_file
from adapters.tables.tag_list import KnownTag, read_tag_list
from domain.errors import InputError
from domain.site.scada import ScadaSection
from domain.site.section import check_timezone
from domain.site.tariff import PriceFileSection
from domain.text import counted
from hydraulics.inp_file import open_network
from service.setup.draft import Draft, draft_for, draft_without_network
from service.setup.matching import CONFIRM, use_known_tags
from service.setup.site_text import lacks_prices, site_text

_PRACTICE_ENDPOINT = "opc.tcp://127.0.0.1:4840"


@dataclass(frozen=True)
class Sources:
    """What a site file is drafted from."""

    network: Path | None
    timezone: str | None = None
    tariff: Path | None = None
    endpoint: str | None = None
    tags: Path | None = None
    namespace: str = "2"
    browse: str | None = None  # an endpoint, or a site file whose [scada] section has the login
    network_encoding: str | None = None


def write_site(sources: Sources, out: Path, force: bool) -> list[str]:
    """Draft a site file, write it, and return the lines to tell the user.

    Parameters
    ----------
    out : Path
        The file to write. Its name must end in .toml.
    force : bool
        Whether to replace a file that exists.
    """
    _check_paths(sources, out, force)
    timezone = _timezone(sources.timezone)
    scada = _scada(sources)
    network = open_network(sources.network, sources.network_encoding) if sources.network else None
    draft = draft_for(network) if network else draft_without_network()
    said = list(network.notes if network else ())
    if sources.tags or sources.browse:
        tags = read_tag_list(sources.tags, sources.namespace) if sources.tags else []
        tags += _browsed(scada) if sources.browse else []
        used = use_known_tags(draft, network, tags)
        said += _matches(draft, used, len(tags))
    if sources.tariff:
        said.append(_price_note(sources.tariff, timezone))
    elif lacks_prices(network):
        said.append("There are no prices to go by, so [tariff] holds example rates: put your own there.")
    text = site_text(draft, network, sources.network, sources.tariff, timezone, scada, out.parent)
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with out.open("w" if force else "x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}") from None
    active = [entry.is_actuator for entry in draft.entries if entry.active]
    counts = f"{counted(active.count(False), 'sensor')}, {counted(active.count(True), 'actuator')}"
    return [*said, *draft.notes, f"Wrote {out}: {counts}, method {draft.method}, time zone {timezone}, shadow mode."]


def _check_paths(sources: Sources, out: Path, force: bool) -> None:
    if out.suffix.lower() != ".toml":
        raise InputError(f"--out {out}: the name of a site file ends in .toml")
    if out.exists() and not force:
        raise InputError(f"{out} already exists: choose another --out, or replace it with --force")
    if sources.tariff and not sources.tariff.is_file():
        raise InputError(f"the price file {sources.tariff} does not exist")


def _timezone(asked: str | None) -> str:
    """As asked, or else this machine's."""
    if asked:
        try:
            return check_timezone(asked)
        except ValueError as error:
            raise InputError(f"--timezone: {error}") from None
    with suppress(ValueError, LookupError, OSError):
        return check_timezone(os.environ.get("TZ") or get_localzone_name() or "UTC")
    return "UTC"


def _scada(sources: Sources) -> ScadaSection:
    if sources.browse and sources.browse.lower().endswith(".toml"):
        if scada := load_site(sources.browse).scada:
            return scada
        raise InputError(f"--browse: {sources.browse} has no [scada] section")
    if sources.browse and sources.endpoint:
        raise InputError("--browse already names the endpoint: leave --endpoint out")
    values = {"endpoint": sources.browse or sources.endpoint or _PRACTICE_ENDPOINT}
    try:
        return ScadaSection.model_validate(values)
    except ValidationError as error:
        raise InputError(
            f"{'--browse' if sources.browse else '--endpoint'}: {faults_of(error, values)[0].message}"
        ) from None


def _browsed(scada: ScadaSection) -> list[KnownTag]:
    from adapters.opcua.errors import ScadaError  # asyncua is slow to import
    from adapters.opcua.inspection import browse

    try:
        found = asyncio.run(browse(scada))
    except ScadaError as error:
        raise InputError(f"--browse: {error}") from None
    return [KnownTag(tag.tag, ".".join(tag.path), writable=tag.writable, type_name=tag.type_name) for tag in found]


def _matches(draft: Draft, used: int, known: int) -> Iterator[str]:
    for entry in draft.entries:
        what = f"{'command' if entry.is_actuator else entry.measure} of {entry.element}"
        if entry.remark.startswith(CONFIRM):
            yield f"  {what:<32} {', '.join(entry.tags) or '(by its station)'}"
        else:
            why = "no tag found" if entry.remark.startswith("No tag") else "in doubt"
            yield f"  {what:<32} ({why}: left as a comment)"
    for station in draft.stations:
        yield f"  {'station ' + station.name:<32} {', '.join(station.tags.values())}"
    yield f"  {'heartbeat':<32} {draft.heartbeat or '(no tag found: left as a comment)'}"
    yield f"Names matched {used} of {counted(known, 'tag')}. Confirm each in the file, and remove its {CONFIRM} line."


def _price_note(path: Path, timezone: str) -> str:
    try:
        return f"Prices: {read_price_file(path, PriceFileSection(), timezone).description}."
    except InputError as error:
        return f"The prices cannot be read yet; settle this under [tariff]: {error}"
