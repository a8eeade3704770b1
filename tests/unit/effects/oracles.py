"""Random trees, and brute-force reference implementations of the effect computations."""

from itertools import combinations, product

import numpy as np
from hypothesis import settings, strategies

from functree.core.features import Feature
from functree.core.model import Model, Reference
from functree.core.tree import UNSEEN, FunctionTree, Node, NodeFunction
from functree.effects import Explainer

LEVELS = ("a", "b", "c")

deterministic_settings = settings(derandomize=True, deadline=None, max_examples=25, database=None)
seeds = strategies.integers(0, 2**32 - 1)


def is_categorical(column):
    return column % 3 == 2


def build_random_function(rng, column):
    if is_categorical(column):
        return NodeFunction(None, rng.normal(size=len(LEVELS)), rng.normal(), rng.normal())
    knots = np.sort(rng.uniform(-2, 2, rng.integers(1, 9)))
    if rng.random() < 0.5:
        knots = np.linspace(-2, 2, 6)
    return NodeFunction(knots, rng.normal(size=len(knots)), rng.normal(), rng.normal())


def build_random_tree(rng, node_count, column_count):
    """Build a tree with deep paths, on which features often repeat."""
    nodes = []
    for index in range(node_count):
        parent = None if index == 0 or rng.random() < 0.2 else int(rng.integers(index // 2, index))
        column = int(rng.integers(column_count))
        nodes.append(Node(parent, column, build_random_function(rng, column)))
    return FunctionTree(rng.normal(), tuple(nodes))


def build_chain_tree(rng, column_count):
    """Build a tree with one path through all the features and then through the first again."""
    path = [*range(column_count), 0]
    nodes = (Node(n - 1 if n else None, j, build_random_function(rng, j)) for n, j in enumerate(path))
    return FunctionTree(rng.normal(), tuple(nodes))


def build_random_reference(rng, row_count, column_count):
    """Build correlated columns with missing values, unseen levels and unequal weights."""
    x = rng.normal(size=(row_count, column_count)) + rng.normal(size=(row_count, 1))
    for column in filter(is_categorical, range(column_count)):
        x[:, column] = np.digitize(x[:, column], [-0.7, 0.7])
        x[rng.random(row_count) < 0.05, column] = UNSEEN
    x[rng.random(x.shape) < 0.1] = np.nan
    return Reference(x, rng.uniform(0.1, 3, row_count))


def build_random_case(seed, node_count=10, column_count=5, row_count=24):
    rng = np.random.default_rng(seed)
    return build_random_tree(rng, node_count, column_count), build_random_reference(rng, row_count, column_count)


def build_numeric_features(feature_count):
    return [Feature(f"x{j}", "numeric") for j in range(feature_count)]


def build_explainer(tree, reference, features=None):
    features = features or [
        Feature(f"x{j}", "categorical", LEVELS) if is_categorical(j) else Feature(f"x{j}", "numeric")
        for j in range(reference.x.shape[1])
    ]
    return Explainer(Model(tuple(features), {"y": tree}, "identity"), reference)


def build_linear_function(slope=1.0, offset=0.0, span=100.0):
    knots = np.array([-span, span])
    return NodeFunction(knots, offset + slope * knots, offset, offset)


def build_product_tree(*paths):
    """Build a sum of products of features. Each of ``paths`` is (coefficient, *columns).

    Each inner node has a child that is the constant -1, which cancels the node's own term.
    """
    nodes = []
    for coefficient, *columns in paths:
        for depth, column in enumerate(columns):
            parent = len(nodes) - 1 if depth else None
            function = build_linear_function(1.0 if depth else coefficient)
            if depth:
                nodes.append(Node(parent, column, build_linear_function(0.0, -1.0)))
            nodes.append(Node(parent, column, function))
    return FunctionTree(0.0, tuple(nodes))


def build_unweighted_reference(x):
    return Reference(x, np.ones(len(x)))


def build_normal_reference(row_count, column_count, correlation=0.0, seed=0):
    rng = np.random.default_rng(seed)
    common = np.sqrt(correlation) * rng.normal(size=(row_count, 1))
    return build_unweighted_reference(common + np.sqrt(1 - correlation) * rng.normal(size=(row_count, column_count)))


def list_subsets(features):
    return [s for size in range(len(features) + 1) for s in combinations(features, size)]


def compute_sd(values, reference):
    centered = values - np.average(values, weights=reference.weights)
    return np.sqrt(np.average(centered**2, weights=reference.weights))


def build_mesh_rows(axes, column_count):
    """Return a row for each combination of the values in ``axes``."""
    rows = np.zeros((np.prod([len(values) for values in axes.values()]), column_count))
    rows[:, list(axes)] = list(product(*axes.values()))
    return rows


def average_predictions(predict, reference, features, points):
    """For each of ``points``, overwrite ``features`` in every reference row, predict and average."""
    spliced = np.tile(reference.x, (len(points), 1))
    spliced[:, list(features)] = np.repeat(points[:, list(features)], len(reference.x), axis=0)
    predictions = predict(spliced).reshape(len(points), -1)
    return np.average(predictions, axis=1, weights=reference.weights)


def compute_dependence(predict, reference, features, points):
    row_values = average_predictions(predict, reference, features, reference.x)
    center = np.average(row_values, weights=reference.weights)
    point_values = row_values if points is reference.x else average_predictions(predict, reference, features, points)
    return point_values - center


def compute_pure_effects(get_dependence, features, max_order=None):
    """Return I(s) = PD(s) minus the pure effects of its proper subsets, for each subset s."""
    effects = {}
    for s in list_subsets(tuple(features))[1:]:
        if max_order is None or len(s) <= max_order:
            effects[s] = get_dependence(s) - sum(effects[u] for u in list_subsets(s)[1:-1])
    return effects


def compute_strengths(predict, reference, max_order):
    columns = range(reference.x.shape[1])
    effects = compute_pure_effects(lambda s: compute_dependence(predict, reference, s, reference.x), columns, max_order)
    total_sd = compute_sd(predict(reference.x), reference)
    return {s: compute_sd(effect, reference) / total_sd for s, effect in effects.items()}


def fix_features(predict, values):
    def predict_fixed(x):
        x = x.copy()
        x[:, list(values)] = list(values.values())
        return predict(x)

    return predict_fixed


def compute_path_product(tree, index, x, predicate=lambda feature: True):
    result = np.ones(len(x))
    for node in tree.get_path(index):
        if predicate(node.feature):
            result *= node.function(x[:, node.feature])
    return result


def compute_association(tree, reference, features, points):
    """Return the centered sum over nodes of f·E[g | f], by least squares on hat functions."""
    x = np.vstack([reference.x, points])
    row_count, sqrt_weights = len(reference.x), np.sqrt(reference.weights)
    total = np.zeros(len(x))
    for index in range(len(tree.nodes)):
        f = compute_path_product(tree, index, x, lambda j: j in features)
        g = compute_path_product(tree, index, reference.x, lambda j: j not in features)
        knots = np.unique(np.percentile(f[:row_count], range(0, 101, 20), method="lower"))
        basis = np.column_stack([np.interp(f, knots, unit) for unit in np.eye(len(knots))])
        coefficients = np.linalg.lstsq(basis[:row_count] * sqrt_weights[:, None], g * sqrt_weights)[0]
        total += f * (basis @ coefficients)
    return total[row_count:] - np.average(total[:row_count], weights=reference.weights)
