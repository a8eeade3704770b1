"""Sample the reference rows for a design's blocks.

The sample depends on the rows' values, not on their order or on the fit. Two models explained on
one table therefore score the same probes, and a comparison can subtract their scores.
"""

from collections.abc import Sequence

import numpy as np

from functree.core.arrays import Ints
from functree.core.features import Feature
from functree.core.model import Reference

DONORS_PER_BLOCK = BASES_PER_BLOCK = 4


class RowSampler:
    """Samples rows by weight. A sample of fewer blocks is a prefix of one of more blocks."""

    def __init__(self, reference: Reference, features: Sequence[Feature], seed: Sequence[int]):
        self.x, self._seed = reference.x, seed
        columns = sorted(range(len(features)), key=lambda column: features[column].name)
        self._order = np.lexsort([reference.weights, *(self.x[:, j] for j in columns)])
        self._cumulative_shares = np.cumsum(reference.weights[self._order] / reference.weights.sum())[:-1]

    def sample_donors(self, block_count: int) -> Ints:
        """Sample donors from successive permutations, so that a small table is covered evenly."""
        rng, row_count = np.random.default_rng([*self._seed, 1]), len(self.x)
        donor_count = block_count * DONORS_PER_BLOCK
        permutations = [rng.permutation(row_count) + rng.random() for _ in range(donor_count // row_count + 1)]
        quantiles = np.concatenate(permutations)[:donor_count].reshape(block_count, DONORS_PER_BLOCK) / row_count
        return self._order[self._cumulative_shares.searchsorted(quantiles, side="right")]

    def sample_bases(self, block_count: int) -> Ints:
        quantiles = np.random.default_rng([*self._seed, 2]).random((block_count, BASES_PER_BLOCK))
        return self._order[self._cumulative_shares.searchsorted(quantiles, side="right")]
