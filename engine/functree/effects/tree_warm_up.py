"""Compile the function tree kernels before the first request."""

import numpy as np

from functree.core.model import Reference
from functree.core.tree import FunctionTree, Node, NodeFunction
from functree.effects.search import compute_strengths
from functree.effects.shapley import compute_shapley_values
from functree.effects.terms import Terms


def warm_up() -> None:
    """Compile every kernel, or load it from the cache. It starts no thread, so forking is safe."""
    line = NodeFunction(np.array([0.0, 1.0]), np.array([0.0, 1.0]), 0.0, 0.0)
    tree = FunctionTree(0.0, (Node(None, 0, line), Node(0, 1, line)))
    x = np.array([[0.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
    terms = Terms.from_tree(tree, Reference(x, np.ones(len(x))))
    compute_strengths(terms, method="pa")
    compute_shapley_values(terms, x)
