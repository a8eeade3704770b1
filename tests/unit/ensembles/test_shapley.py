"""Each Shapley algorithm for ensembles, compared with a recursive reference implementation."""

from math import comb

import numpy as np
import pytest

from functree.core.errors import InputError
from functree.core.model import Reference
from functree.ensembles import shapley
from functree.ensembles.conditions import Condition, Conditions
from functree.ensembles.ensemble import Ensemble
from functree.ensembles.shapley import MAX_PREPARED_BYTES, ShapleyValues
from tests.unit.effects import oracles
from tests.unit.ensembles.random_ensembles import make_deep_ensemble, make_random_ensemble


def compute_reference_values(ensemble, reference, row, player_of):
    """Return Shapley values by recursion. Where two rows diverge, a mixture follows one for that player."""
    links, conditions, values = ensemble.links, ensemble.conditions, np.zeros(len(row))
    rows = np.vstack([row, reference.x])
    goes_right = [
        ~conditions.take(np.array([condition_index])).evaluate_left(rows[:, j])[0]
        for condition_index, j in enumerate(conditions.features)
    ]

    def visit_node(node, reference_index, row_players, reference_players, share):
        if node >= len(links.children):
            a = len(row_players)
            b = len(reference_players)
            amount = share * ensemble.values[node - len(links.children)]
            values[list(row_players)] += amount / (a * comb(a + b, a)) if a else 0
            values[list(reference_players)] -= amount / (b * comb(a + b, b)) if b else 0
            return
        condition = links.condition_of[node]
        player = player_of[conditions.features[condition]]
        row_child, reference_child = links.children[node, goes_right[condition][[0, reference_index]].astype(int)]
        if row_child == reference_child or player in row_players | reference_players:
            visit_node(
                row_child if player in row_players else reference_child,
                reference_index,
                row_players,
                reference_players,
                share,
            )
        else:
            visit_node(row_child, reference_index, row_players | {player}, reference_players, share)
            visit_node(reference_child, reference_index, row_players, reference_players | {player}, share)

    for other, weight in enumerate(reference.weights, 1):
        for root in links.roots:
            visit_node(root, other, set(), set(), weight / reference.weights.sum())
    return values


def build_explainer(ensemble, reference, player_of=None, budget=MAX_PREPARED_BYTES):
    player_of = np.arange(reference.x.shape[1]) if player_of is None else player_of
    return ShapleyValues(ensemble, reference.x, reference.weights, player_of, budget)


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    """Make chunks start in the middle of trees."""
    monkeypatch.setattr(shapley, "_MAX_CHUNK_SPLITS", 37)


@pytest.mark.parametrize("seed", range(6))
def test_values_with_levels_missing_values_and_groups_match_reference_at_any_batch_size(seed):
    rng = np.random.default_rng(seed)
    ensemble, reference = make_random_ensemble(rng), oracles.build_random_reference(rng, 90, 5)
    x, players = oracles.build_random_reference(rng, 300, 5).x, [np.arange(5), np.array([0, 1, 0, 1, 4])]
    expected = [compute_reference_values(ensemble, reference, row, players[seed % 2]) for row in x[:3]]
    for budget in (0, MAX_PREPARED_BYTES):
        explainer = build_explainer(ensemble, reference, players[seed % 2], budget)
        for row_count in (1, 3, 30, 300):
            np.testing.assert_allclose(explainer(x[:row_count])[:3], expected[:row_count], atol=1e-11)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("feature_count", [3, 12, 60])
def test_deep_tree_values_match_reference_within_any_budget(feature_count, weighted, monkeypatch):
    monkeypatch.setattr(shapley, "_MAX_TABLE_BYTES", 0)
    ensemble, reference = make_deep_ensemble(feature_count, 150, weighted)
    x = np.random.default_rng(0).normal(size=(9000, feature_count))
    expected = [compute_reference_values(ensemble, reference, row, np.arange(feature_count)) for row in x[:2]]
    (fully_prepared := build_explainer(ensemble, reference))(x[:1])
    mean = np.average(ensemble.predict(reference.x), weights=reference.weights)
    for share in (0, 0.5, 1):
        explainer = build_explainer(ensemble, reference, budget=int(share * fully_prepared.prepared_bytes))
        for rows in (x[:2], x[:30], x):
            np.testing.assert_allclose((values := explainer(rows))[:2], expected, atol=1e-11)
            np.testing.assert_allclose(mean + values.sum(axis=1), ensemble.predict(rows), atol=1e-11)
        assert share / 2 <= explainer.prepared_bytes / fully_prepared.prepared_bytes <= share


@pytest.mark.parametrize("row_count", [1, 500])
def test_values_do_not_depend_on_the_number_of_threads(row_count, monkeypatch):
    monkeypatch.setattr(shapley, "_BLOCK_ROWS", 120)
    ensemble, reference = make_deep_ensemble(12)
    serial_values, parallel_values = (
        build_explainer(ensemble, reference)(reference.x[:row_count], threads) for threads in (1, 3)
    )
    assert (serial_values == parallel_values).all()


def test_rows_equal_to_the_only_reference_row_get_exact_zeros():
    ensemble, reference = make_deep_ensemble(3)
    explainer = build_explainer(ensemble, Reference(reference.x[:1], np.ones(1)))
    assert not explainer(np.repeat(reference.x[:1], 200, axis=0)).any()


@pytest.mark.parametrize("feature_count", [64, 65])
def test_paths_are_limited_to_64_features(feature_count):
    conditions = Conditions.from_iterable(Condition(j, np.array([0.5]), True) for j in range(feature_count))
    nodes = np.append(np.column_stack([np.arange(feature_count), np.full(feature_count, -1)]), -1)
    product = Ensemble(0.0, nodes.astype(np.int32), np.append(np.zeros(feature_count), 1), conditions)
    reference = Reference(np.zeros((1, feature_count)), np.ones(1))
    if feature_count == 65:
        with pytest.raises(InputError, match="more than 64 features"):
            build_explainer(product, reference)
        return
    for row_count, budget in ((1, 0), (1, MAX_PREPARED_BYTES), (40, 0)):
        values = build_explainer(product, reference, budget=budget)(np.ones((row_count, feature_count)))
        np.testing.assert_allclose(values, 1 / 64)
