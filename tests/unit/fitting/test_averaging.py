"""Averaging of several trees, and the ridge fit of weak effects."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from scipy.special import expit

from benchmarks import datasets
from functree.fitting import fit_tree, fit_trees
from functree.fitting.problem import FOLD_COUNT, Constraints
from functree.fitting.validation import iter_folds
from tests.unit.fitting.helpers import compute_tree_strengths, list_feature_sets, make_numeric_sample

SINGLE_TREE = Constraints(trees=1)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def weak_pairs():
    """A sample with many pair interactions, each too weak to detect individually, and its true values."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (1500, 10))
    truth = x[:, 0] + 0.35 * np.einsum("ra,ab,rb->r", x, np.triu(rng.choice([-1, 1], (10, 10)), 1), x)
    return make_numeric_sample(x, truth + rng.normal(0, 1.5, 1500)), truth


def compute_error(fit, x, truth):
    return np.std(fit.tree.predict(x) - truth)


def test_folds_hold_out_each_whole_group_once(rng):
    groups = rng.integers(50, size=600)
    sample = make_numeric_sample(np.zeros((600, 1)), np.zeros(600), groups=groups)
    folds = list(islice(iter_folds(sample, 0), FOLD_COUNT))
    assert sorted(np.concatenate([fold.held_out for fold in folds])) == list(range(600))
    for fold in folds:
        assert sorted([*fold.training, *fold.held_out]) == list(range(600))
        assert not set(groups[fold.training]) & set(groups[fold.held_out])
        assert 80 <= len(fold.held_out) <= 120


def test_strong_signal_stops_at_two_members_and_returns_the_single_tree():
    table = datasets.simulate_friedman_example()
    sample = make_numeric_sample(table.x.to_numpy(), table.y)
    fit = fit_tree(sample)
    assert (len(fit.members), fit.averaged) == (2, False)
    np.testing.assert_array_equal(fit.tree.predict(sample.x), fit_tree(sample, SINGLE_TREE).tree.predict(sample.x))


@pytest.mark.parametrize("trees", [None, 2, 8])
def test_the_tree_is_the_average_of_its_members(weak_pairs, trees):
    sample, _ = weak_pairs
    fit = fit_tree(sample, Constraints(trees=trees))
    member_predictions = np.array([member.predict(sample.x) for member in fit.members])
    assert fit.averaged
    assert len(member_predictions) == (trees or 4)
    assert member_predictions.std(axis=0).min() > 0
    np.testing.assert_allclose(fit.tree.predict(sample.x), member_predictions.mean(axis=0), atol=1e-7)


def test_validation_prediction_comes_from_the_member_that_held_out_the_row(weak_pairs):
    sample, _ = weak_pairs
    fit = fit_tree(sample)
    for member, fold in zip(fit.members, iter_folds(sample, 0), strict=False):
        reported = fit.validation_predictions[np.searchsorted(fit.validation_rows, fold.validation)]
        differences = [abs(reported - tree.predict(sample.x[fold.validation])).mean() for tree in fit.members]
        assert fit.members[np.argmin(differences)] is member
        assert min(differences) < 0.01  # The ridge fit scores a row by its bin.


def test_members_do_not_fit_their_held_out_rows(weak_pairs):
    sample, truth = weak_pairs
    fit = fit_tree(sample)
    noise = (sample.y - truth)[fit.validation_rows]
    assert abs(np.corrcoef(noise, fit.validation_predictions)[0, 1]) < 0.07
    assert np.corrcoef(noise, fit.tree.predict(sample.x[fit.validation_rows]))[0, 1] > 0.1


def test_probes_default_to_one_tree(weak_pairs):
    probes = replace(weak_pairs[0], probes=True)
    fit = fit_tree(probes)
    assert fit.members == (fit.tree,)
    assert len(fit_tree(probes, Constraints(trees=2)).members) == 2


def test_averaging_recovers_many_weak_pairs(weak_pairs):
    sample, truth = weak_pairs
    single, average = fit_tree(sample, SINGLE_TREE), fit_tree(sample)
    assert compute_error(average, sample.x, truth) < 0.9 * compute_error(single, sample.x, truth)


def test_weak_effects_satisfy_the_constraints(weak_pairs):
    sample, _ = weak_pairs
    forbidden = (frozenset({0, 1}), frozenset({2, 3}))
    sets = list_feature_sets(fit_tree(sample, Constraints(max_order=2, forbid=forbidden)).tree)
    assert len({frozenset(features) for features in sets if len(features) == 2}) > 30
    assert not any(len(features) > 2 or features in forbidden for features in sets)
    assert len(fit_tree(sample, Constraints(max_nodes=150)).tree.nodes) <= 150


@pytest.mark.parametrize("seed", range(3))
def test_many_weak_main_effects_are_recovered_without_interactions(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(600, 30))
    truth = 0.13 * x @ rng.choice([-1, 1], 30)
    sample = make_numeric_sample(x, truth + rng.normal(size=600))
    single, average = fit_tree(sample, SINGLE_TREE), fit_tree(sample)
    assert compute_error(average, x, truth) < 0.8 * compute_error(single, x, truth)
    assert set(compute_tree_strengths(average.tree, x)) == {(j,) for j in range(30)}


@pytest.mark.parametrize("trees", [None, 12])
def test_noise_gives_no_nodes_for_any_tree_count(rng, trees):
    for seed in range(10):
        sample = make_numeric_sample(rng.normal(size=(200, 10)), rng.normal(size=200))
        tree = fit_tree(sample, Constraints(seed=seed, trees=trees)).tree
        assert not tree.nodes
        assert tree.intercept == pytest.approx(sample.y.mean())


def test_joint_class_fit_has_lower_loss_and_gives_one_vs_rest_log_odds(rng):
    labels, centers = rng.integers(4, size=3600), rng.normal(0, 0.35, (4, 25))
    x = centers[labels] + rng.normal(size=(3600, 25))
    samples = [make_numeric_sample(x[:600], labels[:600] == k, "logistic") for k in range(4)]

    def predict_probabilities(fits):
        return expit(np.array([fit.tree.predict(x[600:]) for fit in fits]))

    def compute_log_loss(probabilities):
        return -np.log((probabilities / probabilities.sum(axis=0))[labels[600:], np.arange(3000)]).mean()

    joint_probabilities = predict_probabilities(fit_trees(samples))
    assert compute_log_loss(joint_probabilities) < 0.95 * compute_log_loss(
        predict_probabilities(fit_trees(samples, SINGLE_TREE))
    )
    np.testing.assert_allclose(joint_probabilities.mean(axis=1), 0.25, atol=0.04)


def test_non_class_outputs_are_fitted_independently(rng):
    x = rng.normal(size=(300, 4))
    samples = [make_numeric_sample(x, y + rng.normal(size=300)) for y in (2 * x[:, 0], 0)]
    for fit, sample in zip(fit_trees(samples), samples, strict=True):
        np.testing.assert_array_equal(fit.tree.predict(x), fit_tree(sample).tree.predict(x))
