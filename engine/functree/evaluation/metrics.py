"""Loss metrics, and observed versus predicted means."""

from typing import Any

import numpy as np
from pydantic import Field
from scipy.special import stdtrit, xlogy

from functree.core.arrays import Floats, Ints
from functree.evaluation.outcomes import ScoredOutput
from functree.fitting.losses import compute_deviances
from functree.schemas.base import ReplyModel

LOSS_NAMES = {
    "squared": "mean squared error",
    "logistic": "log loss",
    "poisson": "Poisson deviance",
    "gamma": "gamma deviance",
    "tweedie": "Tweedie deviance",
}
_EPSILON = float(np.finfo(float).eps)


class Observed(ReplyModel):
    """Mean outcomes and predictions of some rows. With an exposure, both are rates."""

    rows: int
    predicted: float
    observed: float
    interval: tuple[float, float] = Field(description="A 95% interval for `observed`.")


def compute_losses(scored: ScoredOutput) -> Floats:
    """Return the loss of each row of ``scored``."""
    if scored.loss == "logistic":
        return _compute_log_losses(scored.y, scored.predicted)
    if scored.loss == "squared":
        return np.asarray((scored.y - scored.expected) ** 2)
    return compute_deviances(scored.loss, scored.y, scored.margins + np.log(scored.exposure))


def compute_metrics(scored: ScoredOutput) -> dict[str, float]:
    """Return the metrics of ``scored`` as scikit-learn defines them, omitting undefined ones."""
    shares = scored.weights / scored.weights.sum()
    mean_squared_error = shares @ (scored.y - scored.expected) ** 2
    variance = shares @ (scored.y - shares @ scored.y) ** 2
    metric_values: dict[str, Any] = {"loss": shares @ compute_losses(scored)}
    if scored.is_binary and scored.is_classifier:
        metric_values["log_loss"] = shares @ _compute_log_losses(scored.y, scored.predicted)
        metric_values["brier"] = mean_squared_error
    else:
        metric_values["rmse"] = np.sqrt(mean_squared_error)
        if np.ptp(scored.y):
            metric_values["r2"] = 1 - mean_squared_error / variance
    if scored.is_binary and np.ptp(scored.y):
        metric_values["auc"] = _compute_auc(scored.y, scored.predicted, shares)
    return {name: float(value) for name, value in metric_values.items()}


def compute_joint_losses(outputs: list[ScoredOutput], are_classes: bool) -> Floats:
    """Return each row's loss over all ``outputs``: the multiclass log loss, or else the mean loss."""
    if not are_classes or outputs[0].loss != "logistic":
        return np.asarray(np.mean([compute_losses(scored) for scored in outputs], axis=0))
    probabilities = np.array([scored.predicted for scored in outputs])
    true_class_probability = (probabilities * [scored.y for scored in outputs]).sum(axis=0) / probabilities.sum(axis=0)
    return np.asarray(-np.log(true_class_probability.clip(_EPSILON)))


def compute_joint_metrics(outputs: list[ScoredOutput]) -> dict[str, float]:
    """Return the metrics over all ``outputs``. Mutually exclusive classes also get ``accuracy``."""
    if len(outputs) == 1:
        return compute_metrics(outputs[0])
    shares, are_classes = outputs[0].weights / outputs[0].weights.sum(), are_exclusive_classes(outputs)
    metric_values = {"loss": float(shares @ compute_joint_losses(outputs, are_classes))}
    if are_classes:
        predicted_classes = np.argmax([scored.predicted for scored in outputs], axis=0)
        true_classes = np.argmax([scored.y for scored in outputs], axis=0)
        metric_values["accuracy"] = float(shares @ (predicted_classes == true_classes))
    return metric_values


def are_exclusive_classes(outputs: list[ScoredOutput]) -> bool:
    """Return True if there are several binary ``outputs`` and exactly one is positive in each row."""
    are_binary = len(outputs) > 1 and all(scored.is_binary for scored in outputs)
    return are_binary and bool((np.sum([scored.y for scored in outputs], axis=0) == 1).all())


def compute_observed_means(scored: ScoredOutput, bin_indices: Ints) -> dict[int, Observed]:
    """Return the observed and predicted means for each non-empty bin in ``bin_indices``.

    The intervals treat each group of dependent rows as one unit.
    """
    bin_count, weighted_exposure = int(bin_indices.max()) + 1, scored.weights * scored.exposure
    row_counts, total_exposure = np.bincount(bin_indices), np.bincount(bin_indices, weighted_exposure).clip(1e-100)
    observed = np.bincount(bin_indices, scored.weights * scored.y) / total_exposure
    predicted = np.bincount(bin_indices, weighted_exposure * scored.predicted) / total_exposure
    errors = scored.weights * scored.y - weighted_exposure * (scored.predicted + (observed - predicted)[bin_indices])
    cluster_bins = bin_indices
    if scored.groups is not None:
        cluster_bins, cluster_indices = np.unique(scored.groups * bin_count + bin_indices, return_inverse=True)
        errors, cluster_bins = np.bincount(cluster_indices, errors), cluster_bins % bin_count
    cluster_counts = np.bincount(cluster_bins, minlength=bin_count)
    squared_errors = np.bincount(cluster_bins, errors**2, bin_count)
    variance = squared_errors / total_exposure**2 * cluster_counts / (cluster_counts - 1).clip(1)
    variance[cluster_counts == 1] = np.mean((scored.y / scored.exposure - scored.predicted) ** 2)
    t_quantile = stdtrit(np.where(cluster_counts > 1, cluster_counts - 1, len(bin_indices)), 0.975)
    low, high = observed - t_quantile * np.sqrt(variance), observed + t_quantile * np.sqrt(variance)
    if scored.is_binary or scored.loss != "squared":
        sizes = cluster_counts.clip(1) if scored.is_binary else total_exposure
        low, high = _compute_score_interval(scored.is_binary, observed, variance, t_quantile, sizes)
    return {
        k: Observed(rows=row_counts[k], predicted=predicted[k], observed=observed[k], interval=(low[k], high[k]))
        for k in np.flatnonzero(row_counts).tolist()
    }


def _compute_score_interval(
    is_binary: bool, mean: Floats, variance: Floats, t_quantile: Floats, sizes: Floats | Ints
) -> tuple[Floats, Floats]:
    """Return the Wilson interval, or its analog for a rate, at the sample size implied by ``variance``."""
    unit_variance = mean * (1 - mean * is_binary)
    step = t_quantile**2 * np.divide(variance, unit_variance, out=1 / sizes, where=unit_variance > 1e-12)
    half_width, denominator = np.sqrt(step * unit_variance.clip(0) + step**2 / 4), 1 + step * is_binary
    return ((mean + step / 2 - half_width) / denominator).clip(0), (mean + step / 2 + half_width) / denominator


def _compute_log_losses(y: Floats, probabilities: Floats) -> Floats:
    probabilities = probabilities.clip(_EPSILON, 1 - _EPSILON)
    return np.asarray(-xlogy(y, probabilities) - xlogy(1 - y, 1 - probabilities))


def _compute_auc(y: Floats, scores: Floats, shares: Floats) -> float:
    ranks = np.unique(scores, return_inverse=True)[1]
    positive, negative = (np.bincount(ranks, shares * indicator) for indicator in (y, 1 - y))
    return float(positive @ (negative.cumsum() - negative / 2) / positive.sum() / negative.sum())
