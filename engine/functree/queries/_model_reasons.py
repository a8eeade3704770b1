"""The attributions of a model that is called: its baseline, its budget and its outcome units."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from functree.analysis.analysis import Analysis
from functree.core.arrays import Floats
from functree.core.errors import InputError
from functree.core.links import apply_inverse_link, compute_inverse_link_gradient
from functree.core.model import Scale
from functree.preprocessing.reference import MAX_REFERENCE_ROWS, sample_rows
from functree.scoring.shapley import (
    MIN_MODEL_ROWS_PER_PLAYER,
    ShapleyEstimate,
    check_fixed_inputs,
    get_default_model_rows,
)
from functree.tables import Table

_MIN_MARGIN_CHANGE = 1e-7
"""Below this distance from the base, the slope of the inverse link is taken from its derivative."""


class RowValues(NamedTuple):
    """Shapley values by row and player, in one unit. Only sampled values have ``standard_errors``."""

    base: float
    baseline_mean: float
    values: Floats
    predictions: Floats
    standard_errors: Floats | None = None


def resolve_model_rows(max_model_rows: int | None, player_count: int, top: int | None) -> int:
    """Return ``max_model_rows`` or its default. Raise ``InputError`` if it is too small for ``player_count``."""
    if max_model_rows is None:
        return get_default_model_rows(player_count, top)
    if max_model_rows < (minimum := MIN_MODEL_ROWS_PER_PLAYER * player_count):
        raise InputError(
            f"`max_model_rows` is {max_model_rows:,}, and {player_count:,} features need at least {minimum:,}. "
            "`basis` 'surrogate' needs no model rows."
        )
    return max_model_rows


def add_baseline_levels(analysis: Analysis, baseline: Table) -> Analysis:
    """Return ``analysis`` with a code for each unseen level of ``baseline``, so that the model receives that level."""
    assert analysis.model_function is not None
    function, x = analysis.model_function.encode_table(baseline)
    try:
        check_fixed_inputs(function, x[sample_rows(len(x), MAX_REFERENCE_ROWS)])
    except InputError as error:
        error.args = (f"baseline: {error}",)
        raise
    return replace(analysis, model=replace(analysis.model, features=function.features))


def convert_estimate(estimate: ShapleyEstimate, scale: Scale, reference_outcomes: Floats, shares: Floats) -> RowValues:
    """Convert ``estimate`` from ``scale`` to outcome units, in which its values add up to the model's outcomes.

    Each row is multiplied by the slope from the base to its outcome, which may be a probability of exactly 0 or 1.
    """
    base_margin = np.array([[estimate.base]])
    base = float(apply_inverse_link(base_margin, scale).clip(reference_outcomes.min(), reference_outcomes.max())[0, 0])
    changes = estimate.predictions - estimate.base
    slopes = np.full(len(changes), compute_inverse_link_gradient(base_margin, scale, 0)[0, 0])
    np.divide(estimate.outcomes - base, changes, out=slopes, where=np.abs(changes) > _MIN_MARGIN_CHANGE)
    values, errors = slopes[:, None] * estimate.values, np.abs(slopes[:, None]) * estimate.standard_errors
    return RowValues(base, float(shares @ reference_outcomes), values, estimate.outcomes, errors)
