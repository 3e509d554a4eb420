"""From suspicions to alarms: each change is put down to its likeliest cause, once."""

from collections.abc import Sequence
from dataclasses import replace

from domain.actuator import Actuator
from domain.events import Event
from domain.readings import Reading
from domain.site import Site
from estimation.diagnosis.leaks import LeakDetector
from estimation.diagnosis.pumps import PumpChanges
from estimation.diagnosis.sensors import SensorShifts
from estimation.diagnosis.suspicion import LEAK, PUMP, SENSOR, Suspicion
from estimation.state.estimate import Estimate
from hydraulics.network import Network

_STANDS_OUT = 2.0  # times the shift of any other sensor nearby
_SUBJECTS = {LEAK: "The use of zone {}", PUMP: "The head of pump {}", SENSOR: "The reading of {}"}


class Diagnosis:
    """Give `scan` every scan's checked readings, and `review` every estimate.

    `network` is the model as drawn. The estimates may come from any model of the same network, and from another one
    each time, since each detector compares the plant with its own past.
    """

    def __init__(self, site: Site, network: Network, actuators: Sequence[Actuator]) -> None:
        self.leaks = LeakDetector(site, network, [actuator.link for actuator in actuators])
        self._pumps, self._sensors = PumpChanges(site, network, actuators), SensorShifts(site, network)
        self._sensor_of = {sensor.tag: sensor for sensor in site.sensors}
        self._raised: set[tuple[str, str]] = set()
        self.suspicions: tuple[Suspicion, ...] = ()  # that nothing else explains, whether raised or not

    @property
    def distrusted_tags(self) -> frozenset[str]:
        """The sensors that have an alarm."""
        return frozenset(subject for kind, subject in self._raised if kind == SENSOR)

    def scan(self, now: float, readings: Sequence[Reading]) -> None:
        self.leaks.scan(now, readings)
        self._sensors.scan(readings)

    def take_in(self, estimate: Estimate, sensors: int) -> bool:
        """Do a part of the work of `review` ahead of it, and say whether any is left."""
        return self._sensors.take_in(estimate, sensors)

    def review(self, estimate: Estimate) -> list[Event]:
        """Bring `suspicions` up to date, and return the alarms that begin or end."""
        now, events = estimate.state.time, []
        found = [*self.leaks.review(estimate), *self._pumps.review(estimate), *self._sensors.review(estimate)]
        accepted, found = {each.key for each in found if each.accepted}, [each for each in found if not each.accepted]
        for kind, subject in sorted(self._raised - {each.key for each in found}):
            self._raised.remove((kind, subject))
            how = (
                "has stayed so for a week, and counts as usual" if (kind, subject) in accepted else "is as usual again"
            )
            events.append(Event(now, kind, f"{_SUBJECTS[kind].format(subject)} {how}", subject=subject, clears=True))
        likeliest = [each for each in found if each.key in self._raised or not self._is_explained(each, found)]
        for each in likeliest:
            if each.confirmed and each.key not in self._raised:
                self._raised.add(each.key)
                events.append(
                    Event(now, each.kind, each.evidence, "warning", each.subject, details={"since": each.since})
                )
        self.suspicions = tuple(replace(each, raised=each.key in self._raised) for each in likeliest)
        return events

    def _is_explained(self, suspicion: Suspicion, found: Sequence[Suspicion]) -> bool:
        near = [each for each in found if each is not suspicion and each.zones & suspicion.zones]
        sensors = [(self._sensor_of[each.subject], each) for each in near if each.kind == SENSOR]
        if suspicion.kind == LEAK:
            # A balance is only as good as its meters. One that reads high makes its pump seem to gain head.
            tags = next(district.tags for district in self.leaks.districts if district.name == suspicion.subject)
            gained = any(each.kind == PUMP and each.strength < 0 for each in near)
            return gained or any(sensor.tag in tags for sensor, _ in sensors)
        if suspicion.kind == PUMP:
            return any(self._is_meter_at_fault(each) for sensor, each in sensors if sensor.link == suspicion.subject)
        own = self._sensor_of[suspicion.subject]
        pumps = {each.subject for each in near if each.kind == PUMP}
        if own.link and (PUMP, own.link) in self._raised:
            return True
        losing = any(each.key == (PUMP, own.link) and each.strength > 0 for each in near)
        if losing and not self._is_meter_at_fault(suspicion):
            return True
        if own.quantity == "power":
            return own.link in pumps or any(sensor.link == own.link for sensor, _ in sensors)
        if own.quantity == "pressure" and any(each.kind != SENSOR for each in near):
            return True
        # Two sensors seldom fail together, so it is the network that has changed.
        rivals = [each.strength for sensor, each in sensors if sensor.quantity != "power"]
        return suspicion.strength < _STANDS_OUT * max(rivals, default=0.0)

    def _is_meter_at_fault(self, suspicion: Suspicion) -> bool:
        """A pump's flow has fallen. If its meter is wrong, the water still arrives, and the balance shows it."""
        if self._sensor_of[suspicion.subject].quantity != "flow":
            return False
        error = self.leaks.meter_error(suspicion.subject, suspicion.since)
        return suspicion.key in self._raised or (error is not None and error * suspicion.shift > suspicion.shift**2 / 2)
