"""Random ensembles over the random rows of the effects tests, and a reference implementation of predict."""

import numpy as np

from functree.core.model import Reference
from functree.ensembles.conditions import Condition, Conditions
from functree.ensembles.ensemble import Ensemble
from tests.unit.effects.oracles import is_categorical


def make_random_condition(rng, column):
    choices = [-1.5, -0.5, 0.5, 1.5] if is_categorical(column) else rng.normal(size=4)
    edges = np.sort(rng.choice(choices, rng.choice([1, 1, 1, 2, 3]), replace=False))
    return Condition(column, edges, rng.random() < 0.5)


def make_random_ensemble(rng, column_count=5, tree_count=4, max_depth=6):
    """Return an ensemble of unbalanced trees whose paths often repeat features."""
    conditions = [make_random_condition(rng, j % column_count) for j in range(8 * column_count)]

    def grow_subtree(depth):
        if depth == max_depth or (depth and rng.random() < 0.25):
            return [-1]
        return [rng.integers(len(conditions)), *grow_subtree(depth + 1), *grow_subtree(depth + 1)]

    nodes = np.array([node for _ in range(tree_count) for node in grow_subtree(0)], np.int32)
    values = rng.normal(size=np.sum(nodes < 0))
    return Ensemble(rng.normal(), nodes, values, Conditions.from_iterable(conditions))


def predict_reference(ensemble, x):
    conditions, nodes, values = ensemble.conditions, iter(ensemble.nodes), iter(ensemble.values)

    def evaluate_subtree(node):
        if node < 0:
            return next(values)
        column = x[:, conditions.features[node]]
        edges_below = sum(
            edge < column for edge in conditions.edges[conditions.starts[node] : conditions.starts[node + 1]]
        )
        goes_left = np.where(np.isnan(column), conditions.missing_left[node], edges_below % 2 == 0)
        return np.where(goes_left, evaluate_subtree(next(nodes)), evaluate_subtree(next(nodes)))

    return ensemble.intercept + sum(evaluate_subtree(root) for root in nodes)


def make_deep_ensemble(feature_count, row_count=700, weighted=False):
    """Return three trees grown to single rows of noise, and those rows as the reference."""
    rng = np.random.default_rng(feature_count)
    x, nodes, values, conditions = rng.normal(size=(row_count, feature_count)), [], [], []

    def grow_subtree(node_rows):
        if len(node_rows) == 1:
            nodes.append(-1)
            values.append(rng.normal())
            return
        column = rng.integers(feature_count)
        edge = rng.choice(np.sort(node_rows[:, column])[:-1])
        nodes.append(len(conditions))
        conditions.append(Condition(column, np.array([edge]), True))
        grow_subtree(node_rows[node_rows[:, column] <= edge])
        grow_subtree(node_rows[node_rows[:, column] > edge])

    for _ in range(3):
        grow_subtree(x)
    ensemble = Ensemble(1.0, np.array(nodes, np.int32), np.array(values), Conditions.from_iterable(conditions))
    return ensemble, Reference(x, rng.uniform(0.1, 1, row_count) if weighted else np.ones(row_count))
