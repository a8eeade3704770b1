"""The effects of one function minus another. Quantities that are linear in F are subtracted."""

from collections.abc import Callable, Iterable, Sequence
from typing import Self

from functree.core.arrays import Floats, Ints
from functree.effects.base import Codes, Effects, check_method
from functree.effects.pure_effects import expand_subsets
from functree.effects.terms import FeatureSet
from functree.schemas.effects import Method
from functree.schemas.grids import GridKind
from functree_common.progress import iter_with_progress


class DifferenceEffects(Effects):
    """``candidate`` - ``base``, which have the same reference rows and groups."""

    def __init__(self, candidate: Effects, base: Effects):
        super().__init__(base.reference, base.groups)
        self._candidate, self._base = candidate, base

    def group_features(self, groups: Iterable[Iterable[int]]) -> Self:
        groups = [tuple(group) for group in groups]
        return type(self)(self._candidate.group_features(groups), self._base.group_features(groups))

    def predict(self, x: Floats) -> Floats:
        return self._candidate.predict(x) - self._base.predict(x)

    @property
    def zero_tolerance(self) -> float:
        return self._candidate.zero_tolerance + self._base.zero_tolerance

    @property
    def features(self) -> FeatureSet:
        return tuple(sorted({*self._candidate.features, *self._base.features}))

    def compute_dependence(self, sets: Sequence[FeatureSet], x: Floats | None = None, *, threads: int = 1) -> Floats:
        return self._subtract_results(lambda operand: operand.compute_dependence(sets, x, threads=threads))

    def list_candidates(self, max_order: int, *, threads: int = 1) -> list[FeatureSet]:
        """Return both operands' leading sets: a difference is large only where one effect is."""
        operands = iter_with_progress((self._candidate, self._base))
        return expand_subsets(s for operand in operands for s in operand.list_leading_sets(max_order, threads=threads))

    def compute_shapley_values(self, x: Floats, *, threads: int = 1) -> Floats:
        return self._subtract_results(lambda operand: operand.compute_shapley_values(x, threads=threads))

    def compute_surfaces(self, kind: GridKind, axes: Codes, slice_codes: Codes, method: Method = "pd") -> Floats:
        check_method(method)
        return self._subtract_results(lambda operand: operand.compute_surfaces(kind, axes, slice_codes))

    def compute_row_surfaces(self, x: Floats, axes: Codes) -> Floats:
        return self._subtract_results(lambda operand: operand.compute_row_surfaces(x, axes))

    def compute_level_effects(self, column: int, levels: Floats, cells: Ints) -> Floats:
        return self._subtract_results(lambda operand: operand.compute_level_effects(column, levels, cells))

    def compute_local_effects(self, column: int, axis: Floats, cells: Ints) -> Floats:
        return self._subtract_results(lambda operand: operand.compute_local_effects(column, axis, cells))

    def _subtract_results(self, compute: Callable[[Effects], Floats]) -> Floats:
        """Return the result of ``compute`` for the candidate minus that for the base."""
        values = compute(self._candidate)
        values -= compute(self._base)
        return values

    def _cache_moments(self, sets: Sequence[FeatureSet], threads: int) -> None:
        """Cache the moments of the difference and of both operands, which a comparison needs next."""
        if required_sets := expand_subsets(sets):
            candidate, base = self._candidate, self._base
            values, base_values = (
                operand.compute_pure_effects(required_sets, threads=threads)
                for operand in iter_with_progress((candidate, base))
            )
            values -= base_values
            for features, effect_values in zip(required_sets, values, strict=True):
                self._means[features] = candidate._means[features] - base._means[features]
                self._deviations[features] = self._compute_sd(effect_values)
