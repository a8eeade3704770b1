from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from functree.core.errors import InputError
from functree.effects import compute_grid
from functree.queries.interaction import InteractionRequest
from functree.schemas.base import validate_fields
from tests.unit.effects import oracles
from tests.unit.effects.oracles import (
    build_explainer,
    build_normal_reference,
    build_numeric_features,
    build_product_tree,
    build_random_case,
    deterministic_settings,
    seeds,
)


def encode_axes(explainer, axes):
    columns = [explainer.get_column_index(axis.feature) for axis in axes]
    features = explainer.model.features
    return {j: features[j].encode(axis.values) for j, axis in zip(columns, axes, strict=True)}


def build_random_grid(seed, kind, order, given_count, row_count=24, **options):
    """Build a grid on features in random order, taken first from the longest path."""
    tree, reference = build_random_case(seed, node_count=14, column_count=6, row_count=row_count)
    longest_path = max(({node.feature for node in tree.get_path(n)} for n in range(14)), key=len)
    columns = sorted(np.random.default_rng(seed).permutation(6), key=lambda j: j not in longest_path)
    explainer = build_explainer(tree, reference)
    names = explainer.get_feature_names(columns)
    given_values = {
        name: ["c", None] if oracles.is_categorical(explainer.get_column_index(name)) else [-0.3, None]
        for name in names[order : order + given_count]
    }
    result = compute_grid(explainer, kind, names[:order], given=given_values, points=2, **options)
    return (tree, reference, result, encode_axes(explainer, result.axes), encode_axes(explainer, result.given))


def assert_close(values, expected):
    np.testing.assert_allclose(np.ravel(values), np.ravel(expected), rtol=0, atol=1e-9)


@deterministic_settings
@given(seeds, st.integers(1, 4), st.integers(0, 2))
def test_partial_dependence_equals_brute_force(seed, order, given_count):
    tree, reference, result, axes, slice_codes = build_random_grid(seed, "partial-dependence", order, given_count)
    points = oracles.build_mesh_rows(slice_codes | axes, 6)
    expected = oracles.compute_dependence(tree.predict, reference, [*slice_codes, *axes], points)
    assert_close([grid_slice.values for grid_slice in result.slices], expected)
    assert result.slices[0].values.shape == tuple(len(axis.values) for axis in result.axes)


@deterministic_settings
@given(seeds, st.integers(1, 4), st.integers(0, 2))
def test_pure_and_conditional_effects_equal_brute_force(seed, order, given_count):
    tree, reference, result, axes, slice_codes = build_random_grid(seed, "interaction", order, given_count)
    points = oracles.build_mesh_rows(axes, 6)
    for grid_slice, values in zip(result.slices, product(*slice_codes.values()), strict=True):
        predict = oracles.fix_features(tree.predict, dict(zip(slice_codes, values, strict=True)))
        effects = oracles.compute_pure_effects(
            lambda s, predict=predict: oracles.compute_dependence(predict, reference, s, points), axes
        )
        assert_close(grid_slice.values, effects[tuple(axes)])


@pytest.mark.parametrize(("seed", "order", "given_count"), [(0, 1, 0), (1, 2, 0), (2, 1, 1), (3, 3, 1)])
def test_partial_association_equals_the_reference_implementation(seed, order, given_count):
    case = build_random_grid(seed, "partial-dependence", order, given_count, row_count=300, method="pa")
    tree, reference, result, axes, slice_codes = case
    points = oracles.build_mesh_rows(slice_codes | axes, 6)
    expected = oracles.compute_association(tree, reference, [*slice_codes, *axes], points)
    assert_close([grid_slice.values for grid_slice in result.slices], expected)


@pytest.mark.parametrize(("seed", "order"), [(4, 1), (5, 2), (6, 3)])
def test_pure_effects_by_association_equal_the_reference_implementation(seed, order):
    tree, reference, result, axes, _ = build_random_grid(seed, "interaction", order, 0, 300, method="pa")
    points = oracles.build_mesh_rows(axes, 6)
    effects = oracles.compute_pure_effects(lambda s: oracles.compute_association(tree, reference, s, points), axes)
    assert_close(result.slices[0].values, effects[tuple(axes)])


@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_association_equals_the_conditional_mean(correlation):
    """For F = x0·x1, PD(x0) is flat and E[F | x0] is the correlation times x0²."""
    explainer = build_explainer(build_product_tree((1, 0, 1)), build_normal_reference(20_000, 2, correlation))
    axis_values = np.array([-1.5, 0.0, 1.5])
    pd_result, pa_result = (
        compute_grid(explainer, "partial-dependence", ["x0"], values={"x0": axis_values}, method=method).slices[0]
        for method in ("pd", "pa")
    )
    np.testing.assert_allclose(pd_result.values, 0, atol=0.05)
    np.testing.assert_allclose(pa_result.values, correlation * (axis_values**2 - 1), atol=0.07)


def test_a_given_feature_is_fixed_before_association():
    explainer = build_explainer(
        build_product_tree((1, 0, 1, 2)), build_normal_reference(2000, 3, 0.8), build_numeric_features(3)
    )
    pd_result, pa_result = (
        compute_grid(explainer, "interaction", ["x0"], given={"x1": [2], "x2": [3]}, method=method)
        for method in ("pd", "pa")
    )
    assert_close(pa_result.slices[0].values, pd_result.slices[0].values)


def test_slices_of_partial_dependence_keep_their_difference_in_level():
    explainer = build_explainer(build_product_tree((1, 0), (5, 1)), build_normal_reference(200, 2))
    low, high = compute_grid(explainer, "partial-dependence", ["x0"], given={"x1": [0, 1]}).slices
    assert (low.given, high.given) == ({"x1": 0}, {"x1": 1})
    assert_close(high.values - low.values, np.full(32, 5.0))


@pytest.mark.parametrize("method", ["pd", "pa"])
@pytest.mark.parametrize("kind", ["partial-dependence", "interaction"])
def test_a_feature_that_the_tree_ignores_has_a_flat_grid(kind, method):
    explainer = build_explainer(build_product_tree((1, 0)), build_normal_reference(100, 2))
    assert not compute_grid(explainer, kind, ["x1"], method=method).slices[0].values.any()


def test_feature_names_are_case_insensitive():
    explainer = build_explainer(*build_random_case(0))
    result = compute_grid(explainer, "interaction", ["X0"], values={"x0": [1]}, given={"X2": ["a"]})
    assert (result.axes[0].feature, result.slices[0].given) == ("x0", {"x2": "a"})


@pytest.mark.parametrize(
    ("features", "options", "message"),
    [
        (["x9"], {}, "no feature 'x9'"),
        (["x0", "X0"], {}, "repeats 'x0'"),
        (["x0"], {"given": {"x0": None}}, "repeats 'x0'"),
        (["x0"], {"values": {"x1": [1]}}, "values for 'x1'"),
        (["x0"], {"values": {"x0": []}}, "at least one value"),
        (["x0"], {"values": {"x0": ["high"]}}, "finite number"),
        (["x2"], {"values": {"x2": ["z"]}}, "one of 'a'"),
        (["x0"], {"output": "z"}, "no output 'z'"),
        (["x0", "x1"], {"max_cells": 100}, "too large.*limit is 100"),
        (["x0"], {"given": {"x1": range(20), "x3": range(20)}}, "400 slices"),
    ],
)
def test_an_invalid_grid_request_is_rejected_with_its_cause(features, options, message):
    with pytest.raises(InputError, match=message):
        compute_grid(build_explainer(*build_random_case(0)), "interaction", features, **options)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"features": []}, "features: .* at least 1"),
        ({"features": list("abcde")}, "features: .* at most 4"),
        ({"given": dict.fromkeys("bcd")}, "given: .* at most 2"),
        ({"points": 1}, "points: .* equal to 2"),
        ({"method": "ale"}, "'pd' or 'pa'"),
    ],
)
def test_the_request_schema_rejects_invalid_fields(fields, message):
    with pytest.raises(InputError, match=message):
        validate_fields(InteractionRequest, {"features": ["a"]} | fields)
