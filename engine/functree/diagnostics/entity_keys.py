"""Find the columns whose repeated values identify an entity, such as a customer, in any row order.

The inputs are matrices of ranks with a row for each table row and a column for each table column.
"""

from collections.abc import Collection

import numpy as np

from functree.core.arrays import Bools, Floats, Ints

MAX_ENTITY_SHARE = 0.15
"""A key value that holds more of the rows than this, such as a zero, identifies no entity."""
MIN_ROUGHNESS = 0.03

_MAX_CANDIDATES = 16
_MIN_KEY_VALUES = 13
"""More than the months of a year."""
_MANY_KEY_VALUES = 32
"""More than the days of a month."""
_MIN_MEASUREMENT_VALUES = 8
_MIN_ROUGHNESS_TIMES_VALUES = 6
"""A key with few values needs much roughness, since a true effect of it can be rough too."""
_MIN_STANDALONE_VALUES, _MIN_STANDALONE_ROUGHNESS = 100, 0.1
"""Thresholds for a key in which only the residuals, and no other column, are rough."""
_NULL_Z_SCORE, _EMPIRICAL_Z_SCORE = 6.0, 1.8
"""Standard errors that roughness must exceed. The second rules out one or two large jumps."""
_MIN_REPEATED_SHARE = 0.9
_MIN_LOG_SPACING_RATIO = 0.5
"""The median log ratio of consecutive spacings is 0 on a grid, and 1.1 for random values."""

_MAX_KEY_COLUMNS = 12
_MIN_KAPPA = 0.4
_MIN_COMPOSITE_VALUES = 30


def find_column_key(x: Floats, ranks: Floats, value_ranks: Floats | None, excluded: Collection[int]) -> int | None:
    """Return a column whose values repeat and act as labels: other columns jump between them."""
    value_counts = np.array([len(np.unique(column)) for column in ranks.T])
    candidates = [
        int(column)
        for column in np.argsort(-value_counts, kind="stable")
        if column not in excluded and _is_candidate(ranks[:, column])
    ]
    scores = {}
    for column in candidates[:_MAX_CANDIDATES]:
        keys, key_count = np.unique(ranks[:, column], return_inverse=True)[1], value_counts[column]
        value_roughness = 0.0 if value_ranks is None else compute_roughness(keys, value_ranks).max()
        if value_ranks is not None and value_roughness < MIN_ROUGHNESS:
            continue
        roughness = compute_roughness(keys, ranks)
        roughness[column] = 0.0
        roughness[roughness < max(MIN_ROUGHNESS, _MIN_ROUGHNESS_TIMES_VALUES / key_count)] = 0.0
        # A flag may be derived from the key, as "rush hour" is.
        if key_count < _MANY_KEY_VALUES:
            roughness[value_counts < _MIN_MEASUREMENT_VALUES] = 0.0
        if value_ranks is None:
            is_sufficient = _has_irregular_repeats(x[:, column])
        else:
            is_sufficient = key_count >= _MIN_STANDALONE_VALUES and value_roughness >= _MIN_STANDALONE_ROUGHNESS
        if roughness.any() or is_sufficient:
            scores[column] = roughness.sum() + value_roughness
    return max(scores, key=scores.__getitem__, default=None)


def compute_roughness(keys: Ints, values: Floats) -> Floats:
    """Return each column's share of variance that lies in jumps between consecutive keys' means.

    This is an intraclass correlation from second differences, which remove any smooth trend in the
    key. It is 0 where it is not significant. ``keys`` are consecutive integers from 0.
    """
    sizes = np.bincount(keys)
    repeated = np.flatnonzero(sizes[1:-1] > 1) + 1
    if len(repeated) < 3:
        return np.zeros(values.shape[1])
    means, squares = (
        np.array([np.bincount(keys, column) for column in power.T]) / sizes for power in (values, values**2)
    )
    size, previous_keys, next_keys = sizes[repeated], repeated - 1, repeated + 1
    within_variances = (squares - means**2)[:, repeated] * size / (size - 1)
    scale = 1 / size + (1 / sizes[previous_keys] + 1 / sizes[next_keys]) / 4
    jumps = (means[:, repeated] - (means[:, previous_keys] + means[:, next_keys]) / 2) ** 2 / scale
    excess = (jumps - within_variances).mean(axis=1)
    threshold = np.maximum(
        _NULL_Z_SCORE * 2 * within_variances.mean(axis=1), _EMPIRICAL_Z_SCORE * jumps.std(axis=1)
    ) / np.sqrt(len(repeated))
    total_variance = np.mean(1.5 / scale) * values.var(axis=0)
    return np.asarray(np.where(excess > threshold, excess, 0.0) / total_variance.clip(1e-12))


def find_composite_key(ranks: Floats) -> tuple[int, ...]:
    """Return discrete columns that identify an entity only together, or () if there are none.

    The key grows by the column on which rows with equal keys agree most often beyond chance
    (Cohen's kappa). Between entities that agreement rises as the key grows, far above what any one
    key column gives. Between independent rows with correlated columns it does not.
    """
    codes = np.column_stack([np.unique(column, return_inverse=True)[1] for column in ranks.T])
    row_count, value_counts = len(codes), codes.max(axis=0) + 1
    columns = np.flatnonzero((value_counts > 1) & (value_counts <= row_count // 4))
    if len(columns) < 3:
        return ()
    codes = codes[np.random.default_rng(0).permutation(row_count)][:, columns]
    expected_agreement = np.array([np.sum((np.bincount(column) / row_count) ** 2) for column in codes.T])
    best_key: list[int] = []
    best_score = 0.0
    for start in np.argsort(expected_agreement, kind="stable")[:3].tolist():
        key, score = _grow_key(codes, expected_agreement, start)
        if score > best_score:
            best_key, best_score = key, score
    return tuple(columns[best_key].tolist())


def _grow_key(codes: Ints, expected_agreement: Floats, start: int) -> tuple[list[int], float]:
    """Return the key up to its last column with a high kappa, and that kappa."""
    key, cells, kappas = [start], codes[:, start], [0.0]
    result: tuple[list[int], float] = [], 0.0
    # The highest agreement that any single key column gives.
    pairwise_agreement = np.maximum(expected_agreement, _compute_agreement(codes, cells))
    while len(key) < _MAX_KEY_COLUMNS:
        is_eligible: Bools = pairwise_agreement < 0.9
        is_eligible[key] = False
        if not is_eligible.any() or len(cells) - cells.max() < len(cells) / 4:
            break
        agreement = _compute_agreement(codes, cells)
        reference = expected_agreement if len(key) == 1 else pairwise_agreement
        kappa = np.where(is_eligible, (agreement - reference) / (1 - reference).clip(1e-9), -1.0)
        key.append(column := int(kappa.argmax()))
        kappas.append(float(kappa[column]))
        cells = np.unique(cells * len(cells) + codes[:, column], return_inverse=True)[1]
        pairwise_agreement = np.maximum(pairwise_agreement, _compute_agreement(codes, codes[:, column]))
        sizes = np.bincount(cells)
        if (
            len(key) > 2
            and max(kappas[-2:]) >= _MIN_KAPPA
            and kappas[-1] >= _MIN_KAPPA / 2
            and kappas[-2] >= _MIN_KAPPA / 4
            and len(cells) ** 2 / (sizes @ sizes) >= _MIN_COMPOSITE_VALUES
            and np.mean(sizes[cells] > 1) >= _MIN_REPEATED_SHARE
        ):
            result = key.copy(), kappas[-1]
    return result


def _compute_agreement(codes: Ints, cells: Ints) -> Floats:
    """Return for each column how often two rows of one cell have the same code."""
    order = np.argsort(cells, kind="stable")
    pairs = np.flatnonzero(np.diff(cells[order]) == 0)
    return np.asarray((codes[order[pairs]] == codes[order[pairs + 1]]).mean(axis=0))


def _is_candidate(ranks: Floats) -> bool:
    sizes = np.unique(ranks, return_counts=True)[1]
    is_small = sizes <= MAX_ENTITY_SHARE * len(ranks)
    repeated_count = np.count_nonzero(is_small & (sizes > 1))
    required_count = np.clip(len(sizes) // 2, _MIN_KEY_VALUES, _MIN_STANDALONE_VALUES)
    return bool(repeated_count >= required_count and sizes[is_small].sum() >= len(ranks) / 2)


def _has_irregular_repeats(values: Floats) -> bool:
    """Return True if nearly all values repeat although they are not rounded to a grid."""
    unique_values, sizes = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(unique_values) < _MIN_KEY_VALUES or np.mean(sizes > 1) < _MIN_REPEATED_SHARE:
        return False
    return bool(np.median(np.abs(np.diff(np.log(np.diff(unique_values))))) > _MIN_LOG_SPACING_RATIO)
