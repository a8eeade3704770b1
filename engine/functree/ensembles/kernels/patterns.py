"""Bit patterns of the path conditions that rows fail.

A player is a feature or a group of features. A pattern has a bit for each player on the path, set
if the row fails a condition of that player. Each kernel takes a chunk of ``splits`` in preorder.
The first ``ancestor_count`` of those only lead to the others, whose leaves are evaluated.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from functree.core.arrays import Bools, Floats, Ints
from functree.ensembles.kernels.bitsets import Words
from functree.ensembles.kernels.traversal import Indices, is_routed_left
from functree.runtime.jit import kernel, subroutine

MAX_PATH_PLAYERS = 64
ONE = np.uint64(1)
_MAX_SCANNED_EDGES = 32
"""Up to this many edges, comparing all rows with each edge is faster than a binary search per row."""


class TreeArrays(NamedTuple):
    """An ensemble's links and leaf values, and each split's condition, player and bit slot.

    ``sizes`` counts the players on the path to a split, inclusive. ``first_edges`` copies the first
    of ``edges[starts : stops]``, for memory locality at most splits.
    """

    children: Indices
    positions: Indices
    values: Floats
    features: Indices
    first_edges: Floats
    starts: Indices
    stops: Indices
    edges: Floats
    missing_left: Bools
    players: Indices
    slots: Indices
    sizes: Indices
    depth: int


class Patterns(NamedTuple):
    """The distinct patterns of the reference rows at each split of a chunk that has a leaf.

    For the chunk's split n, the patterns that go left are at ``bounds[2 * n] : bounds[2 * n + 1]``,
    followed by those that go right. They exclude the condition of split n.
    """

    bounds: Ints
    patterns: NDArray[Any]
    weights: NDArray[Any]


@kernel
def assign_player_slots(positions: Indices, players: Indices, depth: int) -> tuple[Indices, Indices]:
    """Return ``slots`` and ``sizes`` for ``TreeArrays``. Players get bits in order of occurrence."""
    slots, sizes = np.empty(len(positions), np.int32), np.empty(len(positions), np.int32)
    path, player_counts = np.empty(depth + 1, np.int32), np.zeros(depth + 1, np.int32)
    for split in range(len(positions)):
        depth_index, slot = positions[split] >> 1, 0
        path[player_counts[depth_index]] = players[split]
        while path[slot] != players[split]:
            slot += 1
        slots[split] = slot
        sizes[split] = player_counts[depth_index + 1] = max(player_counts[depth_index], slot + 1)
    return slots, sizes


@kernel
def compute_reference_patterns(
    trees: TreeArrays, splits: Ints, ancestor_count: int, columns: Floats, weights: Floats
) -> Patterns:
    """Return the patterns at ``splits`` of the reference rows, whose transpose is ``columns``."""
    row_count, bounds = len(weights), np.zeros(2 * len(splits) + 1, np.intp)
    failed = np.zeros((trees.depth, row_count), np.uint64)
    right = np.empty((trees.depth, row_count), np.bool_)
    bits, hash_table = np.empty(trees.depth, np.uint64), np.zeros(8 * row_count, np.int32)
    pattern_indices = np.empty(row_count, np.uint64)
    first_rows = np.empty(row_count, np.intp)
    totals = np.empty(8 * row_count)
    patterns, sums, end = np.empty(4 * row_count, np.uint64), np.empty(4 * row_count), 0
    for split_index, split in enumerate(splits):
        depth_index = descend_to_split(trees, split, columns, failed, right, bits)
        if split_index < ancestor_count or not has_leaf(trees, split):
            bounds[2 * split_index + 1] = bounds[2 * split_index + 2] = end
            continue
        if end + row_count >= len(sums):
            patterns, sums = np.concatenate((patterns, patterns)), np.concatenate((sums, sums))
        row_patterns, sides, player_count = failed[depth_index], right[depth_index], trees.sizes[split]
        if player_count < 32 and 2 << player_count <= 4 * row_count:
            _sum_weights_by_key(row_patterns, sides, weights, 2 << player_count, totals)
            for side in range(2):
                for pattern in range(1 << player_count):
                    patterns[end], sums[end] = pattern, totals[2 * pattern + side]
                    end += sums[end] > 0
                bounds[2 * split_index + 1 + side] = end
            continue
        distinct_count = factorize_patterns(row_patterns, sides, hash_table, pattern_indices, first_rows)
        totals[:distinct_count] = 0.0
        for i in range(row_count):
            totals[pattern_indices[i]] += weights[i]
        for side in range(2):
            for pattern_index in range(distinct_count):
                patterns[end], sums[end] = row_patterns[first_rows[pattern_index]], totals[pattern_index]
                end += sides[first_rows[pattern_index]] == side
            bounds[2 * split_index + 1 + side] = end
    return Patterns(bounds, patterns[:end], sums[:end])


@subroutine
def has_leaf(trees: TreeArrays, split: int) -> bool:
    return bool(max(trees.children[split, 0], trees.children[split, 1]) >= len(trees.children))


@subroutine
def is_routed_right(trees: TreeArrays, split: int, value: float) -> bool:
    """Return True if ``value`` goes right at ``split``."""
    start, stop, missing_left = trees.starts[split], trees.stops[split], trees.missing_left[split]
    if stop - start > 1:
        return not is_routed_left(trees.edges, start, stop, missing_left, value)
    return bool((value > trees.first_edges[split]) | (np.isnan(value) & (not missing_left)))


@subroutine
def descend_to_split(trees: TreeArrays, split: int, columns: Floats, failed: Words, right: Bools, bits: Words) -> int:
    """Compute each row's pattern and side at ``split`` from its parent's. Return the split's depth."""
    depth_index, side = trees.positions[split] >> 1, trees.positions[split] & 1 == 1
    bits[depth_index] = ONE << np.uint64(trees.slots[split])
    if depth_index:
        parent_patterns, patterns = failed[depth_index - 1], failed[depth_index]
        parent_sides, bit = right[depth_index - 1], bits[depth_index - 1]
        for i in range(len(patterns)):
            patterns[i] = parent_patterns[i] | (bit if parent_sides[i] != side else np.uint64(0))
    column, sides = columns[trees.features[split]], right[depth_index]
    start, stop = trees.starts[split], trees.stops[split]
    missing_left, edge = trees.missing_left[split], trees.first_edges[split]
    if stop - start > _MAX_SCANNED_EDGES:
        for i in range(len(sides)):
            sides[i] = is_routed_right(trees, split, column[i])
        return int(depth_index)
    for i in range(len(sides)):
        sides[i] = (column[i] > edge) | (np.isnan(column[i]) & (not missing_left))
    for edge in trees.edges[start + 1 : stop]:
        for i in range(len(sides)):
            sides[i] ^= column[i] > edge
    return int(depth_index)


@subroutine
def factorize_patterns(
    patterns: Words, right: Bools, hash_table: Indices, pattern_indices: Words, first_rows: Ints
) -> int:
    """Index the rows by distinct (pattern, side), record each first row, and return the count.

    ``hash_table`` needs eight entries per row, and is all zeros before and after the call.
    """
    hash_bits, distinct_count = 1, 0
    while 1 << hash_bits < 4 * len(patterns):
        hash_bits += 1
    shift, mask = np.uint64(64 - hash_bits), np.uint64((1 << hash_bits) - 1)
    for i in range(len(patterns)):
        bucket = (patterns[i] * np.uint64(0x9E3779B97F4A7C15) >> shift) ^ np.uint64(right[i])
        entry = np.uintp(hash_table[bucket])
        while entry and (patterns[entry - ONE] != patterns[i]) | (right[entry - ONE] != right[i]):
            bucket = bucket + ONE & mask
            entry = np.uintp(hash_table[bucket])
        if entry:
            pattern_indices[i] = pattern_indices[entry - ONE]
        else:
            hash_table[bucket], first_rows[distinct_count], pattern_indices[i] = i + 1, i, distinct_count
            distinct_count += 1
    for bucket_index in range(1 << hash_bits):
        hash_table[bucket_index] = 0
    return distinct_count


@subroutine
def _sum_weights_by_key(patterns: Words, right: Bools, weights: Floats, key_count: int, totals: Floats) -> None:
    """Sum ``weights`` into ``totals`` by key: twice the pattern, plus the side.

    With few keys, each addition would depend on the previous one, so each key then has four
    accumulators.
    """
    copy_count = 4 if 8 * key_count <= len(weights) else 1
    for key in range(copy_count * key_count):
        totals[key] = 0.0
    stride, copy_mask = np.uint64(key_count), np.uint64(copy_count - 1)
    for i in range(len(weights)):
        row_key = patterns[i] + patterns[i] + np.uint64(right[i])
        totals[row_key + (np.uint64(i) & copy_mask) * stride] += weights[i]
    for copy in range(1, copy_count):
        for key in range(key_count):
            totals[key] += totals[copy * key_count + key]
