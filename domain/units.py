"""The units in which tags and files give their values, and their size in SI."""

import re

_GALLON = 3.785411784e-3  # m3, US
_GRAVITY = 9.80665  # m/s2; a metre of water is 9.80665 kPa by convention (ISO 80000-4)

_LENGTH = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "in": 0.0254}
_PRESSURE = {
    "m": 1.0, "ft": 0.3048, "bar": 100 / _GRAVITY, "mbar": 0.1 / _GRAVITY, "kPa": 1 / _GRAVITY,
    "MPa": 1000 / _GRAVITY, "psi": 6.894757 / _GRAVITY,
}  # fmt: skip
_FLOW = {
    "L/s": 1e-3, "L/min": 1e-3 / 60, "m3/s": 1.0, "m3/h": 1 / 3600, "m3/d": 1 / 86400, "ML/d": 1000 / 86400,
    "gpm": _GALLON / 60, "mgd": 1e6 * _GALLON / 86400, "cfs": 0.3048**3,
}  # fmt: skip
_VOLUME = {
    "m3": 1.0, "L": 1e-3, "kL": 1.0, "ML": 1000.0, "gal": _GALLON, "kgal": 1e3 * _GALLON, "Mgal": 1e6 * _GALLON,
    "ft3": 0.3048**3,
}  # fmt: skip
_SHARE = {"ratio": 1.0, "%": 0.01}

# By a sensor's quantity or an actuator's kind. The first of each is the default. A level in % is a share of full.
UNITS: dict[str, dict[str, float]] = {
    "level": {**_LENGTH, "%": 0.01},
    "pressure": _PRESSURE,
    "pressure-drop": _PRESSURE,
    "head": _PRESSURE,
    "flow": _FLOW,
    "volume": _VOLUME,
    "power": {"kW": 1.0, "W": 0.001, "MW": 1000.0, "hp": 0.7457},
    "speed": _SHARE,
    "opening": _SHARE,
    "status": {"": 1.0},
    "on-off": {"": 1.0},
}
_OTHER_SPELLINGS = {
    "lps": "l/s", "l/sec": "l/s", "lpm": "l/min", "cms": "m3/s", "cmh": "m3/h", "m3/hr": "m3/h", "cmd": "m3/d",
    "m3/day": "m3/d", "mld": "ml/d", "ml/day": "ml/d", "gal/min": "gpm", "mh2o": "m", "mwc": "m", "metres": "m",
    "meters": "m", "feet": "ft", "barg": "bar", "psig": "psi", "percent": "%", "pct": "%",
}  # fmt: skip


def unit_name(measure: str, unit: str | None) -> str:
    """The unit as `UNITS` spells it, from any letter case. Raises `ValueError` where it does not fit `measure`."""
    names = {name.lower(): name for name in UNITS[measure]}
    if not unit:
        return next(iter(UNITS[measure]))
    plain = re.sub(r"[\s^]", "", unit.lower().replace("³", "3"))
    if (plain := _OTHER_SPELLINGS.get(plain, plain)) in names:
        return names[plain]
    choices = ", ".join(UNITS[measure])
    raise ValueError(f'"{unit}" is not a unit of {measure}: {f"use one of {choices}" if choices else "leave it out"}')


def unit_size(measure: str, unit: str | None = None) -> float:
    """One of this unit in SI."""
    return UNITS[measure][unit_name(measure, unit)]
