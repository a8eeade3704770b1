"""The interface for computing the effects of any explained function.

A subclass implements partial dependence, from which pure effects, strengths and feature statistics
are derived. It may override those with faster implementations.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import batched
from typing import Self

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.core.errors import InputError
from functree.core.model import Reference
from functree.core.tree import FunctionTree
from functree.effects.blocks import split_into_blocks
from functree.effects.pure_effects import expand_subsets, iter_proper_subsets
from functree.effects.search import REPORTED_ORDER
from functree.effects.shapley import select_largest_by_row
from functree.effects.terms import FeatureSet, Terms, normalize_weights
from functree.ensembles.screening import InteractionScreen
from functree.schemas.effects import Basis, Method
from functree.schemas.grids import GridKind
from functree.schemas.reports import Explained, FeatureStatistics
from functree_common.progress import enter_progress_span, iter_with_progress

Codes = dict[int, Floats]
"""Encoded values by column."""

MAX_LEADING_EFFECTS = 30
_MAX_BLOCK_VALUES = 2**24
"""Rows are processed in blocks, so that about this many effect values are in memory at once."""
_FEATURE_BATCH_SIZE = 64
_CELL_SECONDS = 2e-8
_SCREENING_PROGRESS_SHARE = 0.3
"""The approximate fraction of a search's time that is spent selecting candidates."""


class Effects(ABC):
    """The effects of one model output F, averaged over ``reference``. Thread-safe.

    Each of ``groups`` is a set of columns treated as one feature and identified by its first
    column. PD(u) at a row is the mean of F over the reference rows with the row's values on u.
    """

    tree: FunctionTree | None = None
    """F, if it is a function tree."""

    def __init__(self, reference: Reference, groups: Iterable[Iterable[int]] = ()):
        self.reference = reference
        self.shares = normalize_weights(reference)
        self.groups = tuple(tuple(sorted(group)) for group in groups)
        self.feature_of = np.arange(reference.x.shape[1])
        for group in self.groups:
            self.feature_of[list(group)] = group[0]
        self._means: dict[FeatureSet, float] = {}
        self._deviations: dict[FeatureSet, float] = {}

    @abstractmethod
    def group_features(self, groups: Iterable[Iterable[int]]) -> Self:
        """Return these effects with each of the disjoint ``groups`` treated as one feature."""

    @abstractmethod
    def predict(self, x: Floats) -> Floats: ...

    @property
    @abstractmethod
    def zero_tolerance(self) -> float:
        """The standard deviation at or below which a value is treated as rounding error."""

    @property
    @abstractmethod
    def features(self) -> FeatureSet:
        """The features on which F may depend."""

    @abstractmethod
    def compute_dependence(self, sets: Sequence[FeatureSet], x: Floats | None = None, *, threads: int = 1) -> Floats:
        """Return the uncentered PD, with a row per set and a column per row of ``x``.

        ``x`` defaults to the reference rows.
        """

    @abstractmethod
    def list_candidates(self, max_order: int, *, threads: int = 1) -> list[FeatureSet]:
        """Return the sets for a search to measure: all that may have an effect, or the leading ones."""

    @abstractmethod
    def compute_shapley_values(self, x: Floats, *, threads: int = 1) -> Floats:
        """Return each feature's contribution to F(x) - ``mean``, in a matrix shaped like ``x``.

        The value of a coalition u is PD(u) at the row. A group's contribution is in its first
        column.
        """

    @abstractmethod
    def compute_surfaces(self, kind: GridKind, axes: Codes, slice_codes: Codes, method: Method = "pd") -> Floats:
        """Return an array over ``axes`` for each combination of ``slice_codes``.

        Axes are single columns, regardless of the groups. See ``grids.compute_grid`` for how slices
        are centered.
        """

    @abstractmethod
    def compute_row_surfaces(self, x: Floats, axes: Codes) -> Floats:
        """Return F for each row of ``x`` at every combination of the values in ``axes``."""

    @abstractmethod
    def compute_level_effects(self, column: int, levels: Floats, cells: Ints) -> Floats:
        """Return for each of ``levels`` the mean of F - PD(-column) over the reference rows that have it.

        ``cells`` holds each row's index into ``levels``. A level without rows is evaluated on all rows.
        """

    @abstractmethod
    def compute_local_effects(self, column: int, axis: Floats, cells: Ints) -> Floats:
        """Return for each k the mean change of F from ``axis[k - 1]`` to ``axis[k]`` over the rows in cell k.

        ``cells`` holds each reference row's index into ``axis``. Entry 0 is 0. For a final NaN, the
        change is from the non-missing values of ``column``. An empty cell is evaluated on all rows.
        """

    @cached_property
    def mean(self) -> float:
        return self._compute_mean(self.predictions)

    @cached_property
    def sd(self) -> float:
        """The standard deviation of F over the reference rows; 0 if F is constant there."""
        deviation = self._compute_sd(self.predictions)
        return deviation if deviation > self.zero_tolerance else 0.0

    @property
    def prepared_bytes(self) -> int:
        """The bytes of memory cached for Shapley values."""
        return 0

    @property
    def screen(self) -> InteractionScreen | None:
        """The ranking of likely interactions, or None if F has no splits to rank them by."""
        return None

    @property
    def sketch(self) -> Effects:
        """The effects on which candidate sets are estimated: these, or a faster approximation."""
        return self

    def get_terms(self) -> Terms:
        """Return one term for each node. Raise TypeError if F is not a function tree."""
        raise TypeError("The model is not a function tree.")

    def get_split_thresholds(self, column: int) -> Floats | None:
        """Return the sorted values of ``column`` between which F is constant, or None if F is smooth."""
        return None

    def estimate_seconds_per_row(self, columns: Iterable[int], cell_count: int) -> float:
        """Estimate the time per row of ``compute_row_surfaces`` on ``cell_count`` cells over ``columns``."""
        return _CELL_SECONDS * cell_count

    def list_leading_sets(self, max_order: int, *, threads: int = 1) -> list[FeatureSet]:
        """Return the candidates that are worth measuring on another model too."""
        return self.list_candidates(max_order, threads=threads)

    def screen_top_interactions(self, order: int, min_strength: float, *, threads: int = 1) -> list[FeatureSet]:
        """Return up to two sets of ``order`` whose estimated strength is at least ``min_strength``."""
        strengths = self.compute_strengths(order, threads=threads)
        return [s for s, strength in strengths.items() if len(s) == order and strength >= min_strength][:2]

    def get_member_columns(self, features: Iterable[int]) -> FeatureSet:
        """Return the columns that make up ``features``, with groups expanded."""
        if not self.groups:
            return tuple(sorted(features))
        feature_set = set(features)
        return tuple(n for n, feature in enumerate(self.feature_of.tolist()) if feature in feature_set)

    def compute_pure_effects(self, sets: Sequence[FeatureSet], x: Floats | None = None, *, threads: int = 1) -> Floats:
        """Return I(s), with a row per set and a column per row of ``x`` (default: the reference).

        Each effect has mean zero over the reference rows, as in an interaction grid.
        """
        if x is not None:
            self._cache_moments([s for s in sets if s not in self._means], threads)
            means: Floats = np.array([self._means[s] for s in sets])[:, None]
            return self.compute_dividends(sets, x, threads=threads) - means
        values = self.compute_dividends(sets, threads=threads)
        for features, effect_values in zip(sets, values, strict=True):
            self._means[features] = self._compute_mean(effect_values)
            self._deviations[features] = self._compute_sd(effect_values)
            effect_values -= self._means[features]
        return values

    def compute_dividends(self, sets: Sequence[FeatureSet], x: Floats | None = None, *, threads: int = 1) -> Floats:
        """Return the uncentered pure effects: the alternating sum of PD over each set's subsets."""
        required_sets = expand_subsets(sets)
        set_indexes = {features: n for n, features in enumerate(required_sets)}
        values = self.compute_dependence(required_sets, x, threads=threads)
        values -= self.mean
        for features, effect_values in zip(required_sets, values, strict=True):
            for subset in iter_proper_subsets(features):
                effect_values -= values[set_indexes[subset]]
        return values if required_sets == list(sets) else values[[set_indexes[s] for s in sets]]

    def compute_deviations(self, sets: Sequence[FeatureSet], *, threads: int = 1) -> Floats:
        """Return sd(I(s)) for each of ``sets`` in outcome units, or 0 if it is rounding error."""
        self._cache_moments([s for s in sets if s not in self._deviations], threads)
        deviations = np.array([self._deviations[s] for s in sets])
        return np.where(deviations > self.zero_tolerance, deviations, 0.0)

    def compute_strengths(
        self, max_order: int = REPORTED_ORDER, method: Method = "pd", *, threads: int = 1
    ) -> dict[FeatureSet, float]:
        """Return S(s) = sd(I(s)) / sd(F) for the candidates with an effect, strongest first."""
        check_method(method)
        with enter_progress_span(0.0, _SCREENING_PROGRESS_SHARE):
            sets = self.list_candidates(max_order, threads=threads) if self.sd else []
        with enter_progress_span(_SCREENING_PROGRESS_SHARE, 1.0):
            deviations = self.compute_deviations(sets, threads=threads)
        ranking = np.argsort(-deviations, kind="stable")
        return {sets[n]: float(deviations[n]) / self.sd for n in ranking if deviations[n]}

    def compute_explained_variance(
        self, sets: Sequence[FeatureSet], basis: Basis, scores: Floats | None = None, threads: int = 1
    ) -> Explained:
        """Return the R² of partial sums of ``sets`` to F, or to ``scores`` at the reference rows.

        The leading effects are in the order of ``sets`` if ``scores`` is given, and otherwise
        largest first. Their deviations are cached.
        """
        values = self.compute_pure_effects(sets, threads=threads)
        target = self.predictions if scores is None else scores
        deviations = np.array([self._deviations[s] for s in sets])
        ranking = np.argsort(-deviations, kind="stable") if scores is None else np.arange(len(sets))
        leading = ranking[deviations[ranking] > self.zero_tolerance][:MAX_LEADING_EFFECTS]
        orders = np.array(list(map(len, sets)))
        sums = [(orders <= 1) @ values, (orders <= 2) @ values, *values[leading].cumsum(axis=0)]
        main_effects_r2, pairs_r2, *leading_r2 = (
            1 - (self._compute_sd(target - partial_sum) / self._compute_sd(target)) ** 2 for partial_sum in sums
        )
        return Explained(main_effects=main_effects_r2, pairs=pairs_r2, leading=leading_r2, basis=basis)

    def find_pa_disagreements(self, strengths: Mapping[FeatureSet, float]) -> set[FeatureSet]:
        """Return the leading effects whose partial association, if defined, differs from PD."""
        return set()

    def compute_feature_statistics(self, names: Sequence[str], *, threads: int = 1) -> list[FeatureStatistics]:
        """Return each feature's statistics relative to sd(F), most important first.

        ``importance`` is the deviation of F - PD(-j), and ``interaction_strength`` that of F -
        PD(-j) - PD(j). ``by_order`` sums the strengths of the listed effects that involve j.
        """
        by_order = np.zeros((len(self.feature_of), REPORTED_ORDER))
        for features, strength in self.compute_strengths(threads=threads).items():
            by_order[list(features), len(features) - 1] += strength
        statistics = []
        for batch in iter_with_progress(self._split_feature_batches()):
            main_effects = self.compute_dependence([(j,) for j in batch], threads=threads)
            total_effects = self.compute_total_effects(batch, threads=threads)
            statistics += [
                FeatureStatistics(
                    feature=names[j],
                    importance=self._compute_relative_sd(total_effect),
                    interaction_strength=self._compute_relative_sd(total_effect - main_effect),
                    by_order=by_order[j].tolist(),
                )
                for j, main_effect, total_effect in zip(batch, main_effects, total_effects, strict=True)
            ]
        return sorted(statistics, key=lambda entry: -entry.importance)

    def compute_importances(self, *, threads: int = 1) -> dict[int, float]:
        """Return each feature's ``importance`` without running the search for effects."""
        return {
            j: self._compute_relative_sd(total_effect)
            for batch in self._split_feature_batches()
            for j, total_effect in zip(batch, self.compute_total_effects(batch, threads=threads), strict=True)
        }

    def compute_total_effects(self, features: Sequence[int], *, threads: int = 1) -> Floats:
        """Return F - PD(-j), with a row per feature j and a column per reference row."""
        complements = [tuple(other for other in self.features if other != j) for j in features]
        return self.predictions - self.compute_dependence(complements, threads=threads)

    def _split_feature_batches(self) -> list[FeatureSet]:
        return list(batched(self.features, _FEATURE_BATCH_SIZE, strict=False))

    def find_leading_interactions(self, x: Floats, count: int) -> list[dict[FeatureSet, float]]:
        """Return the ``count`` largest dividends of the candidate interactions for each row of ``x``."""
        sets = [s for s in self.list_candidates(REPORTED_ORDER) if len(s) > 1]
        block_size, leading = max(_MAX_BLOCK_VALUES // (len(sets) + len(self.features) + 1), 1), []
        for rows in iter_with_progress(split_into_blocks(len(x), block_size)):
            values = self.compute_dividends(sets, x[rows])
            leading += select_largest_by_row(sets, values, count, self.zero_tolerance)
        return leading

    @cached_property
    def predictions(self) -> Floats:
        return self.predict(self.reference.x)

    def _cache_moments(self, sets: Sequence[FeatureSet], threads: int) -> None:
        """Compute and cache the mean and deviation of each of ``sets`` and of their subsets."""
        if sets:
            self.compute_pure_effects(expand_subsets(sets), threads=threads)

    def _compute_mean(self, values: Floats) -> float:
        """Return the weighted mean. A matrix product would start BLAS threads for every effect."""
        return float(np.einsum("i,i", self.shares, values))

    def _compute_sd(self, values: Floats) -> float:
        centered = values - self._compute_mean(values)
        return float(np.sqrt(self._compute_mean(centered * centered)))

    def _compute_relative_sd(self, values: Floats) -> float:
        deviation = self._compute_sd(values)
        return deviation / self.sd if self.sd and deviation > self.zero_tolerance else 0.0


def compute_cell_means(cells: Ints, values: Floats, shares: Floats, defaults: Floats) -> Floats:
    """Return the weighted mean of ``values`` in each cell, or its entry in ``defaults`` if it is empty."""
    sums, totals = (np.bincount(cells, weights, len(defaults)) for weights in (shares * values, shares))
    means: Floats = np.divide(sums, totals, out=defaults.copy(), where=totals > 0)
    return means


def check_method(method: Method) -> None:
    if method != "pd":
        raise InputError(
            "Partial association is defined for function trees only, and this model is a tree ensemble. "
            "Set `method` to 'pd'."
        )
