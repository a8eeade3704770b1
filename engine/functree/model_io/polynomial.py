"""Polynomials in the columns of a matrix, which are the margins of linear models."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from functree.core.arrays import Floats

Monomial = tuple[int, ...]
"""The sorted indices of the columns to multiply. An index is repeated for a power, and () is 1."""
Terms = Mapping[Monomial, Any]
"""The coefficient of each monomial: a number, or an array with one for each output."""


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A polynomial with several outputs. ``terms`` always has the constant monomial."""

    terms: Mapping[Monomial, Floats]

    @classmethod
    def from_coefficients(cls, coefficients: Floats, intercepts: Floats) -> Self:
        """Build a linear function from ``coefficients``, which has a row for each output."""
        return cls({(): intercepts} | {(j,): column for j, column in enumerate(coefficients.T) if column.any()})

    @property
    def columns(self) -> frozenset[int]:
        return frozenset(column for monomial in self.terms for column in monomial)

    def predict(self, x: Floats) -> Floats:
        """Return the value at each row of ``x``, with one column per output."""
        values = np.zeros((len(x), len(self.terms[()])))
        for monomial, coefficients in self.terms.items():
            values += x[:, monomial].prod(axis=1, keepdims=True) * coefficients
        return values

    def substitute(self, columns: Sequence[Terms]) -> Self:
        """Return the polynomial with each column j replaced by the polynomial ``columns[j]``."""
        products = (multiply_terms(columns[j] for j in monomial) for monomial in self.terms)
        terms = sum_terms(zip(self.terms.values(), products, strict=True))
        return type(self)({monomial: value for monomial, value in terms.items() if value.any() or not monomial})


def sum_terms(weighted_terms: Iterable[tuple[Any, Terms]]) -> Terms:
    """Return the sum of weight times polynomial over ``weighted_terms``."""
    total: dict[Monomial, Any] = {}
    for weight, terms in weighted_terms:
        for monomial, coefficient in terms.items():
            total[monomial] = total.get(monomial, 0.0) + weight * coefficient
    return total


def multiply_terms(factors: Iterable[Terms]) -> Terms:
    """Return the product of the polynomials ``factors``."""
    product: Terms = {(): 1.0}
    for factor in factors:
        product = sum_terms(
            (weight, {tuple(sorted(left + right)): value for right, value in factor.items()})
            for left, weight in product.items()
        )
    return product


def combine_polynomials(polynomials: Sequence[Polynomial], matrices: Sequence[Floats], shifts: Any = 0.0) -> Polynomial:
    """Return ``shifts`` plus the sum of the outputs of each of ``polynomials`` times its item of ``matrices``."""
    pairs = zip(polynomials, matrices, strict=True)
    products = [{monomial: values @ matrix for monomial, values in item.terms.items()} for item, matrix in pairs]
    return Polynomial(sum_terms([*((1.0, terms) for terms in products), (shifts, {(): 1.0})]))
