"""Fidelity of a tree to its outcome on held-out rows, and the related notices."""

import math

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.core.errors import Notice
from functree.core.names import quote_text
from functree.fitting.losses import VARIANCE_POWERS, apply_inverse_link, compute_deviances, fit_constant
from functree.fitting.problem import Fit, Sample
from functree.preprocessing.outcomes import Output
from functree.preprocessing.training_data import TrainingData
from functree.schemas.reports import Fidelity

_LOW_R2 = {("target", "amounts"): 0.5, ("target", "labels"): 0.2, ("model", "amounts"): 0.9, ("model", "labels"): 0.7}
"""Warning thresholds. A target has irreducible noise and predictions do not. Counts use the threshold for labels."""
_LOW_PROBE_R2 = 0.8
_SMALL_SAMPLE_ROWS = 200


def measure_fidelity(training: TrainingData, output: Output, fit: Fit) -> Fidelity:
    """Return the fidelity of ``fit`` to ``output`` on the held-out real rows and probes."""
    sample = training.build_sample(output.name)
    is_real = fit.validation_rows < training.real_row_count
    rows, scores = fit.validation_rows[is_real], fit.validation_predictions[is_real]
    error = compute_relative_error(sample, rows, scores)
    probe_error = compute_relative_error(sample, fit.validation_rows[~is_real], fit.validation_predictions[~is_real])
    r2, probe_r2 = (None if value is None else 1 - value**2 for value in (error, probe_error))
    fidelity = Fidelity(r2=r2, relative_rmse=error, rows=len(rows), probe_r2=probe_r2)
    y, weights, offset = _select_rows(sample, rows)
    if len(rows) and output.loss == "logistic":
        fidelity.log_loss = float(np.average(np.logaddexp(0, scores) - y * scores, weights=weights))
    if len(rows) and output.loss in VARIANCE_POWERS:
        fidelity.deviance = float(np.average(compute_deviances(output.loss, y, scores + offset), weights=weights))
    return fidelity


def compute_relative_error(sample: Sample, rows: Ints, scores: Floats) -> float | None:
    """Return the RMSE of ``scores`` on ``rows``, divided by that of the best constant.

    Under the logistic loss, probabilities are compared. For counts and amounts, the deviance
    replaces the squared error and the constant is a rate. A score within its row's bounds has zero
    error. Return None if the outcome is constant.
    """
    y, weights, offset = _select_rows(sample, rows)
    if sample.bounds is not None:
        y = np.clip(scores, sample.bounds[0][rows], sample.bounds[1][rows])
    if len(y) == 0 or (y_range := np.ptp(y)) == 0:
        return None
    if sample.loss in VARIANCE_POWERS:
        constant = fit_constant(sample.loss, y, weights, offset)
        errors = compute_deviances(sample.loss, y, scores + offset)
        baseline_errors = compute_deviances(sample.loss, y, constant + offset)
    else:
        errors, shifted = ((y - apply_inverse_link(sample.loss, scores)) / y_range) ** 2, (y - y[0]) / y_range
        baseline_errors = (shifted - np.average(shifted, weights=weights)) ** 2
    baseline_total = float(weights @ baseline_errors)
    return math.sqrt(max(float(weights @ errors), 0.0) / baseline_total) if baseline_total > 0 else None


def build_fidelity_notices(training: TrainingData, output: Output, fit: Fit, fidelity: Fidelity) -> list[Notice]:
    """Return a notice if the tree is empty or its held-out R² is below the threshold."""
    name = quote_text(output.name)
    if not fit.tree.nodes:
        message = (
            f"There is nothing to explain in {name}: no feature predicts it better than its mean on "
            "held-out rows. It may be noise, or there may be too few rows to detect an effect."
        )
        return [Notice("nothing_to_explain", message)]
    origin = "target" if training.source == "target" else "model"
    is_count = origin == "target" and output.loss in ("poisson", "tweedie")
    kind = "labels" if is_count or ((output.y == 0) | (output.y == 1)).all() else "amounts"
    advice = (
        "The rest is noise, or is not in these columns; the effects describe only this part."
        if origin == "target"
        else "These effects omit part of the model's behavior. Check that the table has every column "
        "that the model uses, and that no constraint restricts the fit."
    )
    for r2, threshold, row_kind in (
        (fidelity.r2, _LOW_R2[origin, kind], "real"),
        (fidelity.probe_r2, min(_LOW_PROBE_R2, _LOW_R2[origin, kind]), "spliced"),
    ):
        if r2 is not None and r2 < threshold:
            message = f"The tree for {name} has an R² of only {r2:.3f} on unseen {row_kind} rows. "
            return [Notice("low_fidelity", message + advice)]
    return []


def build_sample_size_notices(training: TrainingData) -> list[Notice]:
    message = (
        f"There are only {training.real_row_count} real rows, so the fidelity estimate is imprecise and "
        "weak effects are not detected. A bootstrap shows which effects are stable."
    )
    return [Notice("few_rows", message)] if training.real_row_count < _SMALL_SAMPLE_ROWS else []


def _select_rows(sample: Sample, rows: Ints) -> tuple[Floats, Floats, Floats]:
    """Return the outcome, weights and offset of ``sample`` at ``rows``."""
    weights = np.ones(len(rows)) if sample.weights is None else sample.weights[rows]
    offset = np.zeros(len(rows)) if sample.offset is None else sample.offset[rows]
    return sample.y[rows], weights, offset
