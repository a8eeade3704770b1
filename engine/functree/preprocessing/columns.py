"""The columns of a table as arrays of codes."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from functree.core.arrays import Bools, Floats, Ints
from functree.core.errors import InputError
from functree.core.features import Feature, FeatureType, Level
from functree.core.names import quote_text
from functree.tables.table import Table

TICKS_PER_UNIT: dict[FeatureType, float] = {"date": 1, "datetime": 86_400e6, "time": 3600e9}
"""Polars counts days, microseconds and nanoseconds; features count days, days and hours."""


@dataclass(frozen=True, eq=False)
class Column:
    """A named array, encoded as ``Feature`` describes, with NaN for missing values.

    ``values`` may be a view of the caller's data and is never modified. ``indicators`` is set on a
    column merged from one-hot columns, and ``ordered`` if the levels have an intrinsic order.
    """

    name: str
    type: FeatureType
    values: Floats
    levels: tuple[Level, ...] = ()
    indicators: tuple[str, ...] = ()
    ordered: bool = False

    @classmethod
    def from_labels(cls, name: str, labels: Iterable[Level | None]) -> Self:
        """Build a categorical column with sorted levels. None and NaN in ``labels`` are missing."""
        values = list(labels)
        unique_labels = {value for value in values if value is not None and value == value}
        levels = tuple(sorted(unique_labels, key=get_level_sort_key))
        code_by_level: dict[Level | None, int] = {level: code for code, level in enumerate(levels)}
        codes = np.array([code_by_level.get(value, np.nan) for value in values], dtype=float)
        return cls(name, "categorical", codes, levels)

    def take(self, rows: Ints | Bools | slice) -> Self:
        return replace(self, values=self.values[rows])

    def to_categorical(self) -> Self:
        """Return the column as categorical, without unused levels."""
        is_present = ~np.isnan(self.values)
        if self.type == "categorical":
            counts = np.bincount(self.values[is_present].astype(np.intp), minlength=len(self.levels))
            if counts.all():
                return self
        unique_values, positions = np.unique(self.values[is_present], return_inverse=True)
        codes = np.full(len(self.values), np.nan)
        codes[is_present] = positions
        levels = tuple(_to_json_level(v) for v in self.to_feature().decode(unique_values) if v is not None)
        return replace(self, type="categorical", values=codes, levels=levels)

    def to_feature(self) -> Feature:
        """Return the column's metadata that a model stores."""
        is_missing = np.isnan(self.values)
        is_integer = self.type != "categorical" and _are_integers(self.values[:64])
        is_integer = is_integer and _are_integers(self.values)
        flags = is_integer, bool(is_missing.any()), self.ordered
        return Feature(self.name, self.type, self.levels, self.indicators, *flags)


def stack_columns(columns: Sequence[Floats]) -> Floats:
    """Stack ``columns`` into a column-major matrix, the layout that passes over the rows need."""
    return np.array(columns, dtype=float).T


def validate_nonnegative(column: Column, noun: str) -> Floats:
    """Return the values of ``column`` if all are finite and at least 0. Errors call one a ``noun``."""
    if column.type != "numeric":
        raise InputError(f"The {noun}s in {quote_text(column.name)} must be numbers.")
    if not (is_valid := np.isfinite(column.values) & (column.values >= 0)).all():
        raise InputError(
            f"The {noun} in row {np.argmin(is_valid) + 1} of {quote_text(column.name)} is missing, "
            f"negative or infinite. Every {noun} must be a number, zero or more."
        )
    return column.values


def get_level_sort_key(level: Level) -> tuple[float, str, str]:
    """Return a key that sorts numbers first, then text case-insensitively."""
    return (np.inf, level.casefold(), level) if isinstance(level, str) else (level, "", "")


def to_columns(table: Table, names: Iterable[str], categorical_names: Iterable[str] = ()) -> list[Column]:
    """Convert the ``names`` columns of ``table``. Floats without nulls are views, not copies.

    ``categorical_names`` lists the numeric columns that will be treated as categorical.
    """
    types = table.get_feature_types()
    for name in categorical_names:
        if types.get(name) == "numeric" and _requires_exact_levels(table.get_column(name)):
            types[name] = "categorical"
    return [_to_column(table, name, types[name]) for name in names]


def _requires_exact_levels(series: pl.Series) -> bool:
    """Return True for Int64, which a float may not hold exactly, or infinities, which are clipped."""
    return series.dtype == pl.Int64 or series.is_infinite().any()


def _to_column(table: Table, name: str, feature_type: FeatureType) -> Column:
    """Convert the column ``name`` of ``table`` to codes of ``feature_type``."""
    series = table.get_column(name)
    if feature_type == "categorical":
        return _to_categorical_column(name, series, table.orders.get(name, ()))
    if feature_type == "numeric":
        return Column(name, feature_type, series.cast(pl.Float64).to_numpy())
    ticks = series.to_physical().cast(pl.Float64).to_numpy()
    return Column(name, feature_type, ticks / TICKS_PER_UNIT[feature_type])


def _to_categorical_column(name: str, series: pl.Series, order: Sequence[Level]) -> Column:
    """Convert ``series`` to level indices. Levels follow ``order`` if it lists them all, and are otherwise sorted."""
    levels = sorted(series.drop_nulls().unique().to_list(), key=get_level_sort_key)
    ranks = {level: rank for rank, level in enumerate(order)}
    is_ordered = bool(ranks) and all(level in ranks for level in levels)
    if is_ordered:
        levels.sort(key=ranks.__getitem__)
    if not levels:
        return Column(name, "categorical", np.full(len(series), np.nan))
    level_series = pl.Series(levels, dtype=series.dtype)
    codes = series.replace_strict(level_series, pl.Series(np.arange(len(levels), dtype=float)), default=None)
    return Column(name, "categorical", codes.to_numpy(), tuple(map(_to_json_level, levels)), (), is_ordered)


def _to_json_level(value: Level) -> Level:
    """Convert an infinite ``value`` to text, since levels are stored as JSON."""
    return str(value) if isinstance(value, float) and math.isinf(value) else value


def _are_integers(values: Floats) -> bool:
    """Return True if all ``values`` are integers up to 2**53, beyond which every float is one."""
    is_huge = np.isfinite(values) & (np.abs(values) > 2.0**53)
    return not (np.floor(values) < values).any() and not is_huge.any()
