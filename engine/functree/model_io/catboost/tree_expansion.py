"""Expansion of CatBoost's trees into trees over single columns.

An oblivious tree applies the same splits to every row. Splits that depend on several columns are
tabulated over those columns, and a decision tree for that table is placed above the other splits.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from functree.core.arrays import Bools, Floats, Ints
from functree.ensembles.conditions import Condition, Conditions
from functree.ensembles.ensemble import Ensemble
from functree.model_io.catboost.splits import InputValues, Split, Statistic
from functree.model_io.tree_assembly import check_node_count

MAX_EXPANDED_LEAVES = 2_000_000
"""Limit over all outputs. At it, an exact explanation takes about as long as a default forest's."""
MAX_COMBINATIONS = 2**20
_SCORING_BATCH_ROWS = 16_384


class ObliviousTree(NamedTuple):
    """A tree in which a true split d sets bit d of the leaf index. ``values`` has a row per leaf."""

    splits: list[int]
    values: Floats


class ExpansionTooLargeError(Exception):
    """Raised if the trees over single columns would exceed a size limit."""


def get_split_inputs(split: Split) -> set[int]:
    return {element.input for element in split.elements}


def predict_oblivious_trees(
    trees: Sequence[ObliviousTree], splits: list[Split], hashes: InputValues, x: Floats
) -> Floats:
    """Return the sum of ``trees`` for each row of ``x``, with one column per output.

    For each categorical input, ``hashes`` holds the hashes of a missing value, an unseen level and
    each level.
    """
    sums = np.zeros((len(x), trees[0].values.shape[1]))
    for start in range(0, len(x), _SCORING_BATCH_ROWS):
        rows = slice(start, start + _SCORING_BATCH_ROWS)
        values = dict(enumerate(np.ascontiguousarray(x[rows].T)))
        for index, input_hashes in hashes.items():
            values[index] = input_hashes[np.nan_to_num(values[index], nan=-2).astype(np.intp) + 2]
        statistic_cache: dict[Statistic, Any] = {}
        for tree in trees:
            leaf_indices = np.zeros(len(sums[rows]), np.int32)
            for depth, split_index in enumerate(tree.splits):
                leaf_indices |= splits[split_index].evaluate(values, statistic_cache).astype(np.int32) << depth
            sums[rows] += tree.values[leaf_indices]
    return sums


class TreeExpander:
    """Expands trees, and indexes the resulting single-column conditions. False goes left."""

    def __init__(self, splits: list[Split], hashes: InputValues):
        self._splits, self._hashes = splits, hashes
        self._condition_indices: dict[tuple[int, bytes, bytes], int] = {}
        self._conditions: list[Condition] = []
        self._get_condition_index = cache(self._compute_condition_index)

    def get_condition(self, split_index: int) -> Condition:
        """Return the condition for the single-column split ``split_index``."""
        return self._conditions[self._get_condition_index(split_index)]

    def build_ensembles(self, trees: Sequence[ObliviousTree], intercepts: Floats) -> tuple[Ensemble, ...]:
        """Expand ``trees`` and return one ensemble for each of ``intercepts``."""
        nodes: list[Ints] = [np.empty(0, np.intp)]
        values, leaf_count = [np.empty((0, len(intercepts)))], 0
        max_leaves = max(MAX_EXPANDED_LEAVES, sum(tree.values.size for tree in trees))
        check_node_count(2 * max_leaves)
        for tree in trees:
            array, leaf_indices = self._expand_tree(tree.splits, (max_leaves - leaf_count) // len(intercepts))
            if len(leaf_indices) == 1:
                intercepts = intercepts + tree.values[leaf_indices[0]]
            else:
                nodes.append(array)
                values.append(tree.values[leaf_indices])
                leaf_count += values[-1].size
        all_nodes = np.concatenate(nodes).astype(np.int32)
        conditions = Conditions.from_iterable(self._conditions)
        pairs = zip(intercepts.tolist(), np.concatenate(values).T, strict=True)
        return tuple(Ensemble(intercept, all_nodes, array.copy(), conditions) for intercept, array in pairs)

    def _expand_tree(self, split_indices: list[int], max_leaves: int) -> tuple[Ints, Ints]:
        """Return the expanded tree's nodes in preorder, and each leaf's oblivious leaf index."""
        splits = [self._splits[split_index] for split_index in split_indices]
        joint_inputs = {position for inputs in map(get_split_inputs, splits) if len(inputs) > 1 for position in inputs}
        axes = [(position, self._build_axis(position, splits)) for position in joint_inputs]
        axes.sort(key=lambda axis: (len(axis[1]), axis[0]))
        if math.prod(shape := [len(axis_values) for _, axis_values in axes]) > MAX_COMBINATIONS:
            raise ExpansionTooLargeError
        grid = dict(zip(dict(axes), np.ix_(*(axis_values for _, axis_values in axes)), strict=True))
        table, subtree_nodes, subtree_bits = np.zeros(shape, np.int32), np.array([-1]), np.zeros(1, np.intp)
        for depth, split in enumerate(splits):
            if get_split_inputs(split) <= joint_inputs:
                table |= split.evaluate(grid, {}).astype(np.int32) << depth
            else:
                condition_index = self._get_condition_index(split_indices[depth])
                subtree_nodes = np.concatenate([[condition_index], subtree_nodes, subtree_nodes])
                subtree_bits = np.append(subtree_bits, subtree_bits | 1 << depth)
        top_nodes: list[int] = []
        codes: list[int] = []
        self._build_subtree(table, axes, top_nodes, codes, max_leaves // len(subtree_bits))
        is_leaf = np.array(top_nodes) < 0
        nodes = np.repeat(top_nodes, np.where(is_leaf, len(subtree_nodes), 1))
        nodes[nodes < 0] = np.tile(subtree_nodes, len(codes))
        return nodes, (np.array(codes)[:, None] | subtree_bits).ravel()

    def _build_subtree(self, table: Any, axes: list[Any], nodes: list[int], codes: list[int], max_leaves: int) -> None:
        """Append a tree for ``table`` to ``nodes``, and its leaf values to ``codes``.

        The first axis is split until its slices are equal, and then the next axis.
        """
        if not axes:
            nodes.append(-1)
            codes.append(int(table))
            if len(codes) > max_leaves:
                raise ExpansionTooLargeError
            return
        group_indices: dict[bytes, int] = {}
        groups = np.array([group_indices.setdefault(subtable.tobytes(), len(group_indices)) for subtable in table])

        def bisect_groups(start: int, end: int) -> None:
            if end - start == 1:
                self._build_subtree(table[(groups == start).argmax()], axes[1:], nodes, codes, max_leaves)
                return
            middle = (start + end) // 2
            nodes.append(self._register_condition(axes[0][0], axes[0][1], groups < middle))
            bisect_groups(start, middle)
            bisect_groups(middle, end)

        bisect_groups(0, len(group_indices))

    def _build_axis(self, position: int, splits: Sequence[Split]) -> Any:
        """Return representative values of input ``position``: missing, then the others in order."""
        if position in self._hashes:
            return self._hashes[position]
        edges = {element.edge for split in splits for element in split.elements if element.input == position}
        return np.array([np.nan, *np.unique(np.array(list(edges), float)), np.inf])

    def _compute_condition_index(self, split_index: int) -> int:
        """Return the index of the condition for the single-column split ``split_index``."""
        (position,) = get_split_inputs(split := self._splits[split_index])
        axis = self._build_axis(position, [split])
        return self._register_condition(position, axis, ~split.evaluate({position: axis}, {}))

    def _register_condition(self, position: int, axis: Any, goes_left: Bools) -> int:
        """Return the index of the condition that routes ``axis`` by ``goes_left``. Add it if new."""
        is_categorical = position in self._hashes
        key = position, b"" if is_categorical else axis.tobytes(), np.packbits(goes_left).tobytes()
        if key not in self._condition_indices:
            changes = np.flatnonzero(goes_left[1:-1] != goes_left[2:])
            edges: Any = changes - 0.5 if is_categorical else axis[changes + 1]
            edges = edges if goes_left[1] else np.append(-np.inf, edges)
            self._condition_indices[key] = len(self._conditions)
            self._conditions.append(
                Condition(position, edges if len(edges) else np.array([np.inf]), bool(goes_left[0]))
            )
        return self._condition_indices[key]
