"""Losses for counts, amounts and intervals."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import expit, logit
from sklearn.metrics import mean_tweedie_deviance

from functree.fitting import fit_tree, losses
from tests.unit.fitting.helpers import compute_tree_strengths, make_numeric_sample

LOG_SCALE_LOSSES = list(losses.VARIANCE_POWERS)


def sample_outcome(rng, loss, mean):
    if loss == "logistic":
        return rng.random(len(mean))
    counts = rng.poisson(mean)
    amounts = {"gamma": rng.gamma(1.5, mean / 1.5), "tweedie": rng.gamma(2 * counts, 0.5)}
    return amounts.get(loss, counts.astype(float))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("loss", LOG_SCALE_LOSSES)
def test_deviances_match_scikit_learn(rng, loss):
    scores = rng.normal(size=200)
    y = sample_outcome(rng, loss, np.exp(scores))
    expected = mean_tweedie_deviance(y, np.exp(scores), power=losses.VARIANCE_POWERS[loss])
    assert losses.compute_deviances(loss, y, scores).mean() == pytest.approx(expected)


@pytest.mark.parametrize("loss", ["logistic", *LOG_SCALE_LOSSES])
def test_newton_terms_are_derivatives_of_the_deviance(rng, loss):
    scores, step = rng.normal(size=50), 1e-3
    y, mean = sample_outcome(rng, loss, np.exp(scores)), losses.apply_inverse_link(loss, scores)
    slope, curvature = losses.compute_newton_terms(loss, y, scores)
    below, above = (losses.compute_deviances(loss, y, scores + shift) for shift in (-step, step))
    np.testing.assert_allclose(slope, (below - above) / (4 * step), atol=1e-4)
    np.testing.assert_allclose(curvature, losses.compute_deviances(loss, mean, scores + step) / step**2, rtol=0.01)


@pytest.mark.parametrize("loss", ["squared", "logistic", *LOG_SCALE_LOSSES])
def test_fitted_constant_minimizes_the_loss(rng, loss):
    y, weights = sample_outcome(rng, loss, np.full(100, 3.0)), rng.random(100)
    offset = rng.normal(size=100) if loss in LOG_SCALE_LOSSES else np.zeros(100)
    expected = minimize_scalar(
        lambda constant: weights @ losses.compute_deviances(loss, y, constant + offset), (-1, 1)
    ).x
    assert losses.fit_constant(loss, y, weights, offset) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("loss", LOG_SCALE_LOSSES)
@pytest.mark.parametrize("unit", [1, 1e5])
def test_fit_with_exposure_recovers_only_the_true_effects(rng, loss, unit):
    x = rng.normal(size=(10_000, 6))
    # This feature determines the exposure but not the rate.
    exposure = 365 * expit(2 * x[:, 5])
    truth = -7 + 0.5 * x[:, 0] + 0.4 * np.abs(x[:, 1]) + 0.3 * x[:, 2] * x[:, 3]
    y = unit * sample_outcome(rng, loss, exposure * np.exp(truth))
    tree = fit_tree(make_numeric_sample(x, y, loss, offset=np.log(exposure))).tree
    assert {effect for effect, strength in compute_tree_strengths(tree, x).items() if strength > 0.1} == {
        (0,),
        (1,),
        (2, 3),
    }
    assert {node.feature for node in tree.nodes} == {0, 1, 2, 3}
    assert np.abs(tree.predict(x) - np.log(unit) - truth).mean() < 0.08


def test_overdispersed_counts_give_no_effects(rng):
    counts = rng.poisson(rng.gamma(0.3, 30, 3000))
    assert not fit_tree(make_numeric_sample(rng.normal(size=(3000, 8)), counts, "poisson")).tree.nodes


def test_interval_bounds_recover_logits_of_rounded_probabilities(rng):
    x = rng.normal(size=(3000, 3))
    truth = -6 + x @ [1, 0.5, 0.5]
    rounded = expit(truth).round(3)
    bounds = logit(np.maximum(rounded - 0.0005, 0)), logit(rounded + 0.0005)
    tree = fit_tree(make_numeric_sample(x, logit(np.maximum(rounded, 0.00025)), bounds=bounds)).tree
    assert set(compute_tree_strengths(tree, x)) == {(0,), (1,), (2,)}
    assert np.abs(tree.predict(x) - truth)[rounded == 0].mean() < 0.03
