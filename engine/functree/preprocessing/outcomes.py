"""The explained outcome (numbers, class labels or probabilities) and its scale."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from functree.core.arrays import Bools, Floats, Ints
from functree.core.errors import InputError, Notice
from functree.core.features import Level, format_level
from functree.core.model import Scale
from functree.core.names import format_list, quote_text
from functree.fitting.problem import Loss
from functree.preprocessing.column_selection import is_row_number
from functree.preprocessing.columns import Column, get_level_sort_key
from functree.preprocessing.outcome_sentinels import build_sentinel_notices
from functree.preprocessing.rounding import MAX_OVERSHOOT, Rounding, detect_rounding
from functree.schemas.reports import Source
from functree_common.predictions import find_class_indices

MAX_OUTPUTS = 50
"""Each class needs a separate fit."""
_MAX_MAGNITUDE = 1e100
"""Sums of squares of larger values overflow."""
_MAX_SATURATED_SHARE = 0.001
"""With a larger share of exact 0s and 1s, and no detected rounding, the logistic loss is used."""
_SUM_TOLERANCE = 0.011
"""Allows for two probabilities that were each rounded to two decimals."""
_MAX_LABEL_LIKE_VALUES = 10


@dataclass(frozen=True, eq=False)
class Outcome:
    """One column of numbers or labels, or one column of numbers per class.

    ``classes`` names the columns, or orders the labels. Of two classes, the second is explained.
    """

    name: str
    columns: tuple[Column, ...]
    source: Source = "target"
    scale: Scale | Literal["auto"] = "auto"
    classes: Sequence[Level] | None = None

    def get_finite_mask(self) -> Bools:
        """Return a mask of the rows that have a finite value in every column."""
        is_finite: Bools = np.all([np.isfinite(column.values) for column in self.columns], axis=0)
        return is_finite

    def take(self, rows: Bools) -> Self:
        return replace(self, columns=tuple(column.take(rows) for column in self.columns))


@dataclass(frozen=True, eq=False)
class Output:
    """The values to which one tree is fitted.

    With ``rounding``, each value of ``y`` represents an interval. ``is_default_scale`` is True if
    the identity scale is used only because none was requested. ``classes`` lists all the outcome's
    classes, explained or not.
    """

    name: str
    y: Floats
    loss: Loss = "squared"
    positive_class: str | None = None
    rounding: Rounding | None = None
    is_default_scale: bool = False
    classes: list[str] | None = None

    def compute_bounds(self) -> tuple[Floats, Floats] | None:
        """Return the interval that contains each row's outcome, or None if all values are exact."""
        return None if self.rounding is None else self.rounding.compute_bounds(self.y)

    def clip_to_bounds(self, scores: Floats, rows: Ints | slice) -> Floats:
        """Return the outcome at ``rows``, as close to ``scores`` as its rounding intervals allow."""
        y = self.y[rows]
        return y if self.rounding is None else np.clip(scores, *self.rounding.compute_bounds(y))


def build_outputs(outcome: Outcome) -> tuple[list[Output], Scale, list[Notice]]:
    """Return the outputs of ``outcome``, which has no missing value, their scale, and notices."""
    if len(outcome.columns) > 1:
        outcome = replace(outcome, columns=tuple(map(_convert_boolean_column, outcome.columns)))
    _check_types(outcome)
    outcome, log_notices = _exponentiate_log_probabilities(outcome)
    outputs = _build_label_outputs(outcome) if _has_labels(outcome) else _build_numeric_outputs(outcome)
    outputs, notices = _drop_constant_outputs(outputs, outcome)
    notices += log_notices
    is_binary = all(((output.y == 0) | (output.y == 1)).all() for output in outputs)
    scale = _choose_scale(outcome, outputs, is_binary)
    if outcome.source != "target":
        notices += _build_prediction_notices(outcome, outputs, scale, is_binary)
    if outcome.source in ("target", "predictions") and len(outputs) == 1 and not is_binary:
        notices += build_sentinel_notices(outcome.name, outputs[0].y)
    return [_apply_scale(output, scale, outcome) for output in outputs], scale, notices


def _convert_boolean_column(column: Column) -> Column:
    """Convert a true/false ``column`` of a multilabel outcome to 1 and 0."""
    if column.type != "categorical" or not set(column.levels) <= {0, 1}:
        return column
    numbers = np.array(column.levels, dtype=float)[column.values.astype(np.intp)]
    return Column(column.name, "numeric", numbers)


def _exponentiate_log_probabilities(outcome: Outcome) -> tuple[Outcome, list[Notice]]:
    """Convert log probabilities, in which the softmax would appear as interactions."""
    logs = np.array([column.values for column in outcome.columns])
    if len(logs) < 2 or logs.max() > 0 or abs(np.exp(logs).sum(axis=0) - 1).max() > _SUM_TOLERANCE:
        return outcome, []
    columns = tuple(replace(column, values=np.exp(column.values)) for column in outcome.columns)
    message = "The predictions are the logarithms of probabilities, so those are explained."
    return replace(outcome, columns=columns), [Notice("log_probabilities", message)]


def _check_types(outcome: Outcome) -> None:
    """Raise ``InputError`` if ``outcome`` has too many columns, an unsupported type or extreme values."""
    if len(outcome.columns) > MAX_OUTPUTS:
        raise InputError(
            f"There are {len(outcome.columns):,} predictions in each row; at most {MAX_OUTPUTS} "
            "can be explained at once. Give one value, or one list of classes, per row. To choose "
            "among a model's classes, list them in `classes`."
        )
    allowed_types = ("numeric", "categorical") if len(outcome.columns) == 1 else ("numeric",)
    for column in outcome.columns:
        if column.type not in allowed_types:
            raise InputError(
                f"{quote_text(column.name)} holds {column.type} values. An outcome is one column "
                "of numbers or class labels, or one column of numbers per class."
            )
        if np.abs(column.values).max() > _MAX_MAGNITUDE:
            raise InputError(f"{quote_text(column.name)} has values beyond ±1e100. Rescale it.")


def _has_labels(outcome: Outcome) -> bool:
    """Return True for categories, and for integers that are listed in ``classes`` or are 0 and 1."""
    column, *extra_columns = outcome.columns
    if column.type == "categorical":
        return True
    if extra_columns or (np.floor(column.values) < column.values).any():
        return False
    if outcome.classes is None:
        return _is_in_unit_range(column.values)
    listed_labels = {format_level(label) for label in outcome.classes}
    present_labels = {format_level(label) for label in column.to_categorical().levels}
    return listed_labels >= present_labels or (len(present_labels) > MAX_OUTPUTS and listed_labels < present_labels)


def _build_label_outputs(outcome: Outcome) -> list[Output]:
    """Return an indicator output for each explained class, or only for the second of two classes."""
    column = outcome.columns[0].to_categorical()
    class_count, row_count = len(column.levels), len(column.values)
    requested_labels = [format_level(label) for label in outcome.classes or ()]
    selected_codes = find_class_indices(list(map(format_level, column.levels)), requested_labels)
    if len(selected_codes or column.levels) > MAX_OUTPUTS or class_count > row_count / 2:
        raise InputError(
            f"{quote_text(column.name)} has {class_count:,} different labels in {row_count:,} "
            f"rows, such as {format_list(map(format_level, column.levels[:3]))}. Class labels must "
            f"repeat and number at most {MAX_OUTPUTS}, or as many be listed in `classes`. If these "
            "are amounts, give them as numbers."
        )
    order = sorted(range(class_count), key=lambda code: get_level_sort_key(column.levels[code]))
    if outcome.classes is not None and not selected_codes:
        order = _get_class_order(column, outcome.classes)
    classes = [format_level(column.levels[code]) for code in order]
    labels = {code: format_level(column.levels[code]) for code in selected_codes or order}
    outputs = [
        Output(label, (column.values == code).astype(float), positive_class=label, classes=classes)
        for code, label in labels.items()
    ]
    return outputs if class_count > 2 else [replace(outputs[-1], name=outcome.name)]


def _get_class_order(column: Column, classes: Sequence[Level]) -> list[int]:
    """Return the level codes of ``column`` in the order of ``classes``, which must list each label once."""
    feature = column.to_feature()
    order = [code for label in classes if (code := feature.find_level_index(label)) is not None]
    if sorted(order) != list(range(len(column.levels))):
        raise InputError(
            f"`classes` must list each label of {quote_text(column.name)} once: "
            f"{format_list(map(format_level, column.levels))}."
        )
    return order


def _build_numeric_outputs(outcome: Outcome) -> list[Output]:
    """Return an output for each numeric column, or only for the second of two complementary probabilities."""
    columns = outcome.columns
    names = [format_level(name) for name in outcome.classes or [column.name for column in columns]]
    if len(columns) == 1 and len(names) <= 2:
        positive_class = names[-1] if outcome.classes else None
        classes = names if len(set(names)) == 2 else None
        return [Output(outcome.name, columns[0].values, positive_class=positive_class, classes=classes)]
    if len(names) != len(columns) or len(set(names)) < len(names):
        raise InputError(
            f"Each row has {len(columns)} prediction(s), which need as many different names in "
            f"`classes`, but the names are {format_list(names)}."
        )
    if row_number_columns := [column.name for column in columns if is_row_number(column)]:
        raise InputError(
            f"The prediction column {format_list(row_number_columns)} holds row numbers. Give the "
            "predictions alone, in the order of the rows."
        )
    are_probabilities = all(_is_in_unit_range(column.values) for column in columns)
    classes = names if are_probabilities else None
    outputs = [
        Output(name, column.values, positive_class=name if are_probabilities else None, classes=classes)
        for name, column in zip(names, columns, strict=True)
    ]
    if len(columns) == 2 and np.abs(outputs[0].y + outputs[1].y - 1).max() <= _SUM_TOLERANCE:
        return [replace(outputs[1], name=outcome.name)]
    return outputs


def _drop_constant_outputs(outputs: list[Output], outcome: Outcome) -> tuple[list[Output], list[Notice]]:
    """Return the ``outputs`` that vary, and a warning about the others. Raise ``InputError`` if none varies."""
    constant_names = [output.name for output in outputs if np.ptp(output.y) == 0]
    if len(constant_names) == len(outputs):
        raise InputError(
            f"{quote_text(outcome.name)} is constant: it has the same value in every row, so there "
            "is nothing to explain. The outcome must vary."
        )
    message = f"The predictions for {format_list(constant_names)} are constant, and are not explained."
    notices = [Notice("constant_output", message)] if constant_names else []
    return [output for output in outputs if output.name not in constant_names], notices


def _choose_scale(outcome: Outcome, outputs: list[Output], is_binary: bool) -> Scale:
    """Return the requested scale, or infer it. Only predictions in [0, 1] count as probabilities."""
    if outcome.scale != "auto":
        return outcome.scale
    are_probabilities = outcome.source != "target" and all(_is_in_unit_range(o.y) for o in outputs)
    return "logit" if is_binary or are_probabilities else "identity"


def _apply_scale(output: Output, scale: Scale, outcome: Outcome) -> Output:
    """Transform ``output`` to ``scale``. Labels and often saturated probabilities get the logistic loss instead."""
    y = output.y
    if scale == "identity":
        return replace(output, is_default_scale=outcome.scale == "auto")
    if not (y.min() > 0 if scale == "log" else _is_in_unit_range(y)):
        requirement = "positive numbers" if scale == "log" else "labels, or numbers from 0 to 1"
        raise InputError(
            f"The {scale} scale needs {requirement}, but {quote_text(output.name)} runs from "
            f"{y.min():.6g} to {y.max():.6g}. Set `scale` to identity."
        )
    if scale == "log":
        return replace(output, y=np.log(y))
    if outcome.source != "target" and (rounding := detect_rounding(y)):
        return replace(output, y=rounding.to_logits(y), rounding=rounding)
    if outcome.source == "target" or np.mean((y <= 0) | (y >= 1)) > _MAX_SATURATED_SHARE:
        return replace(output, y=np.clip(y, 0, 1), loss="logistic")
    interior_values = y[(y > 0) & (y < 1)]
    clipped = np.clip(y, interior_values.min(), interior_values.max())
    return replace(output, y=np.log(clipped) - np.log1p(-clipped))


def _build_prediction_notices(outcome: Outcome, outputs: list[Output], scale: Scale, is_binary: bool) -> list[Notice]:
    """Return a warning if the predictions look like class labels, or were assumed to be probabilities."""
    y = outputs[0].y
    if is_binary or ((y == np.floor(y)).all() and len(np.unique(y)) <= _MAX_LABEL_LIKE_VALUES):
        description = "are class labels" if is_binary else "look like class labels but count as amounts"
        message = (
            f"The predictions {description}. Unlike probabilities, labels do not show how the model "
            "behaves away from its decision boundary. Explain its probabilities instead."
        )
        return [Notice("hard_labels", message)]
    if outcome.scale == "auto" and scale == "logit":
        is_in_unit_range = all(output.y.min() >= 0 and output.y.max() <= 1 for output in outputs)
        range_text = "all lie between" if is_in_unit_range else "lie between, or very near,"
        message = (
            f"The predictions {range_text} 0 and 1, so they are treated as probabilities and "
            "explained on the logit scale. If they are amounts, set `scale` to identity."
        )
        return [Notice("logit_scale", message)]
    return []


def _is_in_unit_range(values: Floats) -> bool:
    """Return True if ``values`` lie in [0, 1], within a tolerance that shrinks with their range."""
    tolerance = min(MAX_OVERSHOOT, np.ptp(values) / 100)
    return bool(values.min() >= -tolerance and values.max() <= 1 + tolerance)
