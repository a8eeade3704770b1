"""Pools of bin functions in flat arrays, and products of them, in the layout that screening reads."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple, Self

import numpy as np

from functree.core.arrays import Bools, Floats, Ints, Singles
from functree.core.tree import MAX_PATH_FEATURES
from functree.fitting.binned_tree import FEATURE, OFFSET, BinFunction, BinnedTree
from functree.fitting.problem import Constraints

Product = tuple[int, ...]
"""The indices of a product's functions in a pool."""


class FunctionPool(NamedTuple):
    """Concatenated functions: function k is of ``features[k]``, and its values start at ``offsets[k]``."""

    features: Ints
    offsets: Ints
    values: Singles

    @classmethod
    def from_tree(cls, tree: BinnedTree) -> Self:
        """Build the pool of the node functions of ``tree``, indexed by node."""
        return cls(tree.layout[FEATURE], tree.layout[OFFSET], tree.values.astype(np.float32))

    def concatenate(self, other: FunctionPool) -> FunctionPool:
        return FunctionPool(
            np.concatenate([self.features, other.features]),
            np.concatenate([self.offsets, other.offsets + len(self.values)]),
            np.concatenate([self.values, other.values]),
        )

    def get_function(self, k: int) -> BinFunction:
        stop = self.offsets[k + 1] if k + 1 < len(self.offsets) else None
        return BinFunction(int(self.features[k]), self.values[self.offsets[k] : stop].astype(float))


@dataclass(frozen=True, eq=False)
class Products:
    """Product i multiplies the functions ``factors[bounds[i] : bounds[i + 1]]`` of the pool."""

    pool: FunctionPool
    factors: Ints
    bounds: Ints

    @classmethod
    def from_indices(cls, pool: FunctionPool, products: Sequence[Product]) -> Self:
        bounds = np.cumsum([0, *map(len, products)])
        return cls(pool, np.fromiter(chain.from_iterable(products), np.intp, bounds[-1]), bounds)

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @property
    def orders(self) -> Ints:
        return np.diff(self.bounds)

    def compute_allowed_mask(self, feature_count: int, constraints: Constraints) -> Bools:
        """Return, by product and feature, whether ``constraints`` allow adding the feature."""
        orders = self.orders
        has_feature = np.zeros((len(self), feature_count), dtype=bool)
        has_feature[np.repeat(np.arange(len(self)), orders), self.pool.features[self.factors]] = True
        allowed = ~has_feature & (orders < get_max_order(constraints))[:, np.newaxis]
        for forbidden in map(sorted, constraints.forbid):
            absent_counts = len(forbidden) - has_feature[:, forbidden].sum(axis=1)
            allowed[np.ix_(absent_counts == 1, forbidden)] = False
            allowed[absent_counts == 0] = False
        return np.asarray(allowed)


def get_max_order(constraints: Constraints) -> int:
    return min(constraints.max_order or MAX_PATH_FEATURES, MAX_PATH_FEATURES)


def find_top_indices(scores: Floats | Singles, max_count: int) -> list[int]:
    """Return the flat indices of up to ``max_count`` largest positive ``scores``, in descending order."""
    flat = scores.ravel()
    cutoff = np.partition(flat, -max_count)[-max_count] if max_count < len(flat) else 0.0
    selected = np.flatnonzero((flat >= cutoff) & (flat > 0))
    return list(selected[np.argsort(-flat[selected], kind="stable")[:max_count]].tolist())
