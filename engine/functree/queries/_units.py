"""Helpers for the queries that support outcome units."""

from collections.abc import Callable
from typing import Any

from functree.analysis.analysis import Analysis
from functree.analysis.outcome_units import build_outcome_effects, get_link
from functree.core.errors import InputError, Notice
from functree.core.names import format_list, quote_text
from functree.effects import Explainer
from functree.effects.outcome_effects import OutcomeEffects
from functree.schemas.grids import Grid
from functree.scoring.model_effects import ModelEffects

_OUTCOME_UNITS_NOTICE = Notice(
    "interaction_in_outcome_units",
    "Features interact in these units even where the model is additive. Only the model's own "
    "scale shows whether it has an interaction.",
)


def resolve_outcome_effects(
    analysis: Analysis, request: Any, row_count: int | None = None, threads: int = 1
) -> OutcomeEffects | None:
    """Return the effects that compute a grid for the ``units``, ``basis`` and ``output`` of ``request``.

    The model is called by default only in outcome units. Return None if the explainer computes the grid by itself.
    """
    basis = request.basis or ("model" if request.units == "outcome" else None)
    if basis == "model" and (function := analysis.model_function):
        return ModelEffects.from_function(function, analysis.explainer, request.output, request.units, row_count)
    if request.units == "scale":
        return None
    link = get_link(analysis)
    return build_outcome_effects(analysis.get_explainer(request.basis), link, request.output, row_count, threads)


def build_grid_in_units(
    subject: Any, request: Any, build_grid: Callable[[Explainer, OutcomeEffects | None], Grid], threads: int
) -> Grid:
    """Call ``build_grid`` in the units of ``request``.

    ``subject`` is an analysis or a comparison. In outcome units, a comparison's grid is the
    difference of its sides' grids.
    """
    method = getattr(request, "method", "pd")
    explainer, units = subject.get_explainer(request.basis, method), request.units
    if units == "scale" and request.rows and request.basis != "model":
        raise InputError("`rows` needs `units` 'outcome' or `basis` 'model'.", "invalid_request")
    if method == "pa" and (units == "outcome" or request.basis == "model"):
        raise InputError("With `units` 'outcome' or `basis` 'model', the grid needs `method` 'pd'.", "invalid_request")
    if isinstance(subject, Analysis):
        outcome = resolve_outcome_effects(subject, request, request.rows, threads)
        grid = build_grid(explainer, outcome)
        grid.warnings += outcome.notices if isinstance(outcome, ModelEffects) else []
        grid.quantity = subject.report.describe_quantity(grid.output, units)
    elif units == "scale":
        grid = build_grid(explainer, outcome := None)
    else:
        base_link, candidate_link = subject.links
        base_outcome = build_outcome_effects(subject.base, base_link, request.output, request.rows, threads)
        outcome = build_outcome_effects(subject.candidate, candidate_link, request.output, request.rows, threads)
        base_grid, grid = build_grid(subject.base, base_outcome), build_grid(subject.candidate, outcome)
        grid.base -= base_grid.base
        for grid_slice, base_slice in zip(grid.slices, base_grid.slices, strict=True):
            grid_slice.values = grid_slice.values - base_slice.values
    grid.units, grid.quantity = units, grid.quantity or subject.describe_quantity(grid.output, units)
    grid.warnings += build_default_output_notices(list(explainer.model.trees), request.output)
    is_linked = outcome is not None and units == "outcome" and grid.scale != "identity"
    if is_linked and request.kind == "interaction" and len(request.features) + len(request.given) > 1:
        grid.warnings.append(_OUTCOME_UNITS_NOTICE)
    return grid


def build_default_output_notices(outputs: list[str], requested_output: str | None) -> list[Notice]:
    """Return a notice if the first of several ``outputs`` is used because ``requested_output`` is None."""
    if requested_output is not None or len(outputs) == 1:
        return []
    message = f"This is for {quote_text(outputs[0])}. Set `output` to get {format_list(outputs[1:])}."
    return [Notice("first_output", message)]
