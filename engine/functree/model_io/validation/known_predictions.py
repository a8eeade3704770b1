"""Validation of a parsed model against the predictions in a request, and handling of offsets."""

from dataclasses import replace

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.core.errors import Notice
from functree.core.links import apply_inverse_link, apply_link
from functree.core.names import quote_text
from functree.ensembles.ensemble import Ensemble
from functree.model_io.binding import MatchedModel
from functree.model_io.source_model import make_mismatch_error
from functree.model_io.validation.score_comparison import estimate_rounding_tolerance, find_mismatched_rows
from functree.preprocessing.columns import to_columns
from functree.preprocessing.loss_selection import validate_exposure
from functree.preprocessing.predictions import Scores
from functree.preprocessing.reference import MAX_REFERENCE_ROWS, sample_rows
from functree.preprocessing.roles import get_role_columns, resolve_prediction_columns
from functree.schemas.requests import ExplainRequest

MAX_MISMATCH_FRACTION = 0.01
"""Rounded inputs in a text file can move a few rows to the other side of a threshold."""
_OFFSET_TOLERANCE = 0.02
_BASE_MARGIN_MESSAGE = (
    "The model is assumed to have been trained with log(exposure) as its `base_margin`, instead of its `base_score`. "
    "If it was trained on rates, omit `exposure`."
)


def apply_known_predictions(matched: MatchedModel, request: ExplainRequest) -> tuple[MatchedModel, int]:
    """Return the model for an exposure of 1, and the number of rows that were checked.

    Raise if the predictions in ``request`` differ from the model's. If only a few do, add a notice.
    """
    scores, log_exposure = _read_scores(matched, request), _compute_log_exposure(matched, request)
    base_scores = np.zeros(1) if log_exposure is None else np.array(matched.source.base_scores or [0.0])
    rows = np.flatnonzero(np.isfinite(scores.sum(axis=1) + (0 if log_exposure is None else log_exposure)))
    rows = rows[sample_rows(len(rows), MAX_REFERENCE_ROWS)]
    shifts: dict[str, Floats] = {"plain": np.zeros(1)}
    if log_exposure is not None:
        output = log_exposure[rows, None]
        shifts |= {"unit margin": -base_scores, "base margin": output - base_scores, "rate times exposure": output}
    offset_mode = "plain"
    if request.predictions is not None or request.prediction_column:
        offset_mode = list(shifts)[_find_matching_shift(matched, rows, scores[rows], list(shifts.values()))]
    if offset_mode == "rate times exposure" or not base_scores.any():
        return matched, len(rows)
    if offset_mode == "plain":
        matched.notices.append(Notice("base_margin", _BASE_MARGIN_MESSAGE))
    trees = {
        name: replace(output, intercept=output.intercept - base_score)
        for (name, output), base_score in zip(matched.model.trees.items(), base_scores.tolist(), strict=True)
        if isinstance(output, Ensemble)
    }
    return replace(matched, model=replace(matched.model, trees=trees)), len(rows)


def matches_known_predictions(matched: MatchedModel, request: ExplainRequest, predictions: Floats) -> bool:
    """Return whether ``request`` has predictions that equal ``predictions`` up to rounding."""
    scores = _read_scores(matched, request)[:, -1]
    tolerance = estimate_rounding_tolerance(scores) + 1e-6 * np.abs(scores)
    errors = np.abs(scores - predictions.reshape(len(scores), -1)[:, -1])
    is_known = np.isfinite(scores)
    return bool(is_known.any() and (errors > tolerance)[is_known].mean() <= MAX_MISMATCH_FRACTION)


def _read_scores(matched: MatchedModel, request: ExplainRequest) -> Floats:
    """Return the predictions in ``request``, or NaN if they are absent or not numeric."""
    table, columns = matched.table, []
    if names := resolve_prediction_columns(table, request):
        columns = to_columns(table, names)
    elif request.predictions is not None:
        columns = list(Scores(request.predictions).to_columns(table.frame.height))
    if {column.type for column in columns} != {"numeric"}:
        return np.full((table.frame.height, 1), np.nan)
    return np.column_stack([column.values for column in columns])


def _compute_log_exposure(matched: MatchedModel, request: ExplainRequest) -> Floats | None:
    """Return the logarithm of the exposure column, or None if ``request`` names none."""
    if request.exposure is None:
        return None
    if matched.source.link != "log":
        raise make_mismatch_error(
            "`exposure` requires a model on the log scale, which the objective "
            f"{quote_text(matched.source.objective)} is not. Put the column in `ignore`."
        )
    with np.errstate(divide="ignore"):
        return np.log(validate_exposure(get_role_columns(matched.table, request)["exposure"]))


def _find_matching_shift(matched: MatchedModel, rows: Ints, scores: Floats, shifts: list[Floats]) -> int:
    """Return the index of the item of ``shifts`` that, added to the margins, gives ``scores``."""
    margins = matched.predict_margins(matched.x[rows])
    comparisons = [find_mismatched_rows(matched, margins + item, scores, rounded=True) for item in shifts if len(rows)]
    if not (mismatch_masks := [is_mismatch for is_mismatch in comparisons if is_mismatch is not None]):
        raise make_mismatch_error(
            f"To check the model, its predictions must be numbers, in {len(matched.model.trees)} "
            "column(s): its probabilities, amounts or margins, and not class labels."
        )
    best_index = int(np.sum(mismatch_masks, axis=1).argmin())
    if not (is_mismatch := mismatch_masks[best_index]).any():
        return best_index
    first_mismatch = is_mismatch.argmax()
    predictions = apply_inverse_link(margins + shifts[best_index], matched.source.link)
    summary = (
        f"{is_mismatch.sum():,} of {len(rows):,} predictions are not the model's: row "
        f"{rows[first_mismatch] + 1:,} has {scores[first_mismatch, -1]:.6g}, and the file gives "
        f"{predictions[first_mismatch, -1]:.6g}."
    )
    if is_mismatch.mean() > MAX_MISMATCH_FRACTION:
        advice = _describe_offset(matched, rows, scores[:, -1], margins[:, -1]) or (
            "Check that they were made on these rows, and see `model_columns`, `model_levels` and `model_rounds`. A "
            "model file does not record offsets or missing-value sentinels. A pipeline may need to be exported "
            "again, on these rows."
        )
        raise make_mismatch_error(f"{summary} {advice}")
    matched.notices.append(Notice("scores_differ", f"{summary} The rows may have been rounded."))
    return best_index


def _describe_offset(matched: MatchedModel, rows: Ints, scores: Floats, margins: Floats) -> str | None:
    """Describe `scores - margins` if it is a constant, a table column or a column's logarithm."""
    table, link = matched.table, matched.source.link
    numeric_names = [name for name, column_type in table.get_feature_types().items() if column_type == "numeric"]
    prefix = "They differ from the model's by an offset, such as a `base_margin` or an `init_score`:"
    remedy = "An offset changes no effect, so omit the predictions."
    with np.errstate(all="ignore"):
        offsets = {f"a constant. {remedy}": np.zeros(len(rows))}
        for column in to_columns(table, numeric_names):
            if np.allclose(column.values[rows], scores):
                continue
            name, values = quote_text(column.name), column.values[rows]
            advice = "Give that column as `exposure`." if link == "log" else remedy
            offsets[f"the logarithm of {name}. {advice}"] = np.log(values)
            advice = "Give its exponential as `exposure`." if link == "log" else remedy
            offsets[f"the column {name}. {advice}"] = values
        for differences in (apply_link(scores, link) - margins, scores - margins):
            for description, offset in offsets.items():
                if np.std(differences - offset) < _OFFSET_TOLERANCE * min(margins.std(), abs(differences).mean()):
                    return f"{prefix} {description}"
    return None
