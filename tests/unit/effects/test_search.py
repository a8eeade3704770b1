import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from functree.core.errors import InputError
from functree.core.model import Reference
from functree.core.tree import FunctionTree, Node, NodeFunction
from functree.effects import Terms, blocks, compute_strengths
from functree.effects.factors import Factor, FactorTable
from functree.effects.search import find_pa_disagreements
from tests.unit.effects import oracles
from tests.unit.effects.oracles import (
    build_linear_function,
    build_normal_reference,
    build_product_tree,
    build_random_case,
    deterministic_settings,
    seeds,
)


def assert_same_strengths(actual, expected, tolerance=1e-9):
    assert set(actual) <= set(expected)
    for features, strength in expected.items():
        assert actual.get(features, 0.0) == pytest.approx(strength, abs=tolerance), features


@deterministic_settings
@given(seeds)
def test_packed_factors_equal_the_node_functions(seed):
    tree, reference = build_random_case(seed, node_count=20)
    factors = [Factor(node.feature, (node.function,)) for node in tree.nodes]
    knots = tree.nodes[0].function.knots
    edges = np.append([-np.inf, np.inf, 7.0, -1.0], [] if knots is None else knots)
    x = np.vstack([reference.x, np.tile(edges[:, None], 5)])
    table = FactorTable(factors)
    values = table.evaluate(x)
    for factor in factors:
        expected = factor(x[:, factor.feature])
        np.testing.assert_allclose(values[table.factor_indexes[factor]], expected, atol=1e-12)


@deterministic_settings
@given(seeds, st.integers(2, 16))
def test_strengths_equal_brute_force(seed, node_count):
    tree, reference = build_random_case(seed, node_count)
    if oracles.compute_sd(tree.predict(reference.x), reference) > 1e-9:
        actual = compute_strengths(Terms.from_tree(tree, reference))
        assert_same_strengths(actual, oracles.compute_strengths(tree.predict, reference, 4))
        assert list(actual.values()) == sorted(actual.values(), reverse=True)


def test_strengths_equal_brute_force_up_to_order_eight():
    rng = np.random.default_rng(3)
    tree, reference = oracles.build_chain_tree(rng, 8), oracles.build_random_reference(rng, 16, 8)
    actual = compute_strengths(Terms.from_tree(tree, reference), max_order=8)
    assert tuple(range(8)) in actual
    assert_same_strengths(actual, oracles.compute_strengths(tree.predict, reference, 8))


def test_a_path_of_nine_features_is_rejected():
    with pytest.raises(InputError, match="more than 8 features"):
        Terms.from_tree(build_product_tree((1, *range(9))), build_normal_reference(5, 9))


def test_blockwise_strengths_equal_brute_force():
    tree, small_reference = build_random_case(5, row_count=40)
    counts = np.random.default_rng(0).integers(1, 70, 40)
    repeated_reference = Reference(
        np.repeat(small_reference.x, counts, axis=0), np.repeat(small_reference.weights / counts, counts)
    )
    actual = compute_strengths(Terms.from_tree(tree, repeated_reference))
    assert_same_strengths(actual, oracles.compute_strengths(tree.predict, small_reference, 4))


@pytest.mark.parametrize("method", ["pd", "pa"])
def test_strengths_do_not_depend_on_the_number_of_threads(method, monkeypatch):
    monkeypatch.setattr(blocks, "_MIN_PARALLEL_LOOPS", 0)
    tree, reference = build_random_case(1, node_count=20, column_count=6, row_count=3000)
    serial, parallel = (
        compute_strengths(Terms.from_tree(tree, reference, threads=n), method=method, threads=n) for n in (1, 3)
    )
    assert list(serial.items()) == list(parallel.items())


def test_strengths_do_not_depend_on_memory_layout():
    tree, reference = build_random_case(2)
    column_major_x = np.asfortranarray(reference.x)
    column_major_x.flags.writeable = False
    actual = compute_strengths(Terms.from_tree(tree, Reference(column_major_x, reference.weights)))
    assert actual == compute_strengths(Terms.from_tree(tree, reference))


@pytest.mark.parametrize("method", ["pd", "pa"])
def test_effects_within_rounding_error_are_not_listed(method):
    nodes = (Node(None, 0, build_linear_function(0.3, 0.7)), Node(0, 1, build_linear_function(0.0, 0.1)))
    terms = Terms.from_tree(FunctionTree(0.0, nodes), build_normal_reference(900, 2, 0.8))
    assert list(compute_strengths(terms, method=method)) == [(0,)]


def test_a_very_weak_effect_is_listed():
    terms = Terms.from_tree(build_product_tree((10, 0), (1e-6, 1, 2)), build_normal_reference(500, 3))
    assert compute_strengths(terms)[1, 2] == pytest.approx(1e-7, rel=0.2)


@pytest.mark.parametrize("method", ["pd", "pa"])
@pytest.mark.parametrize("paths", [(), ((0.1, 0, 1), (0.2, 0, 1), (-0.3, 0, 1))])
def test_a_constant_tree_has_no_effects(paths, method):
    terms = Terms.from_tree(build_product_tree(*paths), build_normal_reference(50, 2))
    assert compute_strengths(terms, method=method) == {}
    assert find_pa_disagreements(terms, {}) == set()


@pytest.mark.parametrize(("intercept", "scale"), [(1e12, 1.0), (0.0, 1e-15), (1e12, 1e12)])
def test_strengths_ignore_the_scales_of_columns_and_outcome(intercept, scale):
    tree, reference = build_random_case(4, node_count=14)

    def rescale_node(node):
        original, multiplier = node.function, scale if node.parent is None else 1.0
        knots = original.knots * 1e-10 if node.feature == 0 else original.knots
        function = NodeFunction(
            knots, multiplier * original.values, multiplier * original.missing, multiplier * original.neutral
        )
        return Node(node.parent, node.feature, function)

    scaled_tree = FunctionTree(intercept, tuple(map(rescale_node, tree.nodes)))
    scaled_reference = Reference(reference.x * [1e-10, 1, 1, 1, 1], reference.weights)
    expected = compute_strengths(Terms.from_tree(tree, reference))
    assert compute_strengths(Terms.from_tree(scaled_tree, scaled_reference)) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_pa_strengths_equal_the_reference_implementation(seed):
    tree, reference = build_random_case(seed, node_count=8, column_count=4, row_count=200)
    effects = oracles.compute_pure_effects(
        lambda s: oracles.compute_association(tree, reference, s, reference.x), range(4)
    )
    total_sd = oracles.compute_sd(tree.predict(reference.x), reference)
    expected = {s: oracles.compute_sd(effect, reference) / total_sd for s, effect in effects.items()}
    assert_same_strengths(compute_strengths(Terms.from_tree(tree, reference), method="pa"), expected, 1e-8)


def test_pa_matches_pd_on_independent_features():
    terms = Terms.from_tree(build_product_tree((1, 0), (1, 1), (1, 0, 1)), build_normal_reference(20_000, 2))
    pd_strengths = compute_strengths(terms)
    assert compute_strengths(terms, method="pa") == pytest.approx(pd_strengths, abs=0.02)
    assert find_pa_disagreements(terms, pd_strengths) == set()


@pytest.mark.parametrize("seed", range(20))
def test_sampling_error_is_not_reported_as_pa_disagreement(seed):
    tree = build_product_tree((0.2, 0), (0.2, 1), (1, 0, 1), (1, 1, 2, 3))
    terms = Terms.from_tree(tree, build_normal_reference(150, 4, seed=seed))
    assert find_pa_disagreements(terms, compute_strengths(terms)) == set()


def test_pa_differs_from_pd_only_for_correlated_interacting_features():
    tree = build_product_tree((1, 0), (1, 1), (1, 0, 1), (1, 2))
    terms = Terms.from_tree(tree, build_normal_reference(20_000, 3, correlation=0.8))
    pd_strengths, pa_strengths = compute_strengths(terms), compute_strengths(terms, method="pa")
    assert pa_strengths[0,] > pd_strengths[0,] + 0.1
    assert pa_strengths[2,] == pytest.approx(pd_strengths[2,], abs=1e-9)
    assert find_pa_disagreements(terms, pd_strengths) == {(0,), (1,), (0, 1)}
