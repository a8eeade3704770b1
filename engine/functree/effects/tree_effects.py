"""The effects of a function tree, computed from its terms."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from itertools import islice, product
from math import prod
from typing import Self

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.core.tree import FunctionTree
from functree.effects import search, shapley, variance_statistics
from functree.effects.base import Codes, Effects
from functree.effects.factors import Factor
from functree.effects.polynomials import Polynomials, Summands, iter_term_batches
from functree.effects.pure_effects import build_pure_effects
from functree.effects.surfaces import Mesh
from functree.effects.terms import FeatureSet, Terms
from functree.schemas.effects import Method
from functree.schemas.grids import GridKind
from functree.schemas.reports import FeatureStatistics

_MAX_LEADING_SETS = 100
"""In a comparison, this many leading sets are also measured on the other, costlier model."""


class TreeEffects(Effects):
    """``terms`` has one term for each node, with a factor for each feature or group on its path."""

    tree: FunctionTree

    def __init__(self, tree: FunctionTree, terms: Terms, groups: Iterable[Iterable[int]] = ()):
        super().__init__(terms.reference, groups)
        self.tree = tree
        self._ungrouped_terms = self.terms = terms
        if self.groups:
            grouped_terms = (term.group_features(self.feature_of.tolist()) for term in terms.terms)
            self.terms = replace(terms, terms=tuple(grouped_terms))

    def group_features(self, groups: Iterable[Iterable[int]]) -> Self:
        return type(self)(self.tree, self._ungrouped_terms, groups)

    def predict(self, x: Floats) -> Floats:
        return self.tree.predict(x)

    @cached_property
    def mean(self) -> float:
        return self.terms.mean

    @cached_property
    def sd(self) -> float:
        return variance_statistics.get_term_deviations(self._ungrouped_terms).total

    @property
    def zero_tolerance(self) -> float:
        return variance_statistics.get_term_deviations(self._ungrouped_terms).zero_tolerance

    @property
    def features(self) -> FeatureSet:
        return tuple(sorted({j for term in self.terms.terms for j in term.features}))

    def get_terms(self) -> Terms:
        return self.terms

    def compute_dependence(self, sets: Sequence[FeatureSet], x: Floats | None = None, *, threads: int = 1) -> Floats:
        pieces, constants = [], np.full((len(sets), 1), self.terms.constant)
        for stack in iter_term_batches(self.terms):
            for n, features in enumerate(sets):
                is_in_set = np.isin(stack.features, features)
                masks = is_in_set @ (1 << np.arange(is_in_set.shape[1]))
                weights, has_factors = stack.weights[np.arange(len(masks)), masks], masks > 0
                constants[n] += weights[~has_factors].sum()
                products = np.column_stack([np.zeros(len(masks)), weights])[has_factors]
                # Unused indexes come last.
                factor_indexes = np.sort((stack.factor_indexes * is_in_set)[has_factors])[:, ::-1]
                pieces.append(Summands(np.full(len(factor_indexes), n), factor_indexes, products))
        rows = self.reference.x if x is None else x
        values: Floats = constants + Polynomials(self.terms, len(sets), pieces).evaluate(rows)
        return values

    def list_candidates(self, max_order: int, *, threads: int = 1) -> list[FeatureSet]:
        return build_pure_effects(self.terms, range(1, max_order + 1))[0]

    def list_leading_sets(self, max_order: int, *, threads: int = 1) -> list[FeatureSet]:
        return list(islice(self.compute_strengths(max_order, threads=threads), _MAX_LEADING_SETS))

    def compute_strengths(
        self, max_order: int = search.REPORTED_ORDER, method: Method = "pd", *, threads: int = 1
    ) -> dict[FeatureSet, float]:
        return search.compute_strengths(self.terms, max_order, method, threads=threads)

    def compute_deviations(self, sets: Sequence[FeatureSet], *, threads: int = 1) -> Floats:
        order = max(map(len, sets), default=0)
        deviation_by_set = search.compute_effect_deviations(self.terms, order, threads=threads)
        return np.array([deviation_by_set.get(features, 0.0) for features in sets])

    def find_pa_disagreements(self, strengths: Mapping[FeatureSet, float]) -> set[FeatureSet]:
        return search.find_pa_disagreements(self.terms, strengths)

    def compute_feature_statistics(self, names: Sequence[str], *, threads: int = 1) -> list[FeatureStatistics]:
        return variance_statistics.compute_feature_statistics(self.terms, names, threads=threads)

    def compute_shapley_values(self, x: Floats, *, threads: int = 1) -> Floats:
        return shapley.compute_shapley_values(self.terms, x)

    def find_leading_interactions(self, x: Floats, count: int) -> list[dict[FeatureSet, float]]:
        return shapley.find_leading_interactions(self.terms, x, count)

    def compute_surfaces(self, kind: GridKind, axes: Codes, slice_codes: Codes, method: Method = "pd") -> Floats:
        if kind == "partial-dependence":
            joint = Mesh(slice_codes | axes, method).compute_dependence(self._ungrouped_terms)
            return joint.reshape(-1, *map(len, axes.values()))
        mesh, axis_terms = Mesh(axes, method), self._ungrouped_terms.select_containing(axes)
        slice_values = (dict(zip(slice_codes, values, strict=True)) for values in product(*slice_codes.values()))
        return np.concatenate([mesh.compute_interaction(axis_terms.fix_features(values)) for values in slice_values])

    def compute_row_surfaces(self, x: Floats, axes: Codes) -> Floats:
        """Evaluate each term as its factors on ``axes`` times the row's product of the other factors."""
        table, first_cell_rows, shape = self.terms.table, x.copy(), list(map(len, axes.values()))
        first_cell_rows[:, list(axes)] = [codes[0] for codes in axes.values()]
        axis_terms = [term for term in self.terms.terms if not axes.keys().isdisjoint(term.features)]
        factor_values = table.evaluate(x)
        cofactors, term_surfaces = np.empty((len(axis_terms), len(x))), np.empty((len(axis_terms), prod(shape)))
        for n, term in enumerate(axis_terms):
            factors = {factor.feature: factor for factor in term.factors}
            axis_values = [factors.pop(j)(codes) if j in factors else np.ones(len(codes)) for j, codes in axes.items()]
            term_surfaces[n] = term.coefficient * reduce(np.multiply.outer, axis_values).ravel()
            cofactors[n] = factor_values[[table.factor_indexes[factor] for factor in factors.values()]].prod(axis=0)
        values: Floats = cofactors.T @ (term_surfaces - term_surfaces[:, :1]) + self.predict(first_cell_rows)[:, None]
        return values.reshape(len(x), *shape)

    def compute_level_effects(self, column: int, levels: Floats, cells: Ints) -> Floats:
        effects = np.zeros(len(levels))
        for factor, row_values, cofactor_means in self._iter_column_factors(column, cells, len(levels)):
            effects += (factor(levels) - self.shares @ row_values) * cofactor_means
        return effects

    def compute_local_effects(self, column: int, axis: Floats, cells: Ints) -> Floats:
        is_present = ~np.isnan(self.reference.x[:, column])
        present_shares = self.shares * is_present / self.shares[is_present].sum()
        effects = np.zeros(len(axis))
        for factor, row_values, cofactor_means in self._iter_column_factors(column, cells, len(axis)):
            axis_values = factor(axis)
            previous_values = np.where(np.isnan(axis[1:]), present_shares @ row_values, axis_values[:-1])
            effects[1:] += (axis_values[1:] - previous_values) * cofactor_means[1 : len(axis)]
        return effects

    def _iter_column_factors(
        self, column: int, cells: Ints, cell_count: int
    ) -> Iterator[tuple[Factor, Floats, Floats]]:
        """Yield each term's factor of ``column``, its row values, and the cofactor's mean by cell.

        An empty cell takes the mean over all rows, as in PD.
        """
        terms = self._ungrouped_terms.select_containing([column])
        values, factor_indexes = terms.table.evaluate(self.reference.x), terms.table.factor_indexes
        cell_shares = np.bincount(cells, self.shares, cell_count)
        for term in terms.terms:
            factor = term.factors[term.features.index(column)]
            cofactor = values[[factor_indexes[other] for other in term.factors if other is not factor]].prod(axis=0)
            sums = np.bincount(cells, term.coefficient * self.shares * cofactor, cell_count)
            means = np.divide(sums, cell_shares, out=np.full(len(sums), sums.sum()), where=cell_shares > 0)
            yield factor, values[factor_indexes[factor]], means
