"""Seeded samples of the players' marginal contributions to a model and to its function tree.

A sample takes a reference row, and a coalition of the players that precede one player in a random permutation. The
contribution is the change in the prediction when that player's cells, too, are taken from the explained row. It is 0 if
the two rows agree on those cells, so only reference rows that differ are sampled, and weighted by their exact share.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from functree.core.arrays import Floats, Ints

BLOCK_CELLS = 2**22
"""About this many cells of spliced rows are in memory at once."""
Hashes = NDArray[np.uint64]
PairFunction = Callable[[Floats], Floats]
"""Maps encoded rows to two columns: the predictions of the model and of the function tree."""


class Contributions(NamedTuple):
    """For each sample, the indices of its row and player, and its contributions to the model and to the tree."""

    rows: Ints
    players: Ints
    values: Floats


class ReferenceIndex:
    """The reference rows ``x``, which have the weights ``shares``, sorted by the cells of each of ``players``."""

    def __init__(self, x: Floats, shares: Floats, players: Sequence[tuple[int, ...]]):
        self.x, self._players = x, players
        self.column_players = np.zeros(x.shape[1], int)
        for player, columns in enumerate(players):
            self.column_players[list(columns)] = player
        keys = np.ascontiguousarray(self.compute_keys(x).T)
        self._order = keys.argsort(kind="stable")
        self._sorted_keys = np.take_along_axis(keys, self._order, axis=1)
        self._cumulative_shares = np.cumulative_sum(shares[self._order], axis=1, include_initial=True)

    def compute_keys(self, x: Floats) -> Hashes:
        """Return a key for each row and player. Equal keys mean equal cells."""
        bits = np.where(np.isnan(x), np.nan, x + 0.0).view(np.uint64)
        return np.column_stack([_hash_rows(bits[:, columns]) for columns in self._players])

    def find_equal_ranges(self, keys: Hashes) -> Floats:
        """Return for each of ``keys`` the start and end of its reference rows, in cumulative shares."""
        pairs = list(zip(self._sorted_keys, keys.T, strict=True))
        indices = [[sorted_keys.searchsorted(key, side) for sorted_keys, key in pairs] for side in ("left", "right")]
        return np.array([np.take_along_axis(self._cumulative_shares, np.array(index), 1).T for index in indices])

    def find_rows(self, player: int, quantiles: Floats) -> Ints:
        """Return the reference rows at ``quantiles`` of the shares, in the order of the keys of ``player``."""
        return np.asarray(self._order[player, self._cumulative_shares[player, 1:-1].searchsorted(quantiles, "right")])


class ContributionSampler:
    """Samples contributions for the rows ``x``. A row's random numbers depend only on its row of ``seed_cells``.

    ``predictions`` and ``reference_predictions`` are the results of ``predict`` for ``x`` and for the reference rows.
    """

    def __init__(
        self,
        predict: PairFunction,
        reference: ReferenceIndex,
        reference_predictions: Floats,
        x: Floats,
        predictions: Floats,
        seed_cells: Floats,
    ):
        self._predict, self._reference, self._reference_predictions = predict, reference, reference_predictions
        self._x, self._predictions, self._keys = x, predictions, reference.compute_keys(x)
        self._seeds = _mix_bits(_hash_rows(reference.compute_keys(seed_cells)))
        self._equal_starts, equal_ends = reference.find_equal_ranges(self._keys)
        self._equal_shares = equal_ends - self._equal_starts
        self.differing_shares: Floats = np.where(self._equal_shares < 1 - 1e-11, 1 - self._equal_shares, 0.0)
        """For each row and player, the share of the reference rows whose cells differ."""
        self.model_row_counts = np.zeros(len(x), int)

    def sample_permutations(self, max_model_rows: int) -> Contributions:
        """Sample all players along whole permutations, at one model row for each, up to ``max_model_rows`` per row."""
        reference, (row_count, player_count) = self._reference, self._keys.shape
        counts = (max_model_rows / np.maximum(self.differing_shares.sum(axis=1), 1)).astype(int)
        rows, ordinals = _enumerate_repeats(counts)
        uniforms = _generate_uniforms(self._seeds[rows], ordinals, player_count + 1)
        references = reference.find_rows(0, uniforms[:, -1])
        is_different = self._keys[rows] != reference.compute_keys(reference.x[references])
        lengths = is_different.sum(axis=1)
        costs = np.zeros((row_count, counts.max()), int)
        costs[rows, ordinals] = np.maximum(lengths - 1, 0)
        lengths *= costs.cumsum(axis=1)[rows, ordinals] <= max_model_rows
        order = np.where(is_different, uniforms[:, :-1], 1).argsort(axis=1)
        walks, steps = _enumerate_repeats(lengths)
        rows, references, is_inner = rows[walks], references[walks], steps < lengths[walks] - 1
        after = self._predictions[rows]
        coalitions = order.argsort(axis=1).astype(np.int16)[walks[is_inner]] <= steps[is_inner, None]
        after[is_inner] = self._predict_spliced(rows[is_inner], references[is_inner], coalitions)
        before = np.where(steps[:, None] > 0, np.roll(after, 1, axis=0), self._reference_predictions[references])
        return Contributions(rows, order[walks, steps], after - before)

    def sample_players(self, counts: Ints, previous_counts: Ints) -> Contributions:
        """Draw ``counts`` samples for each row and player, at two model rows each, stratified by the player's cells."""
        player_count = counts.shape[1]
        cells, ordinals = _enumerate_repeats(counts.ravel())
        rows, players = np.divmod(cells, player_count)
        counters = -1 - (previous_counts[rows, players] + ordinals) * player_count - players
        uniforms = _generate_uniforms(self._seeds[rows], counters, player_count + 1)
        quantiles = (ordinals + uniforms[:, -1]) / counts[rows, players] * self.differing_shares[rows, players]
        quantiles += np.where(quantiles >= self._equal_starts[rows, players], self._equal_shares[rows, players], 0)
        references = np.zeros(len(rows), int)
        for player in np.flatnonzero(counts.any(axis=0)).tolist():
            references[players == player] = self._reference.find_rows(player, quantiles[players == player])
        ranks, player_ranks = uniforms[:, :-1], np.take_along_axis(uniforms, players[:, None], axis=1)
        coalitions = np.vstack([ranks <= player_ranks, ranks < player_ranks])
        after, before = np.split(self._predict_spliced(np.tile(rows, 2), np.tile(references, 2), coalitions), 2)
        return Contributions(rows, players, after - before)

    def _predict_spliced(self, rows: Ints, references: Ints, coalitions: NDArray[np.bool_]) -> Floats:
        """Predict on the ``references``, with the cells of ``rows`` for the players in ``coalitions``."""
        self.model_row_counts += np.bincount(rows, minlength=len(self._x))
        predictions, block_size = np.empty((len(rows), 2)), max(BLOCK_CELLS // self._x.shape[1], 1)
        for start in range(0, len(rows), block_size):
            block = slice(start, start + block_size)
            spliced = self._reference.x.T.take(references[block], axis=1)
            is_from_row = coalitions[block].T[self._reference.column_players]
            predictions[block] = self._predict(np.where(is_from_row, self._x.T.take(rows[block], axis=1), spliced).T)
        return predictions


def _enumerate_repeats(counts: Ints) -> tuple[Ints, Ints]:
    """Return each index repeated by its entry of ``counts``, and the ordinal of each repetition."""
    indices = np.repeat(np.arange(len(counts)), counts)
    return indices, np.arange(len(indices)) - (counts.cumsum() - counts)[indices]


def _generate_uniforms(seeds: Hashes, counters: Ints, width: int) -> Floats:
    """Return ``width`` random numbers in [0, 1) for each pair of seed and counter."""
    states = _mix_bits(seeds + counters.astype(np.uint64))
    bits = _mix_bits(states[:, None] + np.arange(width, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15))
    return (bits >> 11) * 2.0**-53


def _hash_rows(bits: Hashes) -> Hashes:
    """Return a hash of each row. A single column is unchanged, which keeps the order of its values."""
    hashes = bits[:, 0]
    for column in bits.T[1:]:
        hashes = _mix_bits(_mix_bits(hashes + 1)) + column
    return hashes


def _mix_bits(bits: Hashes) -> Hashes:
    """Apply the output function of the SplitMix64 generator."""
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(bits ^ (bits >> 31))
