"""A sum of decision trees over the columns of an encoded matrix, stored as NumPy arrays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.ensembles.conditions import Conditions
from functree.ensembles.kernels.traversal import Indices, add_leaf_values, fill_links, fill_preorder

MAX_NODES = 20_000_000
MAX_DEPTH = 500
_PREDICTION_BLOCK_ROWS = 1024


class Links(NamedTuple):
    """The tree structure that the kernels traverse. Splits are numbered first, then leaves."""

    children: Indices
    condition_of: Indices
    positions: Indices
    parents: Indices
    roots: Ints
    depth: int


@dataclass(frozen=True, eq=False)
class Ensemble:
    """F(x) = ``intercept`` + the sum over trees of the leaf that x reaches.

    ``nodes`` concatenates the trees, each in preorder: the condition index for a split, and -1 for
    a leaf. ``values`` holds the leaf values in that order. Every tree has at least one split.
    """

    intercept: float
    nodes: Indices
    values: Floats
    conditions: Conditions

    @cached_property
    def links(self) -> Links:
        """The child and parent indices of the nodes, and the depth, derived from the preorder ``nodes``."""
        condition_of = self.nodes[self.nodes >= 0]
        split_count = len(condition_of)
        children, positions = np.empty((split_count, 2), np.int32), np.empty(split_count, np.int32)
        parents = np.empty(len(self.nodes), np.int32)
        fill_links(self.nodes, children, parents, positions, np.empty(split_count + 1, np.intp))
        depth = int(positions.max(initial=0)) // 2 + 1
        return Links(children, condition_of, positions, parents, np.flatnonzero(positions == 0), depth)

    @property
    def tree_count(self) -> int:
        return 2 * len(self.values) - len(self.nodes)

    @property
    def columns(self) -> tuple[int, ...]:
        """The sorted indices of the columns that any split tests."""
        return tuple(self.conditions.by_feature)

    def map_conditions(self, transform: Callable[[int, Conditions], Conditions]) -> Self:
        """Return the ensemble with each column's conditions replaced by ``transform(column, conditions)``."""
        groups = self.conditions.by_feature
        parts = [transform(j, self.conditions.take(indices)) for j, indices in groups.items()]
        order = np.concatenate([np.empty(0, np.intp), *groups.values()])
        return replace(self, conditions=Conditions.concatenate(parts).take(np.argsort(order)))

    def predict(self, x: Floats) -> Floats:
        """Evaluate the ensemble at each row of ``x``."""
        if self.columns and x.shape[1] <= self.columns[-1]:
            raise ValueError(f"The trees split on column {self.columns[-1]}, but `x` has {x.shape[1]} columns.")
        links, conditions = self.links, self.conditions
        tree_arrays = (links.roots, links.children, links.condition_of, self.values)
        condition_arrays = (conditions.features, conditions.starts, conditions.edges, conditions.missing_left)
        out, workspace = np.full(len(x), self.intercept), np.empty((2, _PREDICTION_BLOCK_ROWS), np.uintp)
        for start in range(0, len(x), _PREDICTION_BLOCK_ROWS):
            rows = slice(start, start + _PREDICTION_BLOCK_ROWS)
            add_leaf_values(np.array(x[rows], float, order="C"), *tree_arrays, *condition_arrays, workspace, out[rows])
        return out


def list_preorder(left: Ints, right: Ints, roots: Ints) -> Ints | None:
    """Return the nodes under ``roots`` in preorder, or None if one is reached twice.

    A leaf has a negative ``left``.
    """
    stack, order = np.empty((2, len(left) + 1), np.intp)
    node_count = fill_preorder(left, right, roots, np.zeros(len(left), bool), stack, order)
    return None if node_count < 0 else order[:node_count]
