"""Approximate the gain from multiplying each of many products by a function of each feature.

Each product occupies a SIMD lane, so one pass over the rows scores a batch.
"""

import math

import numpy as np

from functree.core.arrays import Bools, Floats, Ints, Singles
from functree.fitting.binned_rows import Residuals
from functree.fitting.binning import ORDERED, START, STOP, Codes
from functree.fitting.products import Products
from functree.fitting.simd import WIDTH, broadcast_scalar, load, store
from functree.runtime.intrinsics import allocate_aligned
from functree.runtime.jit import lean_kernel, subroutine
from functree.runtime.threads import MapFunction

LANES = 2 * WIDTH
BLOCK_ROWS = 64
MAX_SCREENED_ROWS = 65_536
"""The maximum rows that one screening reads. The selected candidates are then fitted on all rows."""


def screen_products(products: Products, residuals: Residuals, first_row: int, map_function: MapFunction) -> Floats:
    """Return the approximate loss reduction, with a row per product and a column per feature."""
    binning = residuals.rows.binning
    start_row = first_row % (max(len(residuals.rows) - MAX_SCREENED_ROWS, 0) + 1)
    gains = np.empty((-(-len(products) // LANES) * LANES, len(binning.columns)))

    def score_batch(batch_start: int) -> None:
        sums = compute_group_sums(products, batch_start, residuals, start_row)
        noise = residuals.noise, residuals.design_effects
        _compute_gains(sums, *noise, binning.groups, binning.table.columns, gains[batch_start : batch_start + LANES])

    list(map_function(score_batch, range(0, len(products), LANES)))
    return gains[: len(products)]


def compute_group_sums(products: Products, batch_start: int, residuals: Residuals, first_row: int = 0) -> Singles:
    """Sum ``LANES`` products from ``batch_start`` by coarse group, each as a weight w on the
    residual r.

    The result has a row per coarse group of every feature: the lanes' sums of w², then of w·r. The
    last row has the sums over all rows of w², then of (w·r)².
    """
    rows, binning = residuals.rows, residuals.rows.binning
    columns, line_count = binning.table.columns, int(binning.groups[-1]) + 2
    sums_end = 2 * LANES * line_count
    block_end = sums_end + 3 * LANES * BLOCK_ROWS
    buffer = allocate_aligned(block_end + LANES * len(binning.groups))
    sums, block, tables = buffer[:sums_end], buffer[sums_end:block_end], buffer[block_end:]
    is_used, bounds = np.zeros(len(columns), dtype=bool), products.bounds[batch_start : batch_start + LANES + 1]
    _fill_lane_tables(*products.pool, products.factors, bounds, columns, is_used, tables)
    sums[:] = 0.0
    row_slice = slice(first_row, min(first_row + MAX_SCREENED_ROWS, len(rows)))
    root_basis, residual = residuals.root_basis[row_slice], residuals.residual[row_slice]
    _accumulate_group_sums(
        tables, is_used, binning.groups, columns, rows.codes, first_row, root_basis, residual, block, sums
    )
    return sums.reshape(line_count, 2 * LANES)


@lean_kernel
def _fill_lane_tables(
    features: Ints,
    offsets: Ints,
    values: Singles,
    factors: Ints,
    bounds: Ints,
    columns: Ints,
    is_used: Bools,
    tables: Singles,
) -> None:
    """Fill ``tables`` with a row per bin of each used feature, and a lane per product."""
    for lane in range(len(bounds) - 1):
        for k in range(bounds[lane], bounds[lane + 1]):
            j, offset = features[factors[k]], offsets[factors[k]]
            start, stop = columns[j, START], columns[j, STOP]
            if not is_used[j]:
                is_used[j] = True
                for i in range(LANES * start, LANES * stop, WIDTH):
                    store(tables, i, broadcast_scalar(1.0))
            for b in range(stop - start):
                tables[LANES * (start + b) + lane] = values[offset + b]


@lean_kernel
def _accumulate_group_sums(
    tables: Singles,
    is_used: Bools,
    groups: Ints,
    columns: Ints,
    codes: Codes,
    first_row: int,
    root_basis: Singles,
    residual: Singles,
    block: Singles,
    sums: Singles,
) -> None:
    """Add the rows' w² and w·r to ``sums``. ``block`` buffers those for a block of rows, then their w."""
    products_offset, moments_offset = 2 * LANES * BLOCK_ROWS, len(sums) - 2 * LANES
    for block_start in range(0, len(root_basis), BLOCK_ROWS):
        row_count = BLOCK_ROWS if block_start + BLOCK_ROWS < len(root_basis) else len(root_basis) - block_start
        for i in range(row_count):
            for lane in range(0, LANES, WIDTH):
                store(block, products_offset + LANES * i + lane, broadcast_scalar(root_basis[block_start + i]))
        for j in range(len(columns)):
            start, column = columns[j, START], codes[j][first_row + block_start :]
            for i in range(row_count if is_used[j] else 0):
                block_offset, bin_offset = products_offset + LANES * i, LANES * (start + column[i])
                for lane in range(0, LANES, WIDTH):
                    store(
                        block, block_offset + lane, load(block, block_offset + lane) * load(tables, bin_offset + lane)
                    )
        for lane in range(0, LANES, WIDTH):
            weight, squared_signal = load(sums, moments_offset + lane), load(sums, moments_offset + LANES + lane)
            for i in range(row_count):
                w = load(block, products_offset + LANES * i + lane)
                square, signal = w * w, w * broadcast_scalar(residual[block_start + i])
                store(block, 2 * LANES * i + lane, square)
                store(block, 2 * LANES * i + LANES + lane, signal)
                weight, squared_signal = weight + square, squared_signal + signal * signal
            store(sums, moments_offset + lane, weight)
            store(sums, moments_offset + LANES + lane, squared_signal)
        for j in range(len(columns)):
            group, column = groups[columns[j, START] :], codes[j][first_row + block_start :]
            for i in range(row_count):
                block_offset, bin_offset = 2 * LANES * i, 2 * LANES * group[column[i]]
                for lane in range(0, 2 * LANES, WIDTH):
                    store(sums, bin_offset + lane, load(sums, bin_offset + lane) + load(block, block_offset + lane))


@lean_kernel
def _compute_gains(
    sums: Singles, min_noise: float, design_effects: Floats, groups: Ints, columns: Ints, gains: Floats
) -> None:
    """Write to ``gains`` the best evidence of free group means or, if ordered, a line or one step."""
    for lane in range(LANES):
        total_weight = 1.0 * sums[-1, lane]
        local_noise = sums[-1, LANES + lane] / (total_weight + 1e-30)
        for j in range(len(columns)):
            noise = (local_noise if local_noise > min_noise else min_noise) * design_effects[j]
            start, stop = groups[columns[j, START]], groups[columns[j, STOP] - 1] + 1
            signal = center = between_groups = trend = variation = step_gain = left_weight = left_signal = 0.0
            for g in range(start, stop):
                signal += sums[g, LANES + lane]
                center += (g - start) * sums[g, lane]
            level, center, degrees_of_freedom = signal / total_weight, start + center / total_weight, -1.0
            for g in range(start, stop):
                weight = sums[g, lane]
                if weight > 1e-7 * total_weight + 1e-20:
                    excess = sums[g, LANES + lane] - level * weight
                    between_groups += excess * excess / weight
                    degrees_of_freedom += 1
                    trend += (g - center) * excess
                    variation += (g - center) * (g - center) * weight
                    left_weight, left_signal = left_weight + weight, left_signal + excess
                    step_numerator = left_signal * left_signal * total_weight
                    step_denominator = left_weight * (total_weight - left_weight)
                    if left_weight < 0.9999 * total_weight and step_numerator > step_gain * step_denominator:
                        step_gain = step_numerator / step_denominator
            best_evidence = _compute_evidence(between_groups / noise, degrees_of_freedom)
            if columns[j, ORDERED] and degrees_of_freedom > 0:
                linear_gain, step_gain = trend * trend / variation, step_gain - 3 * noise
                simple_evidence = _compute_evidence(
                    (linear_gain if linear_gain > step_gain else step_gain) / noise, 1.0
                )
                best_evidence = simple_evidence if simple_evidence > best_evidence else best_evidence
            gains[lane, j] = best_evidence * noise


@subroutine
def _compute_evidence(score: float, degrees_of_freedom: float) -> float:
    """Return twice the log Bayes factor of a chi-squared ``score``, under the most favorable ridge."""
    return (
        score - degrees_of_freedom - degrees_of_freedom * math.log(score / degrees_of_freedom)
        if score > degrees_of_freedom > 0
        else 0.0
    )
