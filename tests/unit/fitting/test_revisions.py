"""Each revision step, applied to a binned tree with the defect that it corrects."""

import numpy as np
import pytest

from functree.fitting.backfitting import backfit_tree
from functree.fitting.backward_elimination import eliminate_redundant_nodes
from functree.fitting.bin_refinement import refine_bins
from functree.fitting.binned_tree import COEFFICIENT, BinFunction, BinnedTree
from functree.fitting.feature_swap import swap_features
from functree.fitting.problem import Constraints
from functree.fitting.pruning import prune_tree
from functree.fitting.regrowth import regrow_interactions
from tests.unit.fitting.helpers import make_numeric_sample
from tests.unit.fitting.random_trees import make_binned_rows


@pytest.fixture(params=range(2))
def rng(request):
    return np.random.default_rng(request.param)


def make_linear_functions(rows):
    return [BinFunction(j, column.compute_positions()) for j, column in enumerate(rows.binning.columns)]


def fit_paths(rng, x, truth, *paths, noise=0.1):
    """Return a backfitted tree with a chain of nodes for each of ``paths``, and its residuals."""
    rows = make_binned_rows(make_numeric_sample(x, truth + rng.normal(0, noise, len(x))))
    linear_functions = make_linear_functions(rows)
    tree = BinnedTree.from_chain().add_branches(
        (0, BinnedTree.from_chain([linear_functions[j] for j in path])) for path in paths
    )
    return tree, backfit_tree(tree, rows, 10)


def list_feature_paths(tree):
    return sorted(tuple(factor.feature for factor in tree.get_path_functions(k)) for k in range(1, tree.node_count + 1))


def make_near_duplicate_columns(rng):
    x = rng.uniform(-1, 1, (2000, 3))
    x[:, 2] = x[:, 1] + 0.1 * x[:, 2]
    return x


def test_pruning_removes_a_constant_node_even_above_a_required_node(rng):
    x = rng.uniform(-1, 1, (2000, 3))
    tree, residuals = fit_paths(rng, x, x[:, 0], [0], [1])
    assert list_feature_paths(prune_tree(tree, residuals.rows, 5, 0.0)[0]) == [(0,)]
    constant_function = BinFunction(2, np.ones(len(residuals.rows.binning.columns[2].mass)))
    nested_tree = BinnedTree.from_chain([constant_function, tree.factors[1]], 1.0)
    assert list_feature_paths(prune_tree(nested_tree, residuals.rows, 5, 0.0)[0]) == [(0,)]


def test_a_node_is_swapped_to_the_true_feature_and_not_away_from_it(rng):
    x = make_near_duplicate_columns(rng)
    for start in (1, 2):
        state = fit_paths(rng, x, x[:, 0] + np.sin(2 * x[:, 1]), [0], [start])
        assert list_feature_paths(swap_features(*state, Constraints())[0]) == [(0,), (1,)]


def test_swap_never_creates_a_forbidden_path(rng):
    x = make_near_duplicate_columns(rng)
    state = fit_paths(rng, x, x[:, 0] * x[:, 1], [0, 2])
    assert (0, 2) in list_feature_paths(swap_features(*state, Constraints(forbid=(frozenset({0, 1}),)))[0])
    assert (0, 1) in list_feature_paths(swap_features(*state, Constraints())[0])


def test_elimination_removes_a_duplicate_pair_but_keeps_a_distinct_pair(rng):
    x = rng.uniform(-1, 1, (2000, 2))
    rows = fit_paths(rng, x, x[:, 0] * x[:, 1])[1].rows
    pair, _ = prune_tree(BinnedTree.from_chain(make_linear_functions(rows)), rows, 10, 0.0)
    halves = [BinnedTree.from_chain(pair.factors[1:], pair.state[COEFFICIENT, 2] / 2) for _ in range(2)]
    doubled, residuals = prune_tree(BinnedTree.from_chain().add_branches((0, half) for half in halves), rows, 10, 0.0)
    assert (doubled.node_count, eliminate_redundant_nodes(doubled, residuals)[0].node_count) == (4, 2)
    distinct_pairs = fit_paths(rng, x, x.prod(axis=1) + np.cos(3 * x).prod(axis=1), [0, 1], [1, 0])
    assert eliminate_redundant_nodes(*distinct_pairs)[0].node_count == 4


def test_regrowth_replaces_two_squares_with_the_product_of_correlated_features(rng):
    x = 3 * rng.normal(size=(4000, 1)) + rng.normal(size=(4000, 2))
    tree, residuals = fit_paths(rng, x, x[:, 0] * x[:, 1], [0], [1], noise=1.0)
    cosines = [BinFunction(j, np.cos(6 * residuals.rows.binning.columns[j].rank)) for j in (0, 1)]
    tree = tree.add_branches([(0, BinnedTree.from_chain(cosines))])
    residuals = backfit_tree(tree, residuals.rows, 10)
    regrown, regrown_residuals = regrow_interactions(tree, residuals, 10)
    assert regrown_residuals.compute_loss() < 0.95 * residuals.compute_loss()
    assert regrown.node_count <= 3
    assert regrow_interactions(tree, residuals, 2)[0] is tree


@pytest.mark.parametrize(("frequency", "is_refined"), [(2, False), (60, True)])
def test_only_an_under_resolved_feature_gets_finer_bins(rng, frequency, is_refined):
    x = rng.uniform(-1, 1, (6000, 2))
    tree, residuals = fit_paths(rng, x, np.sin(frequency * x[:, 0]) + x[:, 1], [0], [1])
    refined_tree, rows = refine_bins(tree, residuals.rows, residuals.noise, x)
    assert [len(column.mass) > 500 for column in rows.binning.columns] == [is_refined, False]
    assert (backfit_tree(refined_tree, rows, 3).compute_loss() < 0.8 * residuals.compute_loss()) == is_refined
