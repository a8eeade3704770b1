"""scikit-learn's transformers, computed from the fitted attributes in their records."""

from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from functree.core.arrays import Bools, Floats
from functree.core.features import format_level
from functree.core.names import quote_text
from functree.model_io.level_matching import LevelCodes
from functree.model_io.pickles.records import (
    QualifiedName,
    Record,
    cache_per_record,
    get_sklearn_version,
    iter_records,
    make_unknown_class_error,
)
from functree.model_io.sklearn.feature_selectors import SELECTORS
from functree.model_io.sklearn.mixing_steps import MIXING_STEPS, apply_mixing_step
from functree.model_io.sklearn.numeric_transformers import NUMERIC_STEPS, Transform, restore_sparsity
from functree.model_io.sklearn.splines import apply_spline_transformer
from functree.model_io.sklearn.step_columns import (
    FLOAT64,
    NOT_AVAILABLE,
    OBJECT,
    Columns,
    parse_dtype,
    to_float_dtype,
    to_matrix,
)
from functree.model_io.source_model import MAX_INPUTS, NotExactError, make_mismatch_error, require_valid
from functree_common.model_inspection import get_known_levels

_DELEGATING_STEPS = ("Pipeline", "FrozenEstimator", "FeatureUnion")
"""Steps that forward their input unchanged, and store no feature names."""


def apply_transformer(step: Any, step_input: Columns) -> Columns:
    """Apply the stored transformer ``step`` to ``step_input``."""
    if step is None or step == "passthrough":
        return step_input
    library, name = step.origin.key
    if library == "imblearn" and name != "Pipeline":
        return step_input  # A sampler acts only in training.
    if library not in ("sklearn", "imblearn") or name not in _TRANSFORMS:
        raise make_unknown_class_error(step.origin)
    expected_count = getattr(step, "n_features_in_", column_count := len(step_input.arrays))
    description = f"its {name} expects {expected_count!s:.20} columns but receives {column_count}"
    require_valid(expected_count == column_count, description)
    if name not in _DELEGATING_STEPS:
        step_input = _prepare_input(step, step_input)
    if step_input.trace is not None:
        step_input.trace.append((step, step_input))
    result = _TRANSFORMS[name](step, step_input)
    if getattr(step, "_sklearn_output_config", {}).get("transform") == "polars":
        return replace(result, container="polars", array_dtype=None)
    return result


def _prepare_input(step: Any, step_input: Columns) -> Columns:
    """Convert ``step_input`` to the container that ``step`` was fitted on.

    A step that has feature names was fitted on a frame. When pandas 3 wraps an array of text in a
    frame, or polars converts a frame to numbers, None becomes NaN. An encoder that has a None level
    shows that this did not happen.
    """
    is_frame = hasattr(step, "feature_names_in_")
    is_wrapped = is_frame and (step_input.container == "array" or step_input.array_dtype is not None)
    is_converted = step_input.container == "polars" and step_input.get_common_dtype() != OBJECT
    if (is_wrapped or is_converted) and not _has_none_level(step):
        step_input = replace(step_input, arrays=list(map(_replace_none, step_input.arrays)))
    return step_input.resolve_container(is_frame)


@cache_per_record
def _has_none_level(step: Any) -> bool:
    return any(None in levels for part in iter_records(step) for levels in get_known_levels(part))


def _replace_none(array: Any) -> Any:
    """Replace None with NaN if ``array`` is an object array."""
    if not isinstance(array, np.ndarray) or array.dtype != OBJECT:
        return array
    return np.where(np.equal(array, np.array(None)), np.nan, array)


def _select_features(step: Any, step_input: Columns) -> Columns:
    selected = step_input.select_columns(np.flatnonzero(SELECTORS[step.origin.name](step)))
    if step_input.container != "pandas":
        return selected.replace_values(selected.arrays, step_input.get_common_dtype())
    return replace(selected, array_dtype=step_input.get_common_dtype())


def _stack_outputs(step: Any, step_input: Columns, parts: Iterable[tuple[str, Any, Columns]]) -> Columns:
    """Apply each transformer in ``parts`` and concatenate the weighted outputs.

    ``parts`` holds each transformer's name, the transformer, and its input.
    """
    outputs, column_count, weights = [], 0, step.transformer_weights or {}
    for name, transformer, columns in parts:
        if transformer != "drop" and columns.arrays:
            output = apply_transformer(transformer, columns)
            outputs += [_apply_weight(output, weights.get(name))] if output.arrays else []
            column_count += len(output.arrays)
            _check_column_count(column_count)
    is_sparse = getattr(step, "sparse_output_", any(output.container == "sparse" for output in outputs))
    if is_sparse:  # Adding 0.0 turns a dense -0.0 into an implicit zero.
        blocks = (item.arrays if item.container == "sparse" else to_matrix(item.arrays).T + 0.0 for item in outputs)
        dtype = np.result_type(*{output.get_numeric_dtype() for output in outputs})
        return step_input.replace_values((array for block in blocks for array in block), dtype, True)
    arrays = [array for output in outputs for array in output.arrays]
    types = [column for output in outputs for column in output.types]
    array_dtype = np.result_type(*{output.get_array_dtype() for output in outputs})
    return Columns(arrays, types, "pandas", array_dtype, step_input.trace)


def _check_column_count(column_count: int) -> None:
    require_valid(column_count <= MAX_INPUTS, f"its steps output more than {MAX_INPUTS:,} columns")


def _apply_weight(step_input: Columns, weight: Any) -> Columns:
    """Multiply the columns by the transformer ``weight``, keeping the resulting dtypes and sparsity."""
    if weight is None:
        return step_input
    require_valid(type(weight) in (int, float), "a transformer weight is not a number")
    step_input, arrays, types = step_input.resolve_container(False), [], []
    for array, column in zip(step_input.arrays, step_input.types, strict=True):
        types.append(column._replace(dtype=np.result_type(column.dtype, weight)))
        x = to_matrix([array], types[-1].dtype)[:, 0]
        arrays.append(restore_sparsity(x * weight, x) if step_input.container == "sparse" else x * weight)
    return replace(step_input, arrays=arrays, types=types)


def _apply_column_transformer(step: Any, step_input: Columns) -> Columns:
    indices = step._transformer_to_input_indices
    parts = ((name, member, step_input.select_columns(indices[name])) for name, member, _ in step.transformers_)
    return _stack_outputs(step, step_input, parts)


def _apply_feature_union(step: Any, step_input: Columns) -> Columns:
    return _stack_outputs(step, step_input, ((name, member, step_input) for name, member in step.transformer_list))


def _apply_pipeline(step: Any, step_input: Columns) -> Columns:
    return reduce(lambda x, named_step: apply_transformer(named_step[1], x), step.steps, step_input)


def _find_missing(step: Any, array: Any) -> Bools:
    """Return a mask of the cells of ``array`` that equal the `missing_values` of ``step``.

    With `missing_values=np.nan`, None in an object array is not missing.
    """
    missing_value, array = step.missing_values, array.ravel()
    if missing_value is None or isinstance(missing_value, QualifiedName | Record):  # A name here refers to `pd.NA`.
        return np.asarray((array != array) | np.equal(array, np.array(None)))
    require_valid(isinstance(missing_value, str | int | float), "an imputer's `missing_values` is not a scalar")
    return np.asarray(array != array if missing_value != missing_value else array == missing_value)


def _apply_missing_indicator(step: Any, step_input: Columns) -> Columns:
    arrays = [_find_missing(step, step_input.arrays[index]).astype(float) for index in step.features_]
    is_sparse = None if step.sparse == "auto" else bool(step.sparse)
    return step_input.replace_values(arrays, np.dtype(bool), is_sparse)


def _apply_imputer(step: Any, step_input: Columns) -> Columns:
    """Apply a `SimpleImputer`. A column that was empty in training is dropped."""
    is_numeric = step.strategy not in ("most_frequent", "constant")
    dtype = step_input.get_float_dtype() if is_numeric else step_input.get_common_dtype()
    if not is_numeric and parse_dtype(getattr(step, "_fit_dtype", "float")) == OBJECT:
        dtype = OBJECT
    fill_dtype = to_float_dtype(parse_dtype(getattr(step, "_fill_dtype", None)))
    arrays, imputed_arrays = list(step_input.arrays), []
    for index, fill_value in enumerate(step.statistics_.tolist()):
        if fill_value == fill_value or getattr(step, "keep_empty_features", False):
            if dtype != OBJECT:
                arrays[index] = to_matrix([arrays[index]], dtype)[:, 0]
                fill_value = fill_dtype.type(fill_value)
            array = arrays[index].astype(OBJECT if dtype == OBJECT else arrays[index].dtype)
            is_stored_zero = step_input.container == "sparse" and fill_value == 0
            array[_find_missing(step, array)] = -0.0 if is_stored_zero else fill_value
            imputed_arrays.append(array)
    if step.indicator_:
        imputed_arrays += _apply_missing_indicator(step.indicator_, replace(step_input, arrays=arrays)).arrays
    return step_input.replace_values(imputed_arrays, dtype)


@cache_per_record
def _build_level_codes(step: Any) -> list[LevelCodes]:
    """Return the ``LevelCodes`` of each column of the encoder ``step``.

    An encoder treats None, NaN and `pd.NA` as three different values.
    """
    result = []
    for array in step.categories_:
        levels = array.tolist()
        if any(isinstance(level, bytes | Record) for level in levels):
            raise NotExactError(
                f"The pipeline's {step.origin.name} has levels that are neither text nor numbers, "
                "such as dates, and those are not read from a file."
            )
        codes = LevelCodes(levels, unseen=-1)
        codes.missing = next((index for index, level in enumerate(levels) if level != level), -1)
        codes.update({None: levels.index(None) if None in levels else -1, NOT_AVAILABLE: -1})
        result.append(codes)
    return result


def _encode_levels(step: Any, step_input: Columns) -> list[tuple[Floats, int]]:
    """Return each column's level codes, with -1 for an unknown level, and its level count.

    Infrequent levels share the last code. A missing value that the encoder would reject stays NaN.
    """
    infrequent_mappings = getattr(step, "_default_to_infrequent_mappings", None) or [None] * len(step_input.arrays)
    handle_unknown, encoded_columns = getattr(step, "handle_unknown", None), []
    columns = zip(step_input.arrays, _build_level_codes(step), infrequent_mappings, strict=True)
    for column, level_codes, mapping in columns:
        codes, level_count = level_codes.encode_cells(column), len(level_codes.levels)
        if mapping is not None:
            level_count = int(mapping.max()) + 1
            require_valid(level_count <= len(level_codes.levels), "an encoder has more codes than levels")
            unseen_code = level_count - 1 if handle_unknown in ("infrequent_if_exist", "warn") else -1
            codes = np.append(mapping, unseen_code)[codes.astype(np.intp)].astype(float)
        if handle_unknown == "error":
            codes[(codes < 0) & (column != column)] = np.nan
            if (codes < 0).any():
                level = quote_text(format_level(column[codes < 0][0]))
                raise make_mismatch_error(f"The pipeline's encoder rejects the unseen level {level}.")
        encoded_columns.append((codes, level_count))
    return encoded_columns


def _build_indicators(encoded_columns: list[tuple[Floats, int]], dropped_codes: Any) -> list[Floats]:
    """Return an indicator array for each code of ``encoded_columns``, except ``dropped_codes``."""
    _check_column_count(sum(level_count for _, level_count in encoded_columns))
    arrays: list[Floats] = []
    for index, (codes, level_count) in enumerate(encoded_columns):
        retained_codes = [code for code in range(level_count) if dropped_codes is None or code != dropped_codes[index]]
        arrays += list(np.where(np.isnan(codes), np.nan, np.array(retained_codes)[:, None] == codes))
    return arrays


def _get_output_dtype(step: Any) -> Any:
    require_valid((dtype := parse_dtype(step.dtype)) != OBJECT, "an encoder's dtype is not numeric")
    return dtype


def _apply_one_hot_encoder(step: Any, step_input: Columns) -> Columns:
    dropped_codes = getattr(step, "_drop_idx_after_grouping", step.drop_idx_)
    is_sparse = step.sparse_output if hasattr(step, "sparse_output") else step.sparse
    indicators = _build_indicators(_encode_levels(step, step_input), dropped_codes)
    return step_input.replace_values(indicators, _get_output_dtype(step), bool(is_sparse))


def _apply_ordinal_encoder(step: Any, step_input: Columns) -> Columns:
    """Apply an `OrdinalEncoder`.

    NaN gets `encoded_missing_value` only if it is a level. None is an ordinary level.
    """
    unknown_code = np.nan if step.unknown_value is None else float(step.unknown_value)
    missing_code, arrays = float(getattr(step, "encoded_missing_value", np.nan)), []
    pairs = zip(step_input.arrays, _encode_levels(step, step_input), step.categories_, strict=True)
    for column, (codes, _), levels in pairs:
        is_missing = (column != column) & (levels[-1] != levels[-1])
        is_missing[is_missing] = [value is not NOT_AVAILABLE for value in column[is_missing]]
        arrays.append(np.where(is_missing, missing_code, np.where(codes < 0, unknown_code, codes)))
    dtype = _get_output_dtype(step)
    return step_input.replace_values(to_matrix(arrays, dtype).T, dtype, False)


def _apply_target_encoder(step: Any, step_input: Columns) -> Columns:
    """Apply a `TargetEncoder`: one column per input and class. An unknown level gets the target mean."""
    means, arrays = np.ravel(step.target_mean_), []
    _check_column_count(len(means) * len(step_input.arrays))
    for column_index, (codes, _) in enumerate(_encode_levels(step, step_input)):
        for class_index, mean in enumerate(means):
            values = np.append(step.encodings_[column_index * len(means) + class_index], mean)
            arrays.append(values[codes.astype(np.intp)])
    return step_input.replace_values(arrays, FLOAT64, False)


def _apply_discretizer(step: Any, step_input: Columns) -> Columns:
    """Apply a `KBinsDiscretizer`, giving bin indices or indicator columns."""
    encoded_columns, dtype = [], step_input.get_float_dtype() if step.dtype is None else _get_output_dtype(step)
    dtype = FLOAT64 if dtype == np.float16 else dtype
    for x, edges in zip(to_matrix(step_input.arrays, dtype).T, step.bin_edges_, strict=True):
        x = x + 1e-8 + 1e-5 * np.abs(x) if get_sklearn_version(step) < [1, 1] else x
        bins = np.searchsorted(np.asarray(edges[1:-1], float), x, side="right")
        encoded_columns.append((np.where(np.isnan(x), np.nan, bins), len(edges) - 1))
    if step.encode == "ordinal":
        return step_input.replace_values((bins for bins, _ in encoded_columns), dtype, False)
    return step_input.replace_values(_build_indicators(encoded_columns, None), dtype, step.encode == "onehot")


_TRANSFORMS: dict[str, Transform] = {
    "Pipeline": _apply_pipeline,
    "FrozenEstimator": lambda step, step_input: apply_transformer(step.estimator, step_input),
    "ColumnTransformer": _apply_column_transformer,
    "FeatureUnion": _apply_feature_union,
    "SimpleImputer": _apply_imputer,
    "MissingIndicator": _apply_missing_indicator,
    "OneHotEncoder": _apply_one_hot_encoder,
    "OrdinalEncoder": _apply_ordinal_encoder,
    "TargetEncoder": _apply_target_encoder,
    "KBinsDiscretizer": _apply_discretizer,
    "SplineTransformer": apply_spline_transformer,
    **NUMERIC_STEPS,
    **dict.fromkeys(MIXING_STEPS, apply_mixing_step),
    **dict.fromkeys(SELECTORS, _select_features),
}
UNSPLITTABLE_STEPS = ("SplineTransformer", *MIXING_STEPS)
"""Steps through which a tree's splits cannot be mapped to the raw columns without verification."""
TRANSPARENT_STEPS = frozenset(_TRANSFORMS) - {"FunctionTransformer", *UNSPLITTABLE_STEPS}
"""Steps that are monotonic or list their levels, so any sample of rows determines their behavior."""
