"""Comparison of a parsed model's margins with the original model's predictions."""

import numpy as np

from functree.core.arrays import Bools, Floats
from functree.core.links import JOINT_LINKS, apply_inverse_link
from functree.core.model import Model
from functree.core.tree import FunctionTree
from functree.ensembles.ensemble import Ensemble
from functree.model_io.binding import MatchedModel

_FLOAT32_EPSILON = float(np.finfo(np.float32).eps)
_SCORING_TOLERANCE = 1e-5
"""The float32 error allowed for a model with a ``scoring``, relative to its largest margin."""
_MAX_DECIMALS = 12


def find_mismatched_rows(
    matched: MatchedModel, margins: Floats, scores: Floats, *, rounded: bool = False
) -> Bools | None:
    """Return a mask of the rows whose ``scores`` disagree with ``margins``, or None if shapes
    differ.

    ``scores`` may be predictions or margins, in float32, and may be ``rounded`` to fewer decimals.
    """
    model, link, scores = matched.model, matched.source.link, scores.reshape(len(margins), -1)
    if margins.shape[1] == 1 and scores.shape[1] == 2:
        scores = scores[:, 1:]
    if link in JOINT_LINKS and scores.shape[1] == 1 and (scores == np.floor(scores)).all():
        return np.asarray(margins.argmax(axis=1) != scores[:, 0])
    if scores.shape != margins.shape:
        return None
    margin_tolerance = _bound_rounding_error(model, matched.x) + 4 * _FLOAT32_EPSILON * np.abs(margins)
    margin_tolerance += _SCORING_TOLERANCE * np.abs(margins).max() if matched.scoring else 0
    if (scoring := matched.source.scoring) and scoring.bound_rounding_error and not matched.scoring:
        margin_tolerance += scoring.bound_rounding_error(margins)
    score_tolerance = 4 * _FLOAT32_EPSILON * np.abs(scores) + (estimate_rounding_tolerance(scores) if rounded else 0.0)
    predicted = apply_inverse_link(margins, link)
    link_slopes = {"log": predicted, "logit": predicted * (1 - predicted), "softmax": 2 * predicted}
    link_slopes |= {"log1p": predicted + 1, "one_vs_rest": 2 * predicted}
    differs_as_margins = np.abs(scores - margins) > margin_tolerance + score_tolerance
    prediction_tolerance = margin_tolerance * link_slopes.get(str(link), 1.0) + score_tolerance + 1e-30
    if matched.source.calibration:
        low, high = (apply_inverse_link(margins + sign * margin_tolerance, link) for sign in (-1, 1))
        prediction_tolerance = high - low + score_tolerance + _FLOAT32_EPSILON
    differs_as_predictions = np.abs(scores - predicted) > prediction_tolerance
    mismatches = np.array([differs_as_predictions.any(axis=1), differs_as_margins.any(axis=1)])
    return np.asarray(mismatches[mismatches.sum(axis=1).argmin()])


def _bound_rounding_error(model: Model, x: Floats) -> float:
    """Return a conservative bound on the error of summing the trees or terms of ``model`` in float32."""
    magnitudes = [0.0]
    for function in model.trees.values():
        if isinstance(function, Ensemble):
            leaf_bound = abs(function.intercept) + 4 * np.abs(function.values).max(initial=0)
            magnitudes.append((function.tree_count + 1) ** 0.5 * leaf_bound)
        elif isinstance(function, FunctionTree):
            # A scaler rounds its center too, whose effect is a function's value at 0.
            extremes = np.array([np.fmin.reduce(x), np.fmax.reduce(x), np.zeros(x.shape[1])])
            bounds: dict[int | None, float] = {None: 1.0}
            for index, node in enumerate(function.nodes):
                values = (
                    node.function.values if node.function.knots is None else node.function(extremes[:, node.feature])
                )
                bounds[index] = bounds[node.parent] * np.abs(values).max(initial=0)
            magnitudes.append(abs(function.intercept) + sum(bounds.values()) - 1)
    return 4 * _FLOAT32_EPSILON * float(max(magnitudes))


def estimate_rounding_tolerance(scores: Floats) -> Floats:
    """Return half a unit in the last place of ``scores``, rounded to decimals or significant digits."""
    with np.errstate(all="ignore"):
        magnitudes = 10 ** np.floor(np.log10(np.abs(scores), where=scores != 0, out=np.zeros(scores.shape)))
        digit_tolerance = _infer_half_unit(scores / magnitudes) * magnitudes * (scores != 0)
    return np.asarray(np.maximum(_infer_half_unit(scores), digit_tolerance))


def _infer_half_unit(values: Floats) -> float:
    """Return half a unit in the last decimal place that ``values`` use, or 0 if not rounded."""
    for decimals in range(_MAX_DECIMALS):
        scaled = values * 10.0**decimals
        if (np.abs(scaled - np.rint(scaled)) <= _FLOAT32_EPSILON * np.abs(scaled)).all():
            return 0.5 / 10.0**decimals
    return 0.0
