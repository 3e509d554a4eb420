"""An actuator's tags, as one of the interfaces in docs/how-to/plc-interfaces.md. In doubt, there is none."""

from dataclasses import replace

from adapters.tables.tag_list import KnownTag
from domain.text import listed
from domain.units import unit_name
from hydraulics.network import Network
from hydraulics.pump_reach import pump_reaches
from service.setup.draft import CONFIRM, DraftEntry, Value
from service.setup.tag_roles import SWITCHES, WRITTEN, is_unit_of, meanings, words_of
from service.setup.tag_slots import TagSlots, coded_values

_FEEDBACK = ("status", "flow", "total", "speed", "power")
_POSITIONS = {"hand": "hand", "manual": "hand", "local": "hand", "off": "off", "auto": "auto", "remote": "auto"}
_SETPOINT_WORDS = {"speed": "speed", "opening": "opening", "flow": "flow", "pressure": "pressure", "head": "pressure"}


class ActuatorTags:
    """The tags of one link."""

    def __init__(self, entry: DraftEntry, slots: TagSlots, is_pump: bool, network: Network | None) -> None:
        self._entry, self._slots, self._is_pump, self._network = entry, slots, is_pump, network
        bare, told = self._one("run?"), any(self._all(role) for role in ("run", "start", "stop", "start-level"))
        # A bare "Run" is the command only if nothing else is, and it is known to be writable or not to be the status.
        self._bare_run = bare if bare and not told and (bare.writable or self._all("status")) else None
        self.status = self._one("status") or (bare if is_pump and not self._bare_run else None)
        self.has_feedback = bool(self.status) or any(map(self._all, _FEEDBACK))

    def entry(self) -> DraftEntry:
        """With its command and its switches, or as a comment that says what is lacking."""
        if found := self._setpoint() or self._on_off():
            return self.with_switches(found)
        seen = [tag.name for role in WRITTEN for tag in self._all(role)]
        doubt = f"No whole command is certain among {listed(seen, 6)}" if seen else "No tag was found for this"
        return replace(self._entry, active=False, remark=doubt)

    def with_switches(self, entry: DraftEntry) -> DraftEntry:
        keys, remark = dict(entry.keys), entry.remark
        for role in SWITCHES:
            tag = self._one(role)
            positions = _positions(tag) if tag and role == "mode" else {}
            if tag and (role != "mode" or "auto" in positions):
                keys |= {f"{role}_tag": tag.tag} | ({"mode_values": positions} if positions else {})
            elif tags := self._all(role):
                needs = "`mode_tag` and `mode_values`" if role == "mode" else f"`{role}_tag`"
                remark += f". Add {needs} for {listed((tag.tag for tag in tags), 4)}"
        return replace(entry, keys=keys, remark=remark)

    def _all(self, role: str) -> list[KnownTag]:
        return self._slots.all(role, self._entry.element)

    def _one(self, role: str) -> KnownTag | None:
        return self._slots.one(role, self._entry.element)

    def _run(self) -> KnownTag | None:
        """The bit that holds the link on. A start bit is one only if it is called a command, and nothing stops it."""
        if self._all("run") or self._bare_run:
            run = self._one("run") or self._bare_run
            is_open = run and "open" in _said(run)
            return None if (is_open and self._is_pump) or (is_open and self._all("stop")) else run
        start = self._one("start")
        lone = start and self._entry.element not in self._slots.have_stop and not self._all("stop")
        return start if start and lone and "command" in _said(start) and "pulse" not in _said(start) else None

    def _setpoint(self) -> DraftEntry | None:
        entry, run = self._entry, self._run()
        kind = "speed" if entry.measure == "on-off" else entry.measure
        own = {_SETPOINT_WORDS.get(kind, "pressure")}
        quantities = [(tag, _said(tag) & set(_SETPOINT_WORDS.values())) for tag in self._all("setpoint")]
        fitting = [tag for tag, said in quantities if said == own or (not said and entry.measure != "on-off")]
        if len(fitting) != 1 or (entry.measure == "on-off" and not (run and self._is_pump and self._network)):
            return None
        if self._is_pump and not run and any(map(self._all, ("run", "start", "stop"))):
            return None  # the setpoint alone would not start it
        tag = fitting[0]
        keys: dict[str, Value] = {"run_tag": run.tag} if run and self._is_pump else {}
        found = replace(entry, measure=kind, tag=tag.tag, keys=keys, remark=_suggested(tag, run if keys else None))
        if is_unit_of(kind, tag.unit):
            return replace(found, unit=unit_name(kind, tag.unit))
        if tag.unit:
            remark = f"{tag.name} is in {tag.unit}: set `unit` and `scale` to suit, and take this out of its comment"
            return replace(found, active=False, remark=remark)
        guess = entry.unit or ("%" if keys else unit_name(kind, None))
        return replace(found, unit=guess, remark=f"{found.remark}. The unit is a guess")

    def _on_off(self) -> DraftEntry | None:
        if self._entry.measure != "on-off" and not self._is_pump:
            return None
        entry = replace(self._entry, measure="on-off", tag="", unit=None, span=None)
        if run := self._run():
            held = ". It must hold the link on, and not be a pulse" if run is self._one("start") else ""
            return replace(entry, tag=run.tag, remark=_suggested(run) + held)
        start, stop = self._one("start") or (None if self._is_pump else self._one("run")), self._one("stop")
        if start and stop:
            remark = f"{_suggested(start, stop)}. Add `pulse` unless the PLC clears the bits"
            return self._needing_feedback(
                replace(entry, keys={"start_tag": start.tag, "stop_tag": stop.tag}, remark=remark)
            )
        start, stop = self._one("start-level"), self._one("stop-level")
        return self._levels(entry, start, stop) if start and stop and self._is_pump else None

    def _levels(self, entry: DraftEntry, start: KnownTag, stop: KnownTag) -> DraftEntry:
        tank = self._tank()
        gauge = self._slots.one("level", tank)
        keys: dict[str, Value] = {"tank": tank, "start_level_tag": start.tag, "stop_level_tag": stop.tag}
        entry = replace(entry, keys=keys, remark=_suggested(start, stop))
        if not gauge:
            return replace(entry, active=False, remark="Start and stop levels need their `tank`, and a sensor on it")
        unit = (
            start.unit
            or stop.unit
            or gauge.unit
            or ("m" if not self._network or self._network.units.length == 1 else "ft")
        )
        if not is_unit_of("level", unit) or (stop.unit or unit).lower() != unit.lower():
            return replace(
                entry, active=False, remark="Both levels must be in one unit: set `unit` and `scale` to suit"
            )
        remark = entry.remark + ("" if start.unit else ". The unit is a guess")
        return self._needing_feedback(replace(entry, unit=unit_name("level", unit), remark=remark))

    def _tank(self) -> str:
        """The one that the pump fills, or "" where the model leaves doubt."""
        if self._network is None:
            return "1"
        pump = self._entry.element
        reach = pump_reaches(self._network)[pump]
        ruled = {switch.tank for switch in self._network.switches if switch.link == pump and switch.tank in reach.tanks}
        return next((str(*tanks) for tanks in (ruled, reach.piped_tanks, reach.tanks) if len(tanks) == 1), "")

    def _needing_feedback(self, entry: DraftEntry) -> DraftEntry:
        if self.has_feedback:
            return entry
        return replace(entry, active=False, remark="These commands need a status or flow sensor on the link")


def _said(tag: KnownTag) -> set[str]:
    return meanings(words_of(tag.label))


def _suggested(*tags: KnownTag | None) -> str:
    return f"{CONFIRM}: suggested from its name, {' and '.join(tag.label for tag in tags if tag)}"


def _positions(tag: KnownTag) -> dict[str, int]:
    """What a switch holds in each position, where its description says so."""
    known = [(_POSITIONS[word], number) for word, number in coded_values(tag) if word in _POSITIONS]
    return dict(known) if len(dict(known)) == len(known) == len({number for _, number in known}) else {}
