"""Convert a binned tree to a function tree over the original feature values."""

import numpy as np

from functree.core.arrays import Bools, Floats
from functree.core.tree import FunctionTree, Node, NodeFunction
from functree.fitting.binned_rows import BinnedRows
from functree.fitting.binned_tree import COEFFICIENT, BinnedTree
from functree.fitting.binning import BinnedColumn
from functree.runtime.jit import lean_kernel

MIN_COEFFICIENT = 1e-9
"""The minimum magnitude of a node's scale, because its children's scales are divided by it."""
KNOT_TOLERANCE = 2e-4
"""A knot is dropped if a line is within this distance, relative to the function's standard deviation."""


def export_tree(binned_tree: BinnedTree, rows: BinnedRows) -> FunctionTree:
    """Return ``binned_tree`` on the outcome's scale, with each coefficient folded into its function."""
    binning, center, outcome_scale = rows.binning, rows.center, rows.scale
    coefficients = binned_tree.state[COEFFICIENT]
    scales = outcome_scale * np.where(abs(coefficients) < MIN_COEFFICIENT, MIN_COEFFICIENT, coefficients)
    scales[0] = 1.0
    nodes = []
    for k, (feature, values) in enumerate(binned_tree.factors[1:], start=1):
        parent = binned_tree.get_parent(k)
        function = _build_node_function(values * (scales[k] / scales[parent]), binning.columns[feature])
        nodes.append(Node(parent - 1 if parent else None, feature, function))
    return FunctionTree(float(center + outcome_scale * coefficients[0]), tuple(nodes))


def _build_node_function(values: Floats, column: BinnedColumn) -> NodeFunction:
    """Convert the per-bin ``values`` of ``column`` to a node function, dropping redundant knots."""
    neutral = float(column.mass @ values)
    values = np.where(column.mass > 0, values, neutral)
    missing = float(values[-1])
    if column.knots is None:
        return NodeFunction(None, values[column.level_bins], missing, neutral)
    tolerance = KNOT_TOLERANCE * float(np.sqrt(column.mass @ (values - neutral) ** 2))
    is_required = np.zeros(len(column.knots), dtype=bool)
    _mark_required_knots(column.knots, values, tolerance, is_required)
    return NodeFunction(column.knots[is_required], values[:-1][is_required], missing, neutral)


@lean_kernel
def _mark_required_knots(knots: Floats, values: Floats, tolerance: float, is_required: Bools) -> None:
    """Set ``is_required``, extending each segment while it is within ``tolerance`` of skipped knots."""
    is_required[0] = is_required[-1] = True
    start, low, high = 0, -np.inf, np.inf
    for k in range(1, len(knots)):
        if not low <= (values[k] - values[start]) / (knots[k] - knots[start]) <= high:
            start, low, high = k - 1, -np.inf, np.inf
            is_required[start] = True
        rise, run = values[k] - values[start], knots[k] - knots[start]
        min_slope, max_slope = (rise - tolerance) / run, (rise + tolerance) / run
        low, high = min_slope if min_slope > low else low, max_slope if max_slope < high else high
