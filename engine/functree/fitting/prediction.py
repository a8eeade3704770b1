"""Kernels that evaluate bin functions, their products and binned trees at each row."""

from functree.core.arrays import Floats, Ints, Singles
from functree.fitting.binned_tree import COEFFICIENT, DEPTH, FEATURE, OFFSET
from functree.fitting.binning import Codes
from functree.fitting.simd import WIDTH, broadcast_scalar, gather_values, load, store
from functree.runtime.jit import lean_kernel

BLOCK_ROWS = 1024
"""The rows evaluated at a time, so that a path's partial products stay in the fastest CPU caches."""


@lean_kernel
def evaluate_tree(layout: Ints, state: Floats, values: Singles, codes: Codes, basis: Singles, out: Singles) -> None:
    """Write the tree's value at each row to ``out``. ``basis`` needs one block for every depth."""
    for block_start in range(0, len(out), BLOCK_ROWS):
        row_count = BLOCK_ROWS if block_start + BLOCK_ROWS < len(out) else len(out) - block_start
        for i in range(0, row_count, WIDTH):
            store(basis, i, broadcast_scalar(1.0))
            store(out, block_start + i, broadcast_scalar(state[COEFFICIENT, 0]))
        for k in range(1, layout.shape[1]):
            basis_offset, table = layout[DEPTH, k] * BLOCK_ROWS, values[layout[OFFSET, k] :]
            column, coefficient = codes[layout[FEATURE, k]], broadcast_scalar(state[COEFFICIENT, k])
            for i in range(0, row_count, WIDTH):
                product = load(basis, basis_offset - BLOCK_ROWS + i) * gather_values(table, column, block_start + i)
                store(basis, basis_offset + i, product)
                store(out, block_start + i, load(out, block_start + i) + coefficient * product)


@lean_kernel
def multiply_by_lookup(source: Singles, table: Singles, column: Codes, out: Singles) -> None:
    """Set ``out[:] = source * table[column]``."""
    for i in range(0, len(column), WIDTH):
        store(out, i, load(source, i) * gather_values(table, column, i))


@lean_kernel
def sum_squares(values: Singles) -> float:
    """Return the sum of squares of ``values``, accumulated in double precision."""
    total = 0.0
    for i in range(len(values)):
        total += 1.0 * values[i] * values[i]
    return total
