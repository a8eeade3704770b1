"""The rows over which effects are averaged."""

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.core.model import Reference
from functree.preprocessing.column_selection import clip_infinities
from functree.preprocessing.columns import stack_columns

MAX_REFERENCE_ROWS = 20_000


def choose_reference(x: Floats, weights: Floats | None, seed: int) -> Reference:
    """Return all rows or, above ``MAX_REFERENCE_ROWS``, a seeded sample. Weights must be positive."""
    if len(x) > MAX_REFERENCE_ROWS:
        rows = sample_rows(len(x), MAX_REFERENCE_ROWS, seed)
        x, weights = x[rows], None if weights is None else weights[rows]
    if np.isinf(x).any():
        x = stack_columns([clip_infinities(values) for values in x.T])
    return Reference(np.asfortranarray(x), np.ones(len(x)) if weights is None else weights)


def sample_rows(row_count: int, max_rows: int, seed: int = 0) -> Ints:
    """Return a sorted random sample of at most ``max_rows`` indexes below ``row_count``."""
    if row_count <= max_rows:
        return np.arange(row_count)
    return np.sort(np.random.default_rng(seed).choice(row_count, max_rows, replace=False))
