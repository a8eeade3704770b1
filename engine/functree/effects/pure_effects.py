"""The pure effects of a sum of products, as polynomials in its factors.

Before centering, the pure effect of a set s is the alternating sum of PD(u) over the subsets u of
s. A term contributes only if it contains all of s, so only subsets of paths are visited.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import combinations

import numpy as np

from functree.core.arrays import Bools, Floats, Ints
from functree.effects.polynomials import Polynomials, Summands, TermBatch, iter_term_batches
from functree.effects.terms import FeatureSet, Terms


def build_pure_effects(terms: Terms, orders: range) -> tuple[list[FeatureSet], Polynomials]:
    """Return every feature set of ``orders`` that shares a path, and its uncentered pure effect."""
    batches = list(iter_term_batches(terms))
    sets: list[FeatureSet] = []
    summands = []
    for order in orders:
        parts = [_build_subset_summands(batch, order) for batch in batches if batch.factor_indexes.shape[1] >= order]
        if not parts:
            break
        keys, coefficients = (np.concatenate(column) for column in zip(*parts, strict=True))
        keys, coefficients = _merge_equal_keys(keys, coefficients)
        features, factor_indexes = keys[:, :order], keys[:, order:]
        is_new_set = _differs_from_previous(features)
        summands.append(Summands(len(sets) + np.cumsum(is_new_set) - 1, factor_indexes, coefficients))
        sets += map(tuple, features[is_new_set].tolist())
    return sets, Polynomials(terms, len(sets), summands)


def iter_signed_subsets(features: FeatureSet, min_size: int = 1) -> Iterator[tuple[int, FeatureSet]]:
    """Yield each subset of at least ``min_size`` of ``features``, with its sign in their pure effect."""
    for size in range(min_size, len(features) + 1):
        for subset in combinations(features, size):
            yield (-1) ** (len(features) - size), subset


def sum_signed_surfaces(axes: dict[int, Floats], compute_surfaces: Callable[[dict[int, Floats]], Floats]) -> Floats:
    """Return the pure effect of ``axes`` by inclusion-exclusion, with shape (slices, *axis lengths).

    ``compute_surfaces`` returns the centered PD over a subset of ``axes``, for each slice in turn.
    """
    total = np.zeros(())
    for sign, subset in iter_signed_subsets(tuple(axes)):
        shape = [len(codes) if j in subset else 1 for j, codes in axes.items()]
        total = total + sign * compute_surfaces({j: axes[j] for j in subset}).reshape(-1, *shape)
    return total


def iter_proper_subsets(features: FeatureSet) -> Iterator[FeatureSet]:
    """Return an iterator over the nonempty proper subsets of ``features``."""
    return (subset for size in range(1, len(features)) for subset in combinations(features, size))


def expand_subsets(sets: Iterable[FeatureSet]) -> list[FeatureSet]:
    """Return ``sets`` and all their nonempty subsets, without duplicates, smallest first."""
    subsets = {subset for features in sets for subset in (features, *iter_proper_subsets(features))}
    return sorted(subsets, key=lambda features: (len(features), features))


@cache
def build_bit_matrix(bit_count: int) -> Ints:
    """Return a matrix whose row ``mask`` holds the bits of ``mask``, lowest first."""
    return np.arange(1 << bit_count)[:, None] >> np.arange(bit_count) & 1


def _build_subset_summands(batch: TermBatch, order: int) -> tuple[Ints, Floats]:
    """Return keys (features, factor indexes) and coefficients for each subset of size ``order``."""
    subsets = np.array(list(combinations(range(batch.factor_indexes.shape[1]), order)))
    masks = (1 << subsets) @ build_bit_matrix(order).T
    signs = (-1.0) ** (order - build_bit_matrix(order).sum(axis=1))
    keys = np.concatenate([batch.features[:, subsets], batch.factor_indexes[:, subsets]], axis=2)
    return keys.reshape(-1, 2 * order), (batch.weights[:, masks] * signs).reshape(-1, 1 << order)


def _merge_equal_keys(keys: Ints, coefficients: Floats) -> tuple[Ints, Floats]:
    """Sort by ``keys`` and sum the ``coefficients`` of equal keys, as descendants of a node have."""
    order = np.lexsort(keys.T[::-1])
    run_starts = np.flatnonzero(_differs_from_previous(keys[order]))
    return keys[order[run_starts]], np.add.reduceat(coefficients[order], run_starts)


def _differs_from_previous(rows: Ints) -> Bools:
    differs: Bools = np.concatenate([[True], (rows[1:] != rows[:-1]).any(axis=1)])
    return differs
