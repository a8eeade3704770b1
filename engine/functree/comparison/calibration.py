"""Comparison of models of which at least one has an isotonic calibrator.

Effects are those of the uncalibrated score. The overall change is measured on the probabilities,
so that a new calibrator over the same trees counts as a change.
"""

import numpy as np

from functree.analysis.analysis import Analysis
from functree.core.errors import InputError, Notice
from functree.core.links import apply_inverse_link
from functree.effects import Explainer
from functree.schemas.comparisons import OutputChange

UNCALIBRATED_EFFECTS_NOTICE = Notice(
    "uncalibrated_score",
    "A model with an isotonic calibrator has the effects of its uncalibrated score. The output's `difference` and "
    "`shift`, the `monotone` rule and the loss use the calibrated probability.",
)


def check_calibrated_pair(base: Analysis, candidate: Analysis) -> None:
    """Reject a pair of an uncalibrated score and a function tree, which approximates final predictions."""
    for role, side, other_side in (("base", base, candidate), ("candidate", candidate, base)):
        if side.model.calibration and not other_side.model.exact:
            raise InputError(
                f"The {role} explains its score before isotonic calibration, and the other model its final "
                f"predictions, so their effects cannot be subtracted. Explain the {role} with `scale` set to "
                f"{other_side.model.scale}."
            )


def measure_probability_change(change: OutputChange, base: Explainer, candidate: Explainer) -> OutputChange:
    """Return ``change`` with the `difference` and `shift` of the probabilities of ``base`` and ``candidate``."""
    base_values, candidate_values = (
        apply_inverse_link(side.get_effects(change.name).predictions, side.model.calibration or side.model.scale)
        for side in (base, candidate)
    )
    differences = candidate_values - base_values
    base_sd, candidate_sd, difference_sd = (
        float(np.sqrt(np.cov(values - values[0], aweights=base.shares, ddof=0)))
        for values in (base_values, candidate_values, differences)
    )
    shift = float(base.shares @ differences)
    unit = base_sd or candidate_sd or abs(shift) or 1.0
    return change.model_copy(update={"difference": difference_sd / unit, "shift": shift / unit})
