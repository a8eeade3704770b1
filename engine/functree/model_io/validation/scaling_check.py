"""Rejects a table whose columns are not in the units in which a linear model was trained.

Such a model has no thresholds. The evidence is the center and scale that its scaler learned, or
else margins that no fitted model gives. As for trees, only a change of magnitude counts.
"""

from collections.abc import Iterator

import numpy as np

from functree.core.arrays import Floats
from functree.core.errors import Notice
from functree.core.names import format_list, quote_text
from functree.model_io.binding import MatchedModel
from functree.model_io.source_model import make_mismatch_error
from functree.preprocessing.reference import MAX_REFERENCE_ROWS, sample_rows

_CONCLUSIVE_RATIO = 8.0
"""By Chebyshev's inequality, at most 1 in 64 training values is this many times their root mean square."""
_MIN_ROWS, _MIN_DISTINCT_VALUES = 30, 5
_SATURATED_MARGIN, _SATURATED_SHARE = 20.0, 0.95
_MAX_LOG_MARGIN = 50.0
_REMEDY = (
    "A preprocessor such as a scaler is missing or was applied to the table too, or the units differ. Give the model "
    "with its preprocessor, and the columns in the units and the order of training. If these rows are valid model "
    "input, pass its predictions for them in `prediction_column`."
)


def check_scaling(matched: MatchedModel) -> None:
    """Raise if the table of the linear model ``matched`` does not fit its scaler or saturates its link."""
    row_indices, mismatches = sample_rows(len(matched.x), MAX_REFERENCE_ROWS), {}
    for model_input, column in zip(matched.source.inputs, matched.inputs, strict=True):
        if model_input.scaling and column and column.type == "numeric":
            values = column.values[row_indices]
            if _has_other_magnitude(values := values[np.isfinite(values)], *model_input.scaling):
                mismatches[column.name] = _describe_ranges(column.name, values, *model_input.scaling)
    if mismatches:
        example = next(iter(mismatches.values()))
        raise make_mismatch_error(
            f"The model's scaler does not fit the values of {format_list(mismatches)}: {example}. {_REMEDY}"
        )
    if len(row_indices) >= _MIN_ROWS and _is_saturated(matched, matched.predict_margins(matched.x[row_indices])):
        raise make_mismatch_error(f"The model gives nearly every row the same extreme prediction. {_REMEDY}")


def iter_scaling_notices(matched: MatchedModel) -> Iterator[Notice]:
    """Yield a notice if ``matched`` is a linear model of numbers alone, and has no scaler to check them against."""
    source = matched.source
    is_export = source.writer.startswith("functree")  # It is treated like the object that it was made from.
    if source.function_trees and not is_export and not any(item.scaling or item.categorical for item in source.inputs):
        message = (
            "The model file has no statistics of its input columns, so their units were not checked. If the model was "
            "trained on scaled columns, give its scaler in `preprocessor`. To validate the parsed model, pass its "
            "predictions for these rows in `prediction_column`."
        )
        yield Notice("units_unchecked", message)


def _describe_ranges(name: str, values: Floats, center: float, scale: float) -> str:
    return (
        f"{quote_text(name)} ranges from {values.min():.4g} to {values.max():.4g}, but the scaler has the center "
        f"{center:.4g} and the scale {scale:.4g}"
    )


def _has_other_magnitude(values: Floats, center: float, scale: float) -> bool:
    """Return whether ``values`` are far larger or far smaller than those with ``center`` and ``scale``."""
    if len(values) < _MIN_ROWS or len(np.unique(values)) < _MIN_DISTINCT_VALUES:
        return False
    magnitude = np.hypot(center, scale)
    # A scaler that does not center has the center 0, and then only the spread is known.
    is_centered = abs(center) > 1e-6 * scale
    is_larger = np.median(np.abs(values)) > _CONCLUSIVE_RATIO * magnitude
    is_larger &= is_centered or values.std() > _CONCLUSIVE_RATIO * scale
    # The lower tail of a skewed column is small too, so the center must be far from 0.
    is_smaller = abs(center) > max(2 * scale, _CONCLUSIVE_RATIO * np.abs(values).max())
    is_standardized = values.min() < 0 and abs(values.mean()) < 0.3 and 0.7 < values.std() < 1.4
    return bool(is_larger or is_smaller or (is_standardized and magnitude > _CONCLUSIVE_RATIO))


def _is_saturated(matched: MatchedModel, margins: Floats) -> bool:
    """Return whether nearly all ``margins`` make one class certain, or give amounts that cannot occur."""
    if matched.source.scale == "log":
        return bool((np.abs(margins) > _MAX_LOG_MARGIN).mean() > _SATURATED_SHARE)
    if matched.source.scale != "logit" or any(item.scaling for item in matched.source.inputs):
        return False
    scores = margins if margins.shape[1] > 1 else np.hstack([margins, np.zeros_like(margins)])
    is_certain = scores > np.sort(scores, axis=1)[:, [-2]] + _SATURATED_MARGIN
    return bool(is_certain.mean(axis=0).max() > _SATURATED_SHARE)
