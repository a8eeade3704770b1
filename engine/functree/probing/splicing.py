"""Plan probes: real rows, and the spliced rows over which partial dependence averages.

Partial dependence on a few features takes those from one row and the rest from another. A fit to
real rows alone can only extrapolate to such rows, so the model scores them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from functree.core.arrays import Bools, Floats, Ints
from functree.core.errors import InputError
from functree.preprocessing.duplicates import find_duplicate_groups
from functree.preprocessing.reference import sample_rows
from functree.preprocessing.training_data import MIN_ROWS
from functree.tables.splices import SpliceMetadata

_SPLICES_PER_ROW = 2
"""For a fixed number of scored rows, this gives more accurate strengths than an even split."""
_MIN_SPLICED_ROWS = 20_000
_MAX_SPLICES_PER_ROW = 60
_MAX_ROWS_PER_KIND = 100_000
"""These three limits apply to the default only, not to an explicit row count."""

_SIZE_SHARES = (0.4, 0.3, 0.2, 0.1)
"""How often a narrow splice takes one, two, three and four features from its donor."""
_NARROW_SHARE = 0.5
_ISOLATED_SPLICES = 300
"""Enough to detect, with 95% probability, an effect on one row in 200."""
_MIN_GROUP_ROWS = 30
_MIN_GROUPS = 7
"""A fit holds out about one seventh of the rows."""


@dataclass(frozen=True, eq=False)
class ProbePlan:
    """Probe i takes feature j from ``donors[i]`` if ``from_donor[j, i]``, else from ``bases[i]``."""

    bases: Ints
    donors: Ints
    from_donor: Bools
    splices: SpliceMetadata

    def get_source_rows(self, feature: int) -> Ints:
        """Return the row that supplies ``feature`` to each probe."""
        return np.where(self.from_donor[feature], self.donors, self.bases)

    def compute_weights(self, row_weights: Floats) -> Floats:
        """Weight each splice by the product of its parents' ``row_weights``, as PD does."""
        real_row_count = self.splices.real_rows
        weights = row_weights[self.bases]
        weights[real_row_count:] *= row_weights[self.donors[real_row_count:]]
        weights[real_row_count:] *= weights[:real_row_count].mean() / weights[real_row_count:].mean()
        return weights


def compute_probe_counts(table_row_count: int, probe_count: int | None) -> tuple[int, int]:
    """Split ``probe_count``, or the default if it is None, into real and spliced row counts."""
    if table_row_count < MIN_ROWS:
        raise InputError(f"Too few rows: probes need {MIN_ROWS}, and there are {table_row_count}.")
    if probe_count is not None:
        real_count = min(table_row_count, max(probe_count // (1 + _SPLICES_PER_ROW), MIN_ROWS))
        return real_count, probe_count - real_count
    spliced_count = max(_SPLICES_PER_ROW * table_row_count, _MIN_SPLICED_ROWS)
    spliced_count = min(spliced_count, _MAX_SPLICES_PER_ROW * table_row_count)
    return min(table_row_count, _MAX_ROWS_PER_KIND), min(spliced_count, _MAX_ROWS_PER_KIND)


def plan_probes(
    columns: Sequence[Floats],
    probe_count: int | None = None,
    seed: int = 0,
    entities: Ints | None = None,
    isolated_features: Sequence[int] = (),
) -> ProbePlan:
    """Plan real rows in table order, then splices. ``columns`` has one encoded column per feature.

    Rows with the same index in ``entities``, like duplicates, stay in one validation group. Each of
    ``isolated_features`` gets splices that change nothing else, to test whether the model uses it.
    """
    rng = np.random.default_rng(seed)
    real_count, spliced_count = compute_probe_counts(len(columns[0]), probe_count)
    real_rows = sample_rows(len(columns[0]), real_count, seed)
    columns = [values[real_rows] for values in columns]
    linked_rows = find_duplicate_groups(columns) if entities is None else entities[real_rows]
    groups = pools = _assign_splice_groups(linked_rows, real_count, spliced_count, rng)
    if entities is not None and len(np.unique(entities[real_rows])) < _MIN_GROUPS * _MIN_GROUP_ROWS:
        # Splices within a few entities would be too similar to real rows.
        pools = np.zeros_like(groups)
    bases, donors = _sample_parent_pairs(pools, spliced_count, rng)
    from_donor = np.zeros((len(columns), real_count + spliced_count), dtype=bool)
    _choose_donor_features(from_donor[:, real_count:], rng)
    if isolated_count := min(_ISOLATED_SPLICES * len(isolated_features), spliced_count // 4):
        changed_features = np.resize(isolated_features, isolated_count)
        from_donor[:, -isolated_count:] = np.arange(len(columns))[:, None] == changed_features
    return ProbePlan(
        np.concatenate([real_rows, real_rows[bases]]),
        np.concatenate([real_rows, real_rows[donors]]),
        from_donor,
        SpliceMetadata(real_count, np.concatenate([groups, groups[bases]])),
    )


def _assign_splice_groups(
    linked_rows: Ints | None, real_count: int, spliced_count: int, rng: np.random.Generator
) -> Ints:
    """Assign rows to random groups, within which they are spliced.

    A splice resembles both of its parents. Taking them from one group lets validation hold out
    whole groups without leakage into the training rows. A group must be large relative to the
    splices per row, or one value would identify the few values that it is paired with.
    """
    unit_indexes = np.arange(real_count) if linked_rows is None else np.unique(linked_rows, False, True)[1]
    unit_count = int(unit_indexes.max()) + 1
    group_size = max(_MIN_GROUP_ROWS, 3 * spliced_count // real_count)
    group_count = max(min(max(unit_count // group_size, _MIN_GROUPS), unit_count // 2), 1)
    return (rng.permutation(unit_count) % group_count)[unit_indexes]


def _sample_parent_pairs(groups: Ints, pair_count: int, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """Return (bases, donors). Bases cycle through the rows; a donor is another row of the group."""
    order = np.argsort(groups, kind="stable")
    sizes = np.bincount(groups)
    indexes = np.resize(rng.permutation(len(groups)), pair_count)
    size, start = sizes[groups[order[indexes]]], (np.cumsum(sizes) - sizes)[groups[order[indexes]]]
    return order[indexes], order[start + (indexes - start + rng.integers(1, size)) % size]


def _choose_donor_features(from_donor: Bools, rng: np.random.Generator) -> None:
    """Fill ``from_donor``. Narrow splices take one to four features, and the others up to half."""
    feature_count, row_count = from_donor.shape
    max_features = max(1, feature_count // 2)
    narrow_counts = np.minimum(1 + rng.choice(len(_SIZE_SHARES), row_count, p=_SIZE_SHARES), max_features)
    is_narrow = rng.random(row_count) < _NARROW_SHARE
    remaining_counts = np.where(is_narrow, narrow_counts, rng.integers(1, max_features + 1, row_count))
    for feature in range(feature_count):
        from_donor[feature] = rng.random(row_count) * (feature_count - feature) < remaining_counts
        remaining_counts -= from_donor[feature]
