"""Merge a weighted sum of function trees, or of products of ramps, into one function tree."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from functree.core.arrays import Floats
from functree.core.tree import FunctionTree, Node, NodeFunction
from functree.fitting.export import MIN_COEFFICIENT
from functree.fitting.products import Product
from functree.fitting.ramp_basis import RampBasis


def merge_trees(parts: Iterable[tuple[float, FunctionTree]]) -> FunctionTree:
    """Return the weighted sum of ``parts``, merging main effects into one node per feature."""
    intercept = 0.0
    nodes: list[Node] = []
    main_effects: dict[int, list[tuple[float, NodeFunction]]] = {}
    for weight, tree in parts:
        intercept += weight * tree.intercept
        parents, new_indices = {node.parent for node in tree.nodes}, {}
        for k, node in enumerate(tree.nodes if weight else ()):
            new_indices[k] = len(nodes)
            if node.parent is not None:
                nodes.append(Node(new_indices[node.parent], node.feature, node.function))
            elif k in parents:
                nodes.append(Node(None, node.feature, _sum_functions([(weight, node.function)])))
            else:
                main_effects.setdefault(node.feature, []).append((weight, node.function))
    nodes += [Node(None, feature, _sum_functions(functions)) for feature, functions in sorted(main_effects.items())]
    return FunctionTree(intercept, tuple(nodes))


def _sum_functions(parts: Sequence[tuple[float, NodeFunction]]) -> NodeFunction:
    """Return the weighted sum of node functions of one feature, on the union of their knots."""
    weights, functions = zip(*parts, strict=True)
    knots, values = functions[0].knots, [function.values for function in functions]
    if any(function.knots is not knots for function in functions):
        knots = np.unique(np.concatenate([function.knots for function in functions]))
        values = [function(knots) for function in functions]
    return NodeFunction(
        knots,
        np.asarray(sum(weight * function_values for weight, function_values in zip(weights, values, strict=True))),
        sum(weight * function.missing for weight, function in parts),
        sum(weight * function.neutral for weight, function in parts),
    )


def build_tree_from_terms(
    terms: Mapping[Product, float], ramps: RampBasis, center: float, outcome_scale: float
) -> FunctionTree:
    """Build the tree for ``center + outcome_scale * terms``. A term must follow the term it extends.

    Leaf terms share a node if they differ only in their function of one feature.
    """
    parent_terms, feature_of = {term[:-1] for term in terms if term}, ramps.pool.features.tolist()
    scales: dict[Product, float] = {(): 1.0}
    shapes: dict[tuple[Product, int, Product | None], Floats] = {}
    for term, coefficient in terms.items():
        if not term:
            continue
        scales[term] = outcome_scale * (coefficient if abs(coefficient) > MIN_COEFFICIENT else MIN_COEFFICIENT)
        shape = ramps.shapes[term[-1]] * (scales[term] / scales[term[:-1]])
        key = term[:-1], feature_of[term[-1]], term if term in parent_terms else None
        shapes[key] = shapes[key] + shape if key in shapes else shape
    node_indices = {term: k for k, (_, _, term) in enumerate(shapes) if term}
    nodes = (
        Node(node_indices.get(parent_term), j, NodeFunction(ramps.knots[j], shape[:-1], float(shape[-1]), 0.0))
        for (parent_term, j, _), shape in shapes.items()
    )
    return FunctionTree(center + outcome_scale * terms[()], tuple(nodes))
