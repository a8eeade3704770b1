"""The steps that mix columns, and the affine steps after them, as polynomials in their inputs.

The functions take a fitted object or its record.
"""

from collections.abc import Sequence
from itertools import chain, combinations, combinations_with_replacement, islice
from math import prod
from typing import Any

import numpy as np

from functree.core.arrays import Floats
from functree.model_io.pickles.records import Record, get_class_keys
from functree.model_io.polynomial import Monomial, Terms, multiply_terms, sum_terms
from functree.model_io.sklearn.feature_selectors import SELECTORS
from functree.model_io.sklearn.step_columns import FLOAT64, Columns, to_matrix
from functree.model_io.source_model import MAX_INPUTS, NotExactError, require_valid

MIXING_STEPS = ("PolynomialFeatures", "PCA", "IncrementalPCA", "TruncatedSVD")
_MAX_DEGREE = 32
_MAX_EXPANDED_TERMS = 10**6
"""Bounds the time to expand one step to about a second."""


def get_step_name(step: Any) -> str | None:
    """Return the class name of ``step`` if that class is scikit-learn's, and else None."""
    library, name = get_class_keys(step)[0]
    return name if library == "sklearn" else None


def apply_mixing_step(step: Any, step_input: Columns) -> Columns:
    """Apply the record ``step``, one of ``MIXING_STEPS``, to ``step_input``."""
    x = to_matrix(step_input.arrays)
    if get_step_name(step) == "PolynomialFeatures":
        return step_input.replace_values((x[:, item].prod(axis=1) for item in _list_monomials(step)), FLOAT64, False)
    components, shifts = _get_projection(step)
    return step_input.replace_values((x @ components.T + shifts).T, FLOAT64, False)


def expand_step(step: Any, columns: Sequence[Terms]) -> list[Terms] | None:
    """Return the outputs of ``step`` for the inputs ``columns``, or None if they are not polynomials."""
    name = get_step_name(step)
    if name == "FunctionTransformer" and step.func is None:
        return list(columns)
    require_valid(getattr(step, "n_features_in_", len(columns)) == len(columns), f"its {name} has other input columns")
    if name in SELECTORS:
        mask = SELECTORS[name](step) if isinstance(step, Record) else step.get_support()
        return [columns[index] for index in np.flatnonzero(mask).tolist()]
    if name == "PolynomialFeatures":
        products = [[columns[j] for j in monomial] for monomial in _list_monomials(step)]
        is_small = sum(prod(map(len, factors)) for factors in products) <= _MAX_EXPANDED_TERMS
        return list(map(multiply_terms, products)) if is_small else None
    if name in MIXING_STEPS:
        components, shifts = _get_projection(step)
        if len(components) * sum(map(len, columns)) > _MAX_EXPANDED_TERMS:
            return None
        rows = np.column_stack([components, shifts]).tolist()
        return [sum_terms(zip(row, [*columns, {(): 1.0}], strict=True)) for row in rows]
    if (scaling := _get_scaling(step)) is None:
        return None
    centers, scales = (np.broadcast_to(np.asarray(vector, float), len(columns)).tolist() for vector in scaling)
    parts = zip(columns, centers, scales, strict=True)
    return [sum_terms([(1 / scale, terms), (-center / scale, {(): 1.0})]) for terms, center, scale in parts]


def _list_monomials(step: Any) -> list[Monomial]:
    """Return the monomial of each output of the `PolynomialFeatures` ``step``."""
    if step._max_degree > _MAX_DEGREE:
        raise NotExactError(f"The pipeline's polynomial features have a degree above {_MAX_DEGREE}.")
    combine = combinations if step.interaction_only else combinations_with_replacement
    degrees = [0] * bool(step.include_bias) + list(range(max(1, step._min_degree), step._max_degree + 1))
    require_valid(step.n_features_in_ <= MAX_INPUTS, "its number of features is out of range")
    monomials = chain.from_iterable(combine(range(step.n_features_in_), degree) for degree in degrees)
    result = list(islice(monomials, MAX_INPUTS + 1))
    require_valid(len(result) <= MAX_INPUTS, f"its steps output more than {MAX_INPUTS:,} columns")
    return result


def _get_projection(step: Any) -> tuple[Floats, Floats]:
    """Return the matrix, with a row for each output, and the shifts of the projection ``step``."""
    components = np.asarray(step.components_, float).reshape(-1, step.n_features_in_)
    require_valid(len(components) <= step.n_features_in_, "a projection has more outputs than inputs")
    if getattr(step, "whiten", False):
        deviations = np.sqrt(step.explained_variance_).reshape(len(components), 1)
        components = components / deviations.clip(np.finfo(deviations.dtype).eps)
    means = np.broadcast_to(np.asarray(getattr(step, "mean_", 0.0), float), step.n_features_in_)
    return components, -components @ means


def _get_scaling(step: Any) -> tuple[Any, Any] | None:
    """Return (center, scale) if ``step`` computes (x - center) / scale, and else None."""
    match get_step_name(step):
        case "StandardScaler":
            return step.mean_ if step.with_mean else 0, step.scale_ if step.with_std else 1
        case "RobustScaler":
            return step.center_ if step.with_centering else 0, step.scale_ if step.with_scaling else 1
        case "MinMaxScaler" if not step.clip:
            return -step.min_ / step.scale_, 1 / step.scale_
        case "MaxAbsScaler" if not getattr(step, "clip", False):
            return 0, step.scale_
    return None
