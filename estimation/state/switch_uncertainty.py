"""What an uncertain switch does to the levels, and which readings it makes unfit to compare with the model."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from domain.actuator import CLOSED, OPEN, Setting, is_running
from domain.arrays import Bools, Floats
from domain.clock import HOUR
from estimation.state.measurement_model import MeasurementModel
from estimation.state.past_trajectory import Changeover, PastTrajectory
from estimation.state.prediction import Prior
from estimation.state.scan import Scan

_REACH = 2.5  # standard deviations
_LEAST_REACH = 5.0  # s, for the clocks of outstations
_LEVEL_MARGIN = 0.02  # m
_LONGEST_SD = HOUR / 2


class SwitchDoubts:
    """For one estimate. A switch's effect is the difference between two snapshots at the prior."""

    def __init__(self, model: MeasurementModel, prior: Prior, model_second: int, free: Collection[str]) -> None:
        """`free` are the links that follow the file's controls."""
        self._model, self._second, self._unknowns, self._settings = model, model_second, prior.unknowns, prior.settings
        self._level_sd = np.sqrt(np.diag(prior.covariance)[model.levels])
        tanks = {tank.id: number for number, tank in enumerate(model.network.tanks)}
        self._triggers = [
            (each.link, each.setting, tanks[each.tank], each.level)
            for each in model.network.switches
            if each.link in free and each.tank in tanks and each.level is not None
        ]
        self._snapshots: dict[object, tuple[Floats, Floats]] = {}

    def timed(self, course: PastTrajectory, given: Mapping[str, float], slow_tanks: Bools) -> PastTrajectory:
        """With the sd of each changeover: as given, or else that of the level that tripped it over its rate."""
        timed = []
        for each in course.changeovers:
            sd = given.get(each.link, 0.0)
            rates = np.abs(course.offsets_at(each.time) - course.offsets_at(each.time - 120)) / 120
            for link, setting, tank, _ in self._triggers:
                if link == each.link and is_running(setting) == is_running(each.after) and slow_tanks[tank]:
                    sd = max(sd, min(self._level_sd[tank] / max(rates[tank], 1e-9), _LONGEST_SD))
            timed.append(replace(each, sd=sd))
        return replace(course, changeovers=tuple(timed))

    def widen(self, prior: Prior, own: Collection[Changeover], start: float, gauged: Floats) -> Prior:
        """Allow for these changeovers. One dated before `start` was not replayed from its time, which is made good.

        `gauged` is when each tank's level was last read: what happened before that is in it already.
        """
        model, course = self._model, prior.course
        unknowns, covariance, noise = prior.unknowns.copy(), prior.covariance.copy(), course.noise.copy()
        for each in own:
            if not each.sd and each.time >= start:
                continue
            rates = self._with(each.link, each.after)[1] - self._with(each.link, each.before)[1]
            owed = rates * np.maximum(start - np.maximum(each.time, gauged), 0)
            unknowns[model.levels] += owed
            variance = (rates * np.minimum(each.sd, course.times[-1] - gauged)) ** 2 + (owed / 2) ** 2
            covariance[model.levels, model.levels] += np.diag(variance)
            to_come = ndtr((each.time - course.times) / max(each.sd, 1.0))
            noise += np.outer(to_come - to_come[-1], variance)
        return replace(prior, unknowns=model.clip(unknowns), covariance=covariance, course=replace(course, noise=noise))

    def unfit(
        self,
        scan: Scan,
        asked: Bools,
        sd: Floats,
        course: PastTrajectory,
        due: Collection[Changeover],
        slow_tanks: Bools,
    ) -> Bools:
        """Of those `asked` about, the sensors that would read otherwise, by more than `sd`, across a switch."""
        unfit = np.zeros(len(asked), bool)
        for each in (*course.changeovers, *due):
            reach = max(_REACH * each.sd, _LEAST_REACH)
            near = asked & ~unfit & (scan.starts < each.time + reach) & (scan.untils > each.time - reach)
            if (near := near & (scan.late | (each.sd > 0))).any():
                change = self._with(each.link, each.after)[0] - self._with(each.link, each.before)[0]
                unfit |= near & (np.abs(change) > sd)
        levels = np.full((len(asked), len(slow_tanks)), np.nan)
        for number in np.flatnonzero(asked):
            levels[number] = self._unknowns[self._model.levels] + course.offsets_at(scan.middles[number])
        for tank, level, link, settings in self._thresholds():
            near = np.abs(levels[:, tank] - level) < _REACH * self._level_sd[tank] + _LEVEL_MARGIN
            if (near := near & ~unfit & (scan.late | slow_tanks[tank])).any():
                one, other = (self._with(link, each) for each in settings) if link else self._at_brim(tank)
                unfit |= near & (np.abs(one[0] - other[0]) > sd)
        return unfit

    def _thresholds(self) -> Iterator[tuple[int, float, str, list[Setting]]]:
        """Each level at which the network changes: a control's, with its link's two settings, or a tank's brim."""
        for link, setting, tank, level in self._triggers:
            others = [each for own, each, _, _ in self._triggers if own == link and each != setting]
            yield tank, level, link, [setting, others[0] if others else CLOSED if is_running(setting) else OPEN]
        for tank, full in enumerate(self._model.full.tolist()):
            yield tank, full, "", []

    def _with(self, link: str, setting: Setting) -> tuple[Floats, Floats]:
        """The sensors' values and the levels' rates."""
        key = None if self._settings.get(link) == setting else (link, setting)
        if key not in self._snapshots:
            # Off the brim, where a shut inlet would hide what the link does.
            point, levels = self._unknowns.copy(), self._model.levels
            point[levels] = np.minimum(point[levels], self._model.full - _LEVEL_MARGIN)
            self._snapshots[key] = self._model.values_at(self._second, point, {**self._settings, link: setting})
        return self._snapshots[key]

    def _at_brim(self, tank: int) -> Iterator[tuple[Floats, Floats]]:
        """With every link that a level controls running, since a tank that is not being filled has no brim."""
        running = {link: setting for link, setting, own, _ in self._triggers if own == tank and is_running(setting)}
        for below in (0.0, _LEVEL_MARGIN):
            if (tank, below) not in self._snapshots:
                point = self._unknowns.copy()
                point[tank] = self._model.full[tank] - below
                self._snapshots[tank, below] = self._model.values_at(self._second, point, {**self._settings, **running})
            yield self._snapshots[tank, below]
