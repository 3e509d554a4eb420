"""What a tag is for, from its words, data type, unit and access.

A tag that is written, or that allows writing, gets a role only if all of its words fit that role.
"""

import re
import unicodedata
from collections.abc import Iterable

from adapters.tables.tag_list import KnownTag
from domain.units import unit_name

Words = tuple[str, ...]

WRITTEN = ("run", "run?", "start", "stop", "start-level", "stop-level", "setpoint", "heartbeat", "count")
SWITCHES = ("fault", "available", "remote", "local", "mode")

_SYNONYMS = {
    "command": "cmd command commands call", "request": "request req control ctrl ctl demand",
    "setpoint": "sp setpoint setpt stpt set ref reference target",
    "start": "start strt", "stop": "stop stp", "run": "run", "on": "on", "off": "off", "open": "open",
    "close": "close cls", "pulse": "pulse momentary",
    "level": "level lvl lev lt lit", "flow": "flow flw flowrate ft fit", "pressure": "pressure press pres pt pit",
    "power": "power kw", "speed": "speed spd frequency freq", "opening": "opening position pos",
    "total": "total totaliser totalizer totalised totalized tot fq fqi fqit",
    "status": "status state fb fbk feedback sts stat ind indication", "running": "running",
    "stopped": "stopped",
    "fault": "fault faulted flt trip tripped fail failed failure", "available": "available avail ready healthy",
    "remote": "remote rem", "local": "local", "auto": "auto automatic", "hand": "hand manual", "mode": "hoa mode",
    "heartbeat": "heartbeat watchdog hb wd wdog lifebit", "clock": "time clock",
    "pumps": "pumps", "wanted": "wanted required requested demanded",
    "other": "alarm alm warning hi lo hh ll lah lal lsh lsl limit max min hours hrs runtime temp temperature starts"
    " reset rst ack test sim simulate simulated simulation force override bypass inhibit interlock permissive lockout"
    " enable enabled disable disabled emergency estop esd delay timer timeout deadband hysteresis spare old not no"
    " closed pb pushbutton button lamp led today yesterday daily average avg comm comms duty standby",
}  # fmt: skip
_MEANINGS = {word: meaning for meaning, words in _SYNONYMS.items() for word in words.split()}
_PHRASES = {
    ("set", "point"): "setpoint", ("cut", "in"): "start", ("cut", "out"): "stop", ("heart", "beat"): "heartbeat",
    ("watch", "dog"): "watchdog", ("k", "w"): "kw",
}  # fmt: skip
# A works numbers these from 1 too, so that "dosing pump 2" is not the network's pump 2.
OTHER_PLANT = frozenset((
    "chlorine", "cl", "hypo", "hypochlorite", "dosing", "dose", "chemical", "chem", "fluoride", "alum", "lime",
    "caustic", "acid", "polymer", "ammonia", "phosphate", "sump", "sample", "sampling", "drain", "drainage", "backwash",
    "sludge", "sewage", "fan", "heater", "mixer", "blower", "compressor", "generator", "oil", "lube", "fuel", "vacuum",
    "priming", "cooling", "seal",
))  # fmt: skip
_FILLERS = frozenset((
    "the", "of", "to", "from", "for", "in", "is", "scada", "plc", "rtu", "hmi", "pump", "valve", "motor", "vsd", "vfd",
    "drive", "tank", "bit", "signal", "output", "switch", "selector", "general", "common", "value", "val", "pv", "m",
    "hz", "rpm", "pct", "percent", "bar", "psi", "downstream",
))  # fmt: skip
_SWITCHING = {"run", "start", "stop", "on", "off", "open", "close"}
_BIT_ROLES = {
    "run": ({"run"}, {"start", "stop"}, {"run", "stop"}, {"on", "off"}, {"on"}, {"open"}, {"open", "close"}, set()),
    "start": ({"start"}, {"start", "run"}),
    "stop": ({"stop"}, {"close"}, {"off"}),
}
_SWITCH_ROLES = {
    "fault": ({"fault"},),
    "available": ({"available"},),
    "remote": ({"remote"}, {"auto"}, {"remote", "auto"}),
    "local": ({"local"}, {"hand"}, {"local", "hand"}),
}
_QUANTITIES = ("level", "flow", "pressure", "power", "speed", "opening")
_SWITCH_WORDS = {"fault", "available", "remote", "local", "auto", "hand", "mode"}


def words_of(text: str) -> Words:
    plain = "".join(letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    plain = re.sub(r"(?i)\bno\.? ?(?=\d)", "", plain)  # as in "Pump No. 1"
    found = re.findall(r"\d+|[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", plain))
    return tuple(word.lstrip("0") or "0" if word.isdecimal() else word.lower() for word in found)


def meanings(words: Words) -> set[str]:
    return {_MEANINGS[word] for word in _joined(words) if word in _MEANINGS}


def are_plain(words: Words) -> bool:
    """Whether every one is a word of some role, or says nothing."""
    return all(word in _MEANINGS or word in _FILLERS for word in _joined(words))


def before_role(words: Words) -> Words:
    """The words that say where a tag is, such as ("hill",) of "Hill.PLC_Heartbeat"."""
    place = words[: next((k for k in range(len(words)) if meanings(words[k : k + 2]) - meanings(words[k + 1 :])), None)]
    while place and place[-1] in _FILLERS | {"num", "number", "watermaster"}:
        place = place[:-1]
    return place


def role_of(tag: KnownTag, said: set[str]) -> str | None:
    """`said` is the `meanings` of its words. "run?" is a bare Run or Open, which may be a command or a status."""
    if "request" in said:  # a command only beside what is asked for: "Control" alone may be a mode
        said = said - {"request"} | ({"command"} if said & {*_SWITCHING, "speed", "pumps"} else set())
    if "other" in said or ("stopped" in said and "running" not in said) or tag.holds == "text":
        return None
    if tag.holds == "time":
        return "clock" if said == {"clock"} else None
    if "clock" in said:
        return None
    from_afar = "command" in said and said & _SWITCHING and said & _SWITCH_WORDS <= {"remote", "auto"}
    if said & _SWITCH_WORDS and not from_afar:
        return _switch_role(tag, said)
    if role := _written_role(tag, said - _SWITCH_WORDS):
        return role if tag.writable is not False else "status" if role == "run?" else None
    return _sensor_role(tag, said)


def is_unit_of(measure: str, unit: str) -> bool:
    try:
        unit_name(measure, unit)
    except ValueError:
        return False
    return bool(unit)


def _is_bit(tag: KnownTag) -> bool:
    return tag.holds != "real" and (tag.holds == "bit" or not tag.unit)


def _switch_role(tag: KnownTag, said: set[str]) -> str | None:
    said = said - {"status"}
    if not _is_bit(tag) or said - _SWITCH_WORDS - {"off"}:
        return None
    if role := _fitting(_SWITCH_ROLES, said - {"mode"}):
        return role
    return None if said & {"fault", "available"} else "mode"


def _written_role(tag: KnownTag, said: set[str]) -> str | None:
    if "heartbeat" in said:
        return "heartbeat" if said <= {"heartbeat", "command"} else None
    asked, rest = said & {"command", "setpoint", "wanted"}, said - {"command", "setpoint", "wanted"}
    if "pumps" in said:
        return "count" if asked and rest <= {"pumps", "run"} and tag.holds != "bit" else None
    if tag.holds != "bit":
        for level_role, words in (("start-level", ("start", "on")), ("stop-level", ("stop", "off"))):
            in_length = "setpoint" in said and is_unit_of("level", tag.unit) and tag.unit != "%"
            if any(rest == {word, "level"} or (rest == {word} and in_length) for word in words):
                return level_role
        numeric = rest or "setpoint" in said or not _is_bit(tag)
        if asked and numeric and len(rest) <= 1 and rest <= {*_QUANTITIES} - {"level", "power"}:
            return "setpoint"
    if not _is_bit(tag) or asked - {"command"} or not said:
        return None
    role = _fitting(_BIT_ROLES, rest - {"pulse"})
    if role == "run" and "pulse" in rest:
        return "start" if rest == {"open", "pulse"} else None
    if asked or rest & {"start", "stop"}:
        return role
    return "run?" if role == "run" else None


def _sensor_role(tag: KnownTag, said: set[str]) -> str | None:
    if said & {"command", "setpoint", "wanted", "start", "stop", "heartbeat", "pumps", "pulse", "off", "close"}:
        return None
    if "total" in said:
        counts_water = is_unit_of("volume", tag.unit) or (not tag.unit and not said & {*_QUANTITIES} - {"flow"})
        return "total" if counts_water and tag.holds != "bit" and not said & {"run", "running"} else None
    if quantity := next((word for word in _QUANTITIES if word in said), None):
        if quantity == "flow" and is_unit_of("volume", tag.unit):
            return "total"
        return None if tag.holds == "bit" or quantity == "opening" else quantity
    return "status" if said & {"status", "running"} and (tag.holds == "bit" or not tag.unit) else None


def _fitting(roles: dict[str, tuple[set[str], ...]], said: set[str]) -> str | None:
    return next((role for role, choices in roles.items() if said in choices), None)


def _joined(words: Words) -> Iterable[str]:
    k = 0
    while k < len(words):
        phrase = _PHRASES.get(words[k : k + 2])  # type: ignore[arg-type]
        yield phrase or words[k]
        k += 2 if phrase else 1
