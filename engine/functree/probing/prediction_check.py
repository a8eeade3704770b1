"""Check a model's predictions against its known predictions for real rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from functree.core.arrays import Bools, Floats, Ints
from functree.core.errors import InputError, Notice
from functree.core.features import format_level
from functree.core.names import format_list, quote_text
from functree.model_io.validation.score_comparison import estimate_rounding_tolerance
from functree.preprocessing.predictions import Scores
from functree.preprocessing.roles import match_columns
from functree.tables.table import Table

MAX_CHECKED_ROWS = 1000
_SD_TOLERANCE = 0.001
_RELATIVE_TOLERANCE = 2e-6
"""Single-precision error, with a margin for summation order."""
_MIN_DIAGNOSIS_ROWS = 10
_MAX_MINOR_ROW_SHARE = 0.1
_MAX_MINOR_SD_SHARE = 0.02
"""A split threshold can equal a table value, whose last digit then determines the branch."""


@dataclass(frozen=True, eq=False)
class KnownPredictions:
    """The ``scores`` that the model is expected to predict for ``rows`` of a table."""

    rows: Ints
    scores: Scores

    def check_predictions(
        self, actual_scores: Scores, table: Table, features: list[str], suspected_cause: str
    ) -> tuple[Notice, ...]:
        """Compare ``actual_scores`` with ``scores``. Return a notice for minor differences.

        Raise InputError for larger ones, with ``suspected_cause`` unless a cause is diagnosed.
        """
        is_mismatch = find_mismatches(self.scores, actual_scores)
        if not is_mismatch.any():
            return ()
        summary = (
            f"The model's answers differ from the known predictions in {is_mismatch.sum():,} of "
            f"{len(is_mismatch):,} rows"
        )
        if _are_mismatches_minor(self.scores, actual_scores, is_mismatch):
            message = (
                f"{summary}, too slightly to change this report. That happens when a tree model's inputs "
                "lose precision in a text file."
            )
            return (Notice("predictions_differ_slightly", message),)
        first_mismatch = int(np.argmax(is_mismatch))
        missing_masks = {name: table.get_column(name).is_null().to_numpy()[self.rows] for name in features}
        diagnosis = _diagnose_mismatch(self.scores, actual_scores, is_mismatch, missing_masks)
        advice = diagnosis or (
            f"{suspected_cause} Check the order of the columns (`model.columns`), the coding of "
            "categories (`model.codes`), codes that were read as numbers (the read option "
            "`text`), and whether the server holds the same version of the model."
        )
        raise InputError(
            f"{summary}. For row {self.rows[first_mismatch] + 1:,} it answered "
            f"{_format_prediction(actual_scores.values[first_mismatch])}, not "
            f"{_format_prediction(self.scores.values[first_mismatch])}. {advice.strip()}",
            "predictions_differ",
        )


def load_known_predictions(
    table: Table, columns: Sequence[str], predictions: Sequence[Any] | None
) -> KnownPredictions | None:
    """Read known predictions from ``columns``, or from ``predictions`` for the first rows.

    Rows with a missing value are skipped.
    """
    if columns:
        cells = [table.get_column(name) for name in match_columns(table, columns, "model.check_column")]
        rows = np.flatnonzero(np.all([series.is_not_null().to_numpy() for series in cells], axis=0))
        rows = _sample_evenly(rows)
        values = [list(row) for row in zip(*(series.gather(rows) for series in cells), strict=True)]
    elif predictions is None:
        return None
    elif len(predictions) > table.frame.height:
        raise InputError(f"`model.check_predictions` has {len(predictions):,} values for {table.frame.height:,} rows.")
    else:
        rows = _sample_evenly(np.flatnonzero([value is not None for value in predictions]))
        selected_predictions = (predictions[int(row)] for row in rows)
        values = [value if isinstance(value, list) else [value] for value in selected_predictions]
    return KnownPredictions(rows, _to_scores(values))


def find_mismatches(expected_scores: Scores, actual_scores: Scores, *, rounded: bool = True) -> Bools:
    """Mask the rows that differ by more than single precision and, if ``rounded``, by rounding."""
    if _has_text(expected_scores) or _has_text(actual_scores):
        pairs = zip(expected_scores.values, actual_scores.values, strict=True)
        return np.array([format_level(expected) != format_level(actual) for expected, actual in pairs])
    expected, actual = _align_scores(expected_scores, actual_scores)
    if expected.shape != actual.shape:
        return np.ones(len(expected), dtype=bool)
    tolerance = _SD_TOLERANCE * expected.std(axis=0) + _RELATIVE_TOLERANCE * np.abs(expected)
    if rounded:
        tolerance += np.maximum(estimate_rounding_tolerance(expected), estimate_rounding_tolerance(actual))
    return np.asarray(~(np.abs(expected - actual) <= tolerance).all(axis=1))


def _are_mismatches_minor(expected_scores: Scores, actual_scores: Scores, is_mismatch: Bools) -> bool:
    if _has_text(expected_scores) or _has_text(actual_scores) or is_mismatch.mean() > _MAX_MINOR_ROW_SHARE:
        return False
    expected, actual = _align_scores(expected_scores, actual_scores)
    error = np.sqrt(((expected - actual)[is_mismatch] ** 2).sum(axis=0) / len(is_mismatch))
    return bool((error <= _MAX_MINOR_SD_SHARE * expected.std(axis=0)).all())


def _sample_evenly(rows: Ints) -> Ints:
    if not len(rows):
        raise InputError("The known predictions are all missing, so nothing can be checked.")
    indexes: Ints = np.linspace(0, len(rows) - 1, min(len(rows), MAX_CHECKED_ROWS), dtype=np.intp)
    return rows[indexes]


def _to_scores(rows: list[list[Any]]) -> Scores:
    """Convert the known predictions in ``rows`` to labels or numbers."""
    if all(len(row) == 1 and isinstance(row[0], str) for row in rows):
        return Scores([row[0] for row in rows])
    try:
        return Scores(np.array(rows, dtype=float))
    except TypeError, ValueError, OverflowError:
        raise InputError("Known predictions must be a label, a number, or one number per class for each row.") from None


def _has_text(scores: Scores) -> bool:
    return isinstance(scores.values[0], str)


def _align_scores(expected_scores: Scores, actual_scores: Scores) -> tuple[Floats, Floats]:
    """Return both as [row, output] arrays. One probability is compared with the second of two."""
    expected, actual = (
        np.asarray(scores.values, dtype=float).reshape(len(scores.values), -1)
        for scores in (expected_scores, actual_scores)
    )
    if {expected.shape[1], actual.shape[1]} == {1, 2}:
        return expected[:, -1:], actual[:, -1:]
    return expected, actual


def _diagnose_mismatch(
    expected_scores: Scores, actual_scores: Scores, is_mismatch: Bools, missing_masks: dict[str, Bools]
) -> str | None:
    """Return the cause of the mismatches if their pattern identifies it, or None."""
    if _has_text(expected_scores) != _has_text(actual_scores):
        return "One side is labels and the other numbers. Give the type that the server returns."
    if not _has_text(expected_scores):
        expected, actual = _align_scores(expected_scores, actual_scores)
        if expected.shape != actual.shape:
            return f"It answers {actual.shape[1]} value(s) per row; give as many for each."
        if len(is_mismatch) >= _MIN_DIAGNOSIS_ROWS and (relation := _describe_relation(expected, actual)):
            return relation
    has_missing = np.any(list(missing_masks.values()), axis=0)
    if has_missing[is_mismatch].all() and (~has_missing).sum() >= _MIN_DIAGNOSIS_ROWS:
        names = [name for name, mask in missing_masks.items() if mask[is_mismatch].any()]
        return (
            f"Only rows with a missing value differ, in {format_list(names)}. If the model expects a "
            "sentinel for missing values, give it in `model.fill_missing`."
        )
    return None


def _describe_relation(expected: Floats, actual: Floats) -> str | None:
    """Return a hint if ``actual`` is the complement or an increasing function of ``expected``, else None."""
    steps = np.diff(actual[np.lexsort((actual[:, -1], expected[:, -1])), -1])
    if np.ptp(actual[:, -1]) == 0 or np.ptp(expected[:, -1]) == 0:
        return None
    if np.allclose(expected[:, -1] + actual[:, -1], 1, atol=0.01):
        return "The two add up to 1, so they are the probabilities of opposite classes."
    if (steps >= 0).all():
        return (
            "The two rank the rows alike, so the inputs are probably correct and the scales differ "
            "(margins, probabilities or labels). Check `model.output`."
        )
    return None


def _format_prediction(value: Any) -> str:
    if isinstance(value, str):
        return quote_text(value)
    return ", ".join(f"{number:.6g}" for number in np.ravel(value))
