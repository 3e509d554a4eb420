import numpy as np
import pytest

from domain.clock import DAY, HOUR
from domain.series import Steps
from domain.site import Site
from domain.state import State
from estimation.forecast.forecaster import Forecaster

NOW = 19_700 * DAY + 900.0


def rhythm(times):
    return 1 + 0.3 * np.sin(2 * np.pi * (times // HOUR) / 24)


def past(days, factors, end=NOW):
    times = np.arange(end - days * DAY, end, 900)
    return {"A": Steps(times, factors(times) * np.ones(len(times)))}


def forecast(factor, history, imported=None):
    return Forecaster(Site(), imported).forecast(State(NOW, demand_factors={"A": factor}), history, DAY)


@pytest.mark.parametrize("history", [{}, past(10, lambda _: 1.001)], ids=["no history", "an exact model"])
def test_with_nothing_to_learn_it_is_the_model_s_own_patterns(history):
    result = forecast(1.001, history)
    assert set(result.mean["A"].values) == {1.0}
    assert result.mean["A"].times[0] == NOW
    assert result.mean["A"].times[-1] + HOUR >= NOW + DAY
    assert (result.low["A"].values < 1).all()
    assert (result.high["A"].values > 1).all()


def test_it_starts_from_the_present_factor_and_fades_to_the_usual_one():
    mean = forecast(1.4, past(6, lambda _: 1.1)).mean["A"]
    assert mean.at([NOW, NOW + DAY]) == pytest.approx([1.4, 1.1], abs=0.01)


def test_it_learns_a_daily_pattern_that_the_model_lacks():
    mean = forecast(rhythm(NOW), past(5, rhythm)).mean["A"]
    assert mean.values == pytest.approx(rhythm(mean.times), abs=0.02)


def test_imported_history_serves_from_the_first_cycle():
    mean = forecast(rhythm(NOW), {}, imported=past(21, rhythm, end=NOW - 30 * DAY)).mean["A"]
    assert mean.values == pytest.approx(rhythm(mean.times), abs=0.02)


def test_it_finds_no_pattern_in_noise():
    random = np.random.default_rng(0)
    result = forecast(1.0, past(10, lambda times: np.repeat(random.normal(1, 0.1, 241), 4)[1:961]))
    assert np.ptp(result.mean["A"].values) < 0.03
    assert result.high["A"].values[-1] - result.low["A"].values[-1] == pytest.approx(2 * 0.128, rel=0.2)
