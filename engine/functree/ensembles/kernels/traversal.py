"""Traversals of the tree structure, and row-by-row prediction.

The nodes of an ensemble are numbered with its splits first and then its leaves, each in preorder.
"""

import numpy as np
from numpy.typing import NDArray

from functree.core.arrays import Bools, Floats, Ints
from functree.runtime.jit import lean_kernel, subroutine

Indices = NDArray[np.int32]


@lean_kernel
def fill_preorder(left: Ints, right: Ints, roots: Ints, visited: Bools, stack: Ints, order: Ints) -> int:
    """Write the nodes under ``roots`` to ``order``. Return their count, or -1 if a node recurs.

    A leaf has a negative ``left``. Every other child must be a valid node index. ``stack`` needs
    one entry more than there are nodes.
    """
    node_count = 0
    for root in roots:
        stack[0], top = root, 1
        while top:
            top -= 1
            node = stack[top]
            if visited[node]:
                return -1
            visited[node], order[node_count] = True, node
            node_count += 1
            if left[node] >= 0:
                stack[top], stack[top + 1] = right[node], left[node]
                top += 2
    return node_count


@lean_kernel
def fill_links(nodes: Indices, children: Indices, parents: Indices, positions: Indices, stack: Ints) -> None:
    """Fill ``children``, ``parents`` and ``positions`` from the preorder ``nodes`` (negative for a
    leaf).

    A split's position is twice its depth, plus one if it is a right child. A root's parent is -1.
    """
    top, split, leaf = 0, 0, len(children)
    for condition in nodes:
        node_index, parent, position = split if condition >= 0 else leaf, -1, 0
        if top:
            top -= 1
            parent, side = stack[top] >> 1, stack[top] & 1
            children[parent, side] = node_index
            position = (positions[parent] | 1) + 1 + side
        parents[node_index] = parent
        if condition >= 0:
            positions[split] = position
            stack[top], stack[top + 1] = 2 * split + 1, 2 * split
            top += 2
            split += 1
        else:
            leaf += 1


@subroutine
def is_routed_left(edges: Floats, start: int, stop: int, missing_left: bool, value: float) -> bool:
    """Return True if an even number of ``edges[start:stop]`` are below ``value``."""
    if np.isnan(value):
        return missing_left
    low, high = start, stop
    while high - low > 1:
        middle = (low + high) >> 1
        if edges[np.uintp(middle)] < value:
            low = middle
        else:
            high = middle
    return bool((low - start + (edges[np.uintp(low)] < value)) & 1 == 0)


@lean_kernel
def add_leaf_values(
    x: Floats,
    roots: Ints,
    children: Indices,
    condition_of: Indices,
    values: Floats,
    features: Indices,
    starts: Ints,
    edges: Floats,
    missing_left: Bools,
    workspace: NDArray[np.uintp],
    out: Floats,
) -> None:
    """Add to ``out`` the leaf value that each row of ``x`` reaches in each tree.

    All rows advance one level together, so that the processor can overlap their memory accesses.
    """
    split_count, current_nodes, active_rows = len(children), workspace[0], workspace[1]
    for root in roots:
        active_count = len(x)
        for i in range(active_count):
            current_nodes[i], active_rows[i] = root, i
        while active_count:
            next_count = 0
            for n in range(active_count):
                i = active_rows[n]
                condition = np.uintp(condition_of[current_nodes[i]])
                value = x[i, np.uintp(features[condition])]
                goes_left = is_routed_left(
                    edges, starts[condition], starts[condition + np.uintp(1)], missing_left[condition], value
                )
                child = children[current_nodes[i], np.uintp(not goes_left)]
                current_nodes[i], active_rows[np.uintp(next_count)] = child, i
                next_count += child < split_count
            active_count = next_count
        for i in range(len(x)):
            out[i] += values[np.intp(current_nodes[i]) - split_count]


@lean_kernel
def fill_means(children: Indices, shares: Floats, means: Floats) -> None:
    """Set each split's entry in ``means`` to its children's mean, weighted by positive ``shares``."""
    for split in range(len(children) - 1, -1, -1):
        left, right = children[split, 0], children[split, 1]
        total = shares[left] * means[left] + shares[right] * means[right]
        means[split] = total / (shares[left] + shares[right])
