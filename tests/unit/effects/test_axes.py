import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from functree.core.features import Feature
from functree.core.tree import FunctionTree, Node, NodeFunction
from functree.effects import compute_ale_grid, compute_grid
from tests.unit.effects.oracles import (
    build_explainer,
    build_linear_function,
    build_product_tree,
    build_random_case,
    build_unweighted_reference,
    deterministic_settings,
    seeds,
)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def build_one_feature_explainer(column, feature=None, tree=None):
    rows = build_unweighted_reference(np.array(column, float)[:, None])
    return build_explainer(tree or build_product_tree(), rows, [feature or Feature("x", "numeric")])


def get_axis_values(column, feature=None, **options):
    return (
        compute_grid(build_one_feature_explainer(column, feature), "partial-dependence", ["x"], **options)
        .axes[0]
        .values
    )


def get_slice_values(column):
    rows = build_unweighted_reference(np.column_stack([np.arange(len(column)), column]))
    result = compute_grid(build_explainer(build_product_tree(), rows), "interaction", ["x0"], given={"x1": None})
    return result.given[0].values


def find_nearest_index(value, candidates, exact):
    if exact or np.isnan(value):
        matches = [n for n, c in enumerate(candidates) if np.array_equal(c, value, equal_nan=True)]
        return matches[0] if matches else None
    return min((abs(c - value), c, n) for n, c in enumerate(candidates) if not np.isnan(c))[2]


@deterministic_settings
@given(seeds)
def test_support_is_the_weight_of_the_nearest_rows(seed):
    tree, reference = build_random_case(seed, row_count=80)
    values = {"x0": [0.5, None, -1.0, 2.0], "x2": ["c", "a"]}
    result = compute_grid(
        build_explainer(tree, reference), "interaction", ["x0", "x2"], values=values, given={"x1": [-1, 1]}
    )
    expected = np.zeros((2, 5, 3))
    for row, weight in zip(reference.x, reference.weights / reference.weights.sum(), strict=True):
        grid_slice = find_nearest_index(row[1], [-1, 1], False)
        cell = (find_nearest_index(row[0], [0.5, np.nan, -1, 2], False), find_nearest_index(row[2], [2, 0], True))
        if grid_slice is not None:
            expected[grid_slice, *(-1 if n is None else n for n in cell)] += weight
    for grid_slice, table in zip(result.slices, expected, strict=True):
        assert grid_slice.share == pytest.approx(table.sum())
        np.testing.assert_allclose(grid_slice.support, table[:-1, :-1] / table.sum(), atol=1e-12)


def test_a_discrete_slice_is_supported_only_by_exact_matches():
    rows = build_unweighted_reference(np.array([[0, 0], [0, 0], [0, 0], [1, 1.0]]))
    explainer = build_explainer(build_product_tree(), rows)
    rare, empty = compute_grid(explainer, "interaction", ["x0"], given={"x1": [1, 7]}).slices
    assert (rare.share, rare.support.tolist()) == (0.25, [0, 1])
    assert (empty.share, empty.support.tolist()) == (0, [0, 0])


@deterministic_settings
@given(seeds, st.integers(2, 80), st.integers(1, 400))
def test_an_axis_holds_distinct_values_of_the_column_in_order(seed, point_count, row_count):
    rng = np.random.default_rng(seed)
    column = np.round(rng.standard_cauchy(row_count), rng.integers(3)) * (rng.random(row_count) < rng.random())
    values = get_axis_values(column, points=point_count)
    assert values == sorted(set(values))
    assert set(values) <= set(column)
    assert min(point_count, len(set(column)) - 4) <= len(values) <= point_count


def test_an_integer_axis_has_distinct_integers(rng):
    column = rng.integers(200, size=3000)
    values = get_axis_values(column, Feature("x", "numeric", integer=True), points=30)
    assert (len(set(values)), values[0], values[-1]) == (30, 0, 199)
    assert {type(value) for value in values} == {int}
    assert np.diff(values).max() <= 8


def test_a_low_cardinality_axis_has_all_values():
    assert get_axis_values([1, 2, 4, 1000] + [2] * 1000) == [1, 2, 4, 1000]


def test_a_column_that_is_mostly_zeros_gets_a_full_axis(rng):
    column = rng.exponential(size=5000) * (rng.random(5000) < 0.03)
    result = compute_grid(build_one_feature_explainer(column), "partial-dependence", ["x"])
    values = result.axes[0].values
    assert (len(values), values[0]) == (32, 0)
    assert values[-1] >= np.quantile(column[column > 0], 0.99)
    assert result.slices[0].support[0] == pytest.approx(0.97, abs=0.01)
    assert len(get_slice_values(column)) == 3


def test_axis_excludes_an_outlier_but_includes_a_common_sentinel(rng):
    column = rng.random(2000)
    assert get_axis_values([*column, 1e6])[-1] == column.max()
    values = get_axis_values([*column, *[-999] * 500])
    assert values[0] == -999
    assert np.diff(values[1:]).max() < 0.05


def test_grid_is_invariant_to_column_scale_and_intercept(rng):
    column = rng.uniform(-1, 1, 500)
    scaled_tree = FunctionTree(1e12, (Node(None, 0, build_linear_function(1e10, span=1e-10)),))
    unscaled, scaled = (
        compute_grid(explainer, "partial-dependence", ["x"])
        for explainer in (
            build_one_feature_explainer(column, tree=build_product_tree((1, 0))),
            build_one_feature_explainer(column * 1e-10, tree=scaled_tree),
        )
    )
    np.testing.assert_allclose(scaled.axes[0].values, np.array(unscaled.axes[0].values) * 1e-10)
    np.testing.assert_allclose(scaled.slices[0].values, unscaled.slices[0].values, atol=1e-9)


def test_the_last_axis_value_is_null_with_the_missing_value_effect():
    function = NodeFunction(np.array([0.0, 1.0]), np.zeros(2), missing=5.0, neutral=0.0)
    explainer = build_one_feature_explainer([0, 1, 0, 1, np.nan], tree=FunctionTree(0.0, (Node(None, 0, function),)))
    for result in (compute_grid(explainer, "partial-dependence", ["x"]), compute_ale_grid(explainer, "x")):
        assert result.axes[0].values == [0, 1, None]
        np.testing.assert_allclose(result.slices[0].values, [-1, -1, 4])
        np.testing.assert_allclose(result.slices[0].support, [0.4, 0.4, 0.2])
    assert get_axis_values([1, np.nan, 0], Feature("x", "categorical", ("a", "b"))) == ["a", "b", None]


@pytest.mark.parametrize("column", [[np.nan] * 3, [2, 2, 2], [2, np.nan]])
def test_a_constant_or_missing_column_has_a_grid(column):
    explainer = build_one_feature_explainer(column, tree=build_product_tree((1, 0)))
    for result in compute_grid(explainer, "interaction", ["x"]), compute_ale_grid(explainer, "x"):
        assert result.slices[0].support.sum() == pytest.approx(1)
        assert result.slices[0].values @ result.slices[0].support == pytest.approx(0)


def test_high_cardinality_axis_is_truncated_with_a_warning():
    feature = Feature("x", "categorical", tuple(f"level {n}" for n in range(3000)))
    explainer = build_one_feature_explainer([*range(3000), *range(2000, 2064)], feature)
    result = compute_grid(explainer, "partial-dependence", ["x"])
    assert result.axes[0].values == list(feature.levels[2000:2064])
    assert result.slices[0].support.sum() == pytest.approx(128 / 3064)
    assert "64 most frequent of the 3,000" in result.warnings[0].message
    assert not compute_grid(explainer, "partial-dependence", ["x"], points=3000).warnings
    assert not compute_grid(explainer, "partial-dependence", ["x"], values={"x": ["level 7"]}).warnings


def test_date_axis_has_whole_days_and_accepts_explicit_values():
    explainer = build_one_feature_explainer(19_723 + np.arange(366), Feature("x", "date"))
    values = compute_grid(explainer, "interaction", ["x"]).axes[0].values
    assert (values[0], values[-1], len(set(values))) == ("2024-01-01", "2024-12-31", 32)
    halves = compute_grid(explainer, "interaction", ["x"], values={"x": [values[0], values[-1]]})
    np.testing.assert_allclose(halves.slices[0].support, [0.5, 0.5])


def test_default_slices_are_all_values_or_three_quantiles():
    assert get_slice_values([0, 1, 1, np.nan]) == [0, 1, None]
    assert get_slice_values(np.arange(101)) == [10, 50, 90]
