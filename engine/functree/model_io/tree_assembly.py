"""Conversion of the libraries' child-index arrays to ensembles, with every index validated."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from functree.core.arrays import Bools, Floats, Ints
from functree.core.errors import LimitError
from functree.ensembles.conditions import Condition, Conditions
from functree.ensembles.ensemble import MAX_DEPTH, MAX_NODES, Ensemble, list_preorder
from functree.model_io.source_model import MAX_INPUTS, MAX_READ_OUTPUTS, make_damaged_error, require_valid

_MAX_MAGNITUDE = 1e100


class SourceTree(NamedTuple):
    """A tree as parallel arrays. Node 0 is the root, and a leaf has a negative ``left``.

    A value goes left if it is at most the node's threshold, unless the node has an entry in
    ``edges``. ``values`` has a row per node and a column per output, starting at ``output``.
    """

    left: Ints
    right: Ints
    features: Ints
    thresholds: Floats
    missing_left: Bools
    edges: Mapping[int, Floats]
    values: Floats
    output: int = 0


def assemble_ensembles(trees: Sequence[SourceTree], intercepts: Floats, input_count: int) -> tuple[Ensemble, ...]:
    """Validate ``trees`` and return one ensemble per intercept, over ``input_count`` inputs."""
    check_output_count(len(intercepts))
    require_valid(are_bounded(intercepts), "its base score is not finite")
    check_node_count(sum(tree.values.size for tree in trees))
    widths = {tree.values.shape[1] for tree in trees}
    require_valid(widths in ({1}, {len(intercepts)}, set()), "its leaves do not match its outputs")
    trees_by_output = defaultdict(list)
    for tree_index, tree in enumerate(trees):
        _validate_tree(tree, tree_index, len(intercepts))
        trees_by_output[tree.output].append(tree)
    ensembles = [make_empty_ensemble()] * len(intercepts)
    for output, output_trees in trees_by_output.items():
        ensembles[output : output + max(widths)] = _merge_trees(output_trees, input_count)
    return tuple(
        replace(ensemble, intercept=ensemble.intercept + float(intercept))
        for ensemble, intercept in zip(ensembles, intercepts, strict=True)
    )


def check_input_count(input_count: int) -> None:
    require_valid(0 < input_count <= MAX_INPUTS, f"it has {input_count:,} features")


def check_output_count(output_count: int) -> None:
    require_valid(output_count > 0, "it has no output")
    if output_count > MAX_READ_OUTPUTS:
        raise LimitError(f"The model has {output_count:,} outputs; {MAX_READ_OUTPUTS:,} can be read.")


def are_bounded(values: Any) -> bool:
    """Return whether all ``values`` are finite, and small enough that their sums are too."""
    return bool((np.abs(values) < _MAX_MAGNITUDE).all())


def check_node_count(node_count: int) -> None:
    if node_count > MAX_NODES:
        raise LimitError(f"The model has more than {MAX_NODES:,} nodes over all its outputs.")


def compute_float32_lt_edges(thresholds: Any) -> Floats:
    """Return the largest float64 that is below each of ``thresholds`` when both are float32."""
    with np.errstate(over="ignore", invalid="ignore"):
        upper = np.asarray(thresholds).astype(np.float32)
        lower = np.nextafter(upper, np.float32(-np.inf))
        middle = (lower.astype(float).clip(-(2.0**128)) + upper.astype(float).clip(max=2.0**128)) / 2
        edges = np.where(middle.astype(np.float32) < upper, middle, np.nextafter(middle, -np.inf))
    return np.where(upper == -np.inf, -np.inf, edges)


def compute_float32_le_edges(thresholds: Floats) -> Floats:
    """Return the largest float64 whose float32 value is at most each of ``thresholds``."""
    with np.errstate(over="ignore"):
        nearest = thresholds.astype(np.float32)
        above = np.where(nearest > thresholds, nearest, np.nextafter(nearest, np.float32(np.inf)))
    return compute_float32_lt_edges(above)


def build_level_edges(codes: Iterable[int] | Ints, *, left: bool) -> Floats:
    """Return the edges of a split that sends ``codes`` left if ``left``, and all others opposite."""
    unique_codes = np.unique(np.array(codes, float))
    edges = np.setxor1d(unique_codes - 0.5, unique_codes + 0.5)
    edges = np.append(-np.inf, edges) if left else edges
    return edges if len(edges) else np.array([np.inf])


def decode_bitset(words: Any) -> Ints:
    """Return the indices of the set bits in the 32-bit ``words``, least significant first."""
    return np.flatnonzero(np.unpackbits(words.astype("<u4").view(np.uint8), bitorder="little"))


def apply_missing_sentinel(ensemble: Ensemble, value: float) -> Ensemble:
    """Return ``ensemble`` with every number that equals ``value`` in float32 treated as missing."""
    with np.errstate(over="ignore"):
        sentinel = np.float32(value)
    low, high = compute_float32_lt_edges([sentinel, np.nextafter(sentinel, np.float32(np.inf))])

    def reroute_conditions(column: int, conditions: Conditions) -> Conditions:
        splits = zip(np.split(conditions.edges, conditions.starts[1:-1]), conditions.missing_left, strict=True)
        return Conditions.from_iterable(
            Condition(column, route_range_as_missing(edges, left, low, high), left) for edges, left in splits
        )

    return ensemble if np.isnan(sentinel) else ensemble.map_conditions(reroute_conditions)


def route_range_as_missing(edges: Floats, missing_left: bool, low: float, high: float) -> Floats:
    """Return a split's ``edges`` with the interval (``low``, ``high``] routed like a missing value."""
    below, above = edges[edges < low], edges[edges > high]
    start_edge = [low] if (len(below) % 2 == 0) != missing_left else []
    end_edge = [high] if ((len(edges) - len(above)) % 2 == 0) != missing_left else []
    new_edges = np.concatenate([below, start_edge, end_edge, above])
    return new_edges if len(new_edges) else np.array([np.inf])


def _validate_tree(tree: SourceTree, tree_index: int, output_count: int) -> None:
    """Raise if the arrays of ``tree`` differ in length or hold an index that is out of range."""
    node_count, lengths = len(tree.left), set(map(len, (*tree[:5], tree.values)))
    require_valid(node_count and lengths == {node_count}, f"tree {tree_index} has arrays of unequal size")
    children = np.concatenate([tree.left[tree.left >= 0], tree.right[tree.left >= 0]])
    are_valid_children = ((children >= 0) & (children < node_count)).all()
    require_valid(are_valid_children, f"tree {tree_index} points to a node that does not exist")
    require_valid(
        all(0 <= node < node_count for node in tree.edges),
        f"tree {tree_index} has a categorical split on a node that does not exist",
    )
    is_valid_output = 0 <= tree.output <= output_count - tree.values.shape[1]
    require_valid(is_valid_output, f"tree {tree_index} belongs to an output that does not exist")


def make_empty_ensemble() -> Ensemble:
    return Ensemble(0.0, np.empty(0, np.int32), np.empty(0), Conditions.from_iterable([]))


def build_scored_outputs(output_count: int, conditions: Sequence[Conditions]) -> tuple[Ensemble, ...]:
    """Return ``output_count`` empty outputs. The first holds ``conditions``, for the unit check."""
    first_output = replace(make_empty_ensemble(), conditions=Conditions.concatenate(conditions))
    return first_output, *[make_empty_ensemble()] * (output_count - 1)


def _merge_trees(trees: list[SourceTree], input_count: int) -> list[Ensemble]:
    """Merge ``trees`` into one ensemble per value column. Single leaves are added to the intercept."""
    node_counts = [len(tree.left) for tree in trees]
    roots = np.cumsum([0, *node_counts[:-1]])
    left, right = (np.concatenate([tree[field] for tree in trees]) for field in (0, 1))
    node_offsets, is_single_leaf = np.repeat(roots, node_counts), left[roots] < 0
    order = list_preorder(np.where(left < 0, -1, left + node_offsets), right + node_offsets, roots[~is_single_leaf])
    if order is None:
        raise make_damaged_error("a tree reaches one of its nodes twice")
    is_split = left[order] >= 0
    splits, leaves = order[is_split], order[~is_split]
    del left, right, node_offsets, order  # A large forest's peak memory is here.
    features, thresholds, missing_left, values = (
        np.concatenate([tree[field] for tree in trees]) for field in (2, 3, 4, 6)
    )
    constant_trees = roots[is_single_leaf]
    require_valid(are_bounded(values[constant_trees]) and are_bounded(values[leaves]), "a leaf's value is not finite")
    are_valid_features = ((features[splits] >= 0) & (features[splits] < input_count)).all()
    require_valid(are_valid_features, "a split is on a feature that does not exist")
    pairs = zip(roots.tolist(), trees, strict=True)
    edges = {root + node: array for root, tree in pairs for node, array in tree.edges.items()}
    conditions, condition_indices = _deduplicate_conditions(splits, features, thresholds, missing_left, edges)
    nodes = np.full(len(is_split), -1, np.int32)
    nodes[is_split] = condition_indices
    ensembles = [Ensemble(float(array[constant_trees].sum()), nodes, array[leaves], conditions) for array in values.T]
    if ensembles[0].links.depth > MAX_DEPTH:
        raise LimitError(f"A tree of the model is more than {MAX_DEPTH} splits deep.")
    return ensembles


def _deduplicate_conditions(
    splits: Ints, features: Ints, thresholds: Floats, missing_left: Bools, edges: dict[int, Floats]
) -> tuple[Conditions, Ints]:
    """Return the distinct conditions, and the index of the condition of each of ``splits``."""
    has_threshold = ~np.isin(splits, list(edges))
    threshold_splits, condition_indices = splits[has_threshold], np.empty(len(splits), np.intp)
    require_valid(not np.isnan(thresholds[threshold_splits]).any(), "a threshold is not a number")
    unique_thresholds, threshold_indices = np.unique(thresholds[threshold_splits], return_inverse=True)
    feature_keys = 2 * features[threshold_splits] + missing_left[threshold_splits]
    keys = feature_keys * len(unique_thresholds) + threshold_indices
    keys, condition_indices[has_threshold] = np.unique(keys, return_inverse=True)
    feature_keys, threshold_indices = np.divmod(keys, len(unique_thresholds) or 1)
    threshold_conditions = Conditions.from_arrays(
        feature_keys // 2, np.ones(len(keys), np.intp), unique_thresholds[threshold_indices], feature_keys % 2 == 1
    )
    multi_edge_indices: dict[tuple[int, bytes, bool], int] = {}
    multi_edge_splits = splits[~has_threshold].tolist()
    split_keys = ((features[node], edges[node].tobytes(), missing_left[node]) for node in multi_edge_splits)
    condition_indices[~has_threshold] = [
        multi_edge_indices.setdefault(key, len(keys) + len(multi_edge_indices)) for key in split_keys
    ]
    multi_edge_conditions = Conditions.from_iterable(
        Condition(feature, np.frombuffer(edge_bytes), left) for feature, edge_bytes, left in multi_edge_indices
    )
    return Conditions.concatenate([threshold_conditions, multi_edge_conditions]), condition_indices
