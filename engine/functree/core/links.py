"""Link functions, which convert predictions to additive margins, and their inverses."""

from dataclasses import dataclass
from typing import Any, Literal, Self, get_args

import numpy as np
from scipy.special import expit, log_expit, logit, softmax

from functree.core.arrays import Floats

Link = Literal["identity", "logit", "log", "log1p", "softmax", "one_vs_rest", "unknown"]
"""The name of a link function. Every ``Scale`` is also a ``Link``."""

JOINT_LINKS: tuple[Link, ...] = ("softmax", "one_vs_rest")
"""The links under which a class's probability depends on the margins of all classes."""

_MAX_EXPONENT = 700
"""Margins are clipped to this value before exponentiation, because float64 overflows near 709.8."""

CalibratorInput = Literal["score", "probability", "float32 probability"]


@dataclass(frozen=True)
class IsotonicLink:
    """An isotonic calibrator: linear between `thresholds`, and constant beyond them.

    Its `input` is the uncalibrated score, or else the logistic function of that score, in float64
    or in float32.
    """

    scale: Literal["identity", "logit"]
    input: CalibratorInput
    thresholds: tuple[float, ...]
    probabilities: tuple[float, ...]

    def __post_init__(self) -> None:
        knots = np.array([self.thresholds, self.probabilities], float)
        if not (knots.ndim == 2 and knots.size and np.isfinite(knots).all() and (np.diff(knots) >= 0).all()):
            raise ValueError("the thresholds and probabilities of a calibrator must be finite and non-decreasing")
        if knots[1, 0] < 0 or knots[1, -1] > 1:
            raise ValueError("the probabilities of a calibrator must be between 0 and 1")
        if self.scale not in ("identity", "logit") or self.input not in get_args(CalibratorInput):
            raise ValueError("the scale or the input of a calibrator is not known")

    def __str__(self) -> str:
        return "isotonic"

    @classmethod
    def from_dict(cls, record: Any) -> Self:
        """Deserialize the output of ``dataclasses.asdict``."""
        thresholds, probabilities = (tuple(map(float, record[key])) for key in ("thresholds", "probabilities"))
        return cls(record["scale"], record["input"], thresholds, probabilities)

    def calibrate_margins(self, margins: Floats) -> Floats:
        """Convert the uncalibrated ``margins`` to calibrated probabilities."""
        if self.input != "score":
            margins = expit(margins) if self.input == "probability" else compute_float32_logistic(margins)
        return np.asarray(np.interp(margins, self.thresholds, self.probabilities))


def compute_float32_logistic(margins: Floats) -> Floats:
    """Return the logistic function of ``margins`` as XGBoost rounds it. A calibrator can magnify that rounding."""
    return np.asarray(1 / (1 + np.exp(-margins.clip(-88)).astype(np.float32)), float)


def apply_link(predictions: Floats, link: Link | IsotonicLink) -> Floats:
    """Convert ``predictions`` to margins if ``link`` is "log" or "logit"; else return them unchanged."""
    if link == "log":
        return np.asarray(np.log(predictions))
    return np.asarray(logit(predictions)) if link == "logit" else predictions


def apply_inverse_link(margins: Floats, link: Link | IsotonicLink) -> Floats:
    """Convert ``margins`` to predictions. For ``JOINT_LINKS``, ``margins`` has one column per class."""
    if isinstance(link, IsotonicLink):
        return link.calibrate_margins(margins)
    if link in JOINT_LINKS:
        return np.asarray(softmax(margins if link == "softmax" else log_expit(margins), axis=1))
    if link in ("log", "log1p"):
        return np.asarray((np.exp if link == "log" else np.expm1)(margins.clip(max=_MAX_EXPONENT)))
    return np.asarray(expit(margins)) if link == "logit" else margins


def compute_inverse_link_gradient(margins: Floats, link: Link, output_index: int) -> Floats:
    """Return the gradient of the prediction of output ``output_index`` with respect to each row of ``margins``."""
    predictions, is_output = apply_inverse_link(margins, link), np.arange(margins.shape[1]) == output_index
    if link == "one_vs_rest":
        return np.asarray(predictions[:, [output_index]] * (is_output - predictions) * expit(-margins))
    if link in ("logit", "softmax"):
        return np.asarray(
            predictions[:, [output_index]] * (is_output - predictions * (is_output | (link == "softmax")))
        )
    return np.asarray(
        is_output * (apply_inverse_link(margins, "log") if link in ("log", "log1p") else np.ones_like(margins))
    )
