import numpy as np
import pytest

from estimation.state.least_squares import OutlierHypotheses, fit_readings


def fit(prior_variance, readings, jump=0.0):
    """Sensors of unit variance, all on one unknown whose prior is 0."""
    ones = np.ones(len(readings))
    hypotheses = OutlierHypotheses(np.array([[jump]]), 0 * ones)
    return fit_readings(np.array([[prior_variance]]), ones[:, None], np.array(readings, float), ones, hypotheses)


def test_it_is_the_weighted_mean():
    result = fit(0.5, [1, 3])  # weights 2, 1 and 1
    assert result.shift == pytest.approx([1.0])
    assert result.covariance[0] == pytest.approx([0.25])
    assert result.normalised == pytest.approx(np.array([0, 2]) / np.sqrt(0.75))


def test_one_reading_against_the_rest_is_a_failed_sensor():
    result = fit(1.0, [0, 0, 20], jump=20)
    assert result.suspects.tolist() == [False, False, True]
    assert result.shift == pytest.approx([0], abs=1e-3)


def test_all_readings_against_the_prior_is_a_sudden_change():
    result = fit(1.0, [20, 20, 20], jump=20)
    assert not result.suspects.any()
    assert result.shift == pytest.approx([20], abs=0.1)
