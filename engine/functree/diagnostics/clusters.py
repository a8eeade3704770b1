"""Detect rows that depend on one another, by their repeated values or by their order."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.core.features import Feature
from functree.core.names import format_list
from functree.diagnostics.entity_keys import (
    MAX_ENTITY_SHARE,
    MIN_ROUGHNESS,
    compute_roughness,
    find_column_key,
    find_composite_key,
)
from functree.diagnostics.serial_correlation import find_sort_keys, is_serially_correlated
from functree.preprocessing.duplicates import hash_rows
from functree.preprocessing.reference import sample_rows
from functree.preprocessing.row_groups import MIN_GROUPS, assign_time_blocks

_MIN_ROWS = 60
_MAX_ROWS, _MAX_COLUMNS, _SCREENED_ROWS = 20_000, 100, 1000
"""Limits on the examined sample, which bound the cost on long and wide tables."""
_FIXED_ROUGHNESS = 0.5
_MAX_DATE_COLUMNS = 3


@dataclass(frozen=True, eq=False)
class Clusters:
    """Rows with the same ``index`` may be dependent. Indexes are consecutive integers from 0.

    If ``is_series``, the clusters are consecutive blocks in the order of the date in ``columns``,
    or of the table if that is empty. Otherwise they are entities, with ``columns`` as their key.
    """

    index: Ints
    is_series: bool
    columns: tuple[int, ...]

    def describe(self, features: Sequence[Feature]) -> str:
        """Return a clause such as "rows with the same 'income' are alike, as those of ..."."""
        names = format_list([features[column].name for column in self.columns]) if self.columns else ""
        if self.is_series:
            order = f"the order of {names}" if names else "the table"
            return f"neighbours in {order} are alike, as in a time series or a panel"
        return f"rows with the same {names} are alike, as repeated records of one entity are"


def detect_clusters(x: Floats, features: Sequence[Feature], values: Floats | None = None) -> Clusters | None:
    """Return the clusters of dependent rows, or None if the rows look independent.

    ``x`` holds all the encoded rows in table order, with a column for each of ``features``.
    ``values``, such as residuals, has shape (rows,) or (rows, k). If it is given, clusters are
    returned only if some column of it is correlated within them.
    """
    entities = detect_entities(x, values)
    if entities is not None and has_fixed_column(entities, x):
        return entities
    return detect_series(x, features, values) or entities


def detect_entities(x: Floats, values: Floats | None = None, excluded: Sequence[int] = ()) -> Clusters | None:
    """Detect entities by repeated values. No column in ``excluded`` is a key by itself."""
    if len(x) < _MIN_ROWS:
        return None
    rows, columns = sample_rows(len(x), _MAX_ROWS), _select_columns(x)
    sample = x[np.ix_(rows, columns)]
    ranks = compute_ranks(sample)
    value_ranks = None if values is None else compute_ranks(values[rows])
    skipped = np.flatnonzero(np.isin(columns, excluded)).tolist()
    column = find_column_key(sample, ranks, value_ranks, skipped)
    key = find_composite_key(ranks) if column is None else (column,)
    if not key:
        return None
    key = tuple(columns[list(key)].tolist())
    clusters = Clusters(index_entities(x[:, key]), False, key)
    is_confirmed = column is not None or values is None or is_correlated_within(clusters, values)
    return clusters if is_confirmed else None


def detect_series(x: Floats, features: Sequence[Feature], values: Floats | None = None) -> Clusters | None:
    """Detect serial correlation in the order of the table, or else of a date column."""
    if len(x) < _MIN_ROWS:
        return None
    dates = [j for j, feature in enumerate(features) if feature.type in ("date", "datetime")]
    columns = _select_columns(x)
    for key in [(), *((column,) for column in dates[:_MAX_DATE_COLUMNS])]:
        times = x[:, key[0]] if key else np.arange(len(x), dtype=float)
        order = np.argsort(times, kind="stable")
        # Consecutive rows show short memory, and evenly spaced rows long memory.
        for rows in (order[:_MAX_ROWS], order[:: -(-len(x) // _MAX_ROWS)]):
            ranks = compute_ranks(x[np.ix_(rows, columns)])
            value_ranks = None if values is None else compute_ranks(values[rows])
            if is_serially_correlated(ranks, value_ranks):
                index = assign_time_blocks(times)
                return Clusters(index, True, key) if index.max() + 1 >= MIN_GROUPS else None
            if len(x) <= _MAX_ROWS or len(find_sort_keys(ranks)[0]) > 1:
                break  # Skipping rows would hide the order of a grid's later axes.
    return None


def index_entities(keys: Floats) -> Ints:
    """Number the distinct rows of ``keys``. Each row of an oversized entity is its own entity."""
    labels = keys[:, 0] if keys.shape[1] == 1 else hash_rows(list(keys.T + 0.0), len(keys))
    _, index, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    is_single = (sizes[index] > MAX_ENTITY_SHARE * len(keys)) | np.isnan(keys).all(axis=1)
    if not is_single.any():
        return index
    index[is_single] = len(sizes) + np.arange(np.count_nonzero(is_single))
    return np.unique(index, return_inverse=True)[1]


def is_correlated_within(entities: Clusters, values: Floats) -> bool:
    """Return True if some column of ``values`` differs between the entities beyond chance."""
    return bool(compute_roughness(entities.index, compute_ranks(values)).max() >= MIN_ROUGHNESS)


def compute_ranks(values: Floats) -> Floats:
    """Return each column's ranks in (0, 1). Ties share their mean rank; missing values are last."""
    columns = values.reshape(len(values), -1)
    ranks = np.empty(columns.shape, order="F")
    for index, column in enumerate(columns.T):
        _, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
        ranks[:, index] = ((np.cumsum(counts) - counts / 2) / len(column))[codes]
    return ranks


def has_fixed_column(entities: Clusters, x: Floats) -> bool:
    """Return True if the key is composite or nearly fixes another column.

    A weaker key may result from a series, whose neighbouring rows often repeat a value.
    """
    rows, others = sample_rows(len(x), _MAX_ROWS), np.setdiff1d(_select_columns(x), entities.columns)
    keys = np.unique(entities.index[rows], return_inverse=True)[1]
    return len(entities.columns) > 1 or bool(
        len(others) > 0 and compute_roughness(keys, compute_ranks(x[np.ix_(rows, others)])).max() >= _FIXED_ROUGHNESS
    )


def _select_columns(x: Floats) -> Ints:
    """Return all columns, or of a wide table the likeliest keys and an evenly spaced sample."""
    if x.shape[1] <= _MAX_COLUMNS:
        return np.arange(x.shape[1])
    ordered = np.sort(x[sample_rows(len(x), _SCREENED_ROWS)], axis=0)
    is_tie = ordered[1:] == ordered[:-1]
    repeated_counts = np.count_nonzero(is_tie[1:] & ~is_tie[:-1], axis=0)
    keys = np.argsort(-repeated_counts, kind="stable")[: _MAX_COLUMNS // 2]
    return np.union1d(keys, np.linspace(0, x.shape[1] - 1, _MAX_COLUMNS // 2).astype(np.intp))
