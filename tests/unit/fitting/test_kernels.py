"""The kernels that iterate over rows, each compared with a reference implementation."""

from dataclasses import replace

import numpy as np
import pytest

from functree.fitting import screening
from functree.fitting.binned_tree import COEFFICIENT, LEVEL, BinnedTree
from functree.fitting.binning import START, bin_numeric_column
from functree.fitting.branches import fit_branch
from functree.fitting.export import export_tree
from functree.fitting.feature_swap import MAX_COMPARISON_ROWS, compute_explained_shares
from functree.fitting.histogram import compute_bin_sums
from functree.fitting.problem import Constraints
from functree.fitting.products import FunctionPool, Products
from tests.unit.fitting.random_trees import (
    LEVELS,
    compile_for_python,
    make_random_factor,
    make_random_matrix,
    make_random_rows,
    make_random_tree,
    multiply_reference,
    predict_reference,
)

sum_bins = compile_for_python(compute_bin_sums)


@pytest.fixture(params=range(5))
def rng(request):
    return np.random.default_rng(request.param)


@pytest.fixture
def rows(rng):
    return make_random_rows(rng, make_random_matrix(rng, 2501))


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-4 * np.abs(expected).max())


def test_evaluation_equals_the_sum_of_path_products(rng, rows):
    tree = make_random_tree(rng, rows)
    assert_close(rows.predict(tree), predict_reference(tree, rows))


def test_bin_sums_equal_bincount(rng, rows):
    w, r = rng.normal(size=(2, len(rows.y))).astype("f")
    bin_count = len(rows.binning.columns[0].mass)
    expected = [np.bincount(rows.codes[0], values, bin_count) for values in (w * w, w * r, (w * r) ** 2, w**4)]
    sums = np.empty((4, bin_count))
    noise = sum_bins(w, r, rows.codes[0], bin_count, np.empty(16 * bin_count, "f"), sums)
    assert_close(sums, np.array(expected))
    assert noise == pytest.approx(np.average(r * r, weights=w * w), rel=1e-4)


def test_sweep_updates_residuals_to_match_the_refitted_tree(rng, rows):
    tree = make_random_tree(rng, rows)
    residuals = rows.compute_tree_residuals(tree)
    scale, initial_loss = abs(residuals.residual).max(), residuals.compute_loss()
    residuals.refit_tree(tree)
    expected = residuals.root_basis * (rows.y - predict_reference(tree, rows))
    np.testing.assert_allclose(residuals.residual, expected, atol=1e-4 * scale)
    assert residuals.compute_loss() < initial_loss


def sweep_reference(tree, rows):
    """Refit each coefficient and then each bin value by univariate least squares, children first."""

    def update_coordinate(array, index):
        base = predict_reference(tree, rows)
        array[index] += 1
        direction = predict_reference(tree, rows) - base
        curvature = rows.weights @ direction**2
        array[index] += (rows.weights @ (direction * (rows.y - base))) / curvature - 1 if curvature else -1

    def visit_node(node):
        for child in range(1, tree.node_count + 1):
            if tree.get_parent(child) == node:
                visit_node(child)
        if not tree.is_leaf[node]:
            update_coordinate(tree.state[COEFFICIENT], node)
        for b in range(len(tree.factors[node].values)):
            update_coordinate(tree.factors[node].values, b)

    visit_node(0)


def test_a_sweep_of_level_means_equals_coordinate_descent(rng):
    x = make_random_matrix(rng, 600).round()
    rows = make_random_rows(rng, x, Constraints(smoothers=dict.fromkeys(range(5), "level_means")))
    actual_tree = make_random_tree(rng, rows, 3)
    expected_tree = actual_tree.copy()
    replace(rows, shrinkage=0.0).compute_tree_residuals(actual_tree).refit_tree(actual_tree)
    sweep_reference(expected_tree, rows)
    np.testing.assert_allclose(predict_reference(actual_tree, rows), predict_reference(expected_tree, rows), atol=2e-3)


def test_screening_sums_equal_bincount(rng, rows):
    tree = make_random_tree(rng, rows, 30)
    residuals, lane_count = rows.compute_tree_residuals(BinnedTree.from_chain()), screening.LANES
    sums = screening.compute_group_sums(Products.from_indices(FunctionPool.from_tree(tree), tree.paths), 0, residuals)
    groups = rows.binning.groups[rows.binning.table.columns[:, [START]] + rows.codes].ravel()
    for lane in range(lane_count):
        w, r = residuals.root_basis * multiply_reference(tree.get_path_functions(lane), rows), residuals.residual
        for offset, values in ((0, w * w), (lane_count, w * r)):
            expected = np.bincount(groups, np.tile(values, len(LEVELS)), len(sums) - 1)
            assert_close(sums[:-1, offset + lane], expected)
        assert sums[-1, lane::lane_count] == pytest.approx([w @ w, w**2 @ r**2], rel=1e-3)


def test_removing_constant_nodes_changes_no_prediction(rng, rows):
    tree = make_random_tree(rng, rows)
    nodes = (1 + rng.choice(tree.node_count, 3, replace=False)).tolist()
    for node in nodes:
        tree.factors[node].values[:] = tree.state[LEVEL, node] = rng.normal()
    reduced_tree = tree.remove_nodes(nodes)
    assert reduced_tree.node_count <= tree.node_count - 3
    assert_close(predict_reference(reduced_tree, rows), predict_reference(tree, rows))


def test_add_branches_adds_the_branch_times_its_anchor(rng, rows):
    tree, branch = make_random_tree(rng, rows), make_random_tree(rng, rows, 2)
    anchor = int(rng.integers(tree.node_count + 1))
    branch_values = multiply_reference(tree.get_path_functions(anchor), rows) * predict_reference(branch, rows)
    grown_tree = tree.add_branches([(anchor, branch)])
    assert_close(predict_reference(grown_tree, rows), predict_reference(tree, rows) + branch_values)


def test_exported_tree_equals_the_binned_tree_at_its_knots(rng):
    x = make_random_matrix(rng, 1000).round(1)
    rows = make_random_rows(rng, x)
    binned_tree = make_random_tree(rng, rows)
    binned_tree = replace(binned_tree, state=binned_tree.state * (np.arange(binned_tree.node_count + 1) != 1))
    tree = export_tree(binned_tree, replace(rows, center=7.0, scale=3.0))
    assert_close(tree.predict(x), 7 + 3 * predict_reference(binned_tree, rows)[: len(x)])


def test_explained_shares_equal_the_adjusted_r2_of_group_means(rng, rows):
    all_codes, tree = rows.codes[:, :MAX_COMPARISON_ROWS], make_random_tree(rng, rows)
    root, *by_node = compute_explained_shares(tree, rows)
    assert not root.any()
    for shares, (feature, function) in zip(by_node, tree.factors[1:], strict=True):
        values = function[all_codes[feature]]
        for share, column, codes in zip(shares, rows.binning.columns, all_codes, strict=True):
            groups = column.groups[codes]
            parts = [values[groups == group] for group in set(groups)]
            within = sum(len(part) * part.var() for part in parts) / (len(values) - len(parts))
            assert share == pytest.approx(1 - within / values.var(ddof=1))


@pytest.mark.parametrize("distinct_count", [1, 2, 7, 5000])
def test_bin_codes_are_monotonic_and_knots_are_bin_means(rng, distinct_count):
    values = rng.choice(rng.normal(size=distinct_count), 2000)
    values[:3] = np.nan, -np.inf, np.inf
    codes = np.empty(len(values), dtype=np.uint16)
    knots = bin_numeric_column(values, codes, 64).knots
    assert codes[:3].tolist() == [len(knots), 0, len(knots) - 1]
    values, codes = values[3:], codes[3:]
    assert (np.diff(codes[np.argsort(values)].astype(int)) >= 0).all()
    np.testing.assert_allclose(np.bincount(codes, values) / np.bincount(codes), knots)


def test_fitting_a_branch_equals_sweeping_it_below_its_anchor(rng, rows):
    tree = make_random_tree(rng, rows)
    residuals, ancestor_functions = rows.compute_tree_residuals(tree), tree.get_path_functions(tree.node_count)
    actual_tree = BinnedTree.from_chain([make_random_factor(rng, rows, j) for j in range(2)], coefficient=0.5)
    expected_tree = actual_tree.copy()
    basis = residuals.root_basis * multiply_reference(ancestor_functions, rows).astype("f")
    _, new_residual = fit_branch(
        actual_tree, ancestor_functions, residuals, [5.0] * 8, 1, residuals.allocate_workspace()
    )
    branch_residuals = residuals.with_basis(
        basis, residuals.residual - basis * predict_reference(expected_tree, rows).astype("f")
    )
    branch_residuals.refit_tree(expected_tree)
    assert_close(predict_reference(actual_tree, rows), predict_reference(expected_tree, rows))
    assert_close(new_residual, branch_residuals.residual)
