"""Splitting of a pipeline where its steps start to mix columns.

The columns before that point are the *basis*: each is a function of one raw column, and can be
tabulated. The steps after it are expanded into polynomials in the basis.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from functree.core.arrays import Floats
from functree.model_io.input_matrix import convert_to_dense
from functree.model_io.pickles.records import Record, get_class_name
from functree.model_io.polynomial import Terms
from functree.model_io.sklearn.mixing_steps import MIXING_STEPS, expand_step, get_step_name
from functree.model_io.sklearn.step_columns import Columns
from functree.model_io.sklearn.tabulation import is_pandas
from functree.model_io.sklearn.transformers import apply_transformer
from functree.model_io.source_model import MAX_INPUTS, NotExactError, require_valid


class SplitPipeline(NamedTuple):
    """``to_basis`` maps the pipeline's input to ``basis_size`` columns.

    ``outputs`` has each output of the pipeline as a polynomial in them, or is None if that is impossible.
    """

    to_basis: Callable[[Any], Floats]
    basis_size: int
    outputs: list[Terms] | None


def apply_steps(steps: Sequence[Any], data: Any) -> Any:
    """Apply each of ``steps``, an object or a record, to ``data``."""
    return reduce(
        lambda x, step: apply_transformer(step, x) if isinstance(step, Record) else step.transform(x), steps, data
    )


def is_transformer(step: Any) -> bool:
    return isinstance(step, Record) or hasattr(step, "transform")


def iter_nested_steps(step: Any) -> Iterator[Any]:
    """Yield ``step``, or each item of a list of steps, and all nested steps."""
    if isinstance(step, list | tuple):
        for part in step:
            yield from iter_nested_steps(part)
        return
    yield step
    if get_class_name(step) == "FrozenEstimator":
        yield from iter_nested_steps(step.estimator)
    if get_class_name(step) == "SelectFromModel":
        yield step.estimator_ if hasattr(step, "estimator_") else step.estimator
    for name in ("steps", "transformers_", "transformer_list"):
        yield from iter_nested_steps(list(getattr(step, name, ())))


def mixes_columns(steps: Any) -> bool:
    return any(get_step_name(step) in MIXING_STEPS for step in iter_nested_steps(steps))


def split_pipeline(steps: Sequence[Any], output_count: int | None) -> SplitPipeline:
    """Split ``steps`` at the first that mixes columns. ``output_count`` is needed if none does."""
    steps = list(_flatten_steps(steps))
    start = next((index for index, step in enumerate(steps) if mixes_columns(step)), len(steps))
    prefix, suffix = steps[:start], steps[start:]
    if suffix and get_step_name(suffix[0]) not in MIXING_STEPS:
        to_basis, basis_size, outputs = _split_members(suffix.pop(0))
    else:
        if (column_count := suffix[0].n_features_in_ if suffix else output_count) is None:
            raise NotExactError("The pipeline has a `FeatureUnion` in which only some members mix columns.")
        require_valid(column_count <= MAX_INPUTS, "its number of features is out of range")
        to_basis, basis_size, outputs = convert_to_dense, column_count, [{(j,): 1.0} for j in range(column_count)]
    for step in suffix:
        outputs = None if outputs is None else expand_step(step, outputs)
    return SplitPipeline(lambda data: to_basis(apply_steps(prefix, data)), basis_size, outputs)


def _flatten_steps(steps: Sequence[Any]) -> Iterator[Any]:
    """Yield the transformers in ``steps``, with each nested pipeline replaced by its steps."""
    for step in filter(is_transformer, steps):
        if get_step_name(step) == "Pipeline":
            yield from _flatten_steps([member for _, member in step.steps])
        elif get_step_name(step) == "FrozenEstimator":
            yield from _flatten_steps([step.estimator])
        else:
            yield step


def _split_members(step: Any) -> SplitPipeline:
    """Split each member of the `ColumnTransformer` or `FeatureUnion` ``step``, and concatenate the results."""
    parts: list[tuple[Callable[[Any], Any], SplitPipeline]] = []
    outputs: list[Terms] | None = []
    basis_size, is_union = 0, get_step_name(step) == "FeatureUnion"
    for name, member, *_ in step.transformer_list if is_union else step.transformers_:
        if member == "drop" or not (is_union or len(step._transformer_to_input_indices[name])):
            continue
        part = split_pipeline([member], None if is_union else _count_slice(step.output_indices_[name]))
        parts.append(((lambda data: data) if is_union else partial(_select_columns, step, name), part))
        weight = float((step.transformer_weights or {}).get(name, 1))
        if outputs is None or part.outputs is None:
            outputs = None
        else:
            outputs += (
                {tuple(basis_size + j for j in monomial): weight * value for monomial, value in terms.items()}
                for terms in part.outputs
            )
        basis_size += part.basis_size
        require_valid(basis_size <= MAX_INPUTS, f"its steps output more than {MAX_INPUTS:,} columns")
    return SplitPipeline(
        lambda data: np.hstack([part.to_basis(select(data)) for select, part in parts]), basis_size, outputs
    )


def _count_slice(columns: Any) -> int:
    """Return the length of the slice, or the record of a slice, ``columns``."""
    start, stop = columns.arguments[:2] if isinstance(columns, Record) else (columns.start, columns.stop)
    return int(stop - start)


def _select_columns(step: Any, name: str, data: Any) -> Any:
    """Return the columns of ``data`` that the `ColumnTransformer` ``step`` gives to its member ``name``."""
    indices = list(step._transformer_to_input_indices[name])
    if isinstance(data, Columns):
        return data.select_columns(indices)
    if hasattr(step, "feature_names_in_") and hasattr(data, "columns"):
        return data[step.feature_names_in_[indices].tolist()]
    return data.iloc[:, indices] if is_pandas(data) else data[:, indices]
