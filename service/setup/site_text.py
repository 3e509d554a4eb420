"""A draft as the text of a site file, with comments."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from domain.site.scada import ScadaSection
from domain.units import unit_size
from hydraulics.network import Network
from service.setup.draft import CONFIRM, RESERVE, Draft, DraftEntry, Value

_EXAMPLE_RATES = """\
# EXAMPLE rates: put your own here, or remove them and name a price file.
# file = "prices.csv"  # a time,price table, or an export from ENTSO-E, Energinet or OMIE
price = 0.10  # per kWh, whenever no rate below holds
rates = [{ start = "07:00", end = "21:00", price = 0.25 }]  # a rate may also name `days` and `months`"""

_SUGGESTED_RESERVE, _SUGGESTED_MORNING_LEVEL = 25, 70  # percent of a tank's range


def site_text(
    draft: Draft,
    network: Network | None,
    inp: Path | None,
    tariff: Path | None,
    timezone: str,
    scada: ScadaSection,
    folder: Path,
) -> str:
    """Write a draft as TOML.

    Parameters
    ----------
    inp, tariff : Path or None
        The network file and the price file to name.
    folder : Path
        Where the site file will be, which its paths are relative to.
    """
    foreign_ids = network and not "".join((*network.node_ids, *network.link_ids)).isascii()
    codec = network.encoding.codec if network and foreign_ids and network.encoding.codec != "utf-8" else None
    lines = [
        "# A Watermaster site. Test it with `watermaster check`; `watermaster schema` describes every key.",
        f"name = {_value(inp.stem if inp else 'My site', folder)}",
        f"timezone = {_value(timezone, folder)}  # of the site's clocks",
        *([f"network = {_value(inp, folder)}  # relative to this file"] if inp else []),
        *([f'network_encoding = "{codec}"  # in which its ids are spelt'] if codec else []),
        "",
        "[control]",
        f'method = "{draft.method}"  # slp | lpv | robust | plug-and-play | equitable | hysteresis',
        'mode = "shadow"  # shadow (never writes) | advisory (an operator approves) | automatic',
        f'period = "{draft.period}"  # between plans',
        f'horizon = "{draft.horizon}"',
        "",
        *_tariff(network, tariff, folder),
        "",
        *_limits(draft, network),
        *_consumers(draft),
        "",
        "[scada]",
        *(
            f"{key} = {_value(value, folder)}"
            for key, value in scada.model_dump(exclude_defaults=True, exclude={"heartbeat", "clock"}).items()
        ),
        _optional("heartbeat", draft.heartbeat, "counts up while in control; the PLC takes over when it stops"),
        _optional("clock", draft.clock, "for a simulator that runs fast; leave it out for a real plant"),
    ]
    for entry in sorted(draft.entries, key=lambda entry: entry.is_actuator):
        lines += ["", *_entry(entry, network)]
    for station in draft.stations:
        lines += ["", f"# {CONFIRM}: suggested from how its tags' names begin", "[[stations]]"]
        lines += [f"name = {_quoted(station.name)}", f"links = [{', '.join(map(_quoted, station.links))}]"]
        lines += [f"{key} = {_quoted(tag)}" for key, tag in station.tags.items()]
    return "\n".join([*lines, ""])


def lacks_prices(network: Network | None) -> bool:
    """Whether there are pumps, and the network file prices none of them."""
    return network is None or (bool(network.pumps) and not any(pump.energy_rates.any() for pump in network.pumps))


def _tariff(network: Network | None, file: Path | None, folder: Path) -> Iterator[str]:
    yield "[tariff]"
    if file:
        yield f"file = {_value(file, folder)}"
        yield '# area = "DK1"  # if it has several; `unit`, `column`, `timezone` and `date_format` settle other doubts'
    elif lacks_prices(network):
        yield _EXAMPLE_RATES
    elif network and network.pumps:
        yield "# The network file's own prices hold until you name others."
        yield '# file = "prices.csv"  # a time,price table, or an export from ENTSO-E, Energinet or OMIE'
    else:
        yield "# With no pump, there is no energy to price."
    if network and network.leaks:
        yield "# water_price = 2.0  # per m3 lost through the model's leaks"


def _limits(draft: Draft, network: Network | None) -> Iterator[str]:
    yield "[limits]"
    yield "max_starts_per_day = 4  # for each pump, over any 24 hours"
    if network:
        yield f"min_pressure_m = {draft.min_pressure}  # at every customer"
        yield f"tank_reserve_percent = {100 * RESERVE:g}  # of each tank's range"
    yield '# min_run = "15 min"'
    yield '# min_rest = "15 min"'
    why = "Today's operation goes lower here" if network else "Above the tank's floor"
    yield from _table("min_pressure_at_m", draft.min_pressure_at, why)
    yield from _table("min_level_m", draft.min_level, why)
    yield from _table("max_level_m", draft.max_level, why)
    if network and network.tanks:
        tanks = f"# tanks = [{', '.join(_quoted(tank.id) for tank in network.tanks)}]"
        yield from ("", "# Suggested rules, which only slp keeps. Take the # off those that you want.")
        yield from ("# [[limits.level]]", '# name = "the reserve for fire and bursts"', tanks)
        yield f"# min_percent = {_SUGGESTED_RESERVE}  # of each tank's range, at all times"
        yield from ("#", "# [[limits.level]]", '# name = "the morning level"', tanks)
        yield from (f"# min_percent = {_SUGGESTED_MORNING_LEVEL}", '# start = "06:00"', '# end = "06:15"')


def _consumers(draft: Draft) -> Iterator[str]:
    if draft.consumers:
        yield from ("", "[equitable]", 'objective = "worst-share"  # worst-share | shortfall')
        yield "# `outlet_lps` is a consumer's flow at 10 m. For its own tank, add `tank_area_m2` and `tank_height_m`."
    for node, outlet in draft.consumers.items():
        yield from ("", "[[equitable.consumers]]", f"node = {_quoted(node)}", f"outlet_lps = {outlet:.4g}")


def _table(key: str, values: Mapping[str, float], remark: str) -> Iterator[str]:
    if values:
        yield from ("", f"[limits.{key}]  # {remark}")
        yield from (f"{_quoted(name)} = {value:g}" for name, value in values.items())


def _entry(entry: DraftEntry, network: Network | None) -> Iterator[str]:
    at_node = not entry.is_actuator and entry.measure in ("level", "pressure")
    lines = [
        "[[actuators]]" if entry.is_actuator else "[[sensors]]",
        *([f"tag = {_quoted(entry.tag)}"] if entry.tag else []),
        f"{'node' if at_node else 'link'} = {_quoted(entry.element)}",
        f'{"kind" if entry.is_actuator else "quantity"} = "{entry.measure}"',
        *(f"{key} = {_key_value(value)}" for key, value in entry.keys.items()),
    ]
    if entry.unit:
        lines.append(f'unit = "{entry.unit}"')
    if entry.span:
        size = unit_size(entry.measure, entry.unit)
        lines += [f"{key} = {value / size:.5g}" for key, value in zip(("min", "max"), entry.span, strict=True)]
    remark = entry.remark
    if network and entry.measure == "level" and not remark:
        tank = next(tank for tank in network.tanks if tank.id == entry.element)
        size = unit_size("level", entry.unit)
        remark = f"From the tank's floor: empty at {tank.min_level / size:.4g}, full at {tank.max_level / size:.4g}"
    if remark:
        yield "# " + re.sub(r"[\x00-\x1f\x7f]+", " ", remark)
    yield from (line if entry.active else f"# {line}" for line in lines)


def _key_value(value: Value) -> str:
    if isinstance(value, str):
        return _quoted(value)
    return f"{{ {', '.join(f'{key} = {number}' for key, number in value.items())} }}"


def _optional(key: str, tag: str | None, remark: str) -> str:
    return f"{key} = {_quoted(tag)}  # {remark}" if tag else f'# {key} = "ns=2;s=..."  # {remark}'


def _value(value: object, folder: Path) -> str:
    if isinstance(value, Path):
        path, folder = value.resolve(), folder.resolve()
        near = len(set(path.parents) & {folder, *folder.parents}) > 1  # more in common than the root
        value = Path(os.path.relpath(path, folder) if near else path).as_posix()
    return _quoted(value) if isinstance(value, str) else json.dumps(value)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
