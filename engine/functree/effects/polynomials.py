"""Batch evaluation of multilinear polynomials in the factors of terms.

Pure effects, Shapley values and feature statistics are all such polynomials, with coefficients
derived from the terms' means, so one kernel evaluates them all.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.core.tree import MAX_PATH_FEATURES
from functree.effects.blocks import choose_thread_count, split_into_blocks
from functree.effects.terms import Terms
from functree.runtime.jit import lean_kernel, subroutine
from functree.runtime.threads import parallel_map

_MAX_CORE_FACTORS = 4
"""The kernel evaluates a polynomial in up to this many factors entirely in registers."""


class Summands(NamedTuple):
    """Summands of one shape. Summand p is added to polynomial ``targets[p]``.

    With 2**r columns of ``coefficients``, it is a polynomial in the first r factors of
    ``factor_indexes[p]``, times any remaining factors. Bit i of a column index selects factor i.
    """

    targets: Ints
    factor_indexes: Ints
    coefficients: Floats


class TermBatch(NamedTuple):
    """The terms that have the same number of factors, one row each.

    ``weights[t, u]`` is the coefficient times m(V - u), so that G(u) times it is the term's PD.
    """

    term_indexes: Ints
    features: Ints
    factor_indexes: Ints
    weights: Floats
    means: Floats


def iter_term_batches(terms: Terms) -> Iterator[TermBatch]:
    """Yield the non-constant ``terms``, batched by factor count for vectorized processing."""
    factor_counts = np.array([len(term.factors) for term in terms.terms])
    for factor_count in np.unique(factor_counts[factor_counts > 0]):
        term_indexes = np.flatnonzero(factor_counts == factor_count)
        group = [terms.terms[index] for index in term_indexes]
        yield TermBatch(
            term_indexes,
            np.array([term.features for term in group]),
            np.array([[terms.table.factor_indexes[factor] for factor in term.factors] for term in group]),
            np.array([term.coefficient * term.means[::-1] for term in group]),
            np.array([term.means for term in group]),
        )


class Polynomials:
    """``count`` functions of a row, each the sum of its summands."""

    def __init__(self, terms: Terms, count: int, summands: Iterable[Summands]):
        self._terms = terms
        self._count = count
        empty = Summands(np.empty(0, np.intp), np.empty((0, 1), np.intp), np.empty((0, 2)))
        packed = [_pack_summands(part) for batch in (empty, *summands) for part in _split_summands(batch)]
        targets, *arrays = (np.concatenate(column) for column in zip(*packed, strict=True))
        order = np.argsort(targets, kind="stable")
        starts = np.searchsorted(targets[order], np.arange(count + 1))
        self._summand_count = len(targets)
        core_sizes, factor_indexes, coefficients = (array[order] for array in arrays)
        self._packed = (starts, core_sizes, factor_indexes, coefficients)

    def evaluate(self, x: Floats) -> Floats:
        """Return a matrix with a row for each polynomial and a column for each row of ``x``."""
        result = np.empty((self._count, len(x)))
        for rows in split_into_blocks(len(x)):
            values = self._terms.table.evaluate(x[rows])
            block_result = np.zeros((self._count, values.shape[1]))
            _evaluate_polynomials(values, *self._packed, np.ones(values.shape[1]), block_result)
            result[:, rows] = block_result
        return result

    def compute_deviations(self, threads: int = 1) -> Floats:
        """Return the standard deviation of each polynomial over the reference rows."""
        table, reference, shares = self._terms.table, self._terms.reference, self._terms.shares

        def summarize_block(rows: slice) -> tuple[float, Floats, Floats]:
            block_shares, moments = shares[rows], np.empty((2, self._count))
            share, buffer = float(block_shares.sum()), np.ones((2, len(block_shares)))
            _compute_block_moments(
                table.evaluate(reference.x[rows]), block_shares, share, *self._packed, buffer, moments
            )
            return share, moments[0], moments[1]

        total_share, mean, squares = 0.0, np.zeros(self._count), np.zeros(self._count)
        threads = choose_thread_count(threads, self._summand_count)
        for share, block_mean, block_squares in parallel_map(summarize_block, split_into_blocks(len(shares)), threads):
            delta = block_mean - mean
            squares += block_squares + delta**2 * (total_share * share / (total_share + share))
            total_share += share
            mean += delta * (share / total_share)
        return np.sqrt(squares)


def _split_summands(summands: Summands) -> Iterator[Summands]:
    """Split a + b·g into a and b times g, until each core has at most ``_MAX_CORE_FACTORS``."""
    targets, factor_indexes, coefficients = summands
    half = coefficients.shape[1] // 2
    if half < 1 << _MAX_CORE_FACTORS:
        yield summands
        return
    remaining_indexes = np.delete(factor_indexes, half.bit_length() - 1, axis=1)
    yield from _split_summands(Summands(targets, remaining_indexes, coefficients[:, :half]))
    yield from _split_summands(Summands(targets, factor_indexes, coefficients[:, half:]))


def _pack_summands(summands: Summands) -> tuple[Ints, Ints, Ints, Floats]:
    """Pad ``summands`` to the kernel's widths with factor 0 (the constant 1) and zero coefficients."""
    targets, factor_indexes, coefficients = summands
    core_size = coefficients.shape[1].bit_length() - 1
    padded_indexes = np.zeros((len(targets), _MAX_CORE_FACTORS + MAX_PATH_FEATURES), np.intp)
    padded_indexes[:, :core_size] = factor_indexes[:, :core_size]
    padded_indexes[:, _MAX_CORE_FACTORS : _MAX_CORE_FACTORS + factor_indexes.shape[1] - core_size] = factor_indexes[
        :, core_size:
    ]
    padded_coefficients = np.zeros((len(targets), 1 << _MAX_CORE_FACTORS))
    padded_coefficients[:, : 1 << core_size] = coefficients
    return targets, np.full(len(targets), core_size), padded_indexes, padded_coefficients


@lean_kernel
def _evaluate_polynomials(
    values: Floats,
    starts: Ints,
    core_sizes: Ints,
    factor_indexes: Ints,
    coefficients: Floats,
    scale: Floats,
    result: Floats,
) -> None:
    for target in range(len(starts) - 1):
        for summand in range(starts[target], starts[target + 1]):
            _add_summand(
                values, core_sizes[summand], factor_indexes[summand], coefficients[summand], scale, result[target]
            )


@lean_kernel
def _compute_block_moments(
    values: Floats,
    shares: Floats,
    block_share: float,
    starts: Ints,
    core_sizes: Ints,
    factor_indexes: Ints,
    coefficients: Floats,
    buffer: Floats,
    moments: Floats,
) -> None:
    """Write each polynomial's weighted mean and centered sum of squares to ``moments``."""
    total, scale = buffer[0], buffer[1]
    for target in range(len(starts) - 1):
        for i in range(len(total)):
            total[i] = 0.0
        for summand in range(starts[target], starts[target + 1]):
            _add_summand(values, core_sizes[summand], factor_indexes[summand], coefficients[summand], scale, total)
        mean = square = 0.0
        for i in range(len(shares)):
            mean += shares[i] * total[i]
        mean /= block_share
        for i in range(len(shares)):
            square += shares[i] * (total[i] - mean) ** 2
        moments[0, target], moments[1, target] = mean, square


@subroutine
def _add_summand(values: Floats, core_size: int, factor_indexes: Ints, k: Floats, scale: Floats, out: Floats) -> None:
    """Add one summand to ``out`` by Horner's rule. ``scale`` is all ones before and after."""
    for factor_index in factor_indexes[_MAX_CORE_FACTORS:]:
        if factor_index:
            for i in range(len(out)):
                scale[i] *= values[factor_index, i]
    na, nb, nc, nd = factor_indexes[0], factor_indexes[1], factor_indexes[2], factor_indexes[3]
    k0, k1, k2, k3, k4, k5, k6, k7 = k[0], k[1], k[2], k[3], k[4], k[5], k[6], k[7]
    k8, k9, k10, k11, k12, k13, k14, k15 = k[8], k[9], k[10], k[11], k[12], k[13], k[14], k[15]
    if core_size <= 2:
        for i in range(len(out)):
            a, b = values[na, i], values[nb, i]
            out[i] += scale[i] * (k0 + k1 * a + b * (k2 + k3 * a))
    else:
        for i in range(len(out)):
            a, b, c, d = values[na, i], values[nb, i], values[nc, i], values[nd, i]
            lower = k0 + k1 * a + b * (k2 + k3 * a) + c * (k4 + k5 * a + b * (k6 + k7 * a))
            upper = k8 + k9 * a + b * (k10 + k11 * a) + c * (k12 + k13 * a + b * (k14 + k15 * a))
            out[i] += scale[i] * (lower + d * upper)
    if factor_indexes[_MAX_CORE_FACTORS]:
        for i in range(len(out)):
            scale[i] = 1.0
