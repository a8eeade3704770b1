"""scikit-learn's numeric transformers, computed from their records.

Each does scikit-learn's operations in the same order and dtype. An XGBoost threshold is itself a
transformed training value, so an error in the last bit sends that value down the wrong branch.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from functree.core.arrays import Floats
from functree.model_io.pickles.records import Record, get_sklearn_version, make_unknown_class_error
from functree.model_io.sklearn.step_columns import FLOAT64, OBJECT, Columns, to_matrix
from functree.model_io.source_model import require_valid

UFUNCS: dict[str, np.ufunc] = {
    ufunc.__name__: ufunc
    for ufunc in (np.abs, np.exp, np.expm1, np.log, np.log10, np.log1p, np.log2, np.sqrt, np.square)
}
"""The only functions that a `FunctionTransformer` may name."""
_QUANTILE_BOUND = 1e-7
"""The minimum distance of a `QuantileTransformer`'s output from the ranks 0 and 1."""

Transform = Callable[[Any, Columns], Columns]


def restore_sparsity(result: Floats, x: Floats) -> Floats:
    """Keep the implicit zeros of the sparse ``x``, and mark other zeros in ``result`` as stored."""
    return np.where((x == 0) & ~np.signbit(x), x, np.where(result == 0, -0.0, result))


def _wrap_scaler(scale: Callable[[Any, Floats, bool], Floats]) -> Transform:
    """Return a ``Transform`` that applies ``scale``.

    ``scale`` takes the step, a matrix that it may overwrite, and whether that matrix is sparse.
    """

    def apply_scaler(step: Any, step_input: Columns) -> Columns:
        x = to_matrix(step_input.arrays, step_input.get_float_dtype())
        if step_input.container == "sparse":
            return step_input.replace_values(restore_sparsity(scale(step, x.copy(), True), x).T, x.dtype)
        return step_input.replace_values(scale(step, x, False).T, x.dtype)

    return apply_scaler


def _get_vector(step: Any, name: str) -> Floats:
    """Return the fitted attribute ``name`` of ``step``, with one value per input feature."""
    vector = np.asarray(getattr(step, name))
    return to_matrix([vector], vector.dtype).reshape(step.n_features_in_)


def _divide_by_scale(x: Floats, scale: Floats, is_sparse: bool) -> Floats:
    """Divide ``x`` by ``scale`` in place. A sparse ``x`` is multiplied by the reciprocal."""
    return np.multiply(x, 1 / scale, out=x) if is_sparse else np.divide(x, scale, out=x)


def _scale_standard(step: Any, x: Floats, is_sparse: bool) -> Floats:
    """Apply a `StandardScaler` to ``x``.

    Since release 1.8 the statistics are first rounded to the dtype of a dense ``x``.
    """
    dtype = x.dtype if get_sklearn_version(step) >= [1, 8] and not is_sparse else FLOAT64
    if step.with_mean:
        x -= _get_vector(step, "mean_").astype(dtype)
    return _divide_by_scale(x, _get_vector(step, "scale_").astype(dtype), is_sparse) if step.with_std else x


def _scale_robust(step: Any, x: Floats, is_sparse: bool) -> Floats:
    if step.with_centering:
        x -= _get_vector(step, "center_")
    return _divide_by_scale(x, _get_vector(step, "scale_"), is_sparse) if step.with_scaling else x


def _scale_min_max(step: Any, x: Floats, is_sparse: bool) -> Floats:
    x *= _get_vector(step, "scale_")
    x += _get_vector(step, "min_")
    low, high = map(float, step.feature_range)
    return x.clip(low, high) if step.clip else x


def _scale_max_abs(step: Any, x: Floats, is_sparse: bool) -> Floats:
    x = _divide_by_scale(x, _get_vector(step, "scale_"), is_sparse)
    return x.clip(-1, 1) if getattr(step, "clip", False) else x


def _apply_yeo_johnson(x: Floats, power: Any, uses_scipy: bool) -> Any:
    """Apply the Yeo-Johnson transform with ``power``, in SciPy's arithmetic if ``uses_scipy``."""
    epsilon = np.finfo(np.result_type(x, power) if uses_scipy else float).eps

    def apply_branch(magnitude: Floats, exponent: Any) -> Any:
        if abs(exponent) < epsilon:
            return np.log1p(magnitude)
        if uses_scipy:
            return np.expm1(exponent * np.log1p(magnitude)) / exponent
        return (np.power(magnitude + 1, exponent) - 1) / exponent

    return np.where(x < 0, -apply_branch(np.abs(x), 2 - power), apply_branch(np.abs(x), power))


def _apply_power_transform(step: Any, x: Floats, is_sparse: bool) -> Floats:
    """Apply a `PowerTransformer` to ``x``. Since release 1.9 the Yeo-Johnson formula is scipy's."""
    uses_scipy = get_sklearn_version(step) >= [1, 9]
    for column, power in zip(x.T, _get_vector(step, "lambdas_"), strict=True):
        if step.method == "box-cox":
            column[:] = special.boxcox(column, power)
        else:
            column[:] = _apply_yeo_johnson(column, power, uses_scipy)
    return _scale_standard(step._scaler, x, False) if step.standardize else x


def _apply_quantile_transform(step: Any, x: Floats, is_sparse: bool) -> Floats:
    """Apply a `QuantileTransformer` to ``x``.

    The ranks from below and from above, which differ at a repeated quantile, are averaged.
    """
    ranks, is_normal = step.references_, step.output_distribution == "normal"
    for column, quantiles in zip(x.T, step.quantiles_.T, strict=True):
        low, high = quantiles[0], quantiles[-1]
        is_lowest = column - _QUANTILE_BOUND < low if is_normal else column == low
        is_highest = column + _QUANTILE_BOUND > high if is_normal else column == high
        from_above = np.interp(-column, -quantiles[::-1], -ranks[::-1])
        column[:] = (np.interp(column, quantiles, ranks) - from_above) / 2
        column[is_highest], column[is_lowest] = 1, 0
    if is_normal:
        bound = _QUANTILE_BOUND - np.spacing(1)
        x[:] = special.ndtri(x).astype(float).clip(*special.ndtri([bound, 1 - bound]))
    return x


def _apply_binarizer(step: Any, step_input: Columns) -> Columns:
    x = to_matrix(step_input.arrays, dtype := step_input.get_numeric_dtype())
    return step_input.replace_values(np.where(np.isnan(x), x, x > float(step.threshold)).T, dtype)


def _apply_function_transformer(step: Any, step_input: Columns) -> Columns:
    """Apply a `FunctionTransformer` whose function is None or one of ``UFUNCS``.

    Histogram boosting passes its numeric columns through a partial of `check_array`.
    """
    name = step.func
    while isinstance(name, Record):
        is_partial = name.origin.name in ("partial", "PartialType")  # The second is dill's name.
        name = name.arguments[0] if is_partial else name.origin
    if step.validate:
        step_input = step_input.replace_values(step_input.arrays, step_input.get_numeric_dtype())
    if name is None or name.key == ("sklearn", "check_array"):
        return step_input
    if name is not step.func or name.key[0] != "numpy" or name.name not in UFUNCS:
        raise make_unknown_class_error(name)
    require_valid(not step.kw_args, "a function of its pipeline has arguments")
    if step_input.container == "polars":
        step_input = step_input.replace_values(step_input.arrays, step_input.get_common_dtype())
    ufunc, arrays, types = UFUNCS[name.name], [], []
    for array, column in zip(step_input.arrays, step_input.types, strict=True):
        dtype = OBJECT if column.dtype == OBJECT else ufunc.resolve_dtypes((column.dtype, None))[1]
        result = ufunc(x := to_matrix([array], dtype)[:, 0])
        arrays.append(restore_sparsity(result, x) if step_input.container == "sparse" else result)
        is_widened = column.is_nullable and dtype == np.float16  # pandas has no Float16.
        types.append(column._replace(dtype=np.dtype(np.float32) if is_widened else dtype))
    return replace(step_input, arrays=arrays, types=types)


NUMERIC_STEPS: dict[str, Transform] = {
    "FunctionTransformer": _apply_function_transformer,
    "Binarizer": _apply_binarizer,
    "StandardScaler": _wrap_scaler(_scale_standard),
    "RobustScaler": _wrap_scaler(_scale_robust),
    "MinMaxScaler": _wrap_scaler(_scale_min_max),
    "MaxAbsScaler": _wrap_scaler(_scale_max_abs),
    "PowerTransformer": _wrap_scaler(_apply_power_transform),
    "QuantileTransformer": _wrap_scaler(_apply_quantile_transform),
}
