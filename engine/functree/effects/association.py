"""Partial association (PA): partial dependence that conditions the other features on the chosen.

PD multiplies a term's product f over the chosen features by the mean of the product g of the rest.
PA multiplies it by h(f), an estimate of E[g | f]. Here h is a linear spline, fitted by weighted
least squares, with knots at every 20th percentile of f and constant beyond them.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from functree.core.arrays import Floats
from functree.effects.factors import Factor
from functree.effects.pure_effects import iter_signed_subsets
from functree.effects.terms import FeatureSet, Term, Terms
from functree.runtime.jit import lean_kernel

_KNOT_QUANTILES = np.linspace(0, 1, 6)
_RIDGE = 1e-15
"""Every knot is some row's value, so the fit is singular only where weights are nearly zero."""


@dataclass(frozen=True, eq=False)
class Curve:
    """The function f·h(f), where f is the product of ``factors``.

    h starts at ``steps[0]`` and increases by ``steps[k]`` up to knot k. ``pd_constant`` is the
    constant that PD uses instead of h, and ``noise_variance`` is the variance that sampling error
    adds to f·h(f).
    """

    factors: tuple[Factor, ...]
    knots: Floats
    steps: Floats
    pd_constant: float
    noise_variance: float

    def __call__(self, product: Floats) -> Floats:
        return _evaluate_curve(product.ravel(), self.knots, self.steps).reshape(product.shape)

    def compute_pd_difference(self, product: Floats) -> Floats:
        """Return the curve minus PD's linear function, at ``product``."""
        return _evaluate_curve(product, self.knots, np.append(self.steps[0] - self.pd_constant, self.steps[1:]))


class _Splines(NamedTuple):
    """For one f and each term that contains it: the steps of h, PD constant and noise variance."""

    knots: Floats
    fits: dict[Term, Floats]


class Association:
    """Lazily fits and caches the PA splines of ``terms`` on their reference rows."""

    def __init__(self, terms: Terms):
        self._terms = terms
        self._values = terms.table.evaluate(terms.reference.x)
        self._shares = terms.shares
        self._effective_row_count = 1 / np.sum(self._shares**2)
        self._splines: dict[tuple[Factor, ...], _Splines] = {}
        self._terms_by_factor: dict[Factor, set[Term]] = defaultdict(set)
        for term in terms.terms:
            for factor in term.factors:
                self._terms_by_factor[factor].add(term)

    def build_curves(self, terms: Iterable[Term], features: Collection[int]) -> list[Curve]:
        """Return the curves whose sum is the PA of ``terms`` on ``features``, up to a constant."""
        groups: dict[tuple[Factor, ...], list[Term]] = defaultdict(list)
        for term in terms:
            groups[tuple(f for f in term.factors if f.feature in features)].append(term)
        return [self._build_curve(factors, group) for factors, group in groups.items() if factors]

    def compute_mean(self, curve: Curve) -> float:
        return float(np.sum(self._shares * curve(self._multiply_factors(curve.factors))))

    def compute_deviation(self, features: FeatureSet) -> float:
        """Return the standard deviation of the pure effect of ``features`` under PA."""
        parts = (
            sign * curve(self._multiply_factors(curve.factors)) for sign, curve in self._iter_signed_curves(features)
        )
        return self._compute_sd(sum(parts, np.zeros(len(self._shares))))

    def compute_pd_difference(self, features: FeatureSet) -> tuple[float, float]:
        """Return the standard deviations of PA minus PD for ``features``, and of its sampling error."""
        difference, noise_variance = np.zeros(len(self._shares)), 0.0
        for sign, curve in self._iter_signed_curves(features):
            if curve.noise_variance:
                difference += sign * curve.compute_pd_difference(self._multiply_factors(curve.factors))
                noise_variance += curve.noise_variance
        return self._compute_sd(difference), noise_variance**0.5

    def _iter_signed_curves(self, features: FeatureSet) -> Iterable[tuple[int, Curve]]:
        containing_terms = self._terms.select_containing(features).terms
        for sign, subset in iter_signed_subsets(features):
            for curve in self.build_curves(containing_terms, subset):
                yield sign, curve

    def _build_curve(self, factors: tuple[Factor, ...], terms: list[Term]) -> Curve:
        if factors not in self._splines:
            self._splines[factors] = self._fit_splines(factors)
        knots, fits = self._splines[factors]
        total = np.sum([fits[term] for term in terms], axis=0)
        return Curve(factors, knots, total[:-2], total[-2], total[-1])

    def _fit_splines(self, factors: tuple[Factor, ...]) -> _Splines:
        """Fit the cofactor of each term that contains ``factors`` as a linear spline of their product."""
        containing_terms = set.intersection(*(self._terms_by_factor[factor] for factor in factors))
        if all(term.factors == factors for term in containing_terms):
            constants = {term: np.array([1.0, 1.0, 0.0]) * term.coefficient for term in containing_terms}
            return _Splines(np.zeros(1), constants)
        product, shares = self._multiply_factors(factors), self._shares
        knots = np.unique(np.sort(product)[((len(product) - 1) * _KNOT_QUANTILES).astype(int)])
        ramps = _build_ramps(product, knots)
        inverse_gram = np.linalg.inv(_compute_gram_matrix(ramps, shares) + _RIDGE * np.eye(len(knots)))
        mean_square = _compute_weighted_sums(ramps[:0], shares, product)[-1]
        noise_scale = (len(knots) - 1) * mean_square / self._effective_row_count
        fits = {}
        for term in containing_terms:
            cofactor = self._multiply_factors(factor for factor in term.factors if factor not in factors)
            sums = _compute_weighted_sums(ramps, shares, term.coefficient * cofactor)
            variance = max(sums[-1] - sums[0] ** 2, 0.0)
            fits[term] = np.array([*(inverse_gram @ sums[:-1]), sums[0], noise_scale * variance])
        return _Splines(knots, fits)

    def _multiply_factors(self, factors: Iterable[Factor]) -> Floats:
        indexes = [self._terms.table.factor_indexes[factor] for factor in factors] or [0]
        product: Floats = reduce(np.multiply, (self._values[index] for index in indexes))
        return product

    def _compute_sd(self, values: Floats) -> float:
        centered = values - np.sum(self._shares * values)
        return float(np.sqrt(np.sum(self._shares * centered**2)))


def _build_ramps(product: Floats, knots: Floats) -> Floats:
    """Return the spline basis: the constant 1, and a ramp from 0 to 1 between adjacent ``knots``."""
    ramps = np.ones((len(knots), len(product)))
    _fill_ramps(product, knots, ramps)
    return ramps


def _compute_weighted_sums(ramps: Floats, shares: Floats, values: Floats) -> Floats:
    """Return the weighted mean of ``values`` times each ramp, followed by its mean square."""
    sums = np.empty(len(ramps) + 1)
    _fill_sums(ramps, shares, values, sums)
    return sums


def _compute_gram_matrix(ramps: Floats, shares: Floats) -> Floats:
    gram = np.empty((len(ramps), len(ramps)))
    for k in range(len(ramps)):
        gram[k, : k + 1] = gram[: k + 1, k] = _compute_weighted_sums(ramps[:k], shares, ramps[k])
    return gram


def _evaluate_curve(product: Floats, knots: Floats, steps: Floats) -> Floats:
    result = np.full(len(product), steps[0])
    _add_steps(product, knots, steps, result)
    result *= product
    return result


@lean_kernel
def _fill_ramps(product: Floats, knots: Floats, ramps: Floats) -> None:
    for k in range(1, len(knots)):
        left, right = knots[k - 1], knots[k]
        for i in range(len(product)):
            ramps[k, i] = (min(max(product[i], left), right) - left) / (right - left)


@lean_kernel
def _fill_sums(ramps: Floats, shares: Floats, values: Floats, sums: Floats) -> None:
    """Fill ``sums`` with the weighted inner products of ``values`` with each of ``ramps``, then with itself."""
    for k in range(len(sums)):
        multiplier = ramps[k] if k < len(ramps) else values
        total = 0.0
        for i in range(len(values)):
            total += shares[i] * values[i] * multiplier[i]
        sums[k] = total


@lean_kernel
def _add_steps(product: Floats, knots: Floats, steps: Floats, result: Floats) -> None:
    for k in range(1, len(knots)):
        left, right = knots[k - 1], knots[k]
        slope = steps[k] / (right - left)
        for i in range(len(product)):
            result[i] += slope * (min(max(product[i], left), right) - left)
