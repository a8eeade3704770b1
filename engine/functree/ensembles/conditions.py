"""The split conditions of an ensemble, each a boolean test of one column."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from functree.core.arrays import Bools, Floats, Ints
from functree.core.errors import LimitError
from functree.ensembles.kernels.traversal import Indices

MAX_EDGES = 20_000_000
_MAX_CHUNK_RESULTS = 2**24


class Condition(NamedTuple):
    feature: int
    edges: Floats
    missing_left: bool


@dataclass(frozen=True, eq=False)
class Conditions:
    """Conditions in flat arrays. Condition c has the increasing ``edges[starts[c] : starts[c + 1]]``.

    Each has at least one edge. A value goes left if an even number of those edges are below it. So
    a threshold is one edge, and a set of levels has an edge wherever the result changes between
    consecutive level indices.
    """

    features: Indices
    starts: Ints
    edges: Floats
    missing_left: Bools

    @classmethod
    def from_arrays(cls, features: Ints | Indices, edge_counts: Ints, edges: Floats, missing_left: Bools) -> Self:
        """Build conditions with ``edge_counts`` edges each, in the dtypes that the kernels require."""
        starts = np.concatenate([[0], np.cumsum(edge_counts)]).astype(np.intp)
        return cls(np.array(features, np.int32), starts, np.array(edges, float), np.array(missing_left, bool))

    @classmethod
    def from_iterable(cls, conditions: Iterable[Condition]) -> Self:
        items = list(conditions)
        return cls.from_arrays(
            np.array([item.feature for item in items]),
            np.array([len(item.edges) for item in items]),
            np.concatenate([np.empty(0), *(item.edges for item in items)]),
            np.array([item.missing_left for item in items]),
        )

    @classmethod
    def concatenate(cls, parts: Sequence[Conditions]) -> Self:
        parts = [cls.from_iterable([]), *parts]
        columns = ((part.features, part.edge_counts, part.edges, part.missing_left) for part in parts)
        return cls.from_arrays(*map(np.concatenate, zip(*columns, strict=True)))

    def __len__(self) -> int:
        return len(self.features)

    @property
    def edge_counts(self) -> Ints:
        return np.diff(self.starts)

    @cached_property
    def by_feature(self) -> dict[int, Ints]:
        """The indices of the conditions on each feature that has any."""
        order = np.argsort(self.features, kind="stable")
        features, first_indices = np.unique(self.features[order], return_index=True)
        return dict(zip(features.tolist(), np.split(order, first_indices[1:]), strict=False))

    def take(self, indices: Ints) -> Self:
        """Return the conditions at ``indices``."""
        edge_counts = self.starts[indices + 1] - self.starts[indices]
        shifts = np.repeat(self.starts[indices] - (np.cumsum(edge_counts) - edge_counts), edge_counts)
        edges = self.edges[np.arange(len(shifts)) + shifts]
        return self.from_arrays(self.features[indices], edge_counts, edges, self.missing_left[indices])

    def with_feature(self, feature: int) -> Self:
        """Return the same conditions applied to the column ``feature``."""
        return replace(self, features=np.full_like(self.features, feature))

    def map_to_levels(self, feature: int, values: Floats, name: str) -> Self:
        """Return equivalent conditions on a categorical ``feature`` whose codes represent ``values``.

        ``values`` holds the value of a missing level, of an unseen level, and then of each level.
        The cost grows with the smaller side of each condition, counting adjacent levels as one.
        """
        code_count, order = len(values) - 1, np.argsort(values[1:], kind="stable")
        bounds, condition_indices, goes_left = self._find_runs(values[1:][order])
        mostly_left = 2 * np.bincount(condition_indices, (bounds[1] - bounds[0]) * goes_left, len(self)) > code_count
        is_smaller = (goes_left != mostly_left[condition_indices]) & (bounds[0] < bounds[1])
        (starts, stops), key_offsets = bounds[:, is_smaller], condition_indices[is_smaller] * (code_count + 1)
        breaks = 1 + np.flatnonzero(np.diff(order) != 1)
        first_break = breaks.searchsorted(starts, side="right")
        break_counts = breaks.searchsorted(stops) - first_break
        check_edge_count(2 * int(break_counts.sum() + len(break_counts)), name)
        break_offsets = np.repeat(first_break - break_counts.cumsum() + break_counts, break_counts)
        break_indices = breaks[np.arange(break_counts.sum()) + break_offsets]
        # The result starts as left, and flips on entering and on leaving a range of levels.
        entry_codes = order[np.append(starts, break_indices)]
        key_offsets = np.append(key_offsets, np.repeat(key_offsets, break_counts))
        exit_codes = order[np.append(stops, break_indices) - 1] + 1
        initial_changes = np.flatnonzero(~mostly_left) * (code_count + 1)
        changes = np.concatenate([key_offsets + entry_codes, key_offsets + exit_codes, initial_changes])
        changes, occurrences = np.unique(changes, return_counts=True)
        changes = changes[(occurrences % 2 == 1) & (changes % (code_count + 1) < code_count)]
        constant_keys = np.setdiff1d(np.arange(len(self)), changes // (code_count + 1)) * (code_count + 1) + code_count
        edge_conditions, edge_codes = np.divmod(np.sort(np.append(changes, constant_keys)), code_count + 1)
        edges = np.where(edge_codes < code_count, edge_codes - 1.5, np.inf)
        edge_counts = np.bincount(edge_conditions, minlength=len(self))
        return self.from_arrays(np.full(len(self), feature), edge_counts, edges, self.evaluate_left(values[:1])[:, 0])

    def _find_runs(self, sorted_values: Floats) -> tuple[Ints, Ints, Bools]:
        """Return the bounds, condition index and result of each run of ``sorted_values`` with one result.

        A condition has a run before each edge, one after the last edge, and one of missing values.
        """
        non_missing_count, ends = np.count_nonzero(~np.isnan(sorted_values)), np.repeat(self.starts[1:], 2)
        ranks = sorted_values[:non_missing_count].searchsorted(self.edges, side="right")
        stops = np.insert(ranks, ends, np.tile([non_missing_count, len(sorted_values)], len(self)))
        condition_indices = np.repeat(np.arange(len(self)), self.edge_counts + 2)
        run_indices = np.arange(len(stops)) - (self.starts[:-1] + 2 * np.arange(len(self)))[condition_indices]
        is_missing_run = run_indices > self.edge_counts[condition_indices]
        goes_left = np.where(is_missing_run, self.missing_left[condition_indices], run_indices % 2 == 0)
        return (np.array([np.where(run_indices, np.roll(stops, 1), 0), stops]), condition_indices, goes_left)

    def iter_chunks(self, value_count: int) -> Iterator[Self]:
        """Yield chunks of conditions whose results for ``value_count`` values fit in memory."""
        chunk_indices = self.starts[:-1] // max(_MAX_CHUNK_RESULTS // value_count, 1)
        return map(self.take, np.split(np.arange(len(self)), np.flatnonzero(np.diff(chunk_indices)) + 1))

    def evaluate_left(self, values: Floats) -> Bools:
        """Return whether each of ``values`` (columns) goes left at each condition (rows)."""
        is_above = self.edges[:, None] < values
        goes_left = ~np.logical_xor.reduceat(is_above, self.starts[:-1], axis=0)
        return np.where(np.isnan(values), self.missing_left[:, None], goes_left)


def check_edge_count(edge_count: int, name: str) -> None:
    """Raise ``LimitError`` if ``edge_count`` exceeds ``MAX_EDGES`` for the feature ``name``."""
    if edge_count > MAX_EDGES:
        raise LimitError(
            f"The splits on the levels of {name!r:.80} need more than {MAX_EDGES:,} edges, two for "
            "each run of consecutive levels that a split separates."
        )
