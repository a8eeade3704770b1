"""The ridge fit and the merging of trees, each compared with a reference implementation."""

import numpy as np
import pytest

from functree.fitting import ridge
from functree.fitting.export import export_tree
from functree.fitting.merging import build_tree_from_terms, merge_trees
from functree.fitting.problem import Constraints, Sample
from functree.fitting.ramp_basis import RampBasis
from functree.fitting.validation import Fold
from tests.unit.fitting.random_trees import (
    LEVELS,
    make_binned_rows,
    make_random_matrix,
    make_random_rows,
    make_random_tree,
    multiply_reference,
)


@pytest.fixture(params=range(3))
def rng(request):
    return np.random.default_rng(request.param)


def test_path_converges_to_the_ridge_solution_and_its_tree_reproduces_its_scores(rng, monkeypatch):
    monkeypatch.setattr(ridge, "MAX_STEPS", 3)
    monkeypatch.setattr(ridge, "DESCENT_PASSES", 40)
    x = make_random_matrix(rng, 400).round(1)
    a, b, c, *_ = np.nan_to_num(x).T
    rows = make_binned_rows(Sample(x, a * b + c + rng.normal(size=400), LEVELS, weights=rng.uniform(1, 2, 400)))
    ramps, fold = RampBasis.from_binning(rows.binning), Fold(np.arange(100, 400), np.arange(100), 0)
    path = ridge.fit_ridge_path([rows], ramps, fold, Constraints(max_order=3, max_nodes=40))
    (coefficients,), (scores,) = path.get_step(2)
    assert max(map(len, path.terms)) == 3

    design = np.array([multiply_reference(map(ramps.pool.get_function, term), rows) for term in path.terms])
    training_design, weights = design[:, fold.training], rows.weights[fold.training]
    penalty = (
        min(weights.sum(), ridge.INITIAL_PENALTY)
        * ridge.PENALTY_DECAY**2
        * np.diag([bool(term) for term in path.terms])
    )
    expected = np.linalg.solve(
        training_design * weights @ training_design.T + penalty, training_design @ (weights * rows.y[fold.training])
    )
    np.testing.assert_allclose(coefficients, expected, atol=1e-4)
    np.testing.assert_allclose(scores, expected @ design[:, fold.held_out], atol=1e-3)

    tree = build_tree_from_terms(dict(zip(path.terms, coefficients, strict=True)), ramps, 7.0, 3.0)
    assert len(tree.nodes) < len(path.terms)
    np.testing.assert_allclose(tree.predict(x[fold.held_out]), 7 + 3 * scores, atol=1e-3)


def test_ramps_are_centered_and_group_means_match_row_means(rng):
    rows = make_random_rows(rng, make_random_matrix(rng, 800))
    ramps = RampBasis.from_binning(rows.binning)
    for k, feature in enumerate(ramps.pool.features):
        values = ramps.pool.get_function(k).values[rows.codes[feature]]
        groups = rows.binning.columns[feature].groups[rows.codes[feature]]
        by_group = ramps.by_group[ramps.starts[k] : ramps.starts[k + 1]]
        assert abs(values.mean()) < 1e-6
        np.testing.assert_allclose(by_group, np.bincount(groups, values) / np.bincount(groups), atol=1e-5)


def test_merged_tree_predicts_the_weighted_sum_with_one_node_per_main_effect(rng):
    trees = []
    for _ in range(3):
        rows = make_random_rows(rng, make_random_matrix(rng, 300))
        trees.append(export_tree(make_random_tree(rng, rows, 8), rows))
    x, weights = 2 * make_random_matrix(rng, 300), rng.normal(size=3)
    merged_tree = merge_trees(zip(weights, trees, strict=True))
    np.testing.assert_allclose(merged_tree.predict(x), weights @ [tree.predict(x) for tree in trees])
    parents = {node.parent for node in merged_tree.nodes}
    main_effect_features = [
        node.feature for k, node in enumerate(merged_tree.nodes) if node.parent is None and k not in parents
    ]
    assert len(main_effect_features) == len(set(main_effect_features))
