"""The unit in which the API gives each thing."""

from service.control.operators.interface import OperatorInterface

# By a sensor's quantity, an actuator's kind or a series' kind. Ratios and money have none.
_UNITS = {
    **dict.fromkeys(["level", "pressure", "pressure-drop", "head"], "m"),
    **dict.fromkeys(["flow", "demand"], "m3/s"),
    "power": "kW",
    "price": "/kWh",
}


def si_unit(measure: str) -> str:
    return _UNITS.get(measure, "")


def series_units(hmi: OperatorInterface) -> dict[str, str]:
    """By name, for the series whose unit is not that of their kind."""
    sensors = {f"sensor/{sensor.tag}": si_unit(sensor.quantity) for sensor in hmi.site.sensors}
    return sensors | {f"setting/{link}": si_unit(actuator.kind) for link, actuator in hmi.actuators.items()}
