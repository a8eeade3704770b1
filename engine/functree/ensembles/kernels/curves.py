"""Evaluate an ensemble for each row at every cell of a grid, in one traversal."""

import numpy as np

from functree.core.arrays import Bools, Floats, Ints
from functree.ensembles.kernels.traversal import Indices, is_routed_left
from functree.runtime.jit import kernel


@kernel
def add_grid_differences(
    x: Floats,
    axis_of: Ints,
    shape: Ints,
    non_missing_counts: Ints,
    cuts: Ints,
    roots: Ints,
    children: Indices,
    condition_of: Indices,
    values: Floats,
    features: Indices,
    starts: Ints,
    edges: Floats,
    missing_left: Bools,
    differences: Floats,
) -> None:
    """Add to ``differences[i]`` the array whose cumulative sum along every axis is row i's grid.

    A column maps to the axis ``axis_of[column]``, or to none if that is negative. An axis has
    ``non_missing_counts[axis]`` increasing values, optionally followed by the missing value.
    ``cuts`` counts the values at or below each of ``edges``. A split on an axis partitions a box of
    cells, so boxes never overlap.
    """
    split_count, axis_count = len(children), len(shape)
    # Per box: the bounds on each axis, then the node.
    boxes = np.empty((differences.shape[1] + 1, 2 * axis_count + 1), np.intp)
    for root in roots:
        for i in range(len(x)):
            for axis in range(axis_count):
                boxes[0, 2 * axis], boxes[0, 2 * axis + 1] = 0, shape[axis]
            boxes[0, 2 * axis_count], stack_size = root, 1
            while stack_size:
                stack_size = top = stack_size - 1
                node = boxes[top, 2 * axis_count]
                while node < split_count and axis_of[features[condition_of[node]]] < 0:
                    condition = condition_of[node]
                    goes_left = is_routed_left(
                        edges,
                        starts[condition],
                        starts[condition + 1],
                        missing_left[condition],
                        x[i, features[condition]],
                    )
                    node = children[node, 0 if goes_left else 1]
                if node >= split_count:
                    for corner in range(1 << axis_count):
                        cell, step = 0, values[node - split_count]
                        for axis in range(axis_count):
                            is_end = corner >> axis & 1
                            coordinate = boxes[top, 2 * axis + is_end]
                            if coordinate == shape[axis]:
                                break
                            cell, step = cell * shape[axis] + coordinate, -step if is_end else step
                        else:
                            differences[i, cell] += step
                    continue
                condition = condition_of[node]
                axis, first_edge, stop_edge = axis_of[features[condition]], starts[condition], starts[condition + 1]
                low, high = boxes[top, 2 * axis], boxes[top, 2 * axis + 1]
                for edge in range(first_edge, stop_edge + 2):
                    end = min(cuts[edge] if edge < stop_edge else non_missing_counts[axis] + edge - stop_edge, high)
                    if end > low:
                        side = (edge - first_edge) & 1 if edge <= stop_edge else 0 if missing_left[condition] else 1
                        for field_index in range(2 * axis_count):
                            boxes[stack_size, field_index] = boxes[top, field_index]
                        boxes[stack_size, 2 * axis], boxes[stack_size, 2 * axis + 1] = low, end
                        boxes[stack_size, 2 * axis_count] = children[node, side]
                        stack_size, low = stack_size + 1, end
