"""Build outputs for the requested loss, including counts and amounts with an exposure."""

from dataclasses import replace

import numpy as np

from functree.core.arrays import Floats
from functree.core.errors import InputError, Notice
from functree.core.model import Scale
from functree.core.names import quote_text
from functree.fitting.losses import VARIANCE_POWERS
from functree.fitting.problem import Loss
from functree.preprocessing.columns import Column, validate_nonnegative
from functree.preprocessing.outcomes import Outcome, Output, build_outputs
from functree.schemas.requests import FitOptions

Outputs = tuple[list[Output], Scale, list[Notice]]


def build_outputs_and_offset(
    outcome: Outcome, options: FitOptions, exposure: Floats | None
) -> tuple[list[Output], Scale, Floats | None, list[Notice]]:
    """Return the outputs, scale, offset and notices for the loss in ``options`` and ``exposure``."""
    loss = None if options.loss == "auto" else options.loss
    if exposure is None:
        outputs, scale, notices = _build_outputs_for_loss(outcome, loss)
        return outputs, scale, None, notices
    loss, offset = _choose_exposure_loss(outcome, loss), np.log(exposure)
    outputs, scale, notices = _build_outputs_for_loss(replace(outcome, scale="log"), loss)
    if loss == "squared":
        return [replace(output, y=output.y - offset) for output in outputs], scale, None, notices
    return outputs, scale, offset, notices


def validate_exposure(column: Column) -> Floats:
    return validate_nonnegative(column, "exposure")


def _build_outputs_for_loss(outcome: Outcome, loss: Loss | None) -> Outputs:
    if loss is None:
        return build_outputs(outcome)
    if loss in VARIANCE_POWERS:
        return [_build_deviance_output(outcome, loss)], "log", []
    return _build_logistic_outputs(outcome) if loss == "logistic" else _build_squared_outputs(outcome)


def _choose_exposure_loss(outcome: Outcome, loss: Loss | None) -> Loss:
    """Return ``loss``, or else the default loss for ``outcome`` with exposure. Both need the log scale."""
    if loss == "logistic" or outcome.scale in ("identity", "logit"):
        raise InputError(
            "`exposure` multiplies the expected value, so it needs the log scale. Omit `scale`, and "
            "choose the loss auto, poisson, gamma, tweedie or squared."
        )
    if loss is not None:
        return loss
    y = _get_numeric_values(outcome, "`exposure`")
    if y.min() > 0 and (outcome.source != "target" or outcome.scale == "log"):
        return "squared"
    if (y == np.floor(y)).all():
        return "poisson"
    return "gamma" if y.min() > 0 else "tweedie"


def _get_numeric_values(outcome: Outcome, option_name: str) -> Floats:
    """Return the single numeric column of ``outcome``, which ``option_name`` requires."""
    column, *extra_columns = outcome.columns
    if extra_columns or column.type != "numeric" or outcome.classes is not None:
        raise InputError(
            f"{option_name} is for one column of counts or amounts, which {quote_text(outcome.name)} is not."
        )
    return column.values


def _build_deviance_output(outcome: Outcome, loss: Loss) -> Output:
    """Return the output for a Poisson, gamma or Tweedie ``loss``."""
    _check_scale(outcome, loss, "log")
    y = _get_numeric_values(outcome, f"The {loss} loss")
    if y.min() < 0 or (loss == "gamma" and y.min() == 0):
        requirement = "positive numbers" if loss == "gamma" else "numbers of zero or more"
        remedy = "squared" if y.min() < 0 else "tweedie"
        raise InputError(
            f"The {loss} loss needs {requirement}, but {quote_text(outcome.name)} goes down to "
            f"{y.min():.6g}. Use the {remedy} loss."
        )
    # Rejects a constant or overflowing outcome.
    build_outputs(replace(outcome, scale="identity"))
    return Output(outcome.name, y, loss)


def _build_logistic_outputs(outcome: Outcome) -> Outputs:
    """Return outputs as probabilities, which the logistic loss needs instead of logits."""
    _check_scale(outcome, "logistic", "logit")
    notices = build_outputs(replace(outcome, scale="logit"))[2]
    identity_outputs = build_outputs(replace(outcome, scale="identity"))[0]
    outputs = [replace(output, y=np.clip(output.y, 0, 1), loss="logistic") for output in identity_outputs]
    return outputs, "logit", notices


def _build_squared_outputs(outcome: Outcome) -> Outputs:
    """Return outputs for the squared loss, on the identity scale if the default scale needs another loss."""
    outputs, scale, notices = build_outputs(outcome)
    if all(output.loss == "squared" for output in outputs):
        return outputs, scale, notices
    if outcome.scale == "auto":
        return build_outputs(replace(outcome, scale="identity"))
    raise InputError(
        f"{quote_text(outcome.name)} holds labels or observed shares, whose logits cannot be "
        "fitted by the squared loss. Use the logistic loss, or the identity scale."
    )


def _check_scale(outcome: Outcome, loss: Loss, scale: Scale) -> None:
    if outcome.scale not in ("auto", scale):
        raise InputError(
            f"The {loss} loss works on the {scale} scale, but `scale` is {outcome.scale}. Omit `loss` or `scale`."
        )
