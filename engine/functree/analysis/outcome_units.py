"""Conversion of Shapley values to outcome units (probabilities or amounts), preserving additivity.

A row's values on the logit or log scale are multiplied by the mean slope of the inverse link along
the straight line from the base value to the row. This preserves their signs and ratios. An isotonic
link has flat and very steep segments, so it has a rule of its own.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from functree.analysis.analysis import Analysis
from functree.core.arrays import Floats
from functree.core.errors import InputError, Notice
from functree.core.links import JOINT_LINKS, IsotonicLink, Link, apply_inverse_link, compute_inverse_link_gradient
from functree.core.model import Model
from functree.effects import Explainer
from functree.effects.outcome_effects import OutcomeEffects
from functree_common.progress import iter_with_progress

ShapleyFunction = Callable[[str], tuple[float, Floats]]
"""Maps an output name to its base value and its values by row and feature, on the report's scale."""

_QUADRATURE_NODES = 96
"""The order of the Gauss-Legendre rule. It is exact to rounding for log-odds changes up to about 60."""
_BATCH_CELLS = 2**14
_UNCALIBRATED_NOTICE = Notice(
    "uncalibrated_score",
    "The model has an isotonic calibrator, and values on the report's scale are its uncalibrated score. "
    "For the calibrated probability, set `units` to `outcome`.",
)


def get_link(analysis: Analysis) -> Link | IsotonicLink:
    """Return the link that converts the scores of ``analysis`` to predictions.

    Raise ``InputError`` if the link is unknown, or is a softmax with unexplained classes.
    """
    report = analysis.report
    if analysis.model.calibration:
        return analysis.model.calibration
    link = report.model.link if analysis.model.exact and report.model else analysis.model.scale
    if link == "unknown" or link == "isotonic":
        raise InputError("The model's link is not known, so its scores have no other units.")
    if link in JOINT_LINKS and not report.has_all_outputs:
        raise InputError(
            "A probability depends on the scores of all the classes, and only some were explained. "
            "To get their probabilities, explain the model with `scale` set to identity."
        )
    return link


def build_calibration_notices(model: Model, units: str = "scale") -> list[Notice]:
    """Return a notice if the values of ``model`` in ``units`` are uncalibrated scores."""
    return [_UNCALIBRATED_NOTICE] if model.calibration and units == "scale" else []


def select_linked_basis(analysis: Analysis, basis: str | None) -> Analysis:
    """Return ``analysis.select_basis(basis)``, or raise ``InputError`` if that does not have the model's link."""
    selected = analysis.select_basis(basis)
    if selected is not analysis and get_link(selected) != get_link(analysis):
        raise InputError("basis: The function tree does not have the model's link. Omit `basis`.", "invalid_request")
    return selected


def build_outcome_effects(
    explainer: Explainer, link: Link | IsotonicLink, output: str | None, row_count: int | None = None, threads: int = 1
) -> OutcomeEffects | None:
    """Return the effects of ``output`` in outcome units, or None if ``link`` is the identity."""
    name = explainer.resolve_output(output)
    linked_outputs = list(explainer.model.trees) if link in JOINT_LINKS else [name]
    if link == "identity":
        return None
    return OutcomeEffects(explainer, name, linked_outputs, partial(apply_inverse_link, link=link), row_count, threads)


def get_mean_outcome(analysis: Analysis, explainer: Explainer, output: str) -> float:
    """Return the cached mean probability or amount of ``output`` over the reference rows of ``explainer``."""

    def compute_mean() -> float:
        outcome = build_outcome_effects(explainer, get_link(analysis), output)
        return (outcome or explainer.get_effects(output)).mean

    return explainer.get_cached(("mean outcome", output), compute_mean)


def convert_to_outcome_units(analysis: Analysis, output: str, compute_shapley: ShapleyFunction) -> tuple[float, Floats]:
    """Return the base value and Shapley values of ``output`` in outcome units.

    ``compute_shapley`` provides them on the report's scale.
    """
    model, link = analysis.model, get_link(analysis)
    if link == "identity":
        return compute_shapley(output)
    if isinstance(link, IsotonicLink):
        return _calibrate_shapley_values(link, *compute_shapley(output))
    names = list(model.trees) if link in JOINT_LINKS else [output]
    bases, values = zip(*map(compute_shapley, iter_with_progress(names)), strict=True)
    base_margins, output_index = np.array(bases), names.index(output)
    margin_changes = np.column_stack([output_values.sum(axis=1) for output_values in values])
    slopes, batch_size = np.zeros_like(margin_changes), max(_BATCH_CELLS // margin_changes.size, 1)
    for batch_start in range(0, _QUADRATURE_NODES, batch_size):
        nodes, weights = _get_quadrature_rule()[:, batch_start : batch_start + batch_size]
        margins = (base_margins + nodes[:, None, None] * margin_changes).reshape(-1, len(names))
        gradients = compute_inverse_link_gradient(margins, link, output_index).reshape(-1, *margin_changes.shape)
        slopes += np.einsum("n,nrk->rk", weights, gradients)
    base = float(apply_inverse_link(base_margins[None], link)[0, output_index])
    return base, np.einsum("rk,krf->rf", slopes, values)


def _calibrate_shapley_values(link: IsotonicLink, base_margin: float, values: Floats) -> tuple[float, Floats]:
    """Return the base value and the ``values`` of each row as calibrated probabilities.

    A row's positive values and its negative values are the two players of a Shapley game, and each
    player's share is divided in proportion. One slope for the whole row would be zero on a flat
    segment of ``link`` and unbounded across a steep one.
    """
    positive, negative = values.clip(min=0), values.clip(max=0)
    increase, decrease = positive.sum(axis=1, keepdims=True), negative.sum(axis=1, keepdims=True)
    base = float(link.calibrate_margins(np.array(base_margin)))
    high, low, total = link.calibrate_margins(base_margin + np.array([increase, decrease, increase + decrease]))
    positive /= np.where(increase, increase, 1)
    negative /= np.where(decrease, decrease, 1)
    return base, positive * (high - base + total - low) / 2 + negative * (low - base + total - high) / 2


@cache
def _get_quadrature_rule() -> Floats:
    """Return the Gauss-Legendre nodes on [0, 1] and their weights."""
    nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
    return np.array([(nodes + 1) / 2, weights / 2])
