"""Select the columns that can be features, excluding constants and identifiers."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from functree.core.arrays import Floats
from functree.core.errors import Notice
from functree.core.names import format_list
from functree.preprocessing.columns import Column
from functree.preprocessing.duplicates import hash_rows

_ID_NAME_PATTERN = re.compile(
    r"(?i:(.*[\W_])?(id|uuid|guid|idx)|id[\W_].*|index|row([\W_]?(id|no|num|number|index))?)"
    r"|.*[a-z](Id|ID)"
)
_MIN_UNIQUE_SHARE = 0.9
"""A column is an identifier if this fraction of the rows have a unique value."""
_MAX_RANGE_PER_ROW = 1.5
_SCORE_TOLERANCE = 1e-5
"""Relative to the largest score. In single precision, equal rows may get slightly different scores."""

_NOTICE_TEMPLATES = {
    "constant_column": "Left out as constant, with the same value in every row: {}.",
    "opaque_column": (
        "The model uses {}, where nearly every row has a unique value. Each value is a level, so the "
        "effect of any other value is unknown."
    ),
    "id_column": (
        "Left out as identifiers, with a unique value in nearly every row: {}. To keep one, list it in `features`."
    ),
}


def select_usable_columns(
    columns: Sequence[Column], *, protected_names: Collection[str], real_row_count: int
) -> tuple[list[Column], list[Notice]]:
    """Drop constant and identifier columns. ``protected_names`` skip the identifier test."""
    columns, notices = _clip_infinite_columns(columns)
    constant_names = [column.name for column in columns if _is_constant(column.values)]
    exempt_names = {*constant_names, *protected_names}
    identifiers = [
        column.name
        for column in columns
        if column.name not in exempt_names and is_identifier(column.take(slice(real_row_count)))
    ]
    notices += build_column_notices("constant_column", constant_names) + build_column_notices("id_column", identifiers)
    dropped_names = {*constant_names, *identifiers}
    return [column for column in columns if column.name not in dropped_names], notices


def find_used_identifiers(columns: Sequence[Column], scores: Sequence[Column], real_row_count: int) -> list[str]:
    """Return the identifier-like columns, such as free text, that affect the probes' ``scores``."""
    used_names = []
    for column in columns:
        if column.type == "categorical" and is_identifier(column.take(slice(real_row_count))):
            other_values = [other.values for other in columns if other is not column]
            _, first_rows, groups = np.unique(hash_rows(other_values, len(column.values)), True, True)
            is_changed = column.values != column.values[first_rows[groups]]
            for y in (score.values for score in scores):
                tolerance = _SCORE_TOLERANCE * np.nanmax(np.abs(y), initial=0)
                if (np.abs(y - y[first_rows[groups]])[is_changed] > tolerance).any():
                    used_names.append(column.name)
    return list(dict.fromkeys(used_names))


def build_column_notices(code: str, names: Sequence[str]) -> list[Notice]:
    return [Notice(code, _NOTICE_TEMPLATES[code].format(format_list(names)), tuple(names))] if names else []


def is_row_number(column: Column) -> bool:
    """Return True if ``column`` holds unique integers that nearly fill their range.

    This may be a row number or a real quantity, such as the day of a study. Only a fit can
    distinguish them.
    """
    row_count = len(column.values)
    is_dense = row_count - 1 <= np.ptp(column.values) < _MAX_RANGE_PER_ROW * row_count
    return bool(is_dense) and _is_integer_column(column) and _compute_unique_share(column.values) == 1


def _clip_infinite_columns(columns: Sequence[Column]) -> tuple[list[Column], list[Notice]]:
    """Clip infinities, which is lossless because node functions are constant beyond their knots."""
    names = tuple(column.name for column in columns if np.isinf(column.values).any())
    message = (
        f"Infinite values count as the largest or smallest finite value of {format_list(names)}. "
        "If they mean that the value is unknown, make them missing."
    )
    finite_columns = [replace(c, values=clip_infinities(c.values)) if c.name in names else c for c in columns]
    return finite_columns, [Notice("infinite_values", message, names)] if names else []


def clip_infinities(values: Floats) -> Floats:
    """Replace each infinity with the nearest finite value or, if there is only one, a value past it."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    margin = 0.0 if low < high else max(1.0, abs(high))
    clipped: Floats = np.clip(values, low - margin, high + margin)
    return clipped


def _is_constant(values: Floats) -> bool:
    """Return True if all ``values`` are equal. One value mixed with NaN is not constant."""
    if np.isnan(values[0]):
        return bool(np.isnan(values).all())
    return bool(values[0] == values[-1] and (values == values[0]).all())


def is_identifier(column: Column) -> bool:
    if column.type == "categorical":
        is_candidate = len(column.levels) >= _MIN_UNIQUE_SHARE * len(column.values)
    else:
        is_candidate = bool(_ID_NAME_PATTERN.fullmatch(column.name)) and _is_integer_column(column)
    return is_candidate and _compute_unique_share(column.values) >= _MIN_UNIQUE_SHARE


def _is_integer_column(column: Column) -> bool:
    return column.type == "numeric" and not (np.floor(column.values) < column.values).any()


def _compute_unique_share(values: Floats) -> float:
    counts = np.unique(values[~np.isnan(values)], return_counts=True)[1]
    return float(np.count_nonzero(counts == 1) / len(values))
