"""Convert predictions that are supplied separately from a table to outcome columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from functree.core.arrays import Floats
from functree.core.errors import InputError, Notice
from functree.core.features import Level
from functree.preprocessing.columns import Column

DEFAULT_OUTCOME_NAME = "prediction"
"""The name of an outcome that is not a column of the table."""


@dataclass(frozen=True, eq=False)
class Scores:
    """A model's predictions: one value or one list for each row, and the lists' ``classes``."""

    values: Floats | list[Any]
    classes: Sequence[Level] | None = None
    notices: tuple[Notice, ...] = ()

    def to_columns(self, row_count: int) -> tuple[Column, ...]:
        """Return one column per class, named by its index, or one column for scalar predictions."""
        if len(self.values) != row_count:
            raise InputError(
                f"predictions has the wrong length: {len(self.values):,} for {row_count:,} rows. "
                "Give one prediction per row, in the order of the rows."
            )
        if isinstance(self.values, list) and _are_labels(self.values):
            return (Column.from_labels(DEFAULT_OUTCOME_NAME, self.values),)
        try:
            columns = np.array(self.values, dtype=float).reshape(row_count, -1).T.copy()
        except OverflowError:
            raise InputError("predictions holds a number that is too large.") from None
        names = [DEFAULT_OUTCOME_NAME] if len(columns) == 1 else map(str, range(len(columns)))
        return tuple(Column(name, "numeric", c) for name, c in zip(names, columns, strict=True))


def _are_labels(predictions: list[Any]) -> bool:
    """Return True if ``predictions`` are all text or all booleans. Raise ``InputError`` for mixed or ragged values."""
    value_types = set(map(type, predictions)) - {type(None)}
    if str in value_types and len(value_types) > 1:
        raise InputError("predictions mixes text and numbers. Give labels or numbers, not both.")
    if list in value_types and (len(set(map(len, predictions))) > 1 or not predictions[0]):
        raise InputError("Each list in predictions must hold one number for every class.")
    return value_types in ({str}, {bool})
