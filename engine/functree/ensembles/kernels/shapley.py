"""Interventional Shapley values, from the patterns of the explained rows and of the reference rows.

A mixture of a row and a reference row reaches a leaf only if no player fails in both. If the row
fails b players and the reference row a others, each of the a gains (a-1)! b! / (a+b)! of the leaf,
which is ``gains[a, b]``, and each of the b loses ``gains[b, a]`` of it.

For many rows it is faster to tabulate a leaf. Of its d players, let m(u) be the weight of the
reference rows that pass all players in u. A coalition has the value m(u) times the leaf if its
complement u contains the row's pattern B, and 0 otherwise. With w(s) = s! (d-s-1)! / d! and s = d -
|u|, write

    K(B) = the sum over u ⊇ B of m(u) w(s-1)   and   L(B) = the same of m(u) (w(s-1) + w(s)).

Then player j gets K(B) - L(B with j). All three tables are sums over supersets.
"""

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from functree.core.arrays import Bools, Floats, Ints
from functree.ensembles.kernels.bitsets import Words, add_four
from functree.ensembles.kernels.patterns import (
    MAX_PATH_PLAYERS,
    ONE,
    Patterns,
    TreeArrays,
    descend_to_split,
    factorize_patterns,
    has_leaf,
    is_routed_right,
)
from functree.runtime.jit import kernel, subroutine

_MAX_TABULATED_PLAYERS = 18
"""The maximum players of a tabulated leaf. Its tables then take 16 MB."""
_MAX_VECTORIZED_PLAYERS = 12
"""The maximum players of a vectorized lookup. More would give more patterns than a block has rows."""
_ZERO = np.uint64(0)


@kernel
def explain_row(
    trees: TreeArrays, splits: Ints, ancestor_count: int, reference_patterns: Patterns, gains: Floats, x: Floats
) -> Floats:
    """Return each player's Shapley value for the row ``x``, times the total reference weight."""
    out, players = np.zeros(len(x)), np.empty(MAX_PATH_PLAYERS, np.intp)
    failed, bounds = np.zeros((trees.depth + 1, 2), np.uint64), reference_patterns.bounds
    for split_index, split in enumerate(splits):
        depth_index, _ = _descend_row(trees, split, x, failed, players)
        if split_index >= ancestor_count and bounds[2 * split_index] < bounds[2 * split_index + 2]:
            _add_leaf_contributions(
                trees, split, failed[depth_index + 1], reference_patterns, 2 * split_index, gains, players, out
            )
    return out


@kernel
def write_leaf_tables(
    trees: TreeArrays, splits: Ints, reference_patterns: Patterns, gains: Floats, tables: Floats
) -> int:
    """Write to ``tables`` the tables of those ``splits`` that have a leaf. Return their total size."""
    sums, end = np.empty(4 << trees.sizes[splits].max()), 0
    for split_index, split in enumerate(splits):
        if reference_patterns.bounds[2 * split_index] < reference_patterns.bounds[2 * split_index + 2]:
            _tabulate_split(trees, split, reference_patterns, 2 * split_index, gains, sums, tables[end:])
            end += 4 << trees.sizes[split]
    return end


@kernel
def explain_row_tabulated(trees: TreeArrays, tables: Floats, x: Floats) -> Floats:
    """Compute ``explain_row`` from the precomputed ``tables`` of all splits."""
    out, players = np.zeros(len(x)), np.empty(MAX_PATH_PLAYERS, np.intp)
    failed, start = np.zeros((trees.depth + 1, 2), np.uint64), _ZERO
    for split in range(len(trees.children)):
        depth_index, right = _descend_row(trees, split, x, failed, players)
        if has_leaf(trees, split):
            key = failed[depth_index, trees.positions[split] & 1] << np.uint64(2) | np.uint64(right) << ONE
            base_value = tables[start + key]
            for slot in range(np.uint64(trees.sizes[split])):
                player_key = key | np.uint64(4) << slot | ONE
                out[np.uintp(players[slot])] += base_value - tables[start + player_key]
            start += np.uint64(4 << trees.sizes[split])
    return out


@kernel
def explain_row_unprepared(
    trees: TreeArrays, splits: Ints, ancestor_count: int, columns: Floats, weights: Floats, gains: Floats, x: Floats
) -> Floats:
    """Compute ``explain_row`` from the reference rows, dropping each once it can reach no leaf.

    Each depth has a buffer segment, with the left rows just before its midpoint and the right rows
    after.
    """
    out, players, row_count = np.zeros(len(x)), np.empty(MAX_PATH_PLAYERS, np.intp), len(weights)
    failed, capacity = np.zeros((trees.depth + 1, 2), np.uint64), (2 * row_count + 2) * trees.depth + row_count
    bounds, rows = np.empty(3 * trees.depth + 3, np.intp), np.empty(capacity, np.uint32)
    reference_patterns = Patterns(bounds, np.empty(capacity, np.uint64), np.empty(capacity))
    bounds[0] = 0
    bounds[1:3] = row_count
    rows[:row_count] = np.arange(row_count)
    reference_patterns.patterns[:row_count] = 0
    bits = np.zeros(trees.depth + 1, np.uint64)
    for split_index, split in enumerate(splits):
        depth_index, _ = _descend_row(trees, split, x, failed, players)
        bits[depth_index + 1], bounds_index = ONE << np.uint64(trees.slots[split]), 3 * depth_index + 3
        bounds[bounds_index + 1] = (2 * row_count + 2) * (depth_index + 1) - 1
        pattern = failed[depth_index, trees.positions[split] & 1]
        _partition_reference_rows(
            trees, split, pattern, bits[depth_index], columns, rows, reference_patterns.patterns, bounds, bounds_index
        )
        if split_index >= ancestor_count and bounds[bounds_index] < bounds[bounds_index + 2] and has_leaf(trees, split):
            for k in range(np.uintp(bounds[bounds_index]), np.uintp(bounds[bounds_index + 2])):
                reference_patterns.weights[k] = weights[rows[k]]
            _add_leaf_contributions(
                trees, split, failed[depth_index + 1], reference_patterns, bounds_index, gains, players, out
            )
    return out


@kernel
def explain_rows(
    trees: TreeArrays, splits: Ints, ancestor_count: int, reference_patterns: Patterns, gains: Floats, columns: Floats
) -> Floats:
    """Compute ``explain_row`` for each row of the transposed matrix ``columns``."""
    row_count, out = columns.shape[1], np.zeros(columns.shape)
    failed = np.zeros((trees.depth, row_count), np.uint64)
    right = np.empty((trees.depth, row_count), np.bool_)
    bits, players = np.empty(trees.depth, np.uint64), np.empty(MAX_PATH_PLAYERS, np.intp)
    keys = np.empty(row_count, np.uint64)
    first_rows = np.empty(row_count, np.intp)
    hash_table = np.zeros(8 * row_count, "i4")
    tables, base_values = np.empty((2, 4 << min(trees.depth, _MAX_TABULATED_PLAYERS))), np.empty(row_count)
    slots, leaf_patterns = np.arange(MAX_PATH_PLAYERS), np.empty(2, np.uint64)
    vector_count = (min(trees.depth, _MAX_VECTORIZED_PLAYERS) + 3) // 4
    totals, slot_players = np.zeros((vector_count + 1, 4 * row_count)), np.full(4 * vector_count, -1)
    for split_index, split in enumerate(splits):
        depth_index, player_count = descend_to_split(trees, split, columns, failed, right, bits), trees.sizes[split]
        players[trees.slots[split]] = trees.players[split]
        row_patterns = failed[depth_index]
        sides = right[depth_index]
        pattern_count = reference_patterns.bounds[2 * split_index + 2] - reference_patterns.bounds[2 * split_index]
        if not pattern_count:
            continue
        pairwise_cost = 6 * row_count + pattern_count * min(pattern_count, row_count)
        if player_count <= _MAX_TABULATED_PLAYERS and (player_count + 8) << player_count <= pairwise_cost:
            _tabulate_split(trees, split, reference_patterns, 2 * split_index, gains, tables[0], tables[1])
            if player_count <= _MAX_VECTORIZED_PLAYERS and 4 << player_count <= row_count:
                _reassign_slots(players[:player_count], slot_players, totals, out)
                _add_table_values_vectorized(row_patterns, sides, tables[1], player_count, totals)
            else:
                _add_table_values(row_patterns, sides, tables[1], players[:player_count], keys, base_values, out)
            continue
        contributions = np.zeros((factorize_patterns(row_patterns, sides, hash_table, keys, first_rows), player_count))
        for key, first_row in enumerate(first_rows[: len(contributions)]):
            _write_child_patterns(row_patterns[first_row], bits[depth_index], sides[first_row], leaf_patterns)
            _add_leaf_contributions(
                trees, split, leaf_patterns, reference_patterns, 2 * split_index, gains, slots, contributions[key]
            )
        for slot in range(player_count):
            values = out[players[slot]]
            for i in range(row_count):
                values[i] += contributions[keys[i], slot]
    _reassign_slots(np.full(len(slot_players), -1), slot_players, totals, out)
    return out


@subroutine
def _descend_row(trees: TreeArrays, split: int, x: Floats, failed: Words, players: Ints) -> tuple[int, bool]:
    """Compute the patterns of ``x`` at both children of ``split``. Return the depth and the row's side."""
    depth_index, side, slot = trees.positions[split] >> 1, trees.positions[split] & 1, trees.slots[split]
    right = is_routed_right(trees, split, x[trees.features[split]])
    _write_child_patterns(failed[depth_index, side], ONE << np.uint64(slot), right, failed[depth_index + 1])
    players[slot] = trees.players[split]
    return int(depth_index), right


@subroutine
def _write_child_patterns(pattern: np.uint64, bit: np.uint64, right: bool, child_patterns: Words) -> None:
    child_patterns[0] = pattern | bit * np.uint64(right)
    child_patterns[1] = pattern | bit * np.uint64(not right)


@subroutine
def _partition_reference_rows(
    trees: TreeArrays,
    split: int,
    failed: np.uint64,
    bit: np.uint64,
    columns: Floats,
    rows: NDArray[np.uint32],
    patterns: Words,
    bounds: Ints,
    bounds_index: int,
) -> None:
    """Partition at ``split`` those of the parent's rows whose patterns are disjoint from ``failed``."""
    low = high = np.uintp(bounds[bounds_index + 1])
    column = columns[trees.features[split]]
    for side in range(2):
        parent_bit = _ZERO if side == trees.positions[split] & 1 else bit
        if parent_bit & failed:
            continue
        for k in range(np.uintp(bounds[bounds_index - 3 + side]), np.uintp(bounds[bounds_index - 2 + side])):
            row, pattern = rows[k], patterns[k] | parent_bit
            right = is_routed_right(trees, split, column[row])
            rows[low - ONE] = rows[high] = row
            patterns[low - ONE] = patterns[high] = pattern
            is_reachable = not pattern & failed
            low, high = low - np.uintp(is_reachable & (not right)), high + np.uintp(is_reachable & right)
    bounds[bounds_index], bounds[bounds_index + 2] = low, high


@subroutine
def _add_leaf_contributions(
    trees: TreeArrays,
    split: int,
    failed: Words,
    reference_patterns: Patterns,
    bounds_index: int,
    gains: Floats,
    players: Ints,
    out: Floats,
) -> None:
    """Add the leaves of ``split`` to ``out``, for a row with the patterns ``failed`` at its children."""
    bit, (bounds, patterns, weights) = ONE << np.uint64(trees.slots[split]), reference_patterns
    for branch in range(2):
        leaf = trees.children[split, branch] - len(trees.children)
        if leaf < 0:
            continue
        row_pattern, value, loss = failed[branch], trees.values[leaf], 0.0
        b = _count_bits(row_pattern)
        for side in range(2):
            split_bit, stop = _ZERO if side == branch else bit, bounds[bounds_index + side + 1]
            for start in range(stop if split_bit & row_pattern else bounds[bounds_index + side], stop, 64):
                disjoint_mask = _find_disjoint_patterns(patterns[start : min(start + 64, stop)], row_pattern)
                while disjoint_mask:
                    k = np.uintp(start) + trailing_zeros(disjoint_mask)
                    reference_pattern, amount = patterns[k] | split_bit, value * weights[k]
                    a = _count_bits(reference_pattern)
                    loss += amount * gains[b, a]
                    _add_to_players(reference_pattern, amount * gains[a, b], players, out)
                    disjoint_mask &= disjoint_mask - ONE
        _add_to_players(row_pattern, -loss, players, out)


@subroutine
def _find_disjoint_patterns(patterns: NDArray[Any], other: np.uint64) -> np.uint64:
    """Return a bit for each of up to 64 ``patterns``, set if it shares no player with ``other``."""
    mask = _ZERO
    for k in range(len(patterns)):
        mask |= np.uint64(not patterns[k] & other) << np.uint64(k)
    return mask


@subroutine
def _add_to_players(pattern: np.uint64, amount: float, players: Ints, out: Floats) -> None:
    """Add ``amount`` to ``out`` for each player whose bit is set in ``pattern``."""
    while pattern:
        out[np.uintp(players[trailing_zeros(pattern)])] += amount
        pattern &= pattern - ONE


@subroutine
def _count_bits(pattern: np.uint64) -> np.uint64:
    bit_count = _ZERO
    while pattern:
        pattern &= pattern - ONE
        bit_count += ONE
    return bit_count


@subroutine
def _tabulate_split(
    trees: TreeArrays,
    split: int,
    reference_patterns: Patterns,
    bounds_index: int,
    gains: Floats,
    sums: Floats,
    table: Floats,
) -> None:
    """Write K and L, summed over the leaves of ``split``, to ``table[4 * pattern + 2 * side]``.

    ``sums`` has four entries for each set of players: two for each leaf.
    """
    player_count, bit = np.intp(trees.sizes[split]), 1 << trees.slots[split]
    for n in range(4 << player_count):
        sums[n] = 0.0
    for branch in range(2):
        leaf = trees.children[split, branch] - len(trees.children)
        for side in range(2 if leaf >= 0 else 0):
            for k in range(
                reference_patterns.bounds[bounds_index + side], reference_patterns.bounds[bounds_index + side + 1]
            ):
                passed = (1 << player_count) - 1 - (np.intp(reference_patterns.patterns[k]) | bit * (side != branch))
                sums[4 * passed + 2 * branch] += trees.values[leaf] * reference_patterns.weights[k]
    _sum_supersets(sums, player_count)
    for u in range(1 << player_count):
        subset_size, entries = _count_bits(np.uint64(u)), sums[4 * u : 4 * u + 4]
        join_weight = gains[player_count - np.intp(subset_size), subset_size]
        leave_weight = gains[subset_size, player_count - np.intp(subset_size)]
        entries[1], entries[3] = entries[0] * (join_weight + leave_weight), entries[2] * (join_weight + leave_weight)
        entries[0], entries[2] = entries[0] * join_weight, entries[2] * join_weight
    _sum_supersets(sums, player_count)
    for u in range(1 << player_count):
        entries, passed_sums, failed_sums = table[4 * u : 4 * u + 4], sums[4 * u :], sums[4 * (u | bit) :]
        entries[0], entries[1] = passed_sums[0] + failed_sums[2], passed_sums[1] + failed_sums[3]
        entries[2], entries[3] = failed_sums[0] + passed_sums[2], failed_sums[1] + passed_sums[3]


@subroutine
def _sum_supersets(sums: Floats, player_count: np.intp) -> None:
    """Replace each set's four entries in ``sums`` by their sum over its supersets."""
    for player in range(player_count):
        step = 1 << player
        for half in range(1 << player_count - 1):
            u = half + (half & -step)
            add_four(sums, u, u + step)


@subroutine
def _add_table_values(
    patterns: Words, right: Bools, table: Floats, players: Ints, keys: Words, base_values: Floats, out: Floats
) -> None:
    """Add each row's values from ``table`` to ``out``, for two players per pass over the rows.

    An unpaired player is handled in the pass that computes the keys.
    """
    has_unpaired_player, last_values = len(players) % 2, out[players[-1]]
    mask = np.uint64(2 << len(players) | 1)
    for i in range(len(keys)):
        key = keys[i] = patterns[i] << np.uint64(2) | np.uint64(right[i]) << ONE
        base_values[i] = base_value = table[key]
        if has_unpaired_player:
            last_values[i] += base_value - table[key | mask]
    for slot in range(1, len(players), 2):
        first_values, second_values = out[players[slot - 1]], out[players[slot]]
        first_mask, second_mask = np.uint64(2 << slot | 1), np.uint64(4 << slot | 1)
        for i in range(len(keys)):
            key, base_value = keys[i], base_values[i]
            first_values[i] += base_value - table[key | first_mask]
            second_values[i] += base_value - table[key | second_mask]


@subroutine
def _add_table_values_vectorized(
    patterns: Words, right: Bools, table: Floats, player_count: int, totals: Floats
) -> None:
    """Add values from ``table`` for four players per vector addition, for far more rows than
    patterns.

    Line n of ``totals`` accumulates, per row, the values of slots 4n to 4n + 3 since they were
    assigned to their players. The last line buffers the values of four slots by pattern and side.
    """
    row_count, values = np.uintp(len(patterns)), totals[-1]
    source = np.uintp(len(totals) - 1) * row_count
    for line in range((player_count + 3) // 4):
        for lane in range(4):
            slot = 4 * line + lane
            mask = np.uintp(4 << slot | 1 if slot < player_count else 0)
            for key in range(_ZERO, np.uintp(4 << player_count), np.uintp(2)):
                values[key + key + np.uintp(lane)] = table[key] - table[key | mask]
        target = np.uintp(line) * row_count
        for i in range(row_count):
            add_four(totals, target + i, source + patterns[i] + patterns[i] + np.uintp(right[i]))


@subroutine
def _reassign_slots(players: Ints, slot_players: Ints, totals: Floats, out: Floats) -> None:
    """Assign the slots to ``players``, flushing ``totals`` to ``out`` for the replaced ``slot_players``."""
    for slot, player in enumerate(players):
        if slot_players[slot] != player and slot_players[slot] >= 0:
            values, slot_totals = out[slot_players[slot]], totals[slot >> 2, slot & 3 :]
            for i in range(np.uintp(len(values))):
                values[i] += slot_totals[np.uintp(4) * i]
                slot_totals[np.uintp(4) * i] = 0.0
        slot_players[slot] = player
