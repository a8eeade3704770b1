"""Pool numeric values that would identify their row.

Splices of a small table repeat each real value dozens of times, mostly with the rest of its row. A
node function could then memorize each row and represent an interaction as a main effect. Pooling a
few adjacent values prevents that, at little cost in resolution.
"""

import numpy as np

from functree.core.arrays import Floats

MIN_SPLICES_FOR_POOLING = 8
_POOL_SIZE = 3


def pool_adjacent_values(values: Floats, real_row_count: int) -> Floats:
    """Replace adjacent ``values`` that each occur in one real row with their mean.

    The extremes, and any value that two real rows share, are unchanged.
    """
    real_values = values[:real_row_count]
    unique_values, counts = np.unique(real_values[~np.isnan(real_values)], return_counts=True)
    if len(unique_values) <= _POOL_SIZE:
        return values
    is_preserved = counts > 1
    is_preserved[[0, -1]] = True
    positions = np.arange(len(unique_values))
    run_offsets = positions - np.maximum.accumulate(np.where(is_preserved, positions, 0))
    pools = np.cumsum(is_preserved | (run_offsets % _POOL_SIZE == 1)) - 1
    means = np.bincount(pools, unique_values) / np.bincount(pools)
    indexes = np.minimum(np.searchsorted(unique_values, values), len(unique_values) - 1)
    return np.where(unique_values[indexes] == values, means[pools[indexes]], values)
