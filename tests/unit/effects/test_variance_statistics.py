import numpy as np
import pytest
from hypothesis import given

from functree.effects import Terms, compute_feature_statistics, compute_node_influences, compute_strengths
from tests.unit.effects import oracles
from tests.unit.effects.oracles import (
    build_normal_reference,
    build_product_tree,
    build_random_case,
    deterministic_settings,
    seeds,
)


def get_statistics_by_column(terms):
    return {int(entry.feature): entry for entry in compute_feature_statistics(terms, "012345")}


@deterministic_settings
@given(seeds)
def test_feature_statistics_and_influences_equal_their_definitions(seed):
    tree, reference = build_random_case(seed, node_count=14, column_count=6)
    x, terms = reference.x, Terms.from_tree(tree, reference)

    def compute_relative_sd(values):
        return oracles.compute_sd(values, reference) / oracles.compute_sd(tree.predict(x), reference)

    influences = [compute_relative_sd(oracles.compute_path_product(tree, n, x)) for n in range(14)]
    np.testing.assert_allclose(compute_node_influences(terms), influences, rtol=0, atol=1e-9)
    paths = [{node.feature for node in tree.get_path(n)} for n in range(14)]
    statistics_by_column = get_statistics_by_column(terms)
    assert set(statistics_by_column) == set.union(*paths)
    for j, statistics in statistics_by_column.items():
        main_effect = oracles.compute_dependence(tree.predict, reference, [j], x)
        complement_dependence = oracles.compute_dependence(tree.predict, reference, set(range(6)) - {j}, x)
        by_order = [
            sum(influence for influence, path in zip(influences, paths, strict=True) if j in path and len(path) == k)
            for k in range(1, max(map(len, paths)) + 1)
        ]
        total_effect = tree.predict(x) - complement_dependence
        assert statistics.importance == pytest.approx(compute_relative_sd(total_effect), abs=1e-9)
        assert statistics.interaction_strength == pytest.approx(
            compute_relative_sd(total_effect - main_effect), abs=1e-9
        )
        assert statistics.by_order == pytest.approx(by_order, abs=1e-9)


def test_an_additive_feature_has_no_interaction_strength():
    terms = Terms.from_tree(build_product_tree((1, 0, 1), (3, 2)), build_normal_reference(500, 4, 0.5))
    statistics_by_column = get_statistics_by_column(terms)
    assert next(iter(statistics_by_column)) == 2
    assert statistics_by_column[2].interaction_strength == 0
    assert statistics_by_column[2].importance == pytest.approx(compute_strengths(terms)[2,])
    assert statistics_by_column[0].interaction_strength == pytest.approx(compute_strengths(terms)[0, 1])


def test_an_empty_tree_has_no_statistics():
    terms = Terms.from_tree(build_product_tree(), build_normal_reference(5, 2))
    assert get_statistics_by_column(terms) == {}
    assert compute_node_influences(terms).size == 0
