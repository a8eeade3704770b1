"""The share of the reference rows nearest to each cell of a grid."""

from math import prod

import numpy as np

from functree.core.arrays import Floats
from functree.effects.base import Codes
from functree.effects.explainer import Explainer
from functree.effects.marginal import MAX_DISCRETE_VALUES


def compute_support(explainer: Explainer, axes: Codes, slice_codes: Codes) -> list[tuple[float, Floats]]:
    """Return each slice's share of the rows, and the share of those nearest to each of its cells.

    Each axis of the count table has an extra index for rows that match none of its values. A slice
    feature with few values is matched exactly, so holidays do not support a slice of working days.
    """
    cells, shape = np.zeros(len(explainer.shares), np.intp), []
    for column, codes in (slice_codes | axes).items():
        marginal = explainer.get_marginal(column)
        cells *= len(codes) + 1
        is_exact = column in slice_codes and marginal.value_count <= MAX_DISCRETE_VALUES
        cells += marginal.assign_cells(codes, exact=is_exact)
        shape.append(len(codes) + 1)
    table = np.bincount(cells, explainer.shares, prod(shape)).reshape(shape)
    slice_tables = table[(slice(-1),) * len(slice_codes)].reshape(-1, *shape[len(slice_codes) :])
    shares = [float(slice_table.sum()) for slice_table in slice_tables]
    return [
        (min(share, 1.0) if slice_codes else 1.0, slice_table[(slice(-1),) * len(axes)] / (share or 1.0))
        for share, slice_table in zip(shares, slice_tables, strict=True)
    ]
