"""The process noise that an uncertain switching time adds to the levels, and the readings that it makes ambiguous."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from domain.actuator import CLOSED, OPEN, Setting, is_running
from domain.arrays import Bools, Floats
from domain.clock import HOUR
from estimation.state.measurement_model import MeasurementModel
from estimation.state.past_trajectory import PastTrajectory, SettingChange
from estimation.state.prediction import Prior
from estimation.state.scan import Scan

_WINDOW_SDS = 2.5  # standard deviations
_LEAST_WINDOW = 5.0  # s, for the clocks of outstations
_LEVEL_MARGIN = 0.02  # m
_LONGEST_SD = HOUR / 2
_RATE_WINDOW = 120  # s before a switch, over which a level's rate is taken


class SwitchUncertainty:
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

    def timed(self, trajectory: PastTrajectory, given: Mapping[str, float], slow_tanks: Bools) -> PastTrajectory:
        """With the sd of each change's time: as given, or that of the level that tripped it over its rate."""
        timed = []
        for each in trajectory.setting_changes:
            sd = given.get(each.link, 0.0)
            rates = (
                np.abs(trajectory.offsets_at(each.time) - trajectory.offsets_at(each.time - _RATE_WINDOW))
                / _RATE_WINDOW
            )
            for link, setting, tank, _ in self._triggers:
                if link == each.link and is_running(setting) == is_running(each.after) and slow_tanks[tank]:
                    sd = max(sd, min(self._level_sd[tank] / max(rates[tank], 1e-9), _LONGEST_SD))
            timed.append(replace(each, sd=sd))
        return replace(trajectory, setting_changes=tuple(timed))

    def add_process_noise(
        self, prior: Prior, own: Collection[SettingChange], start: float, last_gauged: Floats
    ) -> Prior:
        """Add the process noise of switches whose times are uncertain.

        A switch that changes a level's rate by r, at a time with standard deviation s, adds (r s)^2 to its
        variance. One dated before `start` was not replayed from its own time, so the change that was missed is
        added to the mean.

        Parameters
        ----------
        prior : Prior
            The result of the replay.
        own : collection of SettingChange
            The switches of this interval.
        start : float
            When the replay began, in s since 1970.
        last_gauged : (tanks,) array
            When each level was last read. What happened before that is in the estimate already.

        Returns
        -------
        Prior
            With its mean, its covariance and its trajectory's noise adjusted.
        """
        model, trajectory = self._model, prior.trajectory
        unknowns, covariance, noise = prior.unknowns.copy(), prior.covariance.copy(), trajectory.noise.copy()
        for each in own:
            if not each.sd and each.time >= start:
                continue
            rates = self._snapshot_with(each.link, each.after)[1] - self._snapshot_with(each.link, each.before)[1]
            missed_change = rates * np.maximum(start - np.maximum(each.time, last_gauged), 0)
            unknowns[model.levels] += missed_change
            variance = (rates * np.minimum(each.sd, trajectory.times[-1] - last_gauged)) ** 2 + (missed_change / 2) ** 2
            covariance[model.levels, model.levels] += np.diag(variance)
            to_come = ndtr((each.time - trajectory.times) / max(each.sd, 1.0))
            noise += np.outer(to_come - to_come[-1], variance)
        return replace(
            prior, unknowns=model.clip(unknowns), covariance=covariance, trajectory=replace(trajectory, noise=noise)
        )

    def ambiguous(
        self,
        scan: Scan,
        asked: Bools,
        sd: Floats,
        trajectory: PastTrajectory,
        due: Collection[SettingChange],
        slow_tanks: Bools,
    ) -> Bools:
        """Of those `asked` about, the sensors that would read otherwise, by more than `sd`, across a switch."""
        ambiguous = np.zeros(len(asked), bool)
        for each in (*trajectory.setting_changes, *due):
            window = max(_WINDOW_SDS * each.sd, _LEAST_WINDOW)
            near = asked & ~ambiguous & (scan.starts < each.time + window) & (scan.untils > each.time - window)
            if (near := near & (scan.late | (each.sd > 0))).any():
                change = self._snapshot_with(each.link, each.after)[0] - self._snapshot_with(each.link, each.before)[0]
                ambiguous |= near & (np.abs(change) > sd)
        levels = np.full((len(asked), len(slow_tanks)), np.nan)
        for number in np.flatnonzero(asked):
            levels[number] = self._unknowns[self._model.levels] + trajectory.offsets_at(scan.middles[number])
        for tank, level, link, settings in self._thresholds():
            near = np.abs(levels[:, tank] - level) < _WINDOW_SDS * self._level_sd[tank] + _LEVEL_MARGIN
            if (near := near & ~ambiguous & (scan.late | slow_tanks[tank])).any():
                sides = (self._snapshot_with(link, each) for each in settings) if link else self._around_full(tank)
                one, other = (values for values, _ in sides)
                ambiguous |= near & (np.abs(one - other) > sd)
        return ambiguous

    def _thresholds(self) -> Iterator[tuple[int, float, str, list[Setting]]]:
        """Each level at which the network changes: a control's, with its link's two settings, or a tank's maximum."""
        for link, setting, tank, level in self._triggers:
            others = [each for own, each, _, _ in self._triggers if own == link and each != setting]
            yield tank, level, link, [setting, others[0] if others else CLOSED if is_running(setting) else OPEN]
        for tank, full in enumerate(self._model.full.tolist()):
            yield tank, full, "", []

    def _snapshot_with(self, link: str, setting: Setting) -> tuple[Floats, Floats]:
        """The sensors' values and the levels' rates."""
        key = None if self._settings.get(link) == setting else (link, setting)
        if key not in self._snapshots:
            # Below full, where a shut inlet would hide what the link does.
            point, levels = self._unknowns.copy(), self._model.levels
            point[levels] = np.minimum(point[levels], self._model.full - _LEVEL_MARGIN)
            self._snapshots[key] = self._model.values_at(self._second, point, {**self._settings, link: setting})
        return self._snapshots[key]

    def _around_full(self, tank: int) -> Iterator[tuple[Floats, Floats]]:
        """With every link that a level controls running, since a tank that is not being filled shuts no inlet."""
        running = {link: setting for link, setting, own, _ in self._triggers if own == tank and is_running(setting)}
        for below in (0.0, _LEVEL_MARGIN):
            if (tank, below) not in self._snapshots:
                point = self._unknowns.copy()
                point[tank] = self._model.full[tank] - below
                self._snapshots[tank, below] = self._model.values_at(self._second, point, {**self._settings, **running})
            yield self._snapshots[tank, below]
