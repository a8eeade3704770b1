"""Alignment of a model that follows per-column pipeline steps to the raw columns.

Each input of the trees depends on one raw column, so each split is a boolean function of that
column. The steps are treated as a black box. For levels, the function is tabulated. For numbers it
is tabulated on a grid, and each point where it changes is then found by bisection.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from functree.core.arrays import Bools, Floats, Ints
from functree.core.names import format_list
from functree.ensembles.conditions import Conditions
from functree.model_io.sklearn.polynomial_alignment import align_polynomial
from functree.model_io.sklearn.tabulation import KnownValues, PipelineEvaluator, Tabulation, tabulate_column
from functree.model_io.source_model import NotExactError, SourceModel

_MAX_BISECTIONS = 64
_POINTS_PER_CALL, _MAX_BITS_PER_CALL = 2048, 8
"""A call to the steps has a high fixed cost, so each call divides a bracket into many parts."""
_INTERPOLATION_TOLERANCE = 1e-13
"""Relative half-width of the first trial interval, which is found by linear interpolation."""


def align_to_raw_columns(source: SourceModel, evaluator: PipelineEvaluator, known_values: KnownValues) -> SourceModel:
    """Return ``source`` as a model over the raw columns of ``evaluator``.

    A ``scoring`` remains a function of the trees' input matrix.
    """
    tabulations = [tabulate_column(evaluator, column, known_values) for column in range(len(evaluator.names))]
    source_columns = _find_source_columns(tabulations, evaluator, source)

    def align_conditions(position: int, conditions: Conditions) -> Conditions:
        """Return the ``conditions`` on input ``position`` as conditions on its raw column."""
        column = source_columns.get(position)
        if column is None:
            goes_left = conditions.evaluate_left(evaluator.base_output[position : position + 1])[:, 0]
            edges = np.where(goes_left, np.inf, -np.inf)
            features, edge_counts = np.full(len(edges), fallback_column), np.ones(len(edges), np.intp)
            return Conditions.from_arrays(features, edge_counts, edges, goes_left)
        points, values = tabulations[column].points, tabulations[column].dependent_inputs[position]
        if points is None:
            return conditions.map_to_levels(column, values, evaluator.names[column])
        if np.array_equal(values[2:], points):
            return replace(conditions.with_feature(column), missing_left=conditions.evaluate_left(values[:1])[:, 0])
        compute_input = partial(evaluator.compute_input, column, position)
        return _map_conditions_to_raw(conditions, points, values, compute_input).with_feature(column)

    # A split on a constant input has a constant result, so it can be assigned to any column.
    fallback_column = min(source_columns.values(), default=0)
    outputs = tuple(ensemble.map_conditions(align_conditions) for ensemble in source.outputs)
    inputs = tuple(tabulation.input for tabulation in tabulations)
    required_inputs = frozenset(source_columns[index] for index in source.required_inputs if index in source_columns)
    aligned = replace(source, inputs=inputs, outputs=outputs, find_levels=None, required_inputs=required_inputs)
    if source.scoring and (polynomial := source.polynomial):
        aligned = replace(aligned, scoring=source.scoring._replace(polynomial=None))
        return align_polynomial(aligned, polynomial, evaluator, tabulations, source_columns)
    return aligned


def _find_source_columns(
    tabulations: list[Tabulation], evaluator: PipelineEvaluator, source: SourceModel
) -> dict[int, int]:
    """Map each input that ``source`` uses to its raw column. Raise if it depends on several."""
    source_columns: dict[int, int] = {}
    for column, tabulation in enumerate(tabulations):
        for position in source.used_inputs.intersection(tabulation.dependent_inputs):
            if source_columns.setdefault(position, column) != column:
                names = [evaluator.names[source_columns[position]], evaluator.names[column]]
                raise NotExactError(f"A step of the pipeline mixes the columns {format_list(names)}.")
    return source_columns


def _map_conditions_to_raw(
    conditions: Conditions, points: Floats, values: Floats, compute_input: Callable[[Floats], Floats]
) -> Conditions:
    """Return ``conditions`` over a raw column whose ``Tabulation`` has ``points`` and ``values``."""
    initial_directions, index_chunks, interval_chunks, offset = [], [], [], 0
    for chunk in conditions.iter_chunks(len(values)):
        goes_left = chunk.evaluate_left(values)
        chunk_indices, intervals = np.nonzero(goes_left[:, 2:-1] != goes_left[:, 3:])
        initial_directions.append(goes_left[:, [0, 2]])
        index_chunks.append(offset + chunk_indices)
        interval_chunks.append(intervals)
        offset += len(chunk)
    missing_left, first_left = np.concatenate(initial_directions).T
    changing_indices, intervals = np.concatenate(index_chunks), np.concatenate(interval_chunks)
    brackets = np.array([intervals, intervals + 1])
    edges = _bisect_edges(conditions.take(changing_indices), points[brackets], values[2:][brackets], compute_input)
    starts_right = np.flatnonzero(~first_left)
    always_left = np.setdiff1d(np.flatnonzero(first_left), changing_indices)
    condition_indices = np.concatenate([starts_right, changing_indices, always_left])
    edges = np.concatenate([np.full(len(starts_right), -np.inf), edges, np.full(len(always_left), np.inf)])
    edge_counts = np.bincount(condition_indices, minlength=len(conditions))
    edges = edges[np.argsort(condition_indices, kind="stable")]
    return Conditions.from_arrays(conditions.features, edge_counts, edges, missing_left)


def _bisect_edges(
    conditions: Conditions, brackets: Floats, values: Floats, compute_input: Callable[[Floats], Floats]
) -> Floats:
    """Return, for each condition, the last number in its bracket that is routed like the lower end."""
    low, high = brackets
    lower_directions = _evaluate_conditions(conditions, values[0])
    with np.errstate(all="ignore"):
        fraction = (conditions.edges[conditions.starts[:-1]] - values[0]) / (values[1] - values[0])
        estimate = low + fraction * (high - low)
        tolerance = _INTERPOLATION_TOLERANCE * np.maximum(np.abs(estimate), high - low)
    bits_per_call = int(np.log2(_POINTS_PER_CALL / max(len(low), 1)).clip(1, _MAX_BITS_PER_CALL))
    fractions = np.arange(1, 2**bits_per_call) / 2**bits_per_call
    trials = np.column_stack([estimate - tolerance, estimate + tolerance])
    for _ in range(1 + _MAX_BISECTIONS // bits_per_call):
        middle = low / 2 + high / 2
        rows: Ints = np.flatnonzero((low < middle) & (middle < high))
        if not len(rows):
            break
        is_inside = (low[:, None] < trials) & (trials < high[:, None])
        points = np.sort(np.where(is_inside, trials, middle[:, None])[rows])
        repeated = rows.repeat(points.shape[1])
        directions = _evaluate_conditions(conditions.take(repeated), compute_input(points.ravel()))
        is_same = directions == lower_directions[repeated]
        prefix_lengths = is_same.reshape(points.shape).cumprod(axis=1).sum(axis=1)
        boundaries, indices = np.column_stack([low[rows], points, high[rows]]), np.arange(len(rows))
        low[rows], high[rows] = boundaries[indices, prefix_lengths], boundaries[indices, prefix_lengths + 1]
        trials = np.outer(low, 1 - fractions) + np.outer(high, fractions)
    return np.asarray(low)


def _evaluate_conditions(conditions: Conditions, values: Floats) -> Bools:
    """Return whether each of ``values`` goes left at the condition with the same index."""
    if not len(values):
        return np.zeros(0, bool)
    is_above = conditions.edges < np.repeat(values, conditions.edge_counts)
    goes_left = ~np.logical_xor.reduceat(is_above, conditions.starts[:-1])
    return np.where(np.isnan(values), conditions.missing_left, goes_left)
