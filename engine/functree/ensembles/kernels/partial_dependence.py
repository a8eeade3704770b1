"""The two traversals that compute a partial dependence, on all rows at once as bitsets.

Both take a function as steps in preorder. A step has a condition, and adds its increment to the
rows that reach it and go left. Its position is twice its depth, plus one if it is on its parent's
right side. Either side may have any number of steps. ``table[row_of[c]]`` is the bitset of the rows
that pass condition c, and a small stack holds the bitset that reaches each position.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from functree.core.arrays import Bools, Floats, Ints
from functree.ensembles.kernels.bitsets import (
    LINE_WORDS,
    Words,
    add_where,
    partition_rows,
    prefetch,
    sum_where,
)
from functree.ensembles.kernels.traversal import Indices
from functree.runtime.intrinsics import allocate_aligned
from functree.runtime.jit import lean_kernel, subroutine

_BATCH_SIZE = 64
"""The number of steps whose bitsets are buffered and then added in one pass."""
_SPARSITY_RATIO = 32
"""A bitset with fewer than one row in this many is added row by row."""
_ONE = np.uint64(1)
_STATE_DTYPE = np.dtype(
    [(name, np.uint32) for name in ("bitset", "row_count", "parent", "position", "in_focus")] + [("weight", float)],
    align=True,
)
"""The state at a position: its bitset's index, its row count and weight, and its output step.

``add_increments`` stores the parent's position in ``parent``, and the amount pending for the rows in
``weight``.
"""


class Steps(NamedTuple):
    """A function as a constant plus steps in preorder."""

    constant: float
    conditions: Indices
    positions: Indices
    increments: Floats


class WeightedRows(NamedTuple):
    """The rows to average over, in segments of lines with equal weight.

    The rows of lines ``segment_bounds[n] : segment_bounds[n + 1]`` all have weight
    ``uniform_weights[n]``. Where that is 0, the segment is one line whose rows have individual
    ``weights``.
    """

    table: Words
    row_of: Indices
    segment_bounds: Ints
    uniform_weights: Floats
    weights: Floats


@lean_kernel
def fill_increments(children: Indices, amounts: Floats, increments: Floats) -> None:
    """Convert per-node ``amounts`` to per-split ``increments``, leaving the constants at the roots."""
    for split in range(len(children) - 1, -1, -1):
        left, right = amounts[np.uintp(children[split, 0])], amounts[np.uintp(children[split, 1])]
        amounts[split] += right
        increments[split] = left - right


class TraversalWorkspace(NamedTuple):
    """The buffers of a traversal. ``stack[0]`` contains all rows."""

    stack: Words
    states: NDArray[Any]
    batch: Words
    amounts: Floats


def allocate_workspace(all_rows: Words, row_count: int, depth: int) -> TraversalWorkspace:
    """Allocate the bitset stack and buffers for traversing trees of ``depth`` over ``row_count`` rows."""
    position_count, word_count = 2 * depth + 2, len(all_rows)
    stack = allocate_aligned(position_count * word_count, np.uint64).reshape(position_count, word_count)
    states = np.zeros(position_count, _STATE_DTYPE)
    stack[0], states["row_count"][0], states["weight"][0] = all_rows, row_count, 1.0
    batch = np.empty((word_count // LINE_WORDS, _BATCH_SIZE, LINE_WORDS), np.uint64)
    return TraversalWorkspace(stack, states, batch, np.empty(_BATCH_SIZE))


@lean_kernel
def average_out(
    steps: Steps,
    features: Indices,
    retained: Bools,
    focus: Bools,
    means: Floats,
    rows: WeightedRows,
    workspace: TraversalWorkspace,
    out: Steps,
    totals: Floats,
    parents: Indices,
    child_weights: Floats,
) -> tuple[int, float]:
    """Average ``steps`` over ``rows`` in all but the ``retained`` columns, writing to ``out``.

    A branch with no step on a ``focus`` column, in it or above it, is replaced by the sum of its
    ``means``. Return the number of output steps and the amount to add to the constant. ``totals``
    needs an entry for each side of a retained step. If ``child_weights`` is not empty, it receives
    the weight on each side of every step.
    """
    (_, conditions, positions, increments), states = steps, workspace.states
    step_index, output_count, totals[0] = 0, np.uintp(0), 0.0
    while step_index < len(increments):
        step = np.uintp(step_index)
        _prefetch_bitset(conditions, step_index, rows.table, rows.row_of)
        position, condition = np.uintp(positions[step]), np.uintp(conditions[step])
        column, state, child_position = np.uintp(features[condition]), states[position], (position | _ONE) + _ONE
        if not state.row_count:
            step_index = _skip_subtree(positions, step_index)
            continue
        in_focus = state.in_focus | focus[column]
        if not in_focus:
            end, mean = _sum_unfocused_branch(steps, features, focus, means, step_index)
            if end > step_index:
                step_index, totals[0] = end, totals[0] + mean
                continue
        states[child_position] = states[child_position + _ONE] = state
        left, right = states[child_position], states[child_position + _ONE]
        left.in_focus = right.in_focus = in_focus
        if retained[column]:
            out.conditions[output_count], out.positions[output_count] = condition, state.position
            parents[output_count], output_count = state.parent, output_count + _ONE
            left.parent, right.parent = output_count + output_count, output_count + output_count + _ONE
            left.position, right.position = (state.position | 1) + 1, (state.position | 1) + 2
            totals[left.parent], totals[right.parent] = increments[step] * state.weight, 0.0
        else:
            left_count, weight = _partition_weighted_rows(
                rows, workspace.stack, state.bitset, child_position, condition
            )
            left.bitset, left.row_count, left.weight = child_position, left_count, weight
            right.bitset = child_position + _ONE
            right.row_count = state.row_count - left_count
            right.weight = state.weight - weight
            totals[state.parent] += increments[step] * weight
        if len(child_weights):
            child_weights[step_index, 0], child_weights[step_index, 1] = left.weight, right.weight
        step_index += 1
    for k in range(np.intp(output_count) - 1, -1, -1):
        out.increments[k] = totals[2 * k + 2] - totals[2 * k + 3]
        totals[parents[k]] += totals[2 * k + 3]
    return int(output_count), totals[0]


@lean_kernel
def add_increments(
    steps: Steps, table: Words, row_of: Indices, workspace: TraversalWorkspace, merged: Floats, out: Floats
) -> float:
    """Add each step's increment to its rows in ``out``. Return the constant to add to all rows.

    After a step's descendants are processed, the amount for its larger side is passed up to the
    step's rows, so only the smaller side costs time. Root steps are accumulated in ``merged``, by
    bitset.
    """
    (_, conditions, positions, increments), (stack, states, batch, amounts) = steps, workspace
    line_count, step_index, batch_count, child_position, root_bitset, states[0].weight = len(batch), 0, 0, 0, 0, 0.0
    while True:
        position = np.intp(positions[np.uintp(step_index)]) if step_index < len(increments) else 0
        while child_position > position | 1:
            left = states[child_position]
            right = states[child_position + 1]
            parent = states[states[child_position].parent]
            if child_position == 2:
                merged[root_bitset] += left.weight - right.weight
                parent.weight += right.weight
            else:
                smaller = child_position + (left.row_count > right.row_count)
                smaller_state, larger_state = states[smaller], states[smaller ^ 1]
                parent.weight = parent.weight + larger_state.weight
                amount = smaller_state.weight - larger_state.weight
                if amount and smaller_state.row_count * _SPARSITY_RATIO >= len(out):
                    batch_count = _append_to_batch(stack[smaller], amount, batch, amounts, batch_count, out)
                elif amount and smaller_state.row_count:
                    _add_sparse(stack[smaller], amount, out)
            child_position -= 2
        if step_index == len(increments):
            break
        _prefetch_bitset(conditions, step_index, table, row_of)
        increment, bitset_index = increments[np.uintp(step_index)], row_of[np.uintp(conditions[np.uintp(step_index)])]
        if not states[position].row_count:
            step_index = _skip_subtree(positions, step_index)
            continue
        step_index, root_bitset = step_index + 1, root_bitset if position else bitset_index
        if not position and (step_index == len(increments) or not positions[step_index]):
            merged[bitset_index] += increment
            continue
        child_position = int(position | 1) + 1
        left, right, target_line = states[child_position], states[child_position + 1], child_position * line_count
        left.row_count = partition_rows(
            stack,
            position * line_count,
            target_line,
            target_line + line_count,
            table,
            bitset_index * line_count,
            line_count,
        )
        left.parent, left.weight = position, increment
        right.row_count, right.weight = states[position].row_count - left.row_count, 0.0
    for bitset_index in range(len(merged)):
        if merged[bitset_index]:
            batch_count = _append_to_batch(table[bitset_index], merged[bitset_index], batch, amounts, batch_count, out)
    _flush_batch(batch, amounts, batch_count, out)
    return float(states[0].weight)


@subroutine
def _prefetch_bitset(conditions: Indices, step_index: int, table: Words, row_of: Indices) -> None:
    """Prefetch the bitset of the condition six steps after ``step_index``."""
    condition = np.uintp(conditions[np.uintp(min(step_index + 6, len(conditions) - 1))])
    prefetch(table, row_of[condition] * (table.shape[1] >> 3))


@subroutine
def _skip_subtree(positions: Indices, step_index: int) -> int:
    """Return the index of the first later step that is not a descendant of ``step_index``."""
    position, step_index = positions[step_index] | 1, step_index + 1
    while step_index < len(positions) and positions[np.uintp(step_index)] > position:
        step_index += 1
    return step_index


@subroutine
def _sum_unfocused_branch(
    steps: Steps, features: Indices, focus: Bools, means: Floats, first: int
) -> tuple[int, float]:
    """Return the end of the branch at ``first`` and its summed ``means``, or (first, 0) if in focus."""
    step_index, total, position = first, 0.0, steps.positions[first] | 1
    while step_index == first or (step_index < len(means) and steps.positions[np.uintp(step_index)] > position):
        if focus[np.uintp(features[np.uintp(steps.conditions[np.uintp(step_index)])])]:
            return first, 0.0
        step_index, total = step_index + 1, total + means[np.uintp(step_index)]
    return step_index, total


@subroutine
def _partition_weighted_rows(
    rows: WeightedRows, stack: Words, source: int, left: np.uintp, condition: np.uintp
) -> tuple[int, float]:
    """Split ``stack[source]`` into ``left`` and ``left + 1``. Return the left row count and weight."""
    left_count, weight, total_lines = 0, 0.0, rows.segment_bounds[len(rows.uniform_weights)]
    for segment, uniform_weight in enumerate(rows.uniform_weights):
        first_line = rows.segment_bounds[segment]
        line_count = rows.segment_bounds[segment + 1] - rows.segment_bounds[segment]
        target_line = np.intp(left) * total_lines + first_line
        condition_line = rows.row_of[condition] * total_lines + first_line
        segment_count = partition_rows(
            stack,
            np.intp(source) * total_lines + first_line,
            target_line,
            target_line + total_lines,
            rows.table,
            condition_line,
            line_count,
        )
        left_count += segment_count
        weight += (
            uniform_weight * segment_count
            if uniform_weight or not segment_count
            else sum_where(stack, target_line, rows.weights, first_line)
        )
    return left_count, weight


@subroutine
def _add_sparse(bitset: Words, amount: float, out: Floats) -> None:
    """Add ``amount`` to ``out`` at each set bit of ``bitset``, skipping empty words."""
    for start in range(0, len(bitset), 64):
        words, nonzero_words = bitset[start : start + 64], np.uint64(0)
        for k in range(len(words)):
            nonzero_words |= np.uint64(words[k] != 0) << np.uint64(k)
        while nonzero_words:
            word_index = np.uintp(start) + trailing_zeros(nonzero_words)
            word, nonzero_words = bitset[word_index], nonzero_words & nonzero_words - np.uint64(1)
            while word:
                out[np.uintp(64) * word_index + trailing_zeros(word)] += amount
                word &= word - np.uint64(1)


@subroutine
def _append_to_batch(bitset: Words, amount: float, batch: Words, amounts: Floats, batch_count: int, out: Floats) -> int:
    """Buffer ``bitset`` and ``amount``, flushing a full batch. Return the new batch count."""
    for line in range(len(batch)):
        for word in range(LINE_WORDS):
            batch[line, batch_count, word] = bitset[line * LINE_WORDS + word]
    amounts[batch_count] = amount
    if batch_count + 1 == _BATCH_SIZE:
        _flush_batch(batch, amounts, _BATCH_SIZE, out)
    return (batch_count + 1) % _BATCH_SIZE


@subroutine
def _flush_batch(batch: Words, amounts: Floats, batch_count: int, out: Floats) -> None:
    """Add the first ``batch_count`` buffered amounts to their rows in ``out``."""
    for line in range(len(batch)):
        add_where(batch, line * _BATCH_SIZE, amounts, 0, batch_count, out, line)
