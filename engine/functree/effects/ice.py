"""Individual conditional expectation (ICE; Goldstein et al., 2015): one curve per row."""

from collections.abc import Iterator

import numpy as np

from functree.core.arrays import Floats
from functree.effects.base import Effects
from functree.effects.blocks import split_into_blocks
from functree.runtime.threads import parallel_map
from functree_common.progress import iter_with_progress

_MAX_BLOCK_CELLS = 2**20
_MAX_BLOCK_ROWS = 1024


def compute_ice_curves(effects: Effects, x: Floats, column: int, codes: Floats, threads: int = 1) -> Floats:
    """Return a matrix whose entry [i, k] is F at row i of ``x`` with ``column`` set to ``codes[k]``."""
    blocks = [x[rows] for rows in split_row_blocks(len(x), len(codes))]
    curves = parallel_map(lambda rows: effects.compute_row_surfaces(rows, {column: codes}), blocks, threads)
    return np.vstack(list(curves))


def iter_ice_curves(effects: Effects, x: Floats, column: int, codes: Floats) -> Iterator[Floats]:
    """Yield the result of ``compute_ice_curves`` in blocks of rows."""
    blocks = iter_with_progress(split_row_blocks(len(x), len(codes)))
    return (effects.compute_row_surfaces(x[rows], {column: codes}) for rows in blocks)


def split_row_blocks(row_count: int, cell_count: int) -> list[slice]:
    block_size = int(np.clip(_MAX_BLOCK_CELLS // cell_count, 1, _MAX_BLOCK_ROWS))
    return split_into_blocks(row_count, block_size)
