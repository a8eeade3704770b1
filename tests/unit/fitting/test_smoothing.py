import numpy as np
import pytest

from functree.fitting import local_smoothing, smoothing
from functree.fitting.smoothing import BIN_VARIANCE, BY_RANK, BY_VALUE, CURVE_VARIANCE, LANES, SCORE, WALK_VARIANCE
from tests.unit.fitting.random_trees import compile_for_python

score_priors = compile_for_python(smoothing.score_priors)
compute_posterior_mean = compile_for_python(smoothing.compute_posterior_mean)
fit_windows = local_smoothing.fit_windows.py_func


def build_dense_covariance(position, prior, line_variance):
    """Return the prior covariance: level, line, integrated random walk, random walk and bin variance."""
    coordinate = prior[BY_VALUE] * position[0] + prior[BY_RANK] * position[1]
    distance, rank = coordinate - coordinate[0], position[1] - position[1, 0]
    min_distance, max_distance = np.minimum.outer(distance, distance), np.maximum.outer(distance, distance)
    return (
        line_variance * (1 + 12 * np.outer(coordinate, coordinate))
        + prior[CURVE_VARIANCE] * min_distance**2 * (3 * max_distance - min_distance) / 6
        + prior[WALK_VARIANCE] * np.minimum.outer(rank, rank)
        + prior[BIN_VARIANCE] * np.eye(len(rank))
    )


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_kalman_filter_matches_dense_gaussian_regression(ordered, seed):
    rng, bin_count = np.random.default_rng(seed), 40
    position = np.array([np.sort(rng.uniform(-0.5, 0.5, bin_count)), np.linspace(-0.5, 0.5, bin_count)])
    share = rng.dirichlet(np.ones(bin_count))
    mean = 20 * np.sin(6 * position[0]) + rng.normal(size=bin_count) / np.sqrt(share)
    state = np.empty(smoothing.FILTER_SIZE)
    best_lane = score_priors(share, mean, *position, ordered, 50.0, state)
    assert best_lane == np.argmax(state[SCORE : SCORE + LANES])
    for lane in range(LANES):
        prior, score = state[lane:], state[SCORE + lane]
        covariance = build_dense_covariance(position, prior, 50.0)
        total_covariance = covariance + np.diag(1 / share)
        dual_coefficients = np.linalg.solve(total_covariance, mean)
        log_determinant = np.linalg.slogdet(total_covariance)[1] + np.log(share).sum()
        assert score == pytest.approx(share @ mean**2 - mean @ dual_coefficients - log_determinant, abs=1e-3)
        fitted = np.empty(bin_count)
        compute_posterior_mean(share, mean, *position, prior, 50.0, np.empty((5, bin_count)), fitted)
        np.testing.assert_allclose(fitted, covariance @ dual_coefficients, atol=1e-3)


@pytest.mark.parametrize("is_linear", [False, True])
@pytest.mark.parametrize("half_width", [1, 4, 50])
def test_a_window_fit_equals_weighted_least_squares_in_each_window(is_linear, half_width):
    rng = np.random.default_rng(half_width)
    position, weight, y = np.sort(rng.random(30)), rng.uniform(1, 5, 30), rng.normal(size=30)
    fitted = np.empty(30)
    with_missing = (np.append(values, 0.0) for values in (weight, weight * y, position))
    degrees_of_freedom = fit_windows(*with_missing, 30, half_width, is_linear, np.empty((5, 31)), fitted)
    smoother = np.zeros((30, 30))
    for b in range(30):
        in_window = abs(np.arange(30) - b) <= half_width
        design = np.vander(position[in_window] - position[b], 1 + is_linear, increasing=True)
        weighted = design.T * weight[in_window]
        smoother[b, in_window] = np.linalg.solve(weighted @ design, weighted)[0]
    np.testing.assert_allclose(fitted, smoother @ y, atol=1e-7)
    assert degrees_of_freedom == pytest.approx(np.trace(smoother))
