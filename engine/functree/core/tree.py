"""The fitted function tree, stored as NumPy arrays.

Rows are a float matrix with one column per feature. NaN is a missing value. A categorical column
holds level indices from 0, and ``UNSEEN`` for a level that was absent from the training rows.
"""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from functree.core.arrays import Floats

UNSEEN = -1.0
MAX_PATH_FEATURES = 8
"""The maximum number of distinct features on a path. Explaining a path is exponential in it."""
_BLOCK_ROWS = 32_768


@dataclass(frozen=True, eq=False)
class NodeFunction:
    """A function of one feature.

    With ``knots`` it is linear between them, and right-continuous at a repeated knot. Beyond the
    ends it is constant, or continues its outer segments if it ``extrapolates``. Without, ``values``
    has one entry per level. ``neutral`` is its mean over the training rows: the value for an
    unseen level, and for ``missing`` too if no training value was missing.
    """

    knots: Floats | None
    values: Floats
    missing: float
    neutral: float
    extrapolates: bool = False

    def __call__(self, column: Floats) -> Floats:
        is_missing = np.isnan(column)
        if self.knots is None:
            is_known = (column >= 0) & (column < len(self.values))
            levels = np.where(is_known, column, len(self.values)).astype(np.intp)
            result = np.append(self.values, self.neutral)[levels]
        else:
            result = np.interp(column, self.knots, self.values)
            for end, neighbor, clip in ((0, 1, np.minimum), (-1, -2, np.maximum)) if self.extrapolates else ():
                slope = (self.values[neighbor] - self.values[end]) / (self.knots[neighbor] - self.knots[end])
                result += slope * clip(column - self.knots[end], 0)
        return np.where(is_missing, self.missing, result) if is_missing.any() else result

    def scale(self, factor: float) -> Self:
        """Return the function multiplied by ``factor``."""
        return replace(self, values=factor * self.values, missing=factor * self.missing, neutral=factor * self.neutral)

    def to_dict(self) -> dict[str, Any]:
        return {
            "knots": None if self.knots is None else self.knots.tolist(),
            "values": self.values.tolist(),
            "missing": self.missing,
            "neutral": self.neutral,
        } | ({"extrapolates": True} if self.extrapolates else {})

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> Self:
        knots = None if record["knots"] is None else np.array(record["knots"], dtype=float)
        values = np.array(record["values"], dtype=float)
        return cls(knots, values, record["missing"], record["neutral"], bool(record.get("extrapolates")))


def can_extrapolate(knots: Floats) -> bool:
    """Return whether ``knots`` are finite and sorted, and the outer segments have a width."""
    widths = np.diff(knots)
    return bool(len(widths) and np.isfinite(widths).all() and (widths >= 0).all() and widths[[0, -1]].all())


@dataclass(frozen=True, eq=False)
class Node:
    """A function of column ``feature``, below node ``parent`` (None for the root)."""

    parent: int | None
    feature: int
    function: NodeFunction


@dataclass(frozen=True, eq=False)
class FunctionTree:
    """F(x) = intercept + the sum over nodes of the product of the functions on the node's path.

    A parent always comes before its children in ``nodes``. An ``exact`` tree was read from a linear
    model and equals it; any other was fitted.
    """

    intercept: float
    nodes: tuple[Node, ...]
    exact: bool = False

    def get_path(self, index: int) -> list[Node]:
        """Return the nodes from the child of the root down to node ``index``."""
        node = self.nodes[index]
        return [node] if node.parent is None else [*self.get_path(node.parent), node]

    def predict(self, x: Floats) -> Floats:
        """Evaluate the tree at each row of ``x``."""
        starts = range(0, max(len(x), 1), _BLOCK_ROWS)
        return np.concatenate([self._predict_block(x[start : start + _BLOCK_ROWS]) for start in starts])

    def _predict_block(self, x: Floats) -> Floats:
        """Evaluate the tree on ``x``, summing from the leaves up so that few columns are in memory.

        The functions of a feature with several nodes are evaluated at its unique values. Those are
        sorted, so interpolation needs no search.
        """
        node_counts = Counter(node.feature for node in self.nodes)
        unique_values = {j: np.unique(x[:, j], return_inverse=True) for j in node_counts if node_counts[j] > 1}
        subtree_sums: dict[int | None, Floats] = {None: np.zeros(len(x))}
        for index in reversed(range(len(self.nodes))):
            node = self.nodes[index]
            values, inverse = unique_values.get(node.feature) or (x[:, node.feature], slice(None))
            value = node.function(values)[inverse] * (1.0 + subtree_sums.pop(index, 0.0))
            subtree_sums[node.parent] = subtree_sums.get(node.parent, 0.0) + value
        return self.intercept + subtree_sums[None]
