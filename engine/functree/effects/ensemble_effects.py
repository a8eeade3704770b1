"""The effects of a tree ensemble. Every value is exact; only the list of sets is screened."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Self

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.core.model import Reference
from functree.effects.base import Codes, Effects, check_method, compute_cell_means
from functree.effects.pure_effects import expand_subsets, iter_signed_subsets, sum_signed_surfaces
from functree.effects.search import REPORTED_ORDER
from functree.effects.terms import FeatureSet
from functree.ensembles.ensemble import Ensemble
from functree.ensembles.kernels.curves import add_grid_differences
from functree.ensembles.partial_dependence import EnsembleAverager, IndexedRows
from functree.ensembles.screening import InteractionScreen
from functree.ensembles.shapley import MAX_PREPARED_BYTES, ShapleyValues
from functree.runtime.threads import parallel_map
from functree.schemas.effects import Method
from functree.schemas.grids import GridKind
from functree_common.progress import get_progress_callback

_RELATIVE_TOLERANCE = 1e-12
_SEARCH_BUDGET = 2.4e10
"""The sets × splits × rows that a search measures exactly, within ``_MIN_SETS`` and ``_MAX_SETS``."""
_MIN_SETS, _MAX_SETS = 110, 1000
_MIN_COST_LEAVES = 3000
"""A smaller model is costed at this many leaves, since each set also stores a value per row."""
_MAX_ESTIMATED_SETS = 2000
"""How many sets are first estimated on the largest splits and a sample of the rows."""
_TREE_SECONDS, _BOX_SECONDS = 1e-7, 5e-8
_MAX_BLOCK_ROWS = 32_768
_MIN_BITSET_ROWS, _MAX_BITSET_LEAVES = 25_000, 256


class EnsembleEffects(Effects):
    """The effects of a tree ensemble, computed from its splits."""

    def __init__(
        self, ensemble: Ensemble, reference: Reference, groups: Iterable[Iterable[int]] = (), output_count: int = 1
    ):
        """The model's ``output_count`` outputs share the memory budget for Shapley values."""
        super().__init__(reference, groups)
        self.ensemble, self._output_count = ensemble, output_count
        self._candidates: dict[int, list[FeatureSet]] = {}

    def group_features(self, groups: Iterable[Iterable[int]]) -> Self:
        grouped_effects = type(self)(self.ensemble, self.reference, groups, self._output_count)
        grouped_effects._averages = self._averages
        return grouped_effects

    def predict(self, x: Floats) -> Floats:
        """Predict for ``x``, with bitsets if there are many rows and the trees are shallow."""
        if len(x) < _MIN_BITSET_ROWS or len(self.ensemble.values) > _MAX_BITSET_LEAVES * self.ensemble.tree_count:
            return self.ensemble.predict(x)
        averages = self._averages
        return averages.evaluate_steps(averages.model_steps, averages.index_rows(x, self.ensemble.columns))

    @cached_property
    def predictions(self) -> Floats:
        return self._averages.evaluate_steps(self._averages.model_steps, self._averages.reference_rows)

    @cached_property
    def zero_tolerance(self) -> float:
        max_leaf_value = float(np.abs(self.ensemble.values).max(initial=0.0))
        return _RELATIVE_TOLERANCE * (abs(self.ensemble.intercept) + self.ensemble.tree_count * max_leaf_value)

    @cached_property
    def features(self) -> FeatureSet:
        return tuple(sorted({int(self.feature_of[column]) for column in self.ensemble.columns}))

    def compute_dependence(self, sets: Sequence[FeatureSet], x: Floats | None = None, *, threads: int = 1) -> Floats:
        averages, columns = self._averages, [self.get_member_columns(features) for features in sets]
        if x is not None and len(x) > _MAX_BLOCK_ROWS:
            parts = np.array_split(x, -(-len(x) // _MAX_BLOCK_ROWS))
            return np.hstack([self.compute_dependence(sets, part, threads=threads) for part in parts])
        rows = averages.reference_rows if x is None else averages.index_rows(x, set().union(*columns))
        return _evaluate_sets(
            lambda u: averages.evaluate_steps(averages.compute_dependence(u), rows), columns, rows, threads
        )

    def compute_total_effects(self, features: Sequence[int], *, threads: int = 1) -> Floats:
        averages, columns = self._averages, [self.get_member_columns([j]) for j in features]
        rows = averages.reference_rows
        return _evaluate_sets(lambda u: averages.compute_total_effect(u, rows), columns, rows, threads)

    def list_candidates(self, max_order: int, *, threads: int = 1) -> list[FeatureSet]:
        """Return every main effect and the leading interactions. Orders above 4 are screened separately."""
        if max_order not in self._candidates:
            known_sets: list[FeatureSet] = [(j,) for j in self.features]
            min_order = 2
            if max_order > REPORTED_ORDER:
                known_sets, min_order = self.list_candidates(REPORTED_ORDER, threads=threads), REPORTED_ORDER + 1
            self._candidates[max_order] = self._extend_candidates(known_sets, min_order, max_order, threads)
        return self._candidates[max_order]

    def screen_top_interactions(self, order: int, min_strength: float, *, threads: int = 1) -> list[FeatureSet]:
        if len(self.features) < order:
            return []
        screened_sets = self.screen.iter_feature_sets(range(order, order + 1))
        ranked_sets = select_within_budget(screened_sets, [], _MAX_ESTIMATED_SETS // 8)
        variances = self._estimate_variances(ranked_sets, threads)
        return [ranked_sets[n] for n in np.argsort(-variances)[:2] if variances[n] >= (min_strength * self.sd) ** 2]

    def compute_shapley_values(self, x: Floats, *, threads: int = 1) -> Floats:
        return self._shapley(x, threads)

    @property
    def prepared_bytes(self) -> int:
        return self._shapley.prepared_bytes if "_shapley" in vars(self) else 0

    def compute_surfaces(self, kind: GridKind, axes: Codes, slice_codes: Codes, method: Method = "pd") -> Floats:
        check_method(method)
        if kind == "partial-dependence":
            return self._compute_surface({}, slice_codes | axes).reshape(-1, *map(len, axes.values()))
        total = sum_signed_surfaces(axes, partial(self._compute_surface, slice_codes))
        return np.where(np.abs(total) > self.zero_tolerance, total, 0.0)

    def get_split_thresholds(self, column: int) -> Floats:
        conditions = self.ensemble.conditions
        return np.sort(conditions.take(conditions.by_feature[column]).edges)

    def estimate_seconds_per_row(self, columns: Iterable[int], cell_count: int) -> float:
        """Add the time to traverse the trees. Each split on a row's path may divide a box of cells."""
        links, conditions, tree_count = self.ensemble.links, self.ensemble.conditions, self.ensemble.tree_count
        reach_probabilities, box_count = 0.5 ** (links.positions // 2), 1.0
        for column in columns:
            is_column = conditions.features[links.condition_of] == column
            edge_counts = conditions.edge_counts[links.condition_of[is_column]]
            box_count *= 1 + edge_counts @ reach_probabilities[is_column] / (tree_count or 1)
        tree_seconds = _TREE_SECONDS + _BOX_SECONDS * min(box_count, cell_count)
        return super().estimate_seconds_per_row(columns, cell_count) + tree_count * tree_seconds

    def compute_row_surfaces(self, x: Floats, axes: Codes) -> Floats:
        """Add each leaf's value at the corners of its box of cells, then take cumulative sums."""
        links, conditions = self.ensemble.links, self.ensemble.conditions
        sorted_axes, inverses = zip(*(np.unique(codes, return_inverse=True) for codes in axes.values()), strict=True)
        axis_of, edge_indexes = np.full(x.shape[1], -1), np.zeros(len(conditions.edges), np.intp)
        for axis, (column, codes) in enumerate(zip(axes, sorted_axes, strict=True)):
            axis_of[column] = axis
            is_column = np.repeat(conditions.features == column, conditions.edge_counts)
            edge_indexes[is_column] = codes.searchsorted(conditions.edges[is_column], "right")
        shape, present_counts = np.array([(len(codes), (~np.isnan(codes)).sum()) for codes in sorted_axes]).T.copy()
        trees = (links.roots, links.children, links.condition_of, self.ensemble.values)
        splits = (conditions.features, conditions.starts, conditions.edges, conditions.missing_left)
        rows, sums = np.array(x, float, order="C"), np.zeros((len(x), shape.prod()))
        sums[:, 0] = self.ensemble.intercept
        add_grid_differences(rows, axis_of, shape, present_counts, edge_indexes, *trees, *splits, sums)
        sums = sums.reshape(len(x), *shape)
        for axis, indexes in enumerate(inverses, 1):
            np.cumsum(sums, axis, out=sums)
            sums = sums if np.array_equal(indexes, np.arange(len(indexes))) else sums.take(indexes, axis)
        return sums

    def compute_level_effects(self, column: int, levels: Floats, cells: Ints) -> Floats:
        total_effects = self._averages.compute_total_effect([column], self._averages.reference_rows)
        return compute_cell_means(cells, total_effects, self.shares, self._compute_surface({}, {column: levels})[0])

    def compute_local_effects(self, column: int, axis: Floats, cells: Ints) -> Floats:
        x, knots = self.reference.x, axis[~np.isnan(axis)]
        is_missing = np.isnan(x[:, column])
        present_rows, present_cells = x[~is_missing], cells[~is_missing]
        upper, lower = (self.predict(_replace_column(present_rows, column, knots[present_cells - n])) for n in (0, 1))
        dependence = self._compute_surface({}, {column: knots})[0]
        default_steps = np.diff(dependence, prepend=dependence[0])
        steps = compute_cell_means(present_cells, upper - lower, self.shares[~is_missing], default_steps)
        if len(knots) == len(axis):
            return steps
        row_mask = is_missing if is_missing.any() else ~is_missing
        rows = _replace_column(x[row_mask], column, np.nan)
        averages = EnsembleAverager(self.ensemble, present_rows, self.reference.weights[~is_missing])
        total_effects = averages.compute_total_effect([column], averages.index_rows(rows, self.ensemble.columns))
        return np.append(steps, np.average(total_effects, weights=self.shares[row_mask]))

    def _compute_surface(self, fixed_codes: Codes, axes: Codes) -> Floats:
        """Return the centered PD over ``axes`` for each combination of ``fixed_codes``."""
        averages, all_codes = self._averages, fixed_codes | axes
        steps = averages.compute_dependence(all_codes)
        values = averages.evaluate_steps(steps, averages.index_mesh(all_codes))
        means = averages.evaluate_steps(averages.average_steps(steps, fixed_codes), averages.index_mesh(fixed_codes))
        return values.reshape(len(means), -1) - means[:, None]

    def _extend_candidates(
        self, known_sets: list[FeatureSet], min_order: int, max_order: int, threads: int
    ) -> list[FeatureSet]:
        """Return ``known_sets``, the top screened sets of the given orders, and all their subsets."""
        if min_order > max_order or len(self.features) < min_order:
            return known_sets
        cost_per_set = max(len(self.ensemble.values), _MIN_COST_LEAVES) * len(self.shares)
        max_sets = int(np.clip(_SEARCH_BUDGET / cost_per_set, _MIN_SETS, _MAX_SETS))
        screened_sets = self.screen.iter_feature_sets(range(min_order, max_order + 1))
        ranked_sets = select_within_budget(screened_sets, known_sets, _MAX_ESTIMATED_SETS)
        if len(expand_subsets([*known_sets, *ranked_sets])) > len(known_sets) + max_sets:
            estimates = self._estimate_variances(ranked_sets, threads)
            ranked_sets = select_within_budget([ranked_sets[n] for n in np.argsort(-estimates)], known_sets, max_sets)
        return expand_subsets([*known_sets, *ranked_sets])

    @cached_property
    def screen(self) -> InteractionScreen:
        return InteractionScreen(self._averages, self.feature_of)

    @cached_property
    def sketch(self) -> EnsembleEffects:
        """An approximation for screening: the largest splits on a sample of the rows."""
        x = self.reference.x[self.screen.background_rows]
        return EnsembleEffects(self.screen.pruned, Reference(x, np.ones(len(x))), self.groups)

    @cached_property
    def _averages(self) -> EnsembleAverager:
        return EnsembleAverager(self.ensemble, self.reference.x, self.reference.weights)

    @cached_property
    def _shapley(self) -> ShapleyValues:
        x, weights = self.reference.x, self.reference.weights
        budget = MAX_PREPARED_BYTES // self._output_count
        return ShapleyValues(self.ensemble, x, weights, self.feature_of, budget)

    def _estimate_variances(self, sets: list[FeatureSet], threads: int) -> Floats:
        """Estimate the variance of the pure effect of each of ``sets`` from ``sketch``."""
        rows, weights = self.screen.evaluation_rows
        values = self.sketch.compute_dividends(sets, self.reference.x[rows], threads=threads)
        variances: Floats = (values - (values @ weights)[:, None]) ** 2 @ weights
        return variances


def select_within_budget(
    ranked_sets: Iterable[FeatureSet], known_sets: list[FeatureSet], max_new_sets: int
) -> list[FeatureSet]:
    """Return the first ``ranked_sets``, until they and their subsets add ``max_new_sets`` sets."""
    required_sets, selected_sets = set(known_sets), []
    for features in ranked_sets:
        if len(required_sets) >= len(known_sets) + max_new_sets:
            break
        required_sets.update(subset for _, subset in iter_signed_subsets(features))
        selected_sets.append(features)
    return selected_sets


def _evaluate_sets(
    evaluate: Callable[[FeatureSet], Floats], sets: list[FeatureSet], rows: IndexedRows, threads: int
) -> Floats:
    """Apply ``evaluate`` to each of ``sets`` in parallel, and stack the results as rows."""
    values, progress = np.empty((len(sets), rows.row_count)), get_progress_callback()
    for n, set_values in enumerate(parallel_map(evaluate, sets, threads)):
        values[n] = set_values
        progress((n + 1) / len(sets))
    return values


def _replace_column(x: Floats, column: int, values: Floats | float) -> Floats:
    result = x.copy()
    result[:, column] = values
    return result
