"""The `[estimation]` and `[forecast]` sections, and the checks that a sensor may set."""

from domain.site.section import Section


class SensorChecks(Section):
    pass


class EstimationSection(Section):
    pass


class ForecastSection(Section):
    pass
