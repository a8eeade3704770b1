"""The losses, as functions of an outcome ``y`` and of scores on the scale of the tree."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from functree.fitting.problem import Loss

FloatArray = NDArray[Any]
"""A float32 or float64 array. A result has the precision of its arguments."""

VARIANCE_POWERS: dict[Loss, float] = {"poisson": 1.0, "tweedie": 1.5, "gamma": 2.0}
"""For each loss on the log scale, the power of the mean to which the variance is proportional."""
MAX_ABS_SCORE = 30.0
"""Scores are clipped to this magnitude before exponentiation."""
EPSILON = 1e-30


def apply_inverse_link(loss: Loss, scores: FloatArray) -> FloatArray:
    """Return the expected outcome at ``scores`` under ``loss``.

    Unlike ``core.links``, this clips the scores, so that float32 means and curvatures stay finite.
    """
    if loss == "squared":
        return scores
    odds = np.exp(np.minimum(np.maximum(scores, -MAX_ABS_SCORE), MAX_ABS_SCORE))
    return np.asarray(odds / (1 + odds) if loss == "logistic" else odds)


def compute_deviances(loss: Loss, y: FloatArray, scores: FloatArray) -> FloatArray:
    """Return each row's squared error or deviance, which is 0 for a perfect prediction."""
    if loss == "squared":
        return np.asarray((y - scores) ** 2)
    if loss == "logistic":
        return np.asarray(compute_label_deviances(y, scores) + 2 * (_compute_x_log_x(y) + _compute_x_log_x(1 - y)))
    mean = apply_inverse_link(loss, scores)
    if loss == "poisson":
        return np.asarray(2 * (_compute_x_log_x(y) - y * np.log(mean) - y + mean))
    if loss == "gamma":
        return np.asarray(2 * (y / mean - 1 - np.log(y / mean + EPSILON)))
    return np.asarray(4 * (np.sqrt(y) - np.sqrt(mean)) ** 2 / np.sqrt(mean))


def compute_label_deviances(y: FloatArray, scores: FloatArray) -> FloatArray:
    """Return each row's logistic deviance, where every ``y`` is 0 or 1."""
    return np.asarray(2 * (np.maximum(scores, 0) - y * scores + np.log1p(np.exp(-abs(scores)))))


def compute_newton_terms(loss: Loss, y: FloatArray, scores: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the derivative of minus half the deviance in the score, and its expected curvature."""
    mean = apply_inverse_link(loss, scores)
    if loss == "logistic":
        return y - mean, mean * (1 - mean)
    scale = mean ** (1 - VARIANCE_POWERS[loss])
    return (y - mean) * scale, mean * scale


def fit_constant(loss: Loss, y: FloatArray, weights: FloatArray, offset: FloatArray | None) -> float:
    """Return the constant score that, added to ``offset``, minimizes ``loss``."""
    y, weights = y.astype(float), weights.astype(float)
    if loss in VARIANCE_POWERS:
        exposure = 1.0 if offset is None else np.exp(offset.astype(float))
        weights = weights * exposure ** (1 - VARIANCE_POWERS[loss])
        return float(np.log((weights * y).sum() / ((weights * exposure).sum() + EPSILON) + 1e-12))
    mean = float((weights * y).sum() / (weights.sum() + EPSILON))
    return mean if loss == "squared" else float(np.log((mean + 1e-12) / (1 - mean + 1e-12)))


def _compute_x_log_x(values: FloatArray) -> FloatArray:
    return np.asarray(values * np.log(values + EPSILON))
