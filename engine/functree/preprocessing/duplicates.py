"""Detect duplicate rows, which add no evidence and must not validate a fit to their original."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from functree.core.arrays import Floats, Ints
from functree.preprocessing.row_groups import MIN_GROUPS

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_SHIFT = np.uint64(32)
_MIN_DUPLICATE_SHARE = 0.01
_SAMPLE_ROWS = 2000
_MIN_AGREEMENT_RATIO = 20.0
"""Rows are duplicates if they agree this many times as often as under independent columns."""


def find_duplicate_groups(columns: Sequence[Floats]) -> Ints | None:
    """Return a group index that each row shares with its duplicates, or None if there are few.

    Oversampling and joins duplicate rows, and a duplicate in the validation set rewards a fit for
    learning noise. Rows of a few discrete columns also agree, but so would new rows, so those are
    not grouped.
    """
    hashes = hash_rows(columns, len(columns[0]))
    sorted_hashes = np.sort(hashes)
    if np.mean(sorted_hashes[1:] == sorted_hashes[:-1]) < _MIN_DUPLICATE_SHARE:
        return None
    _, first_rows, groups, sizes = np.unique(hashes, True, True, True)
    agreement = (sizes * (sizes - 1.0)).sum() / (len(groups) * (len(groups) - 1.0))
    if len(sizes) < MIN_GROUPS or agreement < _MIN_AGREEMENT_RATIO * _estimate_match_probability(columns, first_rows):
        return None
    return groups


def hash_rows(columns: Sequence[Floats], row_count: int) -> NDArray[np.uint64]:
    """Return a 64-bit hash of each row of ``columns``."""
    hashes = np.zeros(row_count, dtype=np.uint64)
    for values in columns:
        hashes ^= values.view(np.uint64)
        hashes ^= hashes >> _SHIFT
        hashes *= _MULTIPLIER
    return hashes


def _estimate_match_probability(columns: Sequence[Floats], distinct_rows: Ints) -> float:
    """Estimate the probability that two rows are equal if ``columns`` are independent."""
    rows = distinct_rows[:_SAMPLE_ROWS]
    probability = 1.0
    for values in columns:
        counts = np.unique(values[rows], return_counts=True)[1]
        probability *= float(((counts / len(rows)) ** 2).sum())
    return probability
