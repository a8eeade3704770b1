"""The tree during fitting: functions of bins, in flat arrays that kernels update in place.

Nodes are listed depth first, after a root of depth 0. The tree is the sum over nodes of
``coefficient`` times the product of the functions on the node's path. Functions are normalized to
unit mean square; the separate coefficient lets a node multiply its children without contributing a
term itself.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

import numpy as np

from functree.core.arrays import Bools, Floats, Ints

DEPTH, FEATURE, OFFSET = range(3)
"""Rows of ``BinnedTree.layout``."""
COEFFICIENT, LEVEL, EVIDENCE, COMPLEXITY, NOISE, RIDGE = range(6)
"""Rows of ``BinnedTree.state``. All but the first are set by the node's last smoothing."""


class BinFunction(NamedTuple):
    """A function of one feature, as a value per bin."""

    feature: int
    values: Floats


@dataclass(frozen=True, eq=False)
class BinnedTree:
    """A function tree over bins: node ``layout``, per-node ``state`` and concatenated ``values``."""

    layout: Ints
    state: Floats
    values: Floats

    @classmethod
    def from_chain(cls, factors: Sequence[BinFunction] = (), coefficient: float = 0.0) -> Self:
        """Build a single path that equals ``coefficient`` times the product of ``factors``."""
        state = np.zeros((RIDGE + 1, len(factors) + 1))
        state[COEFFICIENT, -1] = coefficient
        return cls._from_factors(np.arange(len(factors) + 1), [BinFunction(-1, np.empty(0)), *factors], state)

    @classmethod
    def _from_factors(cls, depth: Ints, factors: Sequence[BinFunction], state: Floats) -> Self:
        offsets = accumulate((len(factor.values) for factor in factors[:-1]), initial=0)
        features = [factor.feature for factor in factors]
        layout = np.array([depth, features, list(offsets)], dtype=np.intp)
        values = np.concatenate([factor.values for factor in factors])
        return cls(layout, np.ascontiguousarray(state), values)

    @property
    def node_count(self) -> int:
        """The number of nodes, excluding the root."""
        return int(self.layout.shape[1]) - 1

    @cached_property
    def factors(self) -> list[BinFunction]:
        """Each node's function, as a view that reflects later refits."""
        bounds = [*self.layout[OFFSET].tolist(), len(self.values)]
        features = self.layout[FEATURE].tolist()
        return [BinFunction(j, self.values[bounds[k] : bounds[k + 1]]) for k, j in enumerate(features)]

    @cached_property
    def paths(self) -> list[tuple[int, ...]]:
        """For each node, the node indices from the child of the root down to it."""
        paths: list[tuple[int, ...]] = [()]
        for k, depth in enumerate(self.layout[DEPTH, 1:].tolist(), start=1):
            paths.append((*paths[-1][: depth - 1], k))
        return paths

    @cached_property
    def feature_sets(self) -> list[frozenset[int]]:
        """For each node, the features on its path."""
        features = self.layout[FEATURE].tolist()
        return [frozenset(map(features.__getitem__, path)) for path in self.paths]

    @cached_property
    def is_leaf(self) -> Bools:
        depth = self.layout[DEPTH]
        return np.asarray((np.append(depth[1:], 0) <= depth) & (depth > 0))

    def get_parent(self, node: int) -> int:
        return (0, *self.paths[node])[-2]

    def get_path_functions(self, node: int) -> list[BinFunction]:
        return [self.factors[k] for k in self.paths[node]]

    def get_branch_features(self) -> dict[int, set[int]]:
        """Return the features in the subtree of each child of the root."""
        features: dict[int, set[int]] = {}
        for path, factor in zip(self.paths[1:], self.factors[1:], strict=True):
            features.setdefault(path[0], set()).add(factor.feature)
        return features

    def copy(self) -> Self:
        return type(self)(self.layout, self.state.copy(), self.values.copy())

    def add_branches(self, branches: Iterable[tuple[int, BinnedTree]]) -> Self:
        """Return a tree with each branch attached at its anchor node, which replaces the branch's root."""
        depth, factors = self.layout[DEPTH].tolist(), list(self.factors)
        state, sort_keys = [self.state.copy()], list(range(self.node_count + 1))
        for anchor, branch in branches:
            state[0][COEFFICIENT, anchor] += branch.state[COEFFICIENT, 0]
            depth += (branch.layout[DEPTH, 1:] + depth[anchor]).tolist()
            factors += branch.factors[1:]
            state.append(branch.state[:, 1:])
            sort_keys += [anchor] * branch.node_count
        order = np.argsort(sort_keys, kind="stable")
        tree = self._from_factors(np.array(depth)[order], [factors[k] for k in order], np.hstack(state)[:, order])
        return tree._merge_duplicate_leaves()

    def remove_nodes(self, nodes: Iterable[int]) -> Self:
        """Return a tree without ``nodes``, replacing each one's function with its best constant."""
        depth, state = self.layout[DEPTH].copy(), self.state.copy()
        is_retained = np.ones(self.node_count + 1, dtype=bool)
        for node in sorted(nodes, reverse=True):
            end = self._find_subtree_end(node)
            state[COEFFICIENT, node:end] *= state[LEVEL, node]
            state[COEFFICIENT, self.get_parent(node)] += state[COEFFICIENT, node]
            depth[node:end] -= 1
            is_retained[node] = False
        return self._select_nodes(is_retained, depth, state)._merge_duplicate_leaves()

    def remove_subtrees(self, top_nodes: Collection[int]) -> Self:
        """Return a tree without ``top_nodes``, which are children of the root, or their descendants."""
        is_retained = np.array([not path or path[0] not in top_nodes for path in self.paths])
        return self._select_nodes(is_retained, self.layout[DEPTH], self.state)

    def replace_functions(self, factors: Mapping[int, BinFunction]) -> Self:
        """Return a tree with ``factors`` at the given nodes. They may be functions of other features."""
        new_factors = [factors.get(k, factor) for k, factor in enumerate(self.factors)]
        return self._from_factors(self.layout[DEPTH], new_factors, self.state.copy())._merge_duplicate_leaves()

    def _select_nodes(self, is_retained: Bools, depth: Ints, state: Floats) -> Self:
        """Return a tree of the nodes in the mask ``is_retained``, with the given ``depth`` and ``state``."""
        sizes = np.append(self.layout[OFFSET, 1:], len(self.values)) - self.layout[OFFSET]
        retained_sizes = sizes[is_retained]
        layout = np.array(
            [depth[is_retained], self.layout[FEATURE, is_retained], retained_sizes.cumsum() - retained_sizes]
        )
        return type(self)(layout, state.compress(is_retained, axis=1), self.values[is_retained.repeat(sizes)])

    def _find_subtree_end(self, node: int) -> int:
        following_depths = np.append(self.layout[DEPTH, node + 1 :], 0)
        return node + 1 + int(np.argmax(following_depths <= self.layout[DEPTH, node]))

    def _merge_duplicate_leaves(self) -> Self:
        """Sum the leaves that have the same parent and feature into one function."""
        first_leaves: dict[tuple[int, int], int] = {}
        is_retained, last_node_by_depth = np.ones(self.node_count + 1, dtype=bool), {}
        depths, features = self.layout[DEPTH].tolist(), self.layout[FEATURE].tolist()
        for node, (depth, next_depth) in enumerate(pairwise([*depths, 0])):
            last_node_by_depth[depth] = first_leaf = node
            if next_depth <= depth != 0:
                first_leaf = first_leaves.setdefault((last_node_by_depth[depth - 1], features[node]), node)
            if first_leaf != node:
                merged_values = self.factors[first_leaf].values
                merged_values *= self.state[COEFFICIENT, first_leaf]
                merged_values += self.state[COEFFICIENT, node] * self.factors[node].values
                self.state[COEFFICIENT, first_leaf] = 1.0
                is_retained[node] = False
        return self if is_retained.all() else self._select_nodes(is_retained, self.layout[DEPTH], self.state)
