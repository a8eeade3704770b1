from math import factorial

import numpy as np
import pytest
from hypothesis import given

from functree.effects import Terms, compute_shapley_values
from functree.effects.shapley import find_leading_interactions
from tests.unit.effects import oracles
from tests.unit.effects.oracles import (
    build_normal_reference,
    build_product_tree,
    build_random_case,
    deterministic_settings,
    seeds,
)


def compute_coalition_values(tree, reference, x):
    coalitions = oracles.list_subsets(range(x.shape[1]))
    return {u: oracles.average_predictions(tree.predict, reference, u, x) for u in coalitions}


def enumerate_shapley_values(tree, reference, x):
    coalition_values, player_count = compute_coalition_values(tree, reference, x), x.shape[1]
    values = np.zeros(x.shape)
    for u in coalition_values:
        for j in set(range(player_count)) - set(u):
            weight = factorial(len(u)) * factorial(player_count - len(u) - 1) / factorial(player_count)
            values[:, j] += weight * (coalition_values[tuple(sorted((*u, j)))] - coalition_values[u])
    return values


@deterministic_settings
@given(seeds)
def test_shapley_values_equal_enumeration_over_coalitions(seed):
    tree, reference = build_random_case(seed, node_count=12)
    x = oracles.build_random_reference(np.random.default_rng(seed + 1), 6, 5).x
    values = compute_shapley_values(Terms.from_tree(tree, reference), x)
    np.testing.assert_allclose(values, enumerate_shapley_values(tree, reference, x), rtol=0, atol=1e-9)


def test_shapley_values_are_exact_on_the_longest_path():
    rng = np.random.default_rng(0)
    tree, reference = oracles.build_chain_tree(rng, 8), oracles.build_random_reference(rng, 12, 8)
    values = compute_shapley_values(Terms.from_tree(tree, reference), reference.x)
    expected = enumerate_shapley_values(tree, reference, reference.x)
    np.testing.assert_allclose(values, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("node_count", "row_count"), [(40, 1300), (0, 3), (5, 0)])
def test_shapley_values_add_up_to_the_prediction(node_count, row_count):
    tree, reference = build_random_case(7, node_count, column_count=7)
    x = oracles.build_random_reference(np.random.default_rng(1), row_count, 7).x
    terms = Terms.from_tree(tree, reference)
    totals = terms.mean + compute_shapley_values(terms, x).sum(axis=1)
    np.testing.assert_allclose(totals, tree.predict(x), rtol=0, atol=1e-9)
    assert len(find_leading_interactions(terms, x, 2)) == row_count


@pytest.mark.parametrize("seed", range(4))
def test_leading_interactions_are_the_largest_dividends(seed):
    tree, reference = build_random_case(seed, node_count=14, column_count=4)
    coalition_values = compute_coalition_values(tree, reference, reference.x)
    dividends = oracles.compute_pure_effects(lambda s: coalition_values[s] - coalition_values[()], range(4))
    interactions = find_leading_interactions(Terms.from_tree(tree, reference), reference.x, 3)
    for row, leading in enumerate(interactions):
        values = {s: d[row] for s, d in dividends.items() if len(s) > 1 and abs(d[row]) > 1e-10}
        largest = sorted(map(abs, values.values()), reverse=True)[:3]
        assert list(map(abs, leading.values())) == pytest.approx(largest, abs=1e-9)
        assert leading == pytest.approx({s: values[s] for s in leading}, abs=1e-9)


def test_an_additive_tree_has_no_interaction_terms():
    reference = build_normal_reference(5, 2)
    terms = Terms.from_tree(build_product_tree((1, 0), (2, 1)), reference)
    assert find_leading_interactions(terms, reference.x, 3) == [{}] * 5
