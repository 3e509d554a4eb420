"""The `[[sensors]]` and `[[actuators]]` sections."""

from typing import Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from domain.actuator import Actuator, ActuatorKind
from domain.readings import Quantity
from domain.site.estimation import SensorChecks
from domain.site.section import Duration, Id, Section
from domain.units import unit_name, unit_size

# What a PLC takes: one tag, a setpoint with a run bit, two pulsed bits, two levels, or its station's number of pumps.
Interface = Literal["setting", "run-and-setpoint", "pulses", "levels", "count"]


class _Tag(Section):
    tag: str = Field(min_length=1)
    """The OPC UA node id, such as "ns=2;s=Tank1.Level" or "nsu=urn:plc;i=12"."""
    unit: str | None = None
    """In any letter case. Level: m (default), cm, mm, ft, in, %. Pressure and head: m (default), ft, bar, mbar, kPa,
    MPa, psi. Flow: L/s (default), L/min, m3/s, m3/h, m3/d, ML/d, gpm, mgd, cfs. Power: kW (default), W, MW, hp.
    Speed and opening: ratio (default), %."""
    scale: float = 1.0
    """The value in `unit` is the tag's own number times `scale`, plus `offset`."""
    offset: float = 0.0
    """Added after `scale`, in `unit`."""

    @property
    def unit_size(self) -> float:
        """One `unit` in SI."""
        raise NotImplementedError

    def to_si(self, raw: float) -> float:
        return (raw * self.scale + self.offset) * self.unit_size

    def from_si(self, value: float) -> float:
        return (value / self.unit_size - self.offset) / self.scale

    @model_validator(mode="after")
    def _can_be_inverted(self) -> Self:
        if self.scale == 0:
            raise ValueError("`scale` cannot be 0")
        return self


class SensorSection(SensorChecks, _Tag):
    """A tag to read."""

    node: Id | None = None
    """The tank or junction that it measures. Give this or `link`."""
    link: Id | None = None
    """The pump, valve or pipe that it measures."""
    quantity: Quantity
    """What it measures. A level is taken from the tank's floor."""
    full_m: PositiveFloat | None = None
    """The level at 100%, for a level in %. The default is the tank's maximum level in the network file."""
    totaliser: str | None = None
    """For a flow whose tag counts volume: the unit of the count times `scale`. One of m3, L, kL, ML, gal, kgal, Mgal,
    ft3. `unit` is then the unit of the sensor's other keys."""
    rollover: PositiveFloat | None = None
    """The tag's own number at which a totaliser starts again, such as 65536 or 1000000."""
    counts_down: bool = False
    """Whether a totaliser counts down while the flow is reversed."""

    @property
    def element(self) -> str:
        return self.node or self.link or ""

    @property
    def unit_size(self) -> float:
        """For a level in %, this needs `full_m`, which `service.site.installation` fills in from the network."""
        size = unit_size(self.quantity, self.unit)
        if not self.is_share_of_full:
            return size
        if self.full_m is None:
            raise ValueError(f"the level {self.tag} is in %, and has no `full_m`")
        return size * self.full_m

    @property
    def is_share_of_full(self) -> bool:
        return self.quantity == "level" and unit_name("level", self.unit) == "%"

    @property
    def volume_per_count(self) -> float:
        """m3, of a totaliser."""
        return self.scale * unit_size("volume", self.totaliser)

    @model_validator(mode="after")
    def _totaliser_is_whole(self) -> Self:
        if self.totaliser is None:
            if self.rollover or self.counts_down:
                raise ValueError('`rollover` and `counts_down` are for a totaliser: add its unit, as totaliser = "m3"')
            return self
        unit_name("volume", self.totaliser)
        if self.quantity != "flow":
            raise ValueError(f"a totaliser measures a flow, not a {self.quantity}")
        if self.offset:
            raise ValueError("only the steps of a totaliser's count are used: remove `offset`")
        return self

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        unit_name(self.quantity, self.unit)
        if (self.node is None) == (self.link is None):
            raise ValueError("give either `node` or `link`")
        if self.quantity in ("level", "pressure") and self.node is None:
            raise ValueError(f"a {self.quantity} is measured at a `node`, not a `link`")
        if self.quantity not in ("level", "pressure") and self.link is None:
            raise ValueError(f"a {self.quantity} is measured on a `link`, not a `node`")
        return self


class PowerTagSection(_Tag):
    """A tag that measures power at an electricity meter."""

    @property
    def unit_size(self) -> float:
        return unit_size("power", self.unit)

    def to_sensor(self, what: str, meter: str) -> SensorSection:
        """For reading it. Its element has a space in it, and so is no id of the network's."""
        return SensorSection(**self.model_dump(), link=f"{what} at {meter}", quantity="power")

    @model_validator(mode="after")
    def _is_power(self) -> Self:
        unit_name("power", self.unit)
        return self


class ModeValues(Section):
    """The numbers that a Hand/Off/Auto tag holds. Any other counts as Hand."""

    auto: int
    """The service may command it."""
    hand: int | None = None
    """It is on local."""
    off: int | None = None
    """It is not available, and is not written to."""

    @model_validator(mode="after")
    def _are_distinct(self) -> Self:
        given = [value for value in (self.auto, self.hand, self.off) if value is not None]
        if len(set(given)) < len(given):
            raise ValueError("`hand`, `off` and `auto` must be different numbers")
        return self


class ActuatorSection(_Tag):
    """A link to command, and its tags."""

    tag: str = ""
    """The OPC UA node id that takes its setting. Leave it out for levels, pulses or a station's `count_tag`."""
    link: Id
    """The pump, valve or pipe that it commands."""
    kind: ActuatorKind = "on-off"
    """What the tag's value means."""
    min: float | None = Field(None, ge=0)
    """The least setpoint, in `unit`. A pump may also be stopped. The default comes from the network file."""
    max: PositiveFloat | None = None
    """The greatest setpoint, in `unit`. The default comes from the network file."""
    max_travel: PositiveFloat | None = None
    """The most that the setpoint may change in one step, in `unit`."""
    max_starts_per_day: int | None = Field(None, ge=0)
    """For this pump, in place of the limit under [limits]."""
    min_run: Duration | None = None
    """For this pump, in place of the limit under [limits]."""
    min_rest: Duration | None = None
    """For this pump, in place of the limit under [limits]."""
    rangeability: float = Field(50.0, gt=1)
    """Of an equal-percentage valve: its greatest flow coefficient over its least."""
    remote_tag: str | None = None
    """A tag that is true, or 1, while the local/remote switch is on remote. At any other value nothing is written."""
    available_tag: str | None = None
    """A tag that is true while the equipment can run. While it is false, plans do without it."""
    local_tag: str | None = None
    """A tag that is true while the switch is on local. Unless it is false, nothing is written."""
    fault_tag: str | None = None
    """A tag that is true, or not 0, while the equipment cannot run. Plans then do without it."""
    mode_tag: str | None = None
    """An integer tag that shows a Hand/Off/Auto switch. Unless it is on Auto, nothing is written."""
    mode_values: ModeValues | None = None
    """What `mode_tag` holds in each position, such as { hand = 1, off = 0, auto = 2 }."""
    command_delay: Duration | None = None
    """How long a command takes to reach it. By default this is learned."""
    tank: Id | None = None
    """The tank whose level `start_level_tag` and `stop_level_tag` are compared with."""
    start_level_tag: str | None = None
    """In place of `tag`: the level under which the PLC starts it. `unit`, `scale` and `offset` are the levels'."""
    stop_level_tag: str | None = None
    """The level over which the PLC stops it."""
    min_level_gap_m: PositiveFloat | None = None
    """The least distance between those two levels. The default is 5% of the tank's range."""
    full_m: PositiveFloat | None = None
    """The level at 100%, for levels in %. The default is that of the tank's sensor, or the tank's maximum level."""
    start_tag: str | None = None
    """In place of `tag`: a bit that is pulsed to start or open it."""
    stop_tag: str | None = None
    """The bit that is pulsed to stop or close it."""
    pulse: Duration | None = Field(None, gt=0, le=60)
    """Real time after which the service clears a start or stop bit. Leave it out where the PLC clears them."""
    run_tag: str | None = None
    """A bit that starts and stops a pump whose `tag` takes only its setpoint."""

    @property
    def command_tags(self) -> tuple[str, ...]:
        """Every tag of its own that is written. A pump that a station's `count_tag` commands has none."""
        levels = self.start_level_tag, self.stop_level_tag
        return tuple(filter(None, (self.tag, self.run_tag, self.start_tag, self.stop_tag, *levels)))

    @property
    def switch_tags(self) -> tuple[str, ...]:
        """The tags that say whether it may be commanded."""
        tags = self.remote_tag, self.local_tag, self.mode_tag, self.available_tag, self.fault_tag
        return tuple(filter(None, tags))

    @property
    def interface(self) -> Interface:
        if self.tag:
            return "run-and-setpoint" if self.run_tag else "setting"
        return "levels" if self.start_level_tag else "pulses" if self.start_tag else "count"

    @property
    def measure(self) -> str:
        """What `unit` is a unit of."""
        return "level" if self.interface == "levels" else self.kind

    @property
    def is_share_of_full(self) -> bool:
        return self.interface == "levels" and unit_name("level", self.unit) == "%"

    @property
    def unit_size(self) -> float:
        """For levels in %, this needs `full_m`, which `service.site.installation` fills in."""
        size = unit_size(self.measure, self.unit)
        if not self.is_share_of_full:
            return size
        if self.full_m is None:
            raise ValueError(f"the levels of {self.link} are in %, and have no `full_m`")
        return size * self.full_m

    def to_actuator(self, low: float = 0.0, high: float = 1.0) -> Actuator:
        """In SI. `low` and `high` stand in for a range that the site does not give."""
        size = 1.0 if self.kind == "on-off" else self.unit_size
        if self.max is not None:
            high = self.max * size
        low = min(low, high) if self.min is None else self.min * size
        travel = None if self.max_travel is None else self.max_travel * size
        duty = self.max_starts_per_day, self.min_run, self.min_rest
        return Actuator(self.link, self.kind, low, max(low, high), travel, *duty, self.rangeability)

    @model_validator(mode="after")
    def _has_one_interface(self) -> Self:
        for keys in (
            ("start_level_tag", "stop_level_tag", "tank"),
            ("start_tag", "stop_tag"),
            ("mode_tag", "mode_values"),
        ):
            if (given := [key for key in keys if getattr(self, key)]) and len(given) < len(keys):
                lacking = " and ".join(f"`{key}`" for key in keys if key not in given)
                raise ValueError(f"`{given[0]}` needs {lacking}")
        for key, needed in (
            ("run_tag", "tag"), ("pulse", "start_tag"), ("min_level_gap_m", "start_level_tag"),
            ("full_m", "start_level_tag"),
        ):  # fmt: skip
            if getattr(self, key) and not getattr(self, needed):
                raise ValueError(f"`{key}` needs `{needed}`")
        if len(ways := [key for key in ("tag", "start_tag", "start_level_tag") if getattr(self, key)]) > 1:
            raise ValueError(f"`{ways[0]}` and `{ways[1]}` are two ways to command it: keep one")
        if self.interface in ("levels", "pulses") and self.kind != "on-off":
            raise ValueError(f'start and stop {self.interface} carry no {self.kind}: set kind = "on-off"')
        if self.interface == "pulses" and (self.scale, self.offset) != (1, 0):
            raise ValueError("a pulse is always a 1: remove `scale` and `offset`")
        if self.run_tag and self.kind not in ("speed", "flow", "head"):
            raise ValueError('`run_tag` goes with a pump\'s setpoint in `tag`: set `kind`, such as "speed"')
        return self

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        unit_name(self.measure, self.unit)
        if self.kind == "on-off" and (self.min, self.max, self.max_travel) != (None, None, None):
            raise ValueError("an on-off actuator has no `min`, `max` or `max_travel`: remove them, or set `kind`")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"`min` ({self.min:g}) is above `max` ({self.max:g})")
        if self.kind in ("speed", "opening"):
            most = 2 if self.kind == "speed" else 1
            if (given := max(self.min or 0, self.max or 0)) * self.unit_size > most:
                raise ValueError(f'{given:g} is too much for {self.kind}, where 1 is full: add unit = "%" or lower it')
        return self
