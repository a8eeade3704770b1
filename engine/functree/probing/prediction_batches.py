"""Validate a model's predictions and convert them from JSON values, for any protocol."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from functree.core.arrays import Floats
from functree.core.errors import Notice
from functree.core.features import Level, format_level
from functree.preprocessing.outcomes import MAX_OUTPUTS
from functree.preprocessing.predictions import Scores
from functree_common.predictions import find_class_indices


class InvalidResponseError(Exception):
    """An invalid model response. The message completes the sentence "The model ...".

    ``response_text`` comes from the server and must be sanitized before display.
    """

    def __init__(self, message: str, response_text: object = ""):
        super().__init__(message)
        self.response_text = str(response_text)

    def format_message(self, quote: Callable[[str], str]) -> str:
        return f"{self} It sent: {quote(self.response_text)}" if self.response_text else str(self)


class PredictionCountError(InvalidResponseError):
    """The response lacks one prediction per row, which may mean the server misparsed the request."""


@dataclass(frozen=True)
class PredictionBatch:
    """One batch's predictions: a list of values for each row, and the values' names if any."""

    rows: list[list[Any]]
    names: tuple[str, ...] | None = None
    notices: tuple[Notice, ...] = ()

    @property
    def has_labels(self) -> bool:
        """Whether each row is one string, boolean or integer. A float is never a label."""
        return all(len(row) == 1 and isinstance(row[0], str | int) for row in self.rows)


def check_batch(batch: PredictionBatch, first_batch: PredictionBatch) -> None:
    """Reject ``batch`` if its row width or names differ from those of ``first_batch``."""
    widths = {len(row) for row in batch.rows} | {len(first_batch.rows[0])}
    if len(widths) > 1 or widths == {0}:
        counts = " and ".join(map(str, sorted(widths)[:2]))
        raise InvalidResponseError(f"answered rows of {counts} values; each needs the same number, from 1.")
    if batch.names != first_batch.names:
        raise InvalidResponseError("named its values differently from one batch to the next.")


def to_scores(batches: Sequence[PredictionBatch], classes: Sequence[Level] | None = None) -> Scores:
    """Concatenate validated ``batches``. Strings and booleans remain labels, as in a column."""
    first_batch, rows = batches[0], [row for batch in batches for row in batch.rows]
    if len(rows[0]) == 1 and {type(row[0]) for row in rows} in ({str}, {bool}):
        return Scores(_parse_labels(rows), None, first_batch.notices)
    values = _parse_numbers(rows)
    if values.shape[1] == 1:
        return Scores(values[:, 0], None, first_batch.notices)
    requested_classes = tuple(map(format_level, classes or ()))
    if indexes := find_class_indices(first_batch.names or range(values.shape[1]), requested_classes):
        return Scores(values[:, indexes], requested_classes, first_batch.notices)
    if first_batch.names is None or sorted(requested_classes) != sorted(first_batch.names):
        return Scores(values, first_batch.names, first_batch.notices)
    indexes = list(map(first_batch.names.index, requested_classes))
    return Scores(values[:, indexes], requested_classes, first_batch.notices)


def _parse_labels(rows: list[list[Any]]) -> list[Any]:
    """Return the label in each of ``rows``, or raise if there are too many distinct labels."""
    labels = [row[0] for row in rows]
    if len(unique_labels := set(labels)) > MAX_OUTPUTS:
        raise InvalidResponseError(
            f"answers with text labels, {len(unique_labels):,} distinct in all. It must answer "
            f"numbers, such as those of `predict_proba`, or at most {MAX_OUTPUTS} labels.",
            labels[:3],
        )
    return labels


def _parse_numbers(rows: list[list[Any]]) -> Floats:
    """Return ``rows`` as a float matrix, or raise if a value is not a finite number."""
    for row in rows:
        if not all(value is None or isinstance(value, int | float) for value in row):
            message = "must answer a number, or one number per class, for each row."
            raise InvalidResponseError(f"{message} `model.output` can choose one named field.", row)
    try:
        values = np.array(rows, dtype=float)
    except OverflowError:
        raise InvalidResponseError("answered a number that overflows float64.") from None
    if invalid_count := int((~np.isfinite(values)).any(axis=1).sum()):
        raise InvalidResponseError(f"answered null, NaN or infinity for {invalid_count:,} of {len(rows):,} rows.")
    return values
