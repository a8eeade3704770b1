"""Groups of dependent rows, which are held out, resampled and counted as units."""

import re

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.core.errors import InputError
from functree.core.names import quote_text
from functree.preprocessing.columns import Column

MIN_GROUPS = 5
TIME_BLOCK_COUNT = 24
"""Few enough that each block outlasts most autocorrelation, and enough to hold out and resample."""
MIN_ENTITIES = 10
_YEAR_PREFIX_PATTERN = re.compile(r"\d{4}\D")


def assign_row_groups(entities: Column | None, times: Column | None) -> Ints | None:
    """Return each row's group, numbered from 0: its entity or its time block.

    Rows cannot be grouped by both, so ``times`` is used only if there are fewer than
    ``MIN_ENTITIES`` entities.
    """
    groups = None if entities is None else _assign_entity_indexes(entities.values)
    if times is not None:
        _check_time_order(times)
        if groups is None or groups.max() + 1 < MIN_ENTITIES:
            return _validate_group_count(assign_time_blocks(times.values), times, "time_order")
    return None if entities is None or groups is None else _validate_group_count(groups, entities, "group_by")


def assign_time_blocks(times: Floats, block_count: int = TIME_BLOCK_COUNT) -> Ints:
    """Assign ``times`` to blocks of about equal size. Ties share a block; missing times are last."""
    _, codes, counts = np.unique(times, return_inverse=True, return_counts=True)
    if len(counts) <= block_count:
        return codes
    blocks = (np.cumsum(counts) - counts) * block_count // len(times)
    return np.unique(blocks, return_inverse=True)[1][codes]


def _assign_entity_indexes(values: Floats) -> Ints:
    """Index the distinct ``values``. Each row with a missing value is a separate entity."""
    return np.unique(values, return_inverse=True, equal_nan=False)[1]


def _check_time_order(times: Column) -> None:
    """Reject text that does not sort chronologically: 2024-Q1 does, but Jan and 1/2024 do not."""
    texts = [level for level in times.levels if isinstance(level, str)]
    if len(set(map(len, texts))) > 1 or not all(map(_YEAR_PREFIX_PATTERN.match, texts)):
        raise InputError(
            f"time_order: {quote_text(times.name)} holds text such as {quote_text(texts[0])}, "
            "whose chronological order is unknown. Give a column of numbers, dates or times."
        )


def _validate_group_count(groups: Ints, column: Column, field: str) -> Ints:
    """Return ``groups``, or raise ``InputError`` if there are fewer than ``MIN_GROUPS``."""
    if (group_count := int(groups.max()) + 1) < MIN_GROUPS:
        raise InputError(
            f"{field}: {quote_text(column.name)} divides the rows into only {group_count} group(s). "
            f"Validation holds out whole groups and needs {MIN_GROUPS} or more. A "
            "column with so few values can be a feature instead."
        )
    return groups
