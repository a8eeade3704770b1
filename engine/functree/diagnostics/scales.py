"""Detect interactions that are an artifact of the outcome's scale."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import expit, log_expit, logit

from functree.core.arrays import Floats
from functree.core.errors import Notice
from functree.core.names import quote_text
from functree.fitting import fit_tree
from functree.fitting.problem import Constraints, Sample
from functree.preprocessing.reference import sample_rows
from functree.preprocessing.training_data import TrainingData
from functree.schemas.reports import OutputReport

_MAX_SAMPLE_ROWS = 4000
_NOTABLE_SHARE = 0.01
"""A fraction of the variance, equal to that of one interaction of strength 0.1."""
_SUM_TOLERANCE = 0.02
_MIN_VARIANCE_REDUCTION = 4
"""Another scale is suggested if it reduces the variance of interactions and noise by this factor."""


def build_scale_notices(training: TrainingData, reports: Sequence[OutputReport]) -> list[Notice]:
    """Return a notice if the outcome is additive on another scale but not on the current one."""
    if notices := _build_softmax_notices(training, reports):
        return notices
    for report in reports:
        share, output = _compute_interaction_share(report), training.outputs[report.name]
        if not output.is_default_scale or share < _NOTABLE_SHARE or output.y.min() <= 0:
            continue
        sample = _build_subsample(training, [report], output.y)
        residual_shares = {
            option: _compute_additive_residual_share(replace(sample, y=y))
            for option, y in _iter_scale_transforms(sample.y)
        }
        scale, remedy = best_option = min(residual_shares, key=residual_shares.__getitem__)
        if _MIN_VARIANCE_REDUCTION * residual_shares[best_option] < min(share, 1.0):
            message = (
                f"On the {scale} scale, main effects alone explain "
                f"{1 - residual_shares[best_option]:.1%} of the variance of "
                f"{quote_text(report.name)}, so the interactions here come mostly from the scale. "
                f"To see it as additive, {remedy}."
            )
            return [Notice("additive_on_other_scale", message)]
    return []


def _build_softmax_notices(training: TrainingData, reports: Sequence[OutputReport]) -> list[Notice]:
    """Return a notice if the classes' scores are additive before the softmax.

    Such scores are not additive as one-vs-rest log-odds. They are the log probabilities minus their
    mean over the classes.
    """
    share, outputs = min(max(map(_compute_interaction_share, reports)), 1.0), training.outputs.values()
    are_log_odds = training.scale == "logit" and all(output.loss == "squared" for output in outputs)
    if len(outputs) < 3 or not are_log_odds or share < _NOTABLE_SHARE:
        return []
    log_odds = np.array([output.y for output in outputs])
    if not np.allclose(expit(log_odds).sum(axis=0), 1, atol=_SUM_TOLERANCE):
        return []
    log_probabilities = log_expit(log_odds)
    samples = (_build_subsample(training, reports, y) for y in log_probabilities - log_probabilities.mean(axis=0))
    if any(_MIN_VARIANCE_REDUCTION * _compute_additive_residual_share(sample) >= share for sample in samples):
        return []
    message = (
        "Main effects alone explain most of the classes' scores before the softmax, so the "
        "interactions here come mostly from the one-vs-rest log-odds. To see the model as additive, "
        "explain those scores, such as its `decision_function`, and not its "
        "probabilities."
    )
    return [Notice("additive_on_other_scale", message)]


def _compute_interaction_share(report: OutputReport) -> float:
    return sum(effect.strength**2 for effect in report.effects if effect.order > 1)


def _build_subsample(training: TrainingData, reports: Sequence[OutputReport], y: Floats) -> Sample:
    """Return a subsample of ``training`` with outcome ``y`` and the features used in ``reports``."""
    used_names = {name for report in reports for effect in report.effects for name in effect.features}
    columns = [j for j, feature in enumerate(training.features) if feature.name in used_names]
    rows = sample_rows(len(training.x), _MAX_SAMPLE_ROWS)
    return Sample(
        np.asfortranarray(training.x[rows][:, columns]),
        y[rows],
        tuple(len(training.features[j].levels) for j in columns),
        weights=None if training.weights is None else training.weights[rows],
        groups=None if training.groups is None else training.groups[rows],
    )


def _iter_scale_transforms(y: Floats) -> Iterator[tuple[tuple[str, str], Floats]]:
    """Yield ((scale, remedy), transformed ``y``) for each scale that the positive ``y`` admits."""
    yield ("log", 'set `scale` to "log"'), np.log(y)
    if y.max() < 1:
        yield ("logit", 'set `scale` to "logit"'), logit(y)
    elif y.max() < 100:
        yield (("logit", 'divide these percentages by 100 and set `scale` to "logit"'), logit(y / 100))


def _compute_additive_residual_share(sample: Sample) -> float:
    """Return the fraction of held-out variance that an additive fit does not explain."""
    fit = fit_tree(sample, Constraints(max_order=1, trees=1))
    y = sample.y[fit.validation_rows]
    return float(np.mean((y - fit.validation_predictions) ** 2) / y.var()) if np.ptp(y) else 1.0
