"""Bitsets of the rows that pass each condition of an ensemble."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.ensembles.conditions import Conditions
from functree.ensembles.kernels.bitsets import LINE_ROWS, LINE_WORDS, Words
from functree.ensembles.kernels.traversal import Indices
from functree.runtime.intrinsics import allocate_aligned

_MAX_BLOCK_LINES = 60
"""The maximum number of bitset lines in a block of rows."""
_MAX_TABLE_BYTES = 2**27
"""Blocks are made smaller if their table could exceed this size."""


class RowBitsets(NamedTuple):
    """``table[row_of[c]]`` is the bitset of those of ``row_count`` rows that pass condition c.

    The first bitset contains all rows.
    """

    table: Words
    row_of: Indices
    row_count: int

    @property
    def line_count(self) -> int:
        return int(self.table.shape[1]) // LINE_WORDS


def iter_row_bitsets(conditions: Conditions, columns: Mapping[int, Floats], row_count: int) -> Iterator[RowBitsets]:
    """Yield the bitsets of the conditions on ``columns``, for each block of rows."""
    block_size = _choose_block_size([len(indices) for j, indices in conditions.by_feature.items() if j in columns])
    for start in range(0, row_count, block_size):
        block = {j: values[start : start + block_size] for j, values in columns.items()}
        yield build_block_bitsets(conditions, block, min(block_size, row_count - start))


def build_block_bitsets(conditions: Conditions, columns: Mapping[int, Floats], row_count: int) -> RowBitsets:
    """Build the bitsets of the conditions on ``columns``, for one block of ``row_count`` rows."""
    word_count = -(-row_count // LINE_ROWS) * LINE_WORDS
    all_rows = np.packbits(np.arange(64 * word_count) < row_count, bitorder="little").view(np.uint64)
    row_of, parts, bitset_count = np.zeros(len(conditions), np.int32), [all_rows[None]], 1
    for column, indices in conditions.by_feature.items():
        if column in columns:
            bitsets, bitset_indices = _build_column_bitsets(conditions.take(indices), columns[column], word_count)
            row_of[indices] = bitset_count + bitset_indices
            parts.append(bitsets)
            bitset_count += len(bitsets)
    table = allocate_aligned(bitset_count * word_count, np.uint64).reshape(bitset_count, word_count)
    return RowBitsets(np.concatenate(parts, out=table), row_of, row_count)


def _choose_block_size(condition_counts: list[int]) -> int:
    """Return the largest number of rows per block whose table fits in ``_MAX_TABLE_BYTES``.

    Thresholds that split a block identically share a bitset, so the row count bounds a column's
    bitsets.
    """
    for line_count in range(_MAX_BLOCK_LINES, 4, -4):
        row_count = line_count * LINE_ROWS
        bitset_count = sum(min(condition_count, 2 * row_count) for condition_count in condition_counts)
        if bitset_count * row_count // 8 <= _MAX_TABLE_BYTES:
            return row_count
    return 4 * LINE_ROWS


def _build_column_bitsets(conditions: Conditions, column: Floats, word_count: int) -> tuple[Words, Ints]:
    """Return the distinct bitsets of the ``conditions`` on ``column``, and each condition's index."""
    order = np.argsort(column)
    non_missing_count = len(column) - int(np.isnan(column).sum())
    ranks = column[order[:non_missing_count]].searchsorted(conditions.edges, side="right")
    is_used = np.zeros(non_missing_count + 1, bool)
    is_used[ranks] = is_used[non_missing_count] = True
    cuts, cut_of = np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[ranks]
    interval_bitsets = np.zeros((len(cuts) + 1, word_count), np.uint64)
    interval_indices = np.repeat(np.arange(len(cuts) + 1), np.diff(cuts, prepend=0, append=len(column)))
    bits = np.uint64(1) << (order & 63).astype(np.uint64)
    np.add.at(interval_bitsets.reshape(-1), interval_indices * word_count + (order >> 6), bits)
    prefix_bitsets, missing = np.bitwise_or.accumulate(interval_bitsets[:-1]), interval_bitsets[-1]

    threshold_keys = 2 * cut_of[conditions.starts[:-1]] + (conditions.missing_left & (non_missing_count < len(column)))
    keys = np.where(conditions.edge_counts == 1, threshold_keys, -1 - np.arange(len(conditions)))
    _, first_indices, bitset_indices = np.unique(keys, return_index=True, return_inverse=True)
    edge_counts, starts = conditions.edge_counts[first_indices], conditions.starts[first_indices]
    bitsets = np.where(edge_counts[:, None] % 2 == 0, prefix_bitsets[-1], np.uint64(0))
    bitsets[conditions.missing_left[first_indices]] |= missing
    for edge in range(edge_counts.max()):
        remaining = np.flatnonzero(edge_counts > edge)
        bitsets[remaining] ^= prefix_bitsets[cut_of[starts[remaining] + edge]]
    return bitsets, bitset_indices
