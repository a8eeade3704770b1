"""Alignment of a linear model that follows per-column pipeline steps to the raw columns."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from functree.core.arrays import Floats
from functree.core.tree import NodeFunction
from functree.model_io.exact_function_trees import convert_to_function_trees
from functree.model_io.polynomial import Polynomial, Terms
from functree.model_io.sklearn.piecewise_linear import recover_functions
from functree.model_io.sklearn.tabulation import PipelineEvaluator, Tabulation
from functree.model_io.source_model import SourceModel


def align_polynomial(
    source: SourceModel,
    polynomial: Polynomial,
    evaluator: PipelineEvaluator,
    tabulations: Sequence[Tabulation],
    source_columns: Mapping[int, int],
) -> SourceModel:
    """Return ``source`` with ``polynomial`` as function trees over the raw columns, or unchanged if that fails.

    ``source_columns`` maps each column of ``polynomial`` that is not constant to its raw column.
    """
    basis: dict[int, tuple[int, NodeFunction]] = {}
    inputs = list(source.inputs)
    for column in sorted(set(source_columns.values())):
        tabulation = tabulations[column]
        positions = [position for position in tabulation.dependent_inputs if source_columns.get(position) == column]
        rows = np.column_stack([tabulation.dependent_inputs[position] for position in positions])
        knots, values = None, rows[2:]
        if tabulation.points is not None:

            def evaluate(points: Floats, column: int = column, positions: list[int] = positions) -> Floats:
                matrix = evaluator.transform_values(column, points)
                return np.full((len(points), len(positions)), np.nan) if matrix is None else matrix[:, positions]

            if (functions := recover_functions(tabulation.points, values, evaluate)) is None:
                return source
            knots, values, lines = functions
            index = np.abs(lines.slopes).argmax()
            if (slope := float(lines.slopes[index])) not in (0, 1):
                center = float(lines.anchors[index] - lines.heights[index] / slope)
                inputs[column] = replace(inputs[column], scaling=(center, 1 / abs(slope)))
        for position, function_values, (missing, unseen) in zip(positions, values.T, rows[:2].T.tolist(), strict=True):
            basis[position] = column, NodeFunction(knots, function_values, missing, unseen, knots is not None)
    columns: list[Terms] = [
        {(position,): 1.0} if position in basis else {(): value}
        for position, value in enumerate(evaluator.base_output.tolist())
    ]
    polynomial = polynomial.substitute(columns)
    if not all(np.isfinite(values).all() for values in polynomial.terms.values()):
        return source
    return convert_to_function_trees(replace(source, inputs=tuple(inputs)), polynomial, basis)
