"""Fits to rows with correlated noise."""

from dataclasses import replace

import numpy as np
import pytest

from functree.fitting import fit_tree
from functree.fitting.cluster_robust import CLUSTER_COUNT_CORRECTION, compute_standard_error
from functree.fitting.problem import Constraints
from tests.unit.fitting.helpers import compute_tree_strengths, make_numeric_sample
from tests.unit.fitting.random_trees import make_binned_rows

TIME_GROUPS = np.arange(1500) * 24 // 1500


@pytest.fixture(params=range(4))
def rng(request):
    return np.random.default_rng(request.param)


def make_visit_sample(rng, signal):
    """Return a sample with a dose per visit, and three columns and an offset that are fixed per patient."""
    patient = np.arange(2000) // 5
    x = np.column_stack([rng.normal(size=2000), rng.normal(size=(400, 3))[patient]])
    y = signal(*x.T) + rng.normal(size=400)[patient] + rng.normal(0, 0.5, 2000)
    return make_numeric_sample(x, y, groups=patient, dependent=True)


def get_used_features(tree):
    return {node.feature for node in tree.nodes}


def test_a_design_effect_is_the_ratio_of_two_sandwich_variances(rng):
    sample = make_visit_sample(rng, lambda dose, *_: 0 * dose)
    rows = make_binned_rows(sample)
    for j, effect in enumerate(rows.compute_tree_residuals(rows.fit_constant_tree()).design_effects):
        x = rows.binning.columns[j].rank[rows.codes[j]]
        scores = (x - x.mean()) * (rows.y - np.polyval(np.polyfit(x, rows.y, 1), x))
        ratio = (np.bincount(sample.groups, scores) ** 2).sum() / (scores**2).sum()
        assert effect == pytest.approx(max(ratio * 400 / (400 - CLUSTER_COUNT_CORRECTION), 1), rel=0.03)
        assert (effect > 3) == (j > 0)


def test_duplicated_rows_do_not_reduce_the_clustered_standard_error(rng):
    values = rng.normal(size=100)
    standard_error = compute_standard_error(np.repeat(values, 4) / 4, np.arange(400) // 4)
    assert standard_error == pytest.approx(compute_standard_error(values, None))
    assert standard_error == pytest.approx(values.std() * 10)


@pytest.mark.parametrize("trees", [None, 1])
def test_columns_that_only_identify_the_patient_have_no_effect(rng, trees):
    sample = make_visit_sample(rng, lambda dose, *_: dose)
    assert get_used_features(fit_tree(sample, Constraints(trees=trees)).tree) == {0}
    assert get_used_features(fit_tree(replace(sample, groups=None), Constraints(trees=1)).tree) > {0}


def test_true_effects_of_patient_level_columns_are_detected(rng):
    sample = make_visit_sample(rng, lambda dose, age, weight, _: dose + 0.5 * age + 0.5 * dose * weight)
    strengths = compute_tree_strengths(fit_tree(sample).tree, sample.x)
    assert {effect for effect, strength in strengths.items() if strength > 0.1} == {(0,), (1,), (0, 2)}


@pytest.mark.parametrize("trees", [None, 1])
def test_independent_random_walks_have_no_effects(rng, trees):
    walks = rng.normal(size=(1500, 5)).cumsum(axis=0)
    sample = make_numeric_sample(walks[:, :4], walks[:, 4], groups=TIME_GROUPS, dependent=True)
    assert not fit_tree(sample, Constraints(trees=trees)).tree.nodes


def test_true_effect_of_autocorrelated_feature_is_detected_under_drift(rng):
    walks = rng.normal(size=(1500, 5)).cumsum(axis=0)
    y = walks[:, 0] + 0.3 * walks[:, 4] + rng.normal(size=1500)
    tree = fit_tree(make_numeric_sample(walks[:, :4], y, groups=TIME_GROUPS, dependent=True)).tree
    strengths = compute_tree_strengths(tree, walks[:, :4])
    assert {effect for effect, strength in strengths.items() if strength > 0.2} == {(0,)}
