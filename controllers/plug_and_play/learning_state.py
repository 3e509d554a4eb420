"""All that the method has seen and learned, and its form as `Plan.memory`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import isfinite
from typing import Any, Self

import numpy as np

from controllers.plug_and_play.learned_model import LearnedModel, Profiles
from controllers.plug_and_play.least_squares import RecursiveLeastSquares
from controllers.plug_and_play.station import Duties
from controllers.plug_and_play.steady_intervals import Sample, Span, close_spans, take_samples
from controllers.plug_and_play.tag_roles import TagRoles
from domain.clock import DAY, HOUR
from domain.readings import Reading

_FORMAT = 1
_ENOUGH = 12 * HOUR  # of data, for a day to be learned from
_NEARLY = 300  # s; a day that lacks no more does not wait for the next cycle
_FITS = ("tank", "second_zone", "pressure")


@dataclass
class LearningState:
    wiring: TagRoles
    model: LearnedModel
    days: int = 0  # that the model has learned from
    day_start: float | None = None  # of the day now being collected
    top_flow: float = 0.0  # the most that the station has been seen to deliver
    in_control: bool = False
    duties: Duties = field(default_factory=Duties)
    spans: list[Span] = field(default_factory=list)  # the last 24 hours that there are any of
    samples: list[Sample] = field(default_factory=list)  # since the last span

    @classmethod
    def recall(cls, memory: Mapping[str, Any], wiring: TagRoles, profiles: Profiles) -> Self:
        """What was learned of another tank, other pumps or with other harmonics is of no use, and is dropped."""
        if memory.get("subject") != _subject(wiring, profiles):
            return cls(wiring, LearnedModel.blank(profiles))
        tank, second_zone, pressure = (RecursiveLeastSquares(*map(np.array, memory[name])) for name in _FITS)
        return cls(
            wiring,
            LearnedModel(profiles, tank, second_zone, pressure, memory["area_doubt"]),
            memory["days"],
            memory["day_start"],
            memory["top_flow"],
            memory["in_control"],
            Duties({int(mode): sums for mode, sums in memory["duties"].items()}),
            [Span(*_with_nan(row)) for row in memory["spans"]],
            [Sample(*_with_nan(row)) for row in memory["samples"]],
        )

    def memory(self) -> dict[str, Any]:
        fits: dict[str, RecursiveLeastSquares] = {name: getattr(self.model, name) for name in _FITS}
        return {
            "subject": _subject(self.wiring, self.model.profiles),
            **{name: [fit.parameters.tolist(), fit.information.tolist()] for name, fit in fits.items()},
            "area_doubt": self.model.area_doubt,
            "days": self.days,
            "day_start": self.day_start,
            "top_flow": self.top_flow,
            "in_control": self.in_control,
            "duties": {str(mode): sums for mode, sums in self.duties.sums.items()},
            "spans": [_with_null(span) for span in self.spans],
            "samples": [_with_null(sample) for sample in self.samples],
        }

    @property
    def last_seen(self) -> float:
        return self.samples[-1].time if self.samples else -np.inf

    @property
    def today(self) -> list[Span]:
        return [span for span in self.spans if span.time >= (self.day_start or 0)]

    def observe(self, readings: Sequence[Reading], now: float, forgetting: float) -> None:
        """Take in new readings, and refit at the end of each day of them."""
        if self.last_seen > now + HOUR:  # the plant's clock has been set back
            self.day_start, self.spans, self.samples = None, [], []
        samples = take_samples(self.wiring, readings, self.last_seen, self.top_flow)
        while samples:
            if self.day_start is None:
                self.day_start = samples[0].time
            day_end = self.day_start + DAY
            count = sum(sample.time <= day_end for sample in samples)
            self._add(samples[:count])
            samples = samples[count:]
            if samples or self.last_seen > day_end - _NEARLY:
                self._learn(forgetting)
                resumes = samples[0].time if samples else day_end
                self.day_start = resumes if resumes > day_end + HOUR else day_end

    def _add(self, samples: list[Sample]) -> None:
        spans, self.samples = close_spans([*self.samples, *samples], self.top_flow)
        if not spans:
            return
        for span in spans:
            self.top_flow = max(self.top_flow, span.flow)
            if span.mode:
                self.duties.add(span.mode, span.seconds, span.flow, span.head, span.power)
        self.spans += self.model.expecting(spans)
        ages = np.cumsum([span.seconds for span in reversed(self.spans)])
        self.spans = self.spans[-int(np.searchsorted(ages, DAY)) - 1 :]

    def _learn(self, forgetting: float) -> None:
        if sum(span.seconds for span in self.today) >= _ENOUGH:
            # A model that has been handed back was wrong, so its past deserves less weight.
            discredited = self.days >= 2 and not self.in_control
            self.model = self.model.learning(self.today, forgetting ** (5 if discredited else 1))
            self.days += 1


def _subject(wiring: TagRoles, profiles: Profiles) -> list[Any]:
    stages = [wiring.drive.low, wiring.drive.high] if wiring.drive else []
    return [_FORMAT, wiring.tank, list(wiring.pumps), list(wiring.second_zone), stages, profiles.harmonics]


def _with_null(row: Sequence[float]) -> list[float | None]:
    return [round(value, 9) if isfinite(value) else None for value in row]


def _with_nan(row: Sequence[float | None]) -> list[Any]:
    return [np.nan if value is None else value for value in row]
