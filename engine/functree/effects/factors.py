"""Factors, the univariate functions that terms multiply, and their batch evaluation."""

from collections.abc import Iterable, Iterator
from itertools import repeat
from math import prod
from typing import NamedTuple

import numpy as np

from functree.core.arrays import Bools, Floats, Ints
from functree.core.tree import NodeFunction
from functree.runtime.jit import lean_kernel, subroutine


class Factor(NamedTuple):
    """The product of a path's node functions of one feature.

    Two factors are equal if they consist of the same nodes, as on paths that share a prefix. For a
    feature group, ``columns`` holds the input column of each function.
    """

    feature: int
    functions: tuple[NodeFunction, ...]
    columns: tuple[int, ...] = ()

    def iter_functions(self) -> Iterator[tuple[int, NodeFunction]]:
        """Return an iterator of (input column, function) pairs."""
        return zip(self.columns or repeat(self.feature), self.functions, strict=False)

    def __call__(self, column: Floats) -> Floats:
        first, *rest = (function(column) for function in self.functions)
        return prod(rest, start=first)


class FactorTable:
    """Factors indexed from 1 and packed for the kernel. Index 0 is the constant 1."""

    def __init__(self, factors: Iterable[Factor]):
        self.factor_indexes = {factor: n for n, factor in enumerate(dict.fromkeys(factors), start=1)}
        entries = sorted(
            (
                (column, (_get_knots(function).tobytes(), function.extrapolates), factor_index, function)
                for factor, factor_index in self.factor_indexes.items()
                for column, function in factor.iter_functions()
            ),
            key=lambda entry: entry[:3],
        )
        self._features = np.array(sorted({entry[0] for entry in entries}), np.intp)
        functions = [entry[3] for entry in entries]
        self._packed = (
            np.searchsorted(self._features, [entry[0] for entry in entries]),
            np.array([entry[2] for entry in entries], np.intp),
            np.array([n == 0 or e[:2] != entries[n - 1][:2] for n, e in enumerate(entries)], bool),
            np.array([function.extrapolates for function in functions], bool),
            np.cumsum([0, *(len(_get_knots(function)) for function in functions)]),
            np.concatenate([np.empty(0), *map(_get_knots, functions)]),
            np.cumsum([0, *(len(function.values) + 3 for function in functions)]),
            np.concatenate([np.empty(0), *map(_pad_values, functions)]),
        )

    def evaluate(self, x: Floats) -> Floats:
        """Return a matrix with a row for each factor index and a column for each row of ``x``."""
        values = np.ones((len(self.factor_indexes) + 1, len(x)))
        columns, buffer = np.ascontiguousarray(x.T[self._features], float), np.zeros(len(x))
        _multiply_functions(columns, *self._packed, np.zeros(len(x), np.intp), buffer, values)
        return values


def _get_knots(function: NodeFunction) -> Floats:
    return np.empty(0) if function.knots is None else function.knots


def _pad_values(function: NodeFunction) -> Floats:
    """Return [missing, neutral, *values, last value], so that each value has a right neighbor."""
    last = function.values[-1] if len(function.values) else function.neutral
    return np.concatenate([[function.missing, function.neutral], function.values, [last]])


@lean_kernel
def _multiply_functions(
    columns: Floats,
    column_indexes: Ints,
    factor_indexes: Ints,
    has_new_knots: Bools,
    extrapolates: Bools,
    knot_starts: Ints,
    knots: Floats,
    value_starts: Ints,
    values: Floats,
    indexes: Ints,
    fractions: Floats,
    out: Floats,
) -> None:
    """Multiply each function into its factor's row. Functions on equal knots share one search."""
    row_count = columns.shape[1]
    for entry in range(len(column_indexes)):
        column = columns[column_indexes[entry]]
        function_values = values[value_starts[entry] : value_starts[entry + 1]]
        function_knots = knots[knot_starts[entry] : knot_starts[entry + 1]]
        if len(function_knots) == 0:
            _locate_levels(column, len(function_values) - 3, indexes, fractions)
        elif has_new_knots[entry]:
            _locate_numbers(column, function_knots, np.inf if extrapolates[entry] else 0.0, indexes, fractions)
        factor = out[factor_indexes[entry]]
        for i in range(row_count):
            left = function_values[np.uintp(indexes[i])]
            factor[i] *= left + fractions[i] * (function_values[np.uintp(indexes[i] + 1)] - left)


@subroutine
def _locate_levels(column: Floats, level_count: int, indexes: Ints, fractions: Floats) -> None:
    """Set ``indexes`` to each level's index in the padded values, and ``fractions`` to 0."""
    for i in range(len(column)):
        fractions[i] = 0.0
        if 0 <= column[i] < level_count:
            indexes[i] = int(column[i]) + 2
        else:
            indexes[i] = 0 if np.isnan(column[i]) else 1


@subroutine
def _locate_numbers(column: Floats, knots: Floats, max_excess: float, indexes: Ints, fractions: Floats) -> None:
    """Set each row's knot interval and interpolation fraction by a branchless binary search.

    A fraction is clipped to within ``max_excess`` of the interval from 0 to 1.
    """
    for i in range(len(column)):
        indexes[i] = 0
    remaining = len(knots) - 1
    while remaining > 1:
        half = remaining // 2
        for i in range(len(column)):
            indexes[i] += half * (knots[np.uintp(indexes[i] + half)] <= column[i])
        remaining -= half
    step = min(1, len(knots) - 1)
    for i in range(len(column)):
        left, right = knots[np.uintp(indexes[i])], knots[np.uintp(indexes[i] + step)]
        fraction = min(max((column[i] - left) / (right - left), -max_excess), 1.0 + max_excess)
        is_missing = np.isnan(column[i])
        fractions[i] = 0.0 if is_missing or right == left else fraction
        indexes[i] = 0 if is_missing else indexes[i] + 2
