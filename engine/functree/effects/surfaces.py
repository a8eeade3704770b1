"""Partial dependence and pure effects at every combination of some feature values."""

from functools import partial, reduce
from math import prod

import numpy as np

from functree.core.arrays import Floats
from functree.effects.association import Association
from functree.effects.base import Codes
from functree.effects.factors import Factor
from functree.effects.pure_effects import sum_signed_surfaces
from functree.effects.terms import Term, Terms
from functree.schemas.effects import Method


class Mesh:
    """A mesh over ``axes``, which maps each feature to its values. Results have one dimension each."""

    def __init__(self, axes: Codes, method: Method = "pd"):
        self._axes = axes
        self._method = method
        self._factor_cache: dict[Factor, Floats] = {}

    def compute_dependence(self, terms: Terms) -> Floats:
        """Return PD on all axes, centered on its mean over the reference rows."""
        return self._compute_surface(terms, self._build_association(terms), self._axes)

    def compute_interaction(self, terms: Terms) -> Floats:
        """Return I(axes), PD on all axes minus every lower-order effect, with a leading dimension of 1."""
        terms = terms.select_containing(self._axes)
        return sum_signed_surfaces(self._axes, partial(self._compute_surface, terms, self._build_association(terms)))

    def _build_association(self, terms: Terms) -> Association | None:
        return Association(terms) if self._method == "pa" else None

    def _compute_surface(self, all_terms: Terms, association: Association | None, axes: Codes) -> Floats:
        """Return the centered PD over a subset of the axes, or the PA if ``association`` is given."""
        terms = [term for term in all_terms.terms if not axes.keys().isdisjoint(term.features)]
        surface = np.zeros([len(codes) for codes in axes.values()])
        if association is not None:
            for curve in association.build_curves(terms, axes):
                shapes = [[-1 if j == factor.feature else 1 for j in axes] for factor in curve.factors]
                axis_values = map(np.reshape, map(self._evaluate_factor, curve.factors), shapes, strict=True)
                surface += curve(reduce(np.multiply, axis_values)) - association.compute_mean(curve)
        elif terms:
            weights = np.array([term.get_marginal_weight(axes) for term in terms])
            uncentered = _sum_outer_products(weights, [self._stack_factor_values(terms, j) for j in axes])
            surface += uncentered.reshape(surface.shape) - weights @ [term.get_mean(axes) for term in terms]
        return surface

    def _stack_factor_values(self, terms: list[Term], feature: int) -> Floats:
        """Return each term's factor of ``feature`` along its axis, or 1 if it has none."""
        matrix = np.ones((len(terms), len(self._axes[feature])))
        for row, term in enumerate(terms):
            if feature in term.features:
                matrix[row] = self._evaluate_factor(term.factors[term.features.index(feature)])
        return matrix

    def _evaluate_factor(self, factor: Factor) -> Floats:
        if factor not in self._factor_cache:
            self._factor_cache[factor] = factor(self._axes[factor.feature])
        return self._factor_cache[factor]


def _sum_outer_products(weights: Floats, axis_values: list[Floats]) -> Floats:
    """Return Σ_t weights[t] · ⊗_k axis_values[k][t], as one product of two small matrices."""
    sizes = [matrix.shape[1] for matrix in axis_values]
    split_index = min(range(len(axis_values)), key=lambda n: prod(sizes[:n]) + prod(sizes[n:]))
    left = reduce(_compute_rowwise_outer, axis_values[:split_index], weights[:, None])
    return left.T @ reduce(_compute_rowwise_outer, axis_values[split_index:])


def _compute_rowwise_outer(left: Floats, right: Floats) -> Floats:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
