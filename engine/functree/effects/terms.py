"""A tree as a sum of products, the representation from which every effect is computed.

A term is a coefficient times one factor for each feature in a set V. Write G(u) for the product of
its factors in u, and m(u) for the mean of G(u) over the reference rows. The term's partial
dependence on u is then exactly G(u) m(V - u), however the features are correlated.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.core.errors import InputError
from functree.core.model import Reference
from functree.core.tree import MAX_PATH_FEATURES, FunctionTree
from functree.effects.blocks import choose_thread_count, split_into_blocks
from functree.effects.factors import Factor, FactorTable
from functree.runtime.jit import lean_kernel, subroutine
from functree.runtime.threads import parallel_map

FeatureSet = tuple[int, ...]
"""Column indexes in increasing order."""


@dataclass(frozen=True, eq=False)
class Term:
    """A product of ``factors``, sorted by feature. Bit i of an index into ``means`` selects factor i."""

    coefficient: float
    factors: tuple[Factor, ...]
    means: Floats

    @cached_property
    def features(self) -> FeatureSet:
        return tuple(factor.feature for factor in self.factors)

    def get_mask(self, features: Collection[int]) -> int:
        return sum(1 << bit for bit, feature in enumerate(self.features) if feature in features)

    def get_mean(self, features: Collection[int]) -> float:
        """Return m(u) for the factors that belong to ``features``."""
        return float(self.means[self.get_mask(features)])

    def get_marginal_weight(self, features: Collection[int]) -> float:
        """Return the coefficient times m(V - u), which averages out the factors not in ``features``."""
        return self.coefficient * float(self.means[-1 - self.get_mask(features)])

    def fix_feature(self, feature: int, value: float) -> Self:
        """Return the term with ``feature`` fixed at ``value``."""
        if feature not in self.features:
            return self
        bit = self.features.index(feature)
        return replace(
            self,
            coefficient=self.coefficient * float(self.factors[bit](np.array([value]))[0]),
            factors=self.factors[:bit] + self.factors[bit + 1 :],
            means=self.means.reshape(-1, 2, 1 << bit)[:, 0].ravel(),
        )

    def group_features(self, feature_of: Sequence[int]) -> Self:
        """Return the term with one factor for all columns that ``feature_of`` maps to one feature."""
        factors, masks = [], np.zeros(1, np.intp)
        for feature in sorted({feature_of[column] for column in self.features}):
            group_factors = [factor for factor in self.factors if feature_of[factor.feature] == feature]
            columns, functions = zip(
                *(part for member in group_factors for part in member.iter_functions()), strict=True
            )
            factors.append(Factor(feature, functions, columns))
            masks = np.concatenate([masks, masks | self.get_mask(columns)])
        return replace(self, factors=tuple(factors), means=self.means[masks])


@dataclass(frozen=True, eq=False)
class Terms:
    """F = ``constant`` + the sum of ``terms``, whose means were taken over ``reference``."""

    constant: float
    terms: tuple[Term, ...]
    reference: Reference

    @classmethod
    def from_tree(cls, tree: FunctionTree, reference: Reference, *, threads: int = 1) -> Self:
        """Build one term for each node of ``tree``, in node order."""
        products = _collect_path_factors(tree)
        means = _compute_subset_means(products, reference, threads)
        terms = (Term(1.0, *pair) for pair in zip(products, means, strict=True))
        return cls(tree.intercept, tuple(terms), reference)

    @cached_property
    def table(self) -> FactorTable:
        return FactorTable(factor for term in self.terms for factor in term.factors)

    @property
    def shares(self) -> Floats:
        return normalize_weights(self.reference)

    @property
    def mean(self) -> float:
        return self.constant + sum(term.get_marginal_weight(()) for term in self.terms)

    def select_containing(self, features: Collection[int]) -> Self:
        """Return the terms that contain all ``features``; only these contribute to their pure effect."""
        feature_set = set(features)
        selected_terms = tuple(term for term in self.terms if feature_set.issubset(term.features))
        return replace(self, constant=0.0, terms=selected_terms)

    def fix_features(self, values: Mapping[int, float]) -> Self:
        """Return F with features fixed at ``values``. This needs no pass over the rows."""
        terms = self.terms
        for feature, value in values.items():
            terms = tuple(term.fix_feature(feature, value) for term in terms)
        return replace(self, terms=terms)


def normalize_weights(reference: Reference) -> Floats:
    """Return the weights of ``reference``, scaled to sum to 1."""
    return reference.weights / float(reference.weights.sum())


def _collect_path_factors(tree: FunctionTree) -> list[tuple[Factor, ...]]:
    """Return the factors on the path to each node of ``tree``, with one factor per feature."""
    products: list[tuple[Factor, ...]] = []
    for node in tree.nodes:
        parent_factors = () if node.parent is None else products[node.parent]
        functions = {factor.feature: factor.functions for factor in parent_factors}
        functions[node.feature] = (*functions.get(node.feature, ()), node.function)
        if len(functions) > MAX_PATH_FEATURES:
            raise InputError(f"A path of the tree holds more than {MAX_PATH_FEATURES} features.")
        products.append(tuple(Factor(key, functions[key]) for key in sorted(functions)))
    return products


def _compute_subset_means(products: list[tuple[Factor, ...]], reference: Reference, threads: int) -> list[Floats]:
    """Return m(u) for every subset u of each of ``products``."""
    if not products:
        return []
    table = FactorTable(factor for factors in products for factor in factors)
    factor_indexes = np.array([table.factor_indexes[factor] for factors in products for factor in factors])
    factor_counts = np.array([len(factors) for factors in products])
    shares = normalize_weights(reference)

    *starts, subset_count = np.cumsum(1 << factor_counts).tolist()

    def compute_block_sums(rows: slice) -> Floats:
        sums, block_shares = np.empty(subset_count), shares[rows]
        low, high = np.empty((2, 1 << (factor_counts.max() + 1) // 2, len(block_shares)))
        low[0], high[0] = block_shares, 1.0
        _fill_subset_sums(table.evaluate(reference.x[rows]), factor_indexes, factor_counts, low, high, sums)
        return sums

    block_sums = parallel_map(
        compute_block_sums, split_into_blocks(len(shares)), choose_thread_count(threads, subset_count)
    )
    return np.split(sum(block_sums, np.zeros(subset_count)), starts)


@lean_kernel
def _fill_subset_sums(
    values: Floats, factor_indexes: Ints, factor_counts: Ints, low: Floats, high: Floats, sums: Floats
) -> None:
    """Fill ``sums``: each is the dot product of one subset from each half of a term's factors.

    ``low`` and ``high`` are buffers for those products. Their first rows must hold the row shares
    and ones, respectively.
    """
    start = sum_index = 0
    for factor_count in factor_counts:
        half = (factor_count + 1) // 2
        _fill_subset_products(values, factor_indexes[start : start + half], low)
        _fill_subset_products(values, factor_indexes[start + half : start + factor_count], high)
        for upper in range(1 << (factor_count - half)):
            for lower in range(1 << half):
                total = 0.0
                for i in range(values.shape[1]):
                    total += high[upper, i] * low[lower, i]
                sums[sum_index] = total
                sum_index += 1
        start += factor_count


@subroutine
def _fill_subset_products(values: Floats, factor_indexes: Ints, products: Floats) -> None:
    """Set row ``mask`` of ``products`` to row 0 times the factors in the mask."""
    for bit, factor_index in enumerate(factor_indexes):
        factor = values[factor_index]
        for mask in range(1 << bit):
            source, target = products[mask], products[mask | 1 << bit]
            for i in range(len(factor)):
                target[i] = source[i] * factor[i]
