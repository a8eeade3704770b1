"""One backfitting sweep, which refits each node of a binned tree once.

Row weights are implicit. The root's basis is the square root of the weight and the residuals are
multiplied by it too, which makes every step ordinary least squares.
"""

import math

import numpy as np

from functree.core.arrays import Bools, Floats, Ints, Singles
from functree.core.tree import MAX_PATH_FEATURES
from functree.fitting.binned_tree import COEFFICIENT, COMPLEXITY, DEPTH, EVIDENCE, FEATURE, LEVEL, NOISE, OFFSET, RIDGE
from functree.fitting.binning import AUTO, MASS, ORDERED, POSITION, RANK, SMOOTHER, START, STOP, Codes
from functree.fitting.histogram import SIGNAL, WEIGHT, compute_bin_reliability, compute_bin_sums
from functree.fitting.local_smoothing import fit_local_smoother
from functree.fitting.simd import HISTOGRAM_COPIES, WIDTH, broadcast_scalar, gather_values, load, store, sum_lanes
from functree.fitting.smoothing import FILTER_SIZE, fit_smoother
from functree.runtime.intrinsics import allocate_aligned
from functree.runtime.jit import lean_kernel, subroutine

MAX_MAIN_EFFECT_SHRINKAGE = 0.2
"""The maximum shrinkage of main effects, in standard errors. They cannot be mistaken for interactions."""
LASSO_TRANSITION = 20.0
"""The coefficient size, in standard errors, below which the lasso becomes a ridge."""

Workspace = tuple[Singles, Singles, Singles, Singles, Floats, Floats, Floats, Ints]


def allocate_workspace(row_count: int, bin_count: int) -> Workspace:
    """Allocate a sweep's buffers, for ``row_count`` rows and features of up to ``bin_count`` bins."""
    depth_count = MAX_PATH_FEATURES + 1
    by_row = allocate_aligned(2 * depth_count * row_count).reshape(2, depth_count, row_count)
    tables, histogram = np.empty((2, bin_count), dtype=np.float32), allocate_aligned(4 * HISTOGRAM_COPIES * bin_count)
    sums, buffer, filters = np.empty((4, bin_count)), np.empty((7, bin_count)), np.empty(FILTER_SIZE)
    return (by_row[0], by_row[1], tables, histogram, sums, buffer, filters, np.empty(depth_count, np.intp))


@lean_kernel
def sweep_nodes(
    layout: Ints,
    state: Floats,
    values: Floats,
    active: Bools,
    bins: Floats,
    columns: Ints,
    codes: Codes,
    root_basis: Singles,
    residual: Singles,
    design_effects: Floats,
    information: float,
    min_noise: float,
    shrinkage: float,
    workspace: Workspace,
) -> None:
    """Refit every node once, children first, and update ``residual``.

    A node's weight on a row is the product of its ancestors' functions, times its coefficient plus
    its subtree's sum. The descent computes the first and the ascent the second, so memory grows
    with the tree's depth, not its size. Whole subtrees of the root can be skipped by excluding
    their nodes from ``active``.
    """
    basis, subtree_sums, tables, histogram, sums, buffer, filters, path = workspace
    table, change, node_count, depth = tables[0], tables[1], layout.shape[1], 0
    _set_ridge_penalties(layout[DEPTH], state, information, min_noise, shrinkage)
    for end in range(1, node_count + 1):
        next_depth = layout[DEPTH, end] if end < node_count else 1
        while depth >= next_depth:
            k = path[depth]
            j, is_inner = layout[FEATURE, k], k + 1 < end
            start, bin_count = columns[j, START], columns[j, STOP] - columns[j, START]
            function, column = values[layout[OFFSET, k] :][:bin_count], codes[j]
            weight, subtree_sum, scale = basis[depth - 1] if depth > 1 else root_basis, subtree_sums[depth], 1.0
            if is_inner:
                _refit_coefficient(state, k, basis[depth], residual)
                _compute_node_weight(weight, subtree_sum, state[COEFFICIENT, k], basis[depth])
                weight = basis[depth]
            else:
                scale, state[COEFFICIENT, k] = state[COEFFICIENT, k], 1.0
            noise = compute_bin_sums(weight, residual, column, bin_count, histogram, sums)
            noise = noise if noise > min_noise else min_noise
            ordered = columns[j, ORDERED] > 0
            smoother = columns[j, SMOOTHER]
            mass = bins[MASS][start:]
            compute_bin_reliability(sums, bin_count, noise, ordered, buffer)
            state[NOISE, k] = noise = noise * design_effects[j]
            w, s, position = sums[WEIGHT], sums[SIGNAL], bins[POSITION][start:]
            _prepare_smoothing_sums(state, k, end, function, scale, mass, buffer[0], w, s, change)
            if smoother == AUTO:
                rank = bins[RANK][start:]
                evidence = fit_smoother(w, s, position, rank, ordered, noise, buffer, filters, function)
            else:
                evidence = fit_local_smoother(w, s, position, ordered, smoother, noise, buffer, function)
            _store_smoothing_result(state, k, end, evidence, function, mass, w, s, table, change)
            _leave_node(
                residual, weight, change, column, table, subtree_sum, is_inner, subtree_sums[depth - 1], depth > 1
            )
            depth -= 1
        if end < node_count and active[end]:
            depth = next_depth
            path[depth] = end
            if end + 1 < node_count and layout[DEPTH, end + 1] > depth:
                function = values[layout[OFFSET, end] : layout[OFFSET, end + 1]]
                parent_basis = basis[depth - 1] if depth > 1 else root_basis
                _enter_node(
                    parent_basis, function, table, codes[layout[FEATURE, end]], basis[depth], subtree_sums[depth]
                )
    _refit_coefficient(state, depth, root_basis, residual)


@subroutine
def _set_ridge_penalties(depth: Ints, state: Floats, information: float, noise: float, shrinkage: float) -> None:
    """Set each node's ridge penalty to the one that matches the lasso at its current coefficient."""
    state[RIDGE, 0] = 0.0
    for k in range(1, len(depth)):
        is_main_effect = depth[k] == 1 and (k + 1 == len(depth) or depth[k + 1] == 1)
        node_shrinkage = (
            MAX_MAIN_EFFECT_SHRINKAGE if is_main_effect and shrinkage > MAX_MAIN_EFFECT_SHRINKAGE else shrinkage
        )
        size = math.fabs(state[COEFFICIENT, k]) * math.sqrt(information / noise)
        state[RIDGE, k] = information * node_shrinkage / (size + LASSO_TRANSITION)


@subroutine
def _enter_node(
    parent_basis: Singles, function: Floats, table: Singles, column: Codes, basis: Singles, subtree_sums: Singles
) -> None:
    """Set ``basis`` to ``parent_basis`` times the node's ``function``, and zero ``subtree_sums``."""
    for b in range(len(function)):
        table[b] = function[b]
    for i in range(0, len(column), WIDTH):
        store(basis, i, load(parent_basis, i) * gather_values(table, column, i))
        store(subtree_sums, i, broadcast_scalar(0.0))


@subroutine
def _refit_coefficient(state: Floats, k: int, basis: Singles, residual: Singles) -> None:
    """Refit the coefficient of node ``k`` by ridge regression on ``basis``, and update ``residual``."""
    signal_sum = square_sum = broadcast_scalar(0.0)
    for i in range(0, len(residual), WIDTH):
        value = load(basis, i)
        signal_sum, square_sum = signal_sum + value * load(residual, i), square_sum + value * value
    ridge = state[RIDGE, k]
    change = (sum_lanes(signal_sum) - ridge * state[COEFFICIENT, k]) / (sum_lanes(square_sum) + ridge + 1e-30)
    state[COEFFICIENT, k] += change
    for i in range(0, len(residual), WIDTH):
        store(residual, i, load(residual, i) - broadcast_scalar(change) * load(basis, i))


@subroutine
def _compute_node_weight(parent_basis: Singles, subtree_sums: Singles, coefficient: float, weight: Singles) -> None:
    """Add ``coefficient`` to ``subtree_sums``, and write its product with ``parent_basis`` to ``weight``."""
    for i in range(0, len(weight), WIDTH):
        multiplier = load(subtree_sums, i) + broadcast_scalar(coefficient)
        store(subtree_sums, i, multiplier)
        store(weight, i, load(parent_basis, i) * multiplier)


@subroutine
def _prepare_smoothing_sums(
    state: Floats,
    k: int,
    end: int,
    function: Floats,
    scale: float,
    mass: Floats,
    reliability: Floats,
    weight: Floats,
    signal: Floats,
    old_values: Singles,
) -> None:
    """Convert ``weight`` and ``signal`` to the sums for the residual with node ``k`` set to a constant."""
    penalty, total_weight, signal_sum = 1e-30, 0.0, 0.0
    for node in range(k, end):
        penalty += state[RIDGE, node] * state[COEFFICIENT, node] * state[COEFFICIENT, node]
    for b in range(len(function)):
        old_values[b] = scale * function[b]
        signal[b] = (signal[b] + weight[b] * old_values[b]) * reliability[b]
        weight[b] = (weight[b] + penalty * mass[b]) * reliability[b]
        total_weight, signal_sum = total_weight + weight[b], signal_sum + signal[b]
    state[LEVEL, k] = level = signal_sum / total_weight
    for b in range(len(function)):
        signal[b] -= level * weight[b]


@subroutine
def _store_smoothing_result(
    state: Floats,
    k: int,
    end: int,
    evidence: float,
    function: Floats,
    mass: Floats,
    weight: Floats,
    signal: Floats,
    table: Singles,
    change: Singles,
) -> None:
    """Store the evidence of node ``k``, and move its function's norm to its subtree's coefficients.

    The complexity is the decrease in squared error, in noise variances, minus the evidence.
    """
    gain, mean_square, level = 0.0, 0.0, state[LEVEL, k]
    for b in range(len(function)):
        gain += function[b] * (2 * signal[b] - weight[b] * function[b])
        function[b] += level
        table[b] = function[b]
        change[b] = table[b] - change[b]
        mean_square += mass[b] * function[b] * function[b]
    norm = math.sqrt(mean_square) if mean_square > 1e-60 else 1.0
    for b in range(len(function)):
        function[b] /= norm
    for node in range(k, end):
        state[COEFFICIENT, node] *= norm
    state[LEVEL, k], state[EVIDENCE, k] = level / norm, evidence
    state[COMPLEXITY, k] = gain / state[NOISE, k] - evidence


@subroutine
def _leave_node(
    residual: Singles,
    weight: Singles,
    change: Singles,
    column: Codes,
    table: Singles,
    subtree_sums: Singles,
    is_inner: bool,
    parent_subtree_sums: Singles,
    has_parent: bool,
) -> None:
    """Update ``residual``, and in the same pass add the node's value to ``parent_subtree_sums``."""
    for i in range(0, len(column), WIDTH):
        new_residual = load(residual, i) - load(weight, i) * gather_values(change, column, i)
        if has_parent:
            value = gather_values(table, column, i) * (load(subtree_sums, i) if is_inner else broadcast_scalar(1.0))
            store(parent_subtree_sums, i, load(parent_subtree_sums, i) + value)
        store(residual, i, new_residual)
