"""All that the method has seen and learned, and its form as `Plan.memory`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import isfinite
from typing import Any, Self

import numpy as np

from controllers.plug_and_play.learned_model import DemandProfiles, LearnedModel
from controllers.plug_and_play.least_squares import RecursiveLeastSquares
from controllers.plug_and_play.station import ModeStatistics
from controllers.plug_and_play.steady_intervals import Sample, SteadyInterval, close_intervals, take_samples
from controllers.plug_and_play.tag_roles import TagRoles
from domain.clock import DAY, HOUR
from domain.readings import Reading

_FORMAT = 1
_MIN_DAY_LENGTH = 12 * HOUR  # s of data, for a day to be learned from
_DAY_END_TOLERANCE = 300  # s; a day that lacks no more does not wait for the next cycle
_FITS = ("tank", "second_zone", "pressure")
_FAILED_FORGETTING_POWER = 5  # days of forgetting that are applied at once to a model that is not in control
LEARNING_DAYS = 2  # the fewest that a model must learn from before it may take control


@dataclass
class LearningState:
    roles: TagRoles
    model: LearnedModel
    days: int = 0  # that the model has learned from
    day_start: float | None = None  # of the day now being collected
    peak_flow: float = 0.0  # m3/s, the most that the station has been seen to deliver
    in_control: bool = False
    mode_statistics: ModeStatistics = field(default_factory=ModeStatistics)
    intervals: list[SteadyInterval] = field(default_factory=list)  # the last 24 hours that there are any of
    samples: list[Sample] = field(default_factory=list)  # since the last interval

    @classmethod
    def from_memory(cls, memory: Mapping[str, Any], roles: TagRoles, profiles: DemandProfiles) -> Self:
        """Restore the state from `Plan.memory`, or start afresh if that is for another tank, other pumps or
        harmonics.
        """
        if memory.get("subject") != _configuration_key(roles, profiles):
            return cls(roles, LearnedModel.initial(profiles))
        tank, second_zone, pressure = (RecursiveLeastSquares(*map(np.array, memory[name])) for name in _FITS)
        return cls(
            roles,
            LearnedModel(profiles, tank, second_zone, pressure, memory["area_doubt"]),
            memory["days"],
            memory["day_start"],
            memory["top_flow"],
            memory["in_control"],
            ModeStatistics({int(mode): sums for mode, sums in memory["duties"].items()}),
            [SteadyInterval(*_with_nan(row)) for row in memory["spans"]],
            [Sample(*_with_nan(row)) for row in memory["samples"]],
        )

    def memory(self) -> dict[str, Any]:
        fits: dict[str, RecursiveLeastSquares] = {name: getattr(self.model, name) for name in _FITS}
        return {
            "subject": _configuration_key(self.roles, self.model.profiles),
            **{name: [fit.parameters.tolist(), fit.information.tolist()] for name, fit in fits.items()},
            "area_doubt": self.model.area_error,
            "days": self.days,
            "day_start": self.day_start,
            "top_flow": self.peak_flow,
            "in_control": self.in_control,
            "duties": {str(mode): sums for mode, sums in self.mode_statistics.sums.items()},
            "spans": [_with_null(interval) for interval in self.intervals],
            "samples": [_with_null(sample) for sample in self.samples],
        }

    @property
    def last_seen(self) -> float:
        return self.samples[-1].time if self.samples else -np.inf

    @property
    def today(self) -> list[SteadyInterval]:
        return [interval for interval in self.intervals if interval.time >= (self.day_start or 0)]

    def observe(self, readings: Sequence[Reading], now: float, forgetting: float) -> None:
        """Take in new readings, and refit the model at the end of each day of them.

        Parameters
        ----------
        readings : sequence of Reading
            Those that have been seen already are passed over.
        now : float
            The present Unix time, in s.
        forgetting : float
            The weight that older demand keeps at each refit, from 0 to 1.
        """
        if self.last_seen > now + HOUR:  # the plant's clock has been set back
            self.day_start, self.intervals, self.samples = None, [], []
        samples = take_samples(self.roles, readings, self.last_seen, self.peak_flow)
        while samples:
            if self.day_start is None:
                self.day_start = samples[0].time
            day_end = self.day_start + DAY
            count = sum(sample.time <= day_end for sample in samples)
            self._add(samples[:count])
            samples = samples[count:]
            if samples or self.last_seen > day_end - _DAY_END_TOLERANCE:
                self._learn(forgetting)
                resumes = samples[0].time if samples else day_end
                self.day_start = resumes if resumes > day_end + HOUR else day_end

    def _add(self, samples: list[Sample]) -> None:
        intervals, self.samples = close_intervals([*self.samples, *samples], self.peak_flow)
        if not intervals:
            return
        for interval in intervals:
            self.peak_flow = max(self.peak_flow, interval.flow)
            if interval.mode:
                self.mode_statistics.add(interval.mode, interval.seconds, interval.flow, interval.head, interval.power)
        self.intervals += self.model.with_predictions(intervals)
        ages = np.cumsum([interval.seconds for interval in reversed(self.intervals)])
        self.intervals = self.intervals[-int(np.searchsorted(ages, DAY)) - 1 :]

    def _learn(self, forgetting: float) -> None:
        if sum(interval.seconds for interval in self.today) >= _MIN_DAY_LENGTH:
            # A model that has failed validation was wrong, so its past deserves less weight.
            failed_validation = self.days >= LEARNING_DAYS and not self.in_control
            self.model = self.model.refitted(
                self.today, forgetting ** (_FAILED_FORGETTING_POWER if failed_validation else 1)
            )
            self.days += 1


def _configuration_key(roles: TagRoles, profiles: DemandProfiles) -> list[Any]:
    stages = [roles.drive.low, roles.drive.high] if roles.drive else []
    return [_FORMAT, roles.tank, list(roles.pumps), list(roles.second_zone), stages, profiles.harmonics]


def _with_null(row: Sequence[float]) -> list[float | None]:
    return [round(value, 9) if isfinite(value) else None for value in row]


def _with_nan(row: Sequence[float | None]) -> list[Any]:
    return [np.nan if value is None else value for value in row]
