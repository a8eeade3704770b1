"""Matching the labels of outcomes to a model's classes."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from functree.core.arrays import Floats
from functree.core.errors import InputError
from functree.core.features import Level, format_level
from functree.core.names import format_list, quote_text
from functree.model_io.level_matching import find_level_indices
from functree.preprocessing.columns import Column
from functree.schemas.reports import Report

UNNAMED_CLASSES = ("0", "1")
"""The classes of a binary model that stores no class names."""


def encode_labels(column: Column, classes: Sequence[Level], class_labels: Sequence[Level] | None) -> list[Floats]:
    """Return a 0/1 indicator for each of ``classes``. ``class_labels`` has the label in ``column`` for each."""
    column = _check_labels(column)
    if class_labels and len(class_labels) != len(classes):
        raise InputError(
            f"classes: Give {len(classes)} labels, one for each of the model's classes "
            f"{format_list(map(format_level, classes))}, in that order."
        )
    indices = find_level_indices(column.levels, class_labels or classes)
    if None in indices:
        expected = format_list(map(format_level, class_labels or classes))
        source = "`classes` lists" if class_labels else "the model's classes are"
        raise InputError(
            f"{quote_text(column.name)} holds the labels "
            f"{format_list(map(format_level, column.levels))}, but {source} {expected}. Give "
            "`classes`: this column's label for each of the model's classes, in the model's order."
        )
    codes = np.array(indices)[column.values.astype(np.intp)]
    return [(codes == index).astype(float) for index in range(len(classes))]


def encode_outputs(report: Report, column: Column, class_labels: Sequence[Level] | None) -> list[Floats]:
    """Return the 0/1 outcome of each of the report's outputs."""
    explained = [output.positive_class or UNNAMED_CLASSES[1] for output in report.outputs]
    classes = report.classes or _infer_classes(report, explained, _check_labels(column))
    indicators = dict(zip(classes, encode_labels(column, classes, class_labels), strict=True))
    return [indicators[label] for label in explained]


def check_same_class(base: Report, candidate: Report, class_labels: Sequence[Level] | None) -> None:
    """Reject two single-output models that explain different classes, unless ``class_labels`` maps
    them.

    ``class_labels`` pairs the classes by position, so it cannot map the same classes in another
    order.
    """
    labels = [report.outputs[0].positive_class for report in (base, candidate)]
    base_class, candidate_class = (label or UNNAMED_CLASSES[1] for label in labels)
    if len(base.outputs) > 1 or _contains_labels([base_class], [candidate_class]):
        return
    base_classes, candidate_classes = (
        report.classes or (class_labels if label else None) or UNNAMED_CLASSES
        for report, label in zip((base, candidate), labels, strict=True)
    )
    base_label, candidate_label = quote_text(base_class), quote_text(candidate_class)
    cause = f"The base explains the class {base_label} and the candidate the class {candidate_label}"
    if all(_contains_labels(classes, [base_class, candidate_class]) for classes in (base_classes, candidate_classes)):
        raise InputError(f"{cause}, so their effects cannot be subtracted. Explain both with the same `classes`.")
    if all(labels) and not class_labels:
        raise InputError(
            f"{cause}. If these are the same class, give `classes`: the outcome's label for each "
            "of the two classes, with this class last."
        )


def _infer_classes(report: Report, explained: list[str], column: Column) -> list[str]:
    """Return the classes of a model whose report names only the ``explained`` ones.

    The other label of a binary outcome is accepted as the negative class, unless it is a larger
    number than the positive class: that indicates a shifted encoding.
    """
    indices = find_level_indices(column.levels, explained)
    other_labels = [format_level(level) for level, index in zip(column.levels, indices, strict=True) if index is None]
    if not report.has_all_outputs and len(other_labels) < len(indices):
        return [*explained, *other_labels]
    if report.outputs[0].positive_class is None:
        return list(UNNAMED_CLASSES)
    if len(explained) > 1:
        return explained
    is_negative = len(other_labels) == 1
    with suppress(ValueError):
        if is_negative and not _contains_labels(UNNAMED_CLASSES, column.levels):
            is_negative = float(other_labels[0]) < float(explained[0])
    return [other_labels[0] if is_negative else f"not {explained[0]}", *explained]


def _contains_labels(classes: Sequence[Level], labels: Sequence[Level]) -> bool:
    return None not in find_level_indices(labels, classes)


def _check_labels(column: Column) -> Column:
    """Return ``column`` as categorical, or raise ``InputError`` if it has only one class."""
    column = column.to_categorical()
    if len(column.levels) == 1:
        raise InputError(
            f"{quote_text(column.name)} has only one class, "
            f"{quote_text(format_level(column.levels[0]))}. An evaluation needs "
            "outcomes of at least two classes."
        )
    return column
