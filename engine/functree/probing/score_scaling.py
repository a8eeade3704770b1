"""Convert a model's predictions to the surrogate's scale, on which effects are measured."""

from collections.abc import Sequence

import numpy as np

from functree.core.arrays import Floats
from functree.core.errors import InputError
from functree.core.features import Level
from functree.core.links import apply_link
from functree.core.model import Scale
from functree.core.names import format_list
from functree.preprocessing.outcomes import Outcome, Output, build_outputs
from functree.preprocessing.predictions import DEFAULT_OUTCOME_NAME, Scores
from functree.preprocessing.training_data import TrainingData

NOT_MEASURABLE = "not_measurable"
"""The error code for every rejected measurement. The surrogate remains valid."""

_NO_LOGIT_MESSAGE = (
    "The predictions are class labels, or probabilities that are often exactly 0 or 1, so they "
    "have no finite logit. Send unrounded probabilities, or set `scale` to identity."
)
_MAX_UNBOUNDED_SHARE = 0.05
_UNBOUNDED_MESSAGE = (
    "{:.0%} of the probabilities are rounded or clipped to an end of their range, so their logits are "
    "unbounded. Send unrounded probabilities, or set `scale` to identity."
)
_NO_LOGARITHM_MESSAGE = "Some predictions are 0, which has no logarithm. Set `scale` to identity."


def get_training_scores(training: TrainingData) -> Floats:
    """Return the model's scores of the real rows, with a row for each output."""
    scores = np.array([_get_real_row_scores(output, training) for output in training.outputs.values()])
    if not np.isfinite(scores).all():
        raise InputError(_NO_LOGIT_MESSAGE if training.scale == "logit" else _NO_LOGARITHM_MESSAGE, NOT_MEASURABLE)
    for output in training.outputs.values():
        bounds = output.compute_bounds()
        if bounds and (share := np.isinf(bounds).any(axis=0).mean()) > _MAX_UNBOUNDED_SHARE:
            raise InputError(_UNBOUNDED_MESSAGE.format(share), NOT_MEASURABLE)
    return scores


def convert_probe_scores(
    scores: Scores, row_count: int, training: TrainingData, classes: Sequence[Level] | None
) -> Floats:
    """Convert the ``scores`` of additional probes to the training scale. Missing scores are NaN."""
    outcome = Outcome(DEFAULT_OUTCOME_NAME, scores.to_columns(row_count), "probes", "identity", classes)
    is_finite = outcome.get_finite_mask()
    if not is_finite.any():
        raise InputError("None of the probes has a prediction.", NOT_MEASURABLE)
    try:
        probe_outputs = match_outputs(build_outputs(outcome.take(is_finite))[0], list(training.outputs))
    except InputError as error:
        raise InputError(str(error), NOT_MEASURABLE) from None
    values = np.full((len(probe_outputs), row_count), np.nan)
    values[:, is_finite] = [
        training_output.rounding.to_logits(probe_output.y)
        if training_output.rounding
        else _apply_scale(probe_output.y, training.scale)
        for probe_output, training_output in zip(probe_outputs, training.outputs.values(), strict=True)
    ]
    return values


def impute_rounded_scores(scores: Floats, surrogate_values: Floats, training: TrainingData) -> Floats:
    """Move rounded ``scores`` as close to ``surrogate_values`` as their intervals allow."""
    return np.array(
        [
            np.clip(output_values, *output.rounding.compute_bounds(output_scores)) if output.rounding else output_scores
            for output_scores, output_values, output in zip(
                scores, surrogate_values, training.outputs.values(), strict=True
            )
        ]
    )


def _get_real_row_scores(output: Output, training: TrainingData) -> Floats:
    y = output.y[: training.real_row_count]
    return y if output.loss == "squared" else _apply_scale(y, training.scale)


def _apply_scale(values: Floats, scale: Scale) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        scaled = apply_link(values, scale)
    return np.where(np.isfinite(scaled), scaled, np.nan)


def match_outputs(outputs: list[Output], names: Sequence[str]) -> list[Output]:
    """Match ``outputs`` to ``names`` by name or, failing that, by position."""
    by_name = {output.name: output for output in outputs}
    if by_name.keys() >= set(names):
        return [by_name[name] for name in names]
    if len(outputs) == len(names):
        return outputs
    raise InputError(
        f"The surrogate explains {format_list(names)}, but these predictions are of "
        f"{format_list(by_name)}. Send them in the same format as the predictions for the fit."
    )
