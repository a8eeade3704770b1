"""The partial dependence of an ensemble, averaged over reference rows.

The trees equal a constant plus, at each split, an increment for the rows that reach it and go left.
That is the increment times one 0/1 factor for each feature in a set V. Write G(u) for the product
of the factors in u, and m(u) for its mean over the reference rows. The partial dependence on u is
then the increment times G(u) m(V - u). One traversal expresses those as steps on u only, and a
second sums them at any rows.
"""

from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from math import prod
from threading import Lock
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache

from functree.core.arrays import Bools, Floats, Ints
from functree.ensembles.ensemble import Ensemble
from functree.ensembles.kernels.bitsets import LINE_ROWS
from functree.ensembles.kernels.partial_dependence import (
    Steps,
    TraversalWorkspace,
    WeightedRows,
    add_increments,
    allocate_workspace,
    average_out,
    fill_increments,
)
from functree.ensembles.row_bitsets import RowBitsets, build_block_bitsets, iter_row_bitsets

_MAX_RECENT_ENTRIES = 8


class IndexedRows(NamedTuple):
    """Rows as bitsets. If they were sorted, ``order`` holds the original index of each row."""

    blocks: list[RowBitsets]
    row_count: int
    order: Ints | slice = slice(None)


class EnsembleAverager:
    """A partial dependence calculator over the reference rows ``x``, with positive ``weights``."""

    def __init__(self, ensemble: Ensemble, x: Floats, weights: Floats):
        self.ensemble, self.x, self.weights = ensemble, x, weights
        # Number the conditions by first occurrence, so that a traversal reads memory nearly in
        # order.
        split_conditions, first_splits = ensemble.links.condition_of, np.empty(len(ensemble.conditions), np.int32)
        split_indices = np.arange(len(split_conditions), dtype=np.int32)
        first_splits[split_conditions[::-1]] = split_indices[::-1]
        is_first = first_splits[split_conditions] == split_indices
        self._conditions = ensemble.conditions.take(split_conditions[is_first].astype(np.intp))
        self._condition_of = (np.cumsum(is_first, dtype=np.int32) - 1)[first_splits[split_conditions]]
        self._single_column_cache: dict[frozenset[int], Steps] = {}
        self._recent_cache: LRUCache[frozenset[int], Steps] = LRUCache(_MAX_RECENT_ENTRIES)
        self._cache_lock = Lock()

    @cached_property
    def model_steps(self) -> Steps:
        """The ensemble's function F, as steps."""
        amounts = np.append(np.zeros(len(self._condition_of)), self.ensemble.values)
        return self.sum_along_paths(amounts, self.ensemble.intercept)

    @cached_property
    def reference_rows(self) -> IndexedRows:
        """The reference rows sorted by weight, so that the rows of a line mostly have equal weights."""
        order = np.argsort(self.weights, kind="stable")
        columns = {j: self.x[order, j] for j in self._conditions.by_feature}
        return IndexedRows([build_block_bitsets(self._conditions, columns, len(order))], len(order), order)

    def index_rows(self, x: Floats, columns: Iterable[int]) -> IndexedRows:
        """Build the bitsets of the rows ``x``, for evaluating a function of a subset of ``columns``."""
        blocks = iter_row_bitsets(self._conditions, {j: x[:, j] for j in columns}, len(x))
        return IndexedRows(list(blocks), len(x))

    def index_mesh(self, axes: Mapping[int, Floats]) -> IndexedRows:
        """Build the bitsets of the Cartesian product of ``axes``, with the last axis varying fastest."""
        mesh, row_count = np.meshgrid(*axes.values(), indexing="ij"), prod(map(len, axes.values()))
        columns = {j: values.ravel() for j, values in zip(axes, mesh, strict=True)}
        return IndexedRows(list(iter_row_bitsets(self._conditions, columns, row_count)), row_count)

    def sum_along_paths(self, amounts: Floats, constant: float = 0.0) -> Steps:
        """Return the steps that sum the per-node ``amounts`` along each row's paths. Overwrites ``amounts``."""
        links, increments = self.ensemble.links, np.empty(len(self._condition_of))
        fill_increments(links.children, amounts, increments)
        constant += float(amounts[links.roots].sum())
        return Steps(constant, self._condition_of, links.positions, increments)

    def compute_child_shares(self) -> Floats:
        """Return, for each split, the shares of the reference rows that reach its two children."""
        child_shares, empty_mask = np.zeros((len(self._condition_of), 2)), self._build_mask(())
        self._average_out(self.model_steps, empty_mask, ~empty_mask, np.empty(0), child_shares)
        return child_shares

    def compute_dependence(self, columns: Collection[int]) -> Steps:
        """Return the uncentered PD on ``columns``. Single-column and recent results are cached."""
        key, retained = frozenset(columns), self._build_mask(columns)
        cache = self._single_column_cache if len(key) == 1 else self._recent_cache
        with self._cache_lock:
            steps = cache.get(key)
        if steps is None:
            steps = self._average_out(self.model_steps, retained, retained, self._step_means)
            with self._cache_lock:
                cache[key] = steps
        return steps

    def average_steps(self, steps: Steps, retained: Collection[int]) -> Steps:
        """Return the partial dependence of the function ``steps`` on the ``retained`` columns."""
        mask = self._build_mask(retained)
        return self._average_out(steps, mask, np.ones_like(mask), np.empty(0))

    def compute_total_effect(self, columns: Collection[int], rows: IndexedRows) -> Floats:
        """Return F minus its PD on all but ``columns``, skipping branches that do not use ``columns``."""
        focus, (steps, means) = self._build_mask(columns), (self.model_steps, self._step_means)
        full_values = self.evaluate_steps(self._average_out(steps, np.ones_like(focus), focus, means), rows)
        return full_values - self.evaluate_steps(self._average_out(steps, ~focus, focus, means), rows)

    def evaluate_steps(self, steps: Steps, rows: IndexedRows) -> Floats:
        """Evaluate the function ``steps`` at each of ``rows``."""
        values, parts = np.empty(rows.row_count), [np.empty(0)]
        for bitsets in rows.blocks:
            merged, out = np.zeros(len(bitsets.table)), np.zeros(bitsets.line_count * LINE_ROWS)
            constant = add_increments(
                steps, bitsets.table, bitsets.row_of, self._allocate_workspace(bitsets), merged, out
            )
            parts.append(out[: bitsets.row_count] + constant)
        values[rows.order] = steps.constant + np.concatenate(parts)
        return values

    def _average_out(
        self, steps: Steps, retained: Bools, focus: Bools, means: Floats, child_shares: Floats | None = None
    ) -> Steps:
        """Allocate buffers and call the ``average_out`` kernel on ``steps``."""
        max_step_count, workspace = len(steps.increments), self._allocate_workspace(self.reference_rows.blocks[0])
        index_buffer, sums = np.empty((3, max_step_count), np.int32), np.empty(3 * max_step_count + 2)
        out = Steps(0.0, index_buffer[0], index_buffer[1], sums[:max_step_count])
        child_shares = np.empty((0, 2)) if child_shares is None else child_shares
        results = out, sums[max_step_count:], index_buffer[2], child_shares
        step_count, constant = average_out(
            steps, self._conditions.features, retained, focus, means, self._weighted_rows, workspace, *results
        )
        conditions, positions = index_buffer[:2, :step_count].copy()
        return Steps(steps.constant + constant, conditions, positions, sums[:step_count].copy())

    def _build_mask(self, columns: Collection[int]) -> Bools:
        mask = np.zeros(self.x.shape[1], bool)
        mask[list(columns)] = True
        return mask

    def _allocate_workspace(self, bitsets: RowBitsets) -> TraversalWorkspace:
        return allocate_workspace(bitsets.table[0], bitsets.row_count, self.ensemble.links.depth)

    @cached_property
    def _step_means(self) -> Floats:
        return self.model_steps.increments * self.compute_child_shares()[:, 0]

    @cached_property
    def _weighted_rows(self) -> WeightedRows:
        """The reference rows' bitsets with normalized weights, divided into runs of lines with uniform weight."""
        bitsets, weights = self.reference_rows.blocks[0], self.weights[self.reference_rows.order]
        weights = weights / weights.max()
        padded = np.pad(weights / weights.sum(), (0, -bitsets.row_count % LINE_ROWS), mode="edge")
        first_weights, last_weights = padded[::LINE_ROWS], padded[LINE_ROWS - 1 :: LINE_ROWS]
        uniform_weights = np.where(first_weights == last_weights, first_weights, 0.0)
        starts = np.flatnonzero((uniform_weights == 0) | (np.diff(uniform_weights, prepend=0) != 0))
        return WeightedRows(*bitsets[:2], np.append(starts, bitsets.line_count), uniform_weights[starts], padded)
