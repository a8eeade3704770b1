"""The search for a violation of `monotone` on the curves of a called model.

The function tree only suggests rows. The model scores the curves of those and of a random sample, and then scores each
decrease again, so a reported decrease is one that the model has.
"""

from typing import NamedTuple

import numpy as np

from functree.comparison.alignment import CalledRows
from functree.comparison.curve_decreases import Decreases, find_largest_decreases
from functree.core.arrays import Floats, Ints
from functree.preprocessing.reference import sample_rows

_SUGGESTED_ROWS, _RANDOM_ROWS, _MAX_POINTS = 200, 800, 100
_RELATIVE_TOLERANCE, _ROUNDING_ULPS = 1e-5, 4
"""A rounding error is this fraction of the predictions' spread, plus this many units in the last place."""
_MIN_NOISE_MULTIPLE = 6.0
"""If the model is not deterministic, a decrease must exceed this multiple of the noise of a difference."""


class ModelDecrease(NamedTuple):
    """The estimated share of violating rows, and the worst row with its curve and the two indices of the decrease."""

    share: float
    row: Floats
    codes: Floats
    predictions: Floats
    endpoints: Ints


def find_model_decrease(
    rows: CalledRows, output_index: int, column: int, sign: int, codes: Floats, suggested: Decreases
) -> ModelDecrease | None:
    """Return the largest decrease of ``sign`` times the model along ``column``, or None if there is none.

    ``codes`` has the feature's distinct values in order, and ``suggested`` the tree's decreases as indices into it.
    """
    row_indices, shares = _select_rows(suggested.size, rows.weights / rows.weights.sum())
    points, x = codes[_select_points(len(codes), row_indices, suggested)], rows.model_x[row_indices]

    def predict_curves(x: Floats, points: Floats) -> Floats:
        grid = np.repeat(x, points.shape[1], axis=0)
        grid[:, column] = points.ravel()
        return rows.function.predict_outcomes(grid)

    # Margins replace probabilities of 0 and 1 by finite bounds, which can reverse an order. Outcomes cannot.
    outcomes = predict_curves(x, points).reshape(*points.shape, -1)
    curves = sign * outcomes[..., output_index]
    decreases = find_largest_decreases(curves)
    endpoints = np.column_stack([decreases.start, decreases.end])
    pairs = np.take_along_axis(curves, endpoints, axis=1)
    tolerances = _compute_tolerances(curves, np.abs(pairs).max(axis=1), rows.function.scale != "identity")
    if not len(violating := np.flatnonzero(decreases.size > tolerances)):
        return None
    rescored = predict_curves(x, np.take_along_axis(points, endpoints, axis=1))[:, output_index]
    rescored = sign * rescored.reshape(-1, 2)
    sizes, noise = rescored[:, 0] - rescored[:, 1], np.sqrt(np.mean((rescored - pairs)[violating] ** 2))
    if not len(violating := violating[(sizes > tolerances + _MIN_NOISE_MULTIPLE * noise)[violating]]):
        return None
    worst = violating[sizes[violating].argmax()]
    predictions = rows.function.to_margins(outcomes[worst])[:, output_index]
    return ModelDecrease(float(shares[violating].sum()), x[worst], points[worst], predictions, endpoints[worst])


def _select_rows(tree_decreases: Floats, shares: Floats) -> tuple[Ints, Floats]:
    """Return the rows with the largest ``tree_decreases`` and a sample of the rest, with the shares they represent."""
    suggested, others = np.split(np.argsort(-tree_decreases, kind="stable"), [_SUGGESTED_ROWS])
    sampled = others[sample_rows(len(others), _RANDOM_ROWS)]
    inflation = shares[others].sum() / (shares[sampled].sum() or 1.0)
    return np.append(suggested, sampled), np.append(shares[suggested], inflation * shares[sampled])


def _select_points(value_count: int, row_indices: Ints, suggested: Decreases) -> Ints:
    """Return sorted value indices for each row: all, or else both ends, the tree's pair and a stratified sample.

    Each row has another sample, so that together they detect a decrease that is narrower than a stratum.
    """
    if value_count <= _MAX_POINTS:
        return np.tile(np.arange(value_count), (len(row_indices), 1))
    offsets = np.random.default_rng(0).random((len(row_indices), _MAX_POINTS))
    sampled = ((np.arange(_MAX_POINTS) + offsets) * value_count / _MAX_POINTS).astype(np.intp)
    ends = np.tile([0, value_count - 1], (len(row_indices), 1))
    return np.sort(np.column_stack([sampled, ends, suggested.start[row_indices], suggested.end[row_indices]]))


def _compute_tolerances(curves: Floats, magnitudes: Floats, is_positive: bool) -> Floats:
    """Return the rounding error of predictions of each of ``magnitudes``. If ``is_positive``, it shrinks with them."""
    with np.errstate(over="ignore"):
        epsilon = np.finfo(np.float32 if (curves == curves.astype(np.float32)).all() else np.float64).eps
    spread = np.minimum(magnitudes, curves.std()) if is_positive else curves.std()
    return np.asarray(_ROUNDING_ULPS * epsilon * magnitudes + _RELATIVE_TOLERANCE * spread)
