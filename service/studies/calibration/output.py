"""What `calibrate` prints and writes."""

import json
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from domain.clock import DAY, iso
from domain.errors import InputError
from domain.text import counted
from estimation.calibration.network_text import calibrated_text
from hydraulics.inp_file import open_network
from service.report.figures import decimals_for, figure
from service.studies.calibration.run import CalibratedModel, calibrate_history, open_history
from service.studies.output import prepare_folder
from service.studies.terminal import Terminal

_FILES = "calibrated.inp", "calibration.json", "report.html"
# Each part's title, its unit for users, and that unit's share of the SI one.
_PARTS = {
    "pump-head": ("Pump head, at the flow at which it usually runs", "m", 1.0),
    "pump-efficiency": ("Pump efficiency, wire to water", "%", 100.0),
    "tank-area": ("Tank area", "m2", 1.0),
    "head-loss": ("Head loss of the mains nearest each gauge, tank or source", "times the drawn", 1.0),
    "demand": ("Mean demand of each zone", "L/s", 1000.0),
}
_QUANTITIES = {"level": ("m/h", 1.0), "flow": ("L/s", 1000.0), "pressure": ("m", 1.0), "power": ("kW", 1.0)}


def run_calibration(
    site_file: Path, history_file: Path, date_format: str | None, folder: Path | None, terminal: Terminal
) -> CalibratedModel:
    """Calibrate with a display of progress, and write the files if there is a folder."""
    terminal.say(f"Reading {history_file.name}.")
    history = open_history(site_file, history_file, date_format)
    if folder:
        inputs = (site_file, history_file, history.installation.site.network)
        for path, name in ((path, name) for path in inputs if path for name in _FILES):
            if (folder / name).exists() and (folder / name).samefile(path):
                raise InputError(f"--out {folder} would overwrite {path}, which is an input: choose another folder")
        prepare_folder(folder)
    for note in history.notes:
        terminal.say(note)
    terminal.say(f"Fitting {history.network.name} to {counted(len(history.samples), 'sensor')}.")
    with terminal.progress() as progress:
        task, quarters = progress.add_task("Calibrating", total=1.0), set[int]()

        def show(share: float) -> None:
            progress.update(task, completed=share)
            if progress.disable and 0 < (quarter := int(4 * share)) < 4 and quarter not in quarters:
                quarters.add(quarter)
                terminal.say(f"{25 * quarter}% done.", error=True)

        model = calibrate_history(history, show)
    document = summary(model)
    for line in _verdict(document):
        terminal.say(line)
    if folder:
        write_calibration(model, folder)
        terminal.say(f"Written to {folder}: see report.html and calibrated.inp.")
    return model


def calibrated_file(model: CalibratedModel) -> bytes:
    """The user's own file with the fitted values, in its own encoding."""
    drawn, site = model.history.network, model.history.installation.site
    if site.equitable.consumers and site.network:  # they are added to the network as it is read
        drawn = open_network(site.network, drawn.encoding.codec)
    return drawn.encode(calibrated_text(drawn, model.calibration))


def write_calibration(model: CalibratedModel, folder: Path) -> None:
    document = summary(model)
    contents = calibrated_file(model), (json.dumps(document, indent=2) + "\n").encode(), _report(document).encode()
    for name, content in zip(_FILES, contents, strict=True):
        try:
            (folder / name).write_bytes(content)
        except OSError as error:
            raise InputError(f"cannot write {folder / name}: {error.strerror}") from None


def summary(model: CalibratedModel) -> dict[str, Any]:
    """The content of calibration.json, in users' units."""
    site, times = model.history.installation.site, model.history.record.times
    values, sensors, totals = [], [], []
    for value in model.values:
        _, unit, scale = _PARTS[value.part]
        values.append({**asdict(value), **_scaled(value, ("drawn", "fitted", "sd"), scale), "unit": unit})
    for quantity, (unit, scale) in _QUANTITIES.items():
        own = [error for error in model.errors if error.quantity == quantity]
        sensors += [{**asdict(each), **_scaled(each, ("before", "after"), scale), "unit": unit} for each in own]
        if own := [error for error in own if error.tag not in model.suspects]:
            counts = [error.readings for error in own]
            before, after = scale * np.average([(error.before, error.after) for error in own], axis=0, weights=counts)
            errors = {"before": round(float(before), 4), "after": round(float(after), 4)}
            totals.append({"quantity": quantity, "readings": sum(counts), **errors, "unit": unit})
    return {
        "name": site.name,
        "network": model.history.network.name,
        "from": iso(times[0], site.timezone),
        "to": iso(times[-1], site.timezone),
        "held_out": f"every fourth {'day' if model.hold_out.block >= DAY else 'hour'}",
        "values": values,
        "errors": totals,
        "errors_by_sensor": sensors,
        "suspect_sensors": dict(model.suspects),
        "not_determined": model.untold,
        "notes": list(model.history.notes),
    }


def _scaled(item: object, names: tuple[str, ...], scale: float) -> dict[str, float]:
    return {name: float(f"{getattr(item, name) * scale:.5g}") for name in names}


def _verdict(document: dict[str, Any]) -> list[str]:
    changed = len(document["values"])
    lines = [f"Fitted {counted(changed, 'value')}." if changed else "No change predicted the held-out readings better."]
    if document["errors"]:
        lines.append(f"Mean absolute errors on {document['held_out']}, which was held out:")
    for error in document["errors"]:
        name = "change of level" if error["quantity"] == "level" else error["quantity"]
        lines.append(f"  {name}: {error['before']:.3g} {error['unit']} as drawn, {error['after']:.3g} as calibrated")
    return [*lines, *(f"{tag} was not believed: {why}." for tag, why in document["suspect_sensors"].items())]


def _report(document: dict[str, Any]) -> str:
    templates = Environment(
        loader=PackageLoader("service.report", "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(figure=figure, places=decimals_for)
    titles = {part: title for part, (title, _, _) in _PARTS.items()}
    return templates.get_template("calibration.html").render(document, titles=titles, version=version("watermaster"))
