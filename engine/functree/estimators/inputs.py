"""Validate ``X`` and resolve its column names, following scikit-learn's conventions."""

import warnings
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

from sklearn.utils import check_scalar
from sklearn.utils.validation import validate_data

from functree_common.frames import ArrowTable, is_frame, to_arrow

Name = str | int
"""A column's name or its position."""


def validate_rows(estimator: Any, rows: Any, *, reset: bool) -> ArrowTable:
    """Convert a frame or array to Arrow, checking it against the fit's columns unless ``reset``.

    Columns without string names are named x0, x1 and so on.
    """
    if reset:
        # Only an integer label can be mistaken for a position.
        labels: Iterable[Any] = getattr(rows, "columns", ())
        estimator._labels = [int(label) if _is_whole_number(label) else None for label in labels]
    if is_frame(rows) and all(rows.shape):
        validate_data(estimator, rows, reset=reset, skip_check_array=True)
    else:
        # NumPy would convert the numbers in a list to strings if the list also contained strings.
        dtype = object if isinstance(rows, list | tuple) else None
        rows = validate_data(estimator, rows, reset=reset, dtype=dtype, ensure_all_finite=False)
    return to_arrow(rows, get_column_names(estimator), strict=True)


def _is_whole_number(value: Any) -> bool:
    return isinstance(value, Real) and float(value).is_integer()


def get_column_names(estimator: Any) -> list[str]:
    if hasattr(estimator, "feature_names_in_"):
        return [str(name) for name in estimator.feature_names_in_]
    return [f"x{j}" for j in range(estimator.n_features_in_)]


def resolve_names(estimator: Any, names: Name | Iterable[Name]) -> list[str]:
    """Return ``names`` as a list of strings, replacing each position with that column's name."""
    requested_names = names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    return [name if isinstance(name, str) else _get_name_at(estimator, name) for name in requested_names]


def _get_name_at(estimator: Any, position: int) -> str:
    """Return the name of the column at ``position``, warning if it is also another column's label."""
    names, labels = get_column_names(estimator), estimator._labels
    if position in labels and (label_index := labels.index(position)) != position:
        hint = f"The column with that label is {names[label_index]!r}."
        if not 0 <= position < len(names):
            raise ValueError(f"{position} is a column's label, but not a column position. {hint}")
        message = f"{position} is both a label and a position, and is taken as a position."
        warnings.warn(f"{message} {hint}", stacklevel=2)
    check_scalar(position, "column position", Integral, min_val=0, max_val=len(names) - 1)
    return names[position]
