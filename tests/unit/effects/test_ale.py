from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given

from functree.core.model import Reference
from functree.effects import compute_ale_grid, compute_grid
from tests.unit.effects import oracles
from tests.unit.effects.oracles import (
    build_explainer,
    build_normal_reference,
    build_product_tree,
    build_random_case,
    deterministic_settings,
    seeds,
)


def select_rows(reference, row_mask):
    return Reference(reference.x[row_mask], reference.weights[row_mask])


def compute_mean_at(tree, rows, column, value):
    predict = oracles.fix_features(tree.predict, {column: value})
    return np.average(predict(rows.x), weights=rows.weights)


def compute_level_effect(tree, rows, donor_rows, column):
    """Return the mean of F on ``rows`` minus that with ``column`` drawn from ``donor_rows``."""
    donor_means = oracles.average_predictions(tree.predict, rows, [column], donor_rows.x)
    observed_mean = np.average(tree.predict(rows.x), weights=rows.weights)
    return observed_mean - np.average(donor_means, weights=donor_rows.weights)


@deterministic_settings
@given(seeds)
def test_numeric_ale_equals_accumulated_differences_of_predictions(seed):
    tree, reference = build_random_case(seed, node_count=12, column_count=3, row_count=40)
    reference.x[0, 0] = np.nan
    result = compute_ale_grid(build_explainer(tree, reference), "x0", points=6)
    knots, column = result.axes[0].values[:-1], reference.x[:, 0]
    edges, is_missing, curve = [-np.inf, *knots[1:-1], np.inf], np.isnan(column), [0.0]
    for (left, right), (low, high) in zip(pairwise(knots), pairwise(edges), strict=True):
        rows = select_rows(reference, (column > low) & (column <= high))
        curve.append(curve[-1] + compute_mean_at(tree, rows, 0, right) - compute_mean_at(tree, rows, 0, left))
    present_rows = select_rows(reference, ~is_missing)
    row_values = np.interp(column, knots, curve)
    row_values[is_missing] = np.average(row_values[~is_missing], weights=present_rows.weights) + compute_level_effect(
        tree, select_rows(reference, is_missing), present_rows, 0
    )
    expected = np.append(curve, row_values[0]) - np.average(row_values, weights=reference.weights)
    np.testing.assert_allclose(result.slices[0].values, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_categorical_ale_measures_each_level_on_its_own_rows(seed):
    tree, reference = build_random_case(seed, node_count=12, column_count=3, row_count=60)
    result = compute_ale_grid(build_explainer(tree, reference), "x2")
    codes = np.nan_to_num(reference.x[:, 2], nan=3)
    effects = {
        code: compute_level_effect(tree, select_rows(reference, codes == code), reference, 2) for code in set(codes)
    }
    center = np.average([effects[code] for code in codes], weights=reference.weights)
    assert result.axes[0].values == ["a", "b", "c", None]
    expected = [effects[code] - center for code in range(4)]
    np.testing.assert_allclose(result.slices[0].values, expected, rtol=0, atol=1e-9)


def test_ale_is_partial_dependence_where_a_feature_is_additive():
    explainer = build_explainer(build_product_tree((2, 0), (1, 1)), build_normal_reference(2000, 2, 0.9))
    pd_values = compute_grid(explainer, "partial-dependence", ["x0"]).slices[0].values
    np.testing.assert_allclose(compute_ale_grid(explainer, "x0").slices[0].values, pd_values, atol=0.01)


def test_ale_matches_the_conditional_slope_for_correlated_interacting_features():
    """For F = x0·x1 the slope at x0 is E[x1 | x0], so the curve is the correlation times x0²/2."""
    result = compute_ale_grid(
        build_explainer(build_product_tree((1, 0, 1)), build_normal_reference(20_000, 2, 0.8)), "x0"
    )
    axis_values = np.array(result.axes[0].values[2:-2])
    np.testing.assert_allclose(result.slices[0].values[2:-2], 0.4 * (axis_values**2 - 1), atol=0.06)
