"""Shapley values of an ensemble, with the row-independent data precomputed once."""

from functools import cache
from itertools import product
from math import ceil, comb
from threading import Lock

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.core.errors import InputError
from functree.ensembles.ensemble import Ensemble
from functree.ensembles.kernels import shapley
from functree.ensembles.kernels.patterns import (
    MAX_PATH_PLAYERS,
    Patterns,
    TreeArrays,
    assign_player_slots,
    compute_reference_patterns,
)
from functree.ensembles.kernels.traversal import Indices
from functree.runtime.threads import parallel_map
from functree_common.progress import get_progress_callback

MAX_PREPARED_BYTES = 2**29
"""The memory limit for one model's precomputed data, divided equally among its outputs."""
_MAX_TABLE_BYTES = 2**25
_MAX_CHUNK_SPLITS, _MIN_CHUNKS = 2048, 8
"""The maximum number of splits per kernel call. Ctrl-C is handled only between calls."""
_MAX_ROWWISE_ROWS, _MAX_ROWWISE_ROWS_UNPREPARED = 4, 24
"""Up to this many rows are computed one at a time."""
_RELATIVE_TOLERANCE = 1e-14
_BLOCK_ROWS, _BLOCK_CELLS = 16_384, 2**22
_SHALLOW_BLOCK_ROWS, _MAX_SHALLOW_PLAYERS = 6144, 8
"""Each block tabulates the leaves again. Where that is cheap, blocks that fit the CPU cache are faster."""
_MIN_PARALLEL_CHUNKS = 16
"""For one row and fewer chunks than this, starting threads takes longer than the computation."""
_TOO_MANY_PLAYERS_MESSAGE = (
    f"A path of the model has more than {MAX_PATH_PLAYERS} features, too many for exact Shapley "
    "values. Set `basis` to 'surrogate'."
)


class ShapleyValues:
    """Shapley values against the reference rows ``x``. Column j belongs to player ``player_of[j]``.

    The splits are processed in chunks, whose values are summed in order for any number of threads.
    The reference rows' patterns are cached for as many chunks as fit in ``budget`` bytes, as are
    the leaf tables of shallow trees.
    """

    def __init__(self, ensemble: Ensemble, x: Floats, weights: Floats, player_of: Ints, budget: int):
        self._trees = _build_tree_arrays(ensemble, player_of)
        self._reference = np.require(x.T, float, ("C", "W")), weights / weights.max()
        self._total_weight = float(self._reference[1].sum())
        parents, split_count = ensemble.links.parents, len(ensemble.links.children)
        chunk_size = min(_MAX_CHUNK_SPLITS, split_count // _MIN_CHUNKS + 1)
        self._chunks = [
            _build_chunk(parents, start, min(start + chunk_size, split_count))
            for start in range(0, split_count, chunk_size)
        ]
        self._tolerance = _RELATIVE_TOLERANCE * ensemble.tree_count * np.abs(ensemble.values).max(initial=0.0)
        self._budget, self._lock = budget, Lock()
        self._prepared: list[Patterns] | None = None
        self._tables = np.empty(0)

    def __call__(self, x: Floats, threads: int = 1) -> Floats:
        """Return the value of each row and player, in a matrix with the shape of ``x``."""
        with self._lock:
            if self._prepared is None:
                self._prepared = self._precompute_patterns(threads)
                self._tables = self._build_leaf_tables(self._prepared)
        if len(x) == 1 and len(self._tables):
            values = shapley.explain_row_tabulated(self._trees, self._tables, np.array(x[0], float))
            return self._normalize_values(values)[None]
        if len(x) <= (_MAX_ROWWISE_ROWS if self._prepared else _MAX_ROWWISE_ROWS_UNPREPARED):
            block_size, threads = 1, threads if len(self._chunks) >= _MIN_PARALLEL_CHUNKS else 1
        else:
            is_shallow = self._trees.sizes.max(initial=0) <= _MAX_SHALLOW_PLAYERS
            max_block_rows = _SHALLOW_BLOCK_ROWS if is_shallow else _BLOCK_ROWS
            block_size = ceil(len(x) / ceil(max(len(x) / max_block_rows, x.size / _BLOCK_CELLS)))
        starts, values, progress = range(0, len(x), block_size), np.zeros(x.shape[::-1]), get_progress_callback()
        blocks = {start: np.array(x[start : start + block_size].T, float, order="C") for start in starts}
        tasks = list(product(starts, range(len(self._chunks))))
        parts = parallel_map(lambda task: self._compute_chunk_values(blocks[task[0]], task[1]), tasks, threads)
        for task_index, chunk_values in enumerate(parts):
            values[:, tasks[task_index][0] : tasks[task_index][0] + block_size] += chunk_values
            progress((task_index + 1) / len(tasks))
        return self._normalize_values(values).T

    @property
    def prepared_bytes(self) -> int:
        return self._tables.nbytes + sum(array.nbytes for patterns in self._prepared or () for array in patterns)

    def _normalize_values(self, values: Floats) -> Floats:
        """Divide ``values`` in place by the total weight, and set rounding errors to zero."""
        values /= self._total_weight
        values[np.abs(values) < self._tolerance] = 0.0
        return values

    def _compute_chunk_values(self, columns: Floats, chunk_index: int) -> Floats:
        """Return the contribution of chunk ``chunk_index`` for the transposed rows ``columns``."""
        chunk, prepared = (self._trees, *self._chunks[chunk_index]), self._prepared or []
        cached = prepared[chunk_index] if chunk_index < len(prepared) else None
        if columns.shape[1] > 1:
            patterns = _widen_patterns(cached) if cached else compute_reference_patterns(*chunk, *self._reference)
            return shapley.explain_rows(*chunk, patterns, _compute_shapley_weights(), columns)
        if cached is None:
            values = shapley.explain_row_unprepared(*chunk, *self._reference, _compute_shapley_weights(), columns[:, 0])
        else:
            values = shapley.explain_row(*chunk, cached, _compute_shapley_weights(), columns[:, 0])
        return values[:, None]

    def _precompute_patterns(self, threads: int) -> list[Patterns]:
        """Return the patterns of the chunks that fit the budget, or none if under a quarter would fit."""

        def compute_chunk_patterns(chunk: tuple[Ints, int]) -> Patterns:
            return _compact_patterns(compute_reference_patterns(self._trees, *chunk, *self._reference))

        prepared: list[Patterns] = []
        total_bytes = 0
        for patterns in parallel_map(compute_chunk_patterns, self._chunks, threads):
            total_bytes += sum(array.nbytes for array in patterns)
            if total_bytes * len(self._chunks) > 4 * self._budget * (len(prepared) + 1):
                return []
            if total_bytes > self._budget:
                break
            prepared.append(patterns)
        return prepared

    def _build_leaf_tables(self, prepared: list[Patterns]) -> Floats:
        """Return the leaf tables, or an empty array unless they are small enough to be faster for one row."""
        children, sizes = self._trees.children, self._trees.sizes
        cell_count = 4 * (2.0 ** sizes[(children >= len(children)).any(axis=1)]).sum()
        available_bytes = min(_MAX_TABLE_BYTES, self._budget - self.prepared_bytes)
        if len(prepared) < len(self._chunks) or 8 * cell_count > available_bytes:
            return np.empty(0)
        tables, end = np.empty(int(cell_count)), 0
        for (splits, _), patterns in zip(self._chunks, prepared, strict=True):
            end += shapley.write_leaf_tables(
                self._trees, splits, _widen_patterns(patterns), _compute_shapley_weights(), tables[end:]
            )
        return tables


def _build_tree_arrays(ensemble: Ensemble, player_of: Ints) -> TreeArrays:
    """Convert ``ensemble`` to the per-split arrays that the Shapley kernels read."""
    links, conditions, condition_of = ensemble.links, ensemble.conditions, ensemble.links.condition_of
    features, bounds = conditions.features[condition_of], conditions.starts.astype(np.int32)
    players, starts = player_of.astype(np.int32)[features], bounds[condition_of]
    slots, sizes = assign_player_slots(links.positions, players, links.depth)
    if sizes.max(initial=0) > MAX_PATH_PLAYERS:
        raise InputError(_TOO_MANY_PLAYERS_MESSAGE)
    condition_arrays = (
        conditions.edges[starts],
        starts,
        bounds[condition_of + 1],
        conditions.edges,
        conditions.missing_left[condition_of],
    )
    structure = links.children, links.positions, ensemble.values
    return TreeArrays._make((*structure, features, *condition_arrays, players, slots, sizes, links.depth))


def _build_chunk(parents: Indices, start: int, stop: int) -> tuple[Ints, int]:
    """Return the ancestors of ``start`` followed by the splits up to ``stop``, and the ancestor count."""
    ancestors, split = [], start
    while (split := parents[split]) >= 0:
        ancestors.append(split)
    return np.array([*ancestors[::-1], *range(start, stop)], np.intp), len(ancestors)


def _compact_patterns(wide_patterns: Patterns) -> Patterns:
    """Store each pattern in six bytes, if the weights are counts and the paths are short enough."""
    bounds, patterns, weights = wide_patterns
    narrow_arrays = patterns.astype(np.uint32), weights.clip(0, 2**16 - 1).astype(np.uint16)
    is_lossless = (narrow_arrays[0] == patterns).all() and (narrow_arrays[1] == weights).all()
    return Patterns(bounds, *(narrow_arrays if is_lossless else (patterns.copy(), weights.copy())))


def _widen_patterns(compact_patterns: Patterns) -> Patterns:
    bounds, patterns, weights = compact_patterns
    return Patterns(bounds, np.asarray(patterns, np.uint64), np.asarray(weights, float))


@cache
def _compute_shapley_weights() -> Floats:
    """Return the matrix whose entry [a, b] is (a - 1)! b! / (a + b)!, or 0 where a is 0."""
    sizes = range(MAX_PATH_PLAYERS + 1)
    return np.array([[1 / (a * comb(a + b, a)) if a else 0.0 for b in sizes] for a in sizes])
