"""The dtype in which a stored pipeline receives each column of a table.

A frame determines it. A text table does not, so there it is inferred from what the pipeline stored
in training: the dtypes of fitted attributes, and constants that are themselves training values.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from functree.core.arrays import Floats
from functree.core.errors import InputError
from functree.model_io.pickles.records import QualifiedName, Record
from functree.model_io.sklearn.numeric_transformers import UFUNCS
from functree.model_io.sklearn.step_columns import (
    FLOAT64,
    OBJECT,
    Columns,
    ColumnType,
    parse_dtype,
    to_float_dtype,
    to_matrix,
)
from functree.model_io.source_model import NotExactError, SourceModel
from functree.model_io.tree_assembly import compute_float32_lt_edges
from functree_common.columns import SourceType

_FLOAT32, _FLOAT16 = ColumnType(np.dtype(np.float32)), ColumnType(np.dtype(np.float16))
_WIDENED_FLOAT32 = _FLOAT32._replace(is_nullable=True)
"""float32 values that a scaler converts to float64."""
_INPUT_DTYPE_ATTRIBUTES = ("_fit_dtype", "data_min_", "max_abs_", "center_", "lambdas_")
"""Fitted attributes that have the dtype in which their step was fitted."""
_MIN_MATCH_GAIN = 2
"""One more matching value than with the default dtypes may be a coincidence."""

Trace = list[tuple[Any, Any]]


def get_column_type(source: SourceType | None) -> ColumnType:
    if source is None:
        return ColumnType(FLOAT64)
    dtype = parse_dtype(source.dtype.lower())
    return ColumnType(dtype, source.dtype[:1].isupper(), bool(source.missing))


def to_decimal(value: float) -> float:
    """Return the number that a float32 ``value`` parses to from text. Other values are unchanged."""
    return float(str(np.float32(value))) if float(np.float32(value)) == value else value


def infer_column_types(
    transform: Callable[[Columns], Floats], sample: Columns, sources: Sequence[SourceType | None]
) -> list[ColumnType]:
    """Return the types under which ``sample`` agrees best with the fitted steps and trees.

    A step computes in float32 only if none of its columns is wider. So the search starts with
    float32 everywhere, and then gives each column in turn its best type, the default on a tie.
    """

    def trace_steps(types: list[ColumnType]) -> Trace:
        trace: Trace = []
        transform(replace(sample, types=types, trace=trace).round_to_types())
        return trace

    def compute_score(types: list[ColumnType]) -> tuple[float, int]:
        """Return the negated count of dtype conflicts and the count of matches under ``types``."""
        try:
            trace = trace_steps(types)
        # For example, an encoder rejects 0.1 but accepts its float32 value.
        except InputError:
            return -np.inf, 0
        conflict_count = sum(_count_dtype_conflicts(*entry) for entry in trace)
        return -conflict_count, sum(_count_matches(*entry) for entry in trace)

    options = list(map(_list_candidates, sample.arrays, sample.types, sources, strict=True))
    default_types = [candidates[0] for candidates in options]
    initial_types = [
        [start_type if start_type in column_options else column_options[0] for column_options in options]
        for start_type in (_FLOAT32, _FLOAT16)
    ]
    types, default_score = max(initial_types, key=compute_score), compute_score(default_types)
    for _ in range(0 if default_score == compute_score(types) == (0, 0) else 2):
        for index, candidates in enumerate(options):
            if len(candidates) > 1:
                trials = ([*types[:index], candidate, *types[index + 1 :]] for candidate in candidates)
                types = max(trials, key=compute_score)
        if types == default_types:
            break
    if compute_score(types) < (default_score[0], default_score[1] + _MIN_MATCH_GAIN):
        types = default_types
    _check_overflow(trace_steps(types))
    return types


def _list_candidates(array: Any, declared: ColumnType, source: SourceType | None) -> list[ColumnType]:
    """Return the column's possible types, the default first.

    A float32 column in a file of unknown origin may have come from polars, which scikit-learn
    converts to float64.
    """
    if source is not None:
        is_ambiguous = not source.library and declared.dtype == _FLOAT32.dtype
        return [declared, _WIDENED_FLOAT32] if is_ambiguous else [declared]
    if not isinstance(array, np.ndarray):  # The column is absent, but may promote the others.
        return [declared, _FLOAT32]
    if array.dtype == OBJECT:
        is_bool = all(type(value) is bool for value in array)
        return [ColumnType(np.dtype(bool) if is_bool else OBJECT)]
    integer_types = [ColumnType(np.dtype(name)) for name in ("uint16", "int16", "uint8", "int8")]
    integer_types = [column_type for column_type in integer_types if (array.astype(column_type.dtype) == array).all()]
    float16_types = [_FLOAT16] if np.isfinite(array.astype(np.float16)).all() else []
    return [declared, _FLOAT32, _WIDENED_FLOAT32, *integer_types, *float16_types]


def _count_dtype_conflicts(step: Any, step_input: Any) -> int:
    """Count the fitted attributes of ``step`` whose precision is not that of its input."""
    if not isinstance(step, Record):
        return 0
    pairs = [(getattr(step, name, None), step_input.get_float_dtype()) for name in _INPUT_DTYPE_ATTRIBUTES]
    pairs += zip(getattr(step, "categories_", ()), (column.dtype for column in step_input.types), strict=False)
    return sum(
        to_float_dtype(fitted_dtype) != to_float_dtype(dtype)
        for value, dtype in pairs
        if (fitted_dtype := parse_dtype(value)) != OBJECT
    )


def _count_matches(step: Any, step_input: Any) -> int:
    """Count the input values that equal an XGBoost threshold, a quantile, a bin edge or a level."""
    if isinstance(step, SourceModel):
        conditions = step.concatenate_conditions()
        edges, inputs = conditions.edges, np.repeat(conditions.features, conditions.edge_counts)
        values = compute_float32_lt_edges(step_input)
        return sum(int(np.isin(values[:, index], edges[inputs == index]).sum()) for index in step.used_inputs)
    constants = getattr(step, "bin_edges_", getattr(step, "categories_", ()))
    constants = step.quantiles_.T if hasattr(step, "quantiles_") else constants
    return sum(
        int(np.isin(array, [value for value in values.tolist() if type(value) is float]).sum())
        for array, values in zip(step_input.arrays, constants, strict=False)
    )


def _check_overflow(trace: Trace) -> None:
    """Raise if an integer ufunc in ``trace`` overflows: numpy wraps around, and this reader does not."""
    for step, step_input in trace:
        function = getattr(step, "func", None)
        if not isinstance(function, QualifiedName) or function.name not in ("absolute", "square"):
            continue
        is_frame = step_input.container == "pandas" and not step.validate
        for array, column in zip(step_input.arrays, step_input.types, strict=True):
            dtype = column.dtype if is_frame else step_input.get_common_dtype()
            results = UFUNCS[function.name](to_matrix([array]))
            if dtype.kind in "iu" and (results > np.iinfo(dtype).max).any():
                raise NotExactError(
                    f"The pipeline's `np.{function.name}` overflows a column of {dtype}. Convert "
                    "the column to a wider dtype, and fit the pipeline again."
                )
