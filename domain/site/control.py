"""The `[control]` section."""

from typing import Literal

from domain.site.section import Duration, Section


Method = Literal["slp", "lpv", "robust", "plug-and-play", "equitable", "hysteresis"]
Mode = Literal["shadow", "advisory", "automatic"]


class ControlSection(Section):
    method: Method = "slp"
    mode: Mode = "shadow"
    period: Duration = 900.0
    horizon: Duration = 86400.0
