"""The `[plug_and_play]` section."""

from pathlib import Path

from pydantic import Field

from domain.site.section import Id, Section


class PlugAndPlaySection(Section):
    """For `method = "plug-and-play"`: one station and one tank, with no network model."""

    outlet: Id | None = None
    """The `node` of the pressure sensor at the station's outlet. Needed only where there are several."""
    inlet: Id | None = None
    """The `node` of a pressure sensor at the station's inlet, if there is one."""
    inlet_pressure_m: float = 0.0
    """The inlet pressure at the height of the outlet sensor: negative for a well. An inlet sensor adds to it."""
    station_meter: Id | None = None
    """The `link` of the station's flow sensor. Needed only where there are several, and not one on each pump."""
    second_zone_meters: tuple[Id, ...] = ()
    """The `link` of each flow sensor on a main that leaves the tank for another zone."""
    efficiency_percent: float = Field(default=70.0, gt=0, le=100)
    """Of the station, from wire to water. Power sensors on the pumps replace it."""
    min_turnover_m3_per_day: float = Field(default=0.0, ge=0)
    """The least water to exchange in the tank each day, which limits its age."""
    harmonics: int = Field(default=6, ge=1, le=12)
    """The number of sine waves in a day's demand profile."""
    forgetting: float = Field(default=0.8, gt=0, le=1)
    """The weight that older data keeps each time a day is added."""
    tolerance_percent: float = Field(default=15.0, gt=0)
    """The prediction error under which the method takes over. It hands back to level rules at twice this."""
    history: Path | None = None
    """A table of past readings to start from, relative to the site file: a time column, then one for each tag."""
    history_columns: dict[str, str] = Field(default_factory=dict)
    """By tag, its column in `history` where that is not headed by the tag itself. "" is for a tag that has none."""
    date_format: str | None = None
    """Of the times in `history`, such as "%d/%m/%Y %H:%M", where day and month cannot be told apart."""
