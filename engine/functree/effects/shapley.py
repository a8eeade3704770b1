"""Exact interventional Shapley values, and the interaction terms that they distribute."""

from functools import cache
from math import comb

import numpy as np

from functree.core.arrays import Floats
from functree.effects.blocks import split_into_blocks
from functree.effects.polynomials import Polynomials, Summands, iter_term_batches
from functree.effects.pure_effects import build_bit_matrix, build_pure_effects
from functree.effects.search import REPORTED_ORDER
from functree.effects.terms import FeatureSet, Terms
from functree.effects.variance_statistics import get_term_deviations


def compute_shapley_values(terms: Terms, x: Floats) -> Floats:
    """Return each feature's contribution to F(x) - ``terms.mean``, in a matrix shaped like ``x``.

    The value of a coalition u is PD(u) at the row, over all reference rows. With correlated
    features this evaluates the tree outside its training distribution.
    """
    summands = (
        Summands(batch.features[:, bit], batch.factor_indexes, batch.weights * coalition_weights)
        for batch in iter_term_batches(terms)
        for bit, coalition_weights in enumerate(_compute_coalition_weights(batch.factor_indexes.shape[1]))
    )
    return Polynomials(terms, x.shape[1], summands).evaluate(x).T


def find_leading_interactions(terms: Terms, x: Floats, count: int) -> list[dict[FeatureSet, float]]:
    """Return the ``count`` largest uncentered pure interactions for each row, largest first.

    These are the Harsanyi dividends: a Shapley value is a feature's main effect plus an equal share
    of each dividend that involves it.
    """
    sets, effects = build_pure_effects(terms, range(2, REPORTED_ORDER + 1))
    tolerance = get_term_deviations(terms).zero_tolerance
    leading = []
    for rows in split_into_blocks(len(x)):
        leading += select_largest_by_row(sets, effects.evaluate(x[rows]), count, tolerance)
    return leading


def select_largest_by_row(
    sets: list[FeatureSet], values: Floats, count: int, tolerance: float
) -> list[dict[FeatureSet, float]]:
    """Return for each data row the ``count`` sets of largest magnitude above ``tolerance``.

    ``values`` has a row for each of ``sets`` and a column for each data row.
    """
    return [
        {
            sets[n]: float(row_values[n])
            for n in _find_largest_indexes(np.abs(row_values), count)
            if abs(row_values[n]) > tolerance
        }
        for row_values in values.T
    ]


def _find_largest_indexes(magnitudes: Floats, count: int) -> list[int]:
    indexes = np.argpartition(-magnitudes, count)[:count] if count < len(magnitudes) else range(len(magnitudes))
    return sorted(indexes, key=lambda n: (-magnitudes[n], n))


@cache
def _compute_coalition_weights(player_count: int) -> Floats:
    """Return a matrix whose entry [j, u] is the weight of coalition u in player j's Shapley value."""
    is_member = build_bit_matrix(player_count).T
    size_weights = np.array([1 / (player_count * comb(player_count - 1, size)) for size in range(player_count)])
    weights: Floats = (2 * is_member - 1) * size_weights[is_member.sum(axis=0) - is_member]
    return weights
