"""scikit-learn's `SplineTransformer`, computed from its record."""

from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from functree.core.arrays import Floats
from functree.model_io.sklearn.step_columns import FLOAT64, Columns, to_matrix
from functree.model_io.source_model import NotExactError, require_valid

_MAX_DEGREE = 32


def apply_spline_transformer(step: Any, step_input: Columns) -> Columns:
    """Apply ``step``. A value that it rejects gives NaN."""
    arrays: list[Floats] = []
    for x, record in zip(to_matrix(step_input.arrays).T, step.bsplines_, strict=True):
        basis = _evaluate_basis(record, x, step.extrapolation)
        basis[np.isnan(x)] = 0.0 if getattr(step, "handle_missing", None) == "zeros" else np.nan
        arrays += list(basis.T if step.include_bias else basis.T[:-1])
    return step_input.replace_values(arrays, FLOAT64, False)


def _evaluate_basis(record: Any, x: Floats, extrapolation: str) -> Floats:
    """Return the basis functions of the `BSpline` ``record`` at ``x``, with one column for each."""
    # Since release 1.18, scipy's state is a pair whose first item has the attributes.
    spline = record.state[0] if isinstance(record.state, list) else record
    knots, coefficients, degree = np.array(spline.t, float), np.array(spline.c, float), int(spline.k)
    require_valid(coefficients.ndim == 2 and degree <= _MAX_DEGREE, "a spline is invalid")
    low, high = knots[degree], knots[-degree - 1]
    if low == high or (extrapolation in ("linear", "constant") and degree < 1 + (extrapolation == "linear")):
        raise NotExactError("The pipeline has a spline of a constant column or of too low a degree to be read.")
    evaluate = BSpline(knots, coefficients, degree, "periodic" if extrapolation == "periodic" else True)
    nearest = x if extrapolation in ("continue", "periodic") else x.clip(low, high)
    basis: Floats = evaluate(nearest)
    if extrapolation == "linear":
        basis += (x - nearest)[:, None] * evaluate(nearest, nu=1)
    if extrapolation == "error":
        basis[x != nearest] = np.nan
    return basis
