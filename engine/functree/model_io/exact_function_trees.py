"""Exact function trees of linear models: their construction, and their alignment to a table's features.

Until a tree is aligned, a NaN in ``missing`` or ``neutral`` means that the model rejects such a value.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from functree.core.arrays import Floats
from functree.core.features import Feature, format_level
from functree.core.names import format_list, quote_text
from functree.core.tree import MAX_PATH_FEATURES, FunctionTree, Node, NodeFunction
from functree.model_io.polynomial import Monomial, Polynomial
from functree.model_io.source_model import SourceModel, make_mismatch_error

MAX_PRODUCT_NODES = 2000
"""The limit on the nodes below the first level of a tree. A larger model is scored instead."""
IDENTITY = NodeFunction(np.array([0.0, 1.0]), np.array([0.0, 1.0]), np.nan, np.nan, extrapolates=True)

Basis = Mapping[int, tuple[int, NodeFunction]]
"""For each column of a polynomial, the model input that it is a function of, and that function."""


def convert_to_function_trees(source: SourceModel, polynomial: Polynomial, basis: Basis) -> SourceModel:
    """Return ``source`` with ``polynomial`` as exact function trees, or unchanged if they are too large."""
    if max(map(len, polynomial.terms)) > MAX_PATH_FEATURES:
        return source
    trees = []
    for output, intercept in enumerate(polynomial.terms[()].tolist()):
        terms = {monomial: float(values[output]) for monomial, values in polynomial.terms.items() if values[output]}
        nodes: list[Node] = []
        _append_nodes(nodes, None, {monomial: value for monomial, value in terms.items() if monomial}, basis)
        if sum(node.parent is not None for node in nodes) > MAX_PRODUCT_NODES:
            return source
        trees.append(FunctionTree(intercept, tuple(nodes), exact=True))
    required_inputs = frozenset(node.feature for tree in trees for node in tree.nodes)
    return replace(source, scoring=None, function_trees=tuple(trees), required_inputs=required_inputs)


def _append_nodes(nodes: list[Node], parent: int | None, terms: Mapping[Monomial, float], basis: Basis) -> None:
    """Append to ``nodes`` the subtrees of ``parent`` that add up to ``terms``, by Horner's rule.

    A node is also a term itself. If the polynomial lacks that term, a leaf cancels it.
    """
    cofactors: dict[int, dict[Monomial, float]] = defaultdict(dict)
    for monomial, coefficient in terms.items():
        cofactors[monomial[0]][monomial[1:]] = coefficient
    leaves = []
    for column, cofactor in cofactors.items():
        (feature, function), coefficient = basis[column], cofactor.pop((), 0.0)
        scale = coefficient or min(cofactor.values(), key=abs)
        if cofactor:
            nodes.append(Node(parent, feature, function.scale(scale)))
            _append_nodes(nodes, len(nodes) - 1, {key: value / scale for key, value in cofactor.items()}, basis)
        if not (cofactor and coefficient):
            leaves.append(Node(parent, feature, function.scale(coefficient or -scale)))
    nodes += _merge_leaves(leaves)


def _merge_leaves(leaves: Sequence[Node]) -> list[Node]:
    """Return the sum of the ``leaves`` that share a parent and a feature, and so also their knots."""
    merged: dict[tuple[int | None, int], Node] = {}
    for leaf in leaves:
        if other := merged.get(key := (leaf.parent, leaf.feature)):
            sums = {
                name: getattr(leaf.function, name) + getattr(other.function, name)
                for name in ("values", "missing", "neutral")
            }
            leaf = replace(leaf, function=replace(leaf.function, **sums))
        merged[key] = leaf
    return list(merged.values())


def align_function_tree(tree: FunctionTree, get_mapping: Callable[[int], tuple[int, Floats | None]]) -> FunctionTree:
    """Return ``tree`` over a table's features. ``get_mapping`` gives the ``FeatureMapping`` of a model input."""
    parents = {node.parent for node in tree.nodes}
    new_indices: dict[int | None, int | None] = {None: None}
    branches, level_leaves, numeric_leaves = list[Node](), list[Node](), list[Node]()
    for index, node in enumerate(tree.nodes):
        (feature, inputs), function = get_mapping(node.feature), node.function
        if inputs is not None:
            missing, unseen, *_ = values = function(inputs)
            # The value of an unseen number in a categorical feature is lost in encoding.
            function = NodeFunction(None, values[2:], float(missing), np.nan if np.isnan(inputs[1]) else float(unseen))
        new_indices[index] = len(branches)
        group = branches if index in parents else numeric_leaves if inputs is None else level_leaves
        group.append(Node(new_indices[node.parent], feature, function))
    return replace(tree, nodes=(*branches, *numeric_leaves, *_merge_leaves(level_leaves)))


def record_rejected_values(
    trees: Mapping[str, FunctionTree], features: Sequence[Feature], x: Floats
) -> tuple[dict[str, FunctionTree], tuple[Feature, ...]]:
    """Move the rejection of missing values and unseen levels from the functions to the ``features``.

    The functions get their mean over ``x`` instead, since effects need finite numbers.
    """
    features = list(features)

    def fill_node(node: Node) -> Node:
        function, feature = node.function, features[node.feature]
        if np.isnan(function.values).any():
            levels = format_list(map(format_level, compress(feature.levels, np.isnan(function.values))))
            raise make_mismatch_error(f"The model rejects the levels {levels} of {quote_text(feature.name)}.")
        rejects_unseen = function.knots is None and bool(np.isnan(function.neutral))
        features[node.feature] = replace(
            feature,
            rejects_missing=feature.rejects_missing or bool(np.isnan(function.missing)),
            rejects_unseen=feature.rejects_unseen or rejects_unseen,
            rejects_infinite=function.extrapolates,
        )
        sample = x[:: len(x) // 1000 + 1, node.feature]
        mean = float(function(sample[np.isfinite(sample)]).mean()) if np.isfinite(sample).any() else 0.0
        missing, neutral = np.nan_to_num([function.missing, function.neutral], nan=mean).tolist()
        return replace(node, function=replace(function, missing=missing, neutral=neutral))

    return {name: replace(tree, nodes=tuple(map(fill_node, tree.nodes))) for name, tree in trees.items()}, tuple(
        features
    )
