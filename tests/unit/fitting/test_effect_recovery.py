"""The fit recovers the true effects and no others."""

import numpy as np
import pytest
from scipy.special import expit

from benchmarks import datasets
from functree.fitting import fit_tree
from functree.fitting.problem import Constraints, Sample
from tests.unit.fitting.helpers import compute_tree_strengths


@pytest.fixture(params=range(3))
def rng(request):
    return np.random.default_rng(request.param)


def fit_with_strengths(x, y, levels=(), loss="squared"):
    """Return the fitted tree and its strengths. ``levels`` may omit trailing numeric columns."""
    levels = (*levels, *[0] * (x.shape[1] - len(levels)))
    tree = fit_tree(Sample(x, y.astype(float), levels, loss), Constraints()).tree
    return tree, compute_tree_strengths(tree, x)


def assert_effects(strengths, true_effects, max_false_strength=0.03):
    """Assert that ``true_effects`` are detected, and that any effect outside their subsets is weak."""
    assert all(strengths.get(effect, 0) > 2 * max_false_strength for effect in true_effects), strengths
    false_strengths = [
        strength
        for features, strength in strengths.items()
        if not any(set(features) <= set(effect) for effect in true_effects)
    ]
    assert max(false_strengths, default=0) < max_false_strength, strengths


def make_correlated_columns(rng, row_count, column_count, correlation):
    independent, shared = rng.normal(size=(row_count, column_count)), rng.normal(size=(row_count, 1))
    return np.sqrt(1 - correlation) * independent + np.sqrt(correlation) * shared


def add_noise(rng, values, sd):
    return values + rng.normal(0, sd, len(values))


def test_noise_gives_an_empty_tree(rng):
    x = rng.uniform(-1, 1, (1000, 8))
    assert not fit_with_strengths(x, rng.normal(size=1000))[0].nodes
    assert not fit_with_strengths(x, rng.lognormal(0, 1.5, 1000))[0].nodes
    assert not fit_with_strengths(x, rng.random(1000) < 0.1, loss="logistic")[0].nodes


def test_hidden_pair_and_triple_are_detected_among_thirty_columns(rng):
    x = rng.uniform(-1, 1, (5000, 30))
    y = add_noise(rng, 3 * x[:, 0] * x[:, 1] + 5 * x[:, 2:5].prod(axis=1), 0.7)
    assert_effects(fit_with_strengths(x, y)[1], [(0, 1), (2, 3, 4)])


def test_hidden_four_way_effect_is_detected(rng):
    x = rng.uniform(-1, 1, (5000, 20))
    y = add_noise(rng, 9 * x[:, 3:7].prod(axis=1) + x[:, 0], 0.5)
    assert_effects(fit_with_strengths(x, y)[1], [(0,), (3, 4, 5, 6)])


def test_parity_is_detected_without_an_effect_on_the_variance(rng):
    x = rng.choice([-1.0, 1.0], (3000, 12))
    assert_effects(fit_with_strengths(x, add_noise(rng, x[:, [1, 5, 9, 11]].prod(axis=1), 0.3))[1], [(1, 5, 9, 11)])


def test_hidden_product_of_sinusoids_is_detected(rng):
    x = rng.uniform(-1, 1, (5000, 10))
    y = add_noise(rng, np.sin(3 * x[:, 0]) * np.cos(3 * x[:, 4]) * np.sin(6 * x[:, 7]), 0.1)
    assert_effects(fit_with_strengths(x, y)[1], [(0, 4, 7)])


def test_many_moderate_main_effects_do_not_lower_the_interaction_threshold(rng):
    x = rng.uniform(-1, 1, (2000, 20))
    strengths = fit_with_strengths(x, add_noise(rng, 0.25 * x.sum(axis=1), 1.0))[1]
    assert set(strengths) == {(j,) for j in range(20)}


def test_additive_function_of_near_duplicates_has_no_interactions(rng):
    x = make_correlated_columns(rng, 5000, 5, 0.98)
    y = add_noise(rng, x[:, 0] - 2 * np.sin(x[:, 1]) + x[:, 2] ** 2, 0.1)
    assert_effects(fit_with_strengths(x, y)[1], [(0,), (1,), (2,)])


def test_product_of_correlated_features_is_not_fitted_as_two_squares(rng):
    x = make_correlated_columns(rng, 8000, 5, 0.9)
    truth = x[:, 0] * x[:, 1] + np.sin(2 * x[:, 2])
    strengths = fit_with_strengths(x, add_noise(rng, truth, 0.2))[1]
    assert strengths[0, 1] == pytest.approx(np.std(x[:, 0] * x[:, 1]) / truth.std(), abs=0.05)
    assert max(strengths.get((0,), 0), strengths.get((1,), 0)) < 0.06


def test_detail_finer_than_the_initial_bins_is_resolved(rng):
    x = rng.uniform(-1, 1, (20_000, 2))
    truth = np.sin(150 * x[:, 0]) + x[:, 1]
    assert np.std(fit_with_strengths(x, add_noise(rng, truth, 0.2))[0].predict(x) - truth) < 0.06


def test_effect_is_attributed_to_the_true_column_not_its_near_duplicate(rng):
    x = rng.uniform(-1, 1, (800, 3))
    x[:, 2] = x[:, 1] + 0.02 * x[:, 2]
    assert_effects(fit_with_strengths(x, x[:, 0] + x[:, 1])[1], [(0,), (1,)])


def test_heteroscedastic_noise_and_outliers_give_no_false_effects(rng):
    x = rng.uniform(-1, 1, (3000, 6))
    signal = x[:, 0] + 2 * x[:, 1] * x[:, 2]
    heteroscedastic = rng.normal(0, 0.3, 3000) * np.exp(1.5 * x[:, 3] + x[:, 4])
    outliers = rng.normal(0, 30, 3000) * (rng.random(3000) < 0.005)
    for noise in (heteroscedastic, outliers):
        assert_effects(fit_with_strengths(x, signal + noise)[1], [(0,), (1, 2)])


def test_skewed_columns_give_no_interactions(rng):
    x = rng.lognormal(0, 1.5, (3000, 5))
    y = add_noise(rng, np.log(x[:, 0]) + 0.2 * x[:, 1] + np.sqrt(x[:, 2]), 0.3)
    assert_effects(fit_with_strengths(x, y)[1], [(0,), (1,), (2,)])


def test_outlier_does_not_determine_the_function_beyond_the_data_range(rng):
    x = rng.uniform(0, 1, (2000, 1))
    y = add_noise(rng, x[:, 0], 0.05)
    x[0], y[0] = 500.0, -3.0
    assert fit_with_strengths(x, y)[0].predict(np.array([[400.0]]))[0] > 0


def test_rare_levels_are_shrunk_and_not_overfitted(rng):
    x = rng.uniform(-1, 1, (12_000, 3))
    x[:, 0] = level = rng.integers(3000, size=12_000)
    truth = rng.normal(size=3000)[level] + 2 * x[:, 1] * x[:, 2]
    tree, strengths = fit_with_strengths(x, add_noise(rng, truth, 1.0), levels=(3000,))
    assert_effects(strengths, [(0,), (1, 2)])
    unshrunk_error = np.sqrt(len(set(level)) / len(level))
    assert np.std(tree.predict(x) - truth) < 0.95 * unshrunk_error


def test_day_column_keeps_per_day_resolution(rng):
    day = rng.integers(730, size=15_000)
    truth = rng.normal(size=730)[day]
    tree, _ = fit_with_strengths(day[:, None].astype(float), add_noise(rng, truth, 0.3))
    assert np.std(tree.predict(day[:, None].astype(float)) - truth) < 0.1


def test_additive_log_odds_have_no_interactions(rng):
    x = make_correlated_columns(rng, 8000, 6, 0.5)
    p = expit(2 * x[:, 0] - x[:, 1] ** 2 + np.sin(2 * x[:, 2]))
    assert_effects(fit_with_strengths(x, rng.random(8000) < p, loss="logistic")[1], [(0,), (1,), (2,)])


def test_separable_classes_stay_separated(rng):
    x = rng.uniform(-1, 1, (800, 3))
    labels = x[:, 0] + x[:, 1] > 0
    tree, strengths = fit_with_strengths(x, labels, loss="logistic")
    assert_effects(strengths, [(0,), (1,)])
    assert np.mean((tree.predict(x) > 0) == labels) > 0.97


def test_first_paper_example_needs_few_nodes():
    table = datasets.simulate_friedman_example()
    tree, _ = fit_with_strengths(table.x.to_numpy(), table.y)
    assert len(tree.nodes) <= 15
    assert np.std(tree.predict(table.x.to_numpy()) - table.truth) < 0.1 * table.truth.std()


def test_true_effects_rank_first_among_correlated_columns():
    table = datasets.simulate_hu()
    strengths = fit_with_strengths(table.x.to_numpy(), table.y)[1]
    named_strengths = {tuple(table.x.columns[list(features)]): strength for features, strength in strengths.items()}
    assert set(list(named_strengths)[:18]) == datasets.HU_EFFECTS
    assert max(list(named_strengths.values())[18:], default=0) < 0.01
