"""Recovery of the piecewise linear functions that a pipeline's steps apply to one numeric column.

Scalers give a line. Bins, clipping and the imputation of a sentinel replace parts of it by
constants. So each function is one line and some constant pieces, whose bounds are found by bisection.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from functree.core.arrays import Bools, Floats

Evaluate = Callable[[Floats], Floats]
"""Maps points to a matrix with a column for each function."""

_TOLERANCE = 1e-6
"""Relative. The steps may compute in float32."""
_MAX_PIECES, _SECTIONS = 1000, 16
_ON_LINE = np.inf
"""The state of a function where it follows its line. Elsewhere the state is its constant value."""


class Lines(NamedTuple):
    """For each function, the line through (``anchors``, ``heights``) with ``slopes``."""

    anchors: Floats
    heights: Floats
    slopes: Floats

    def evaluate(self, points: Floats) -> Floats:
        return self.heights + self.slopes * (points[:, None] - self.anchors)

    def are_close(self, points: Floats, values: Floats, expected: Floats) -> Bools:
        """Return where ``values`` equal ``expected``, up to the rounding of these lines at ``points``."""
        magnitudes = np.abs(self.slopes * points[:, None]) + np.abs(self.evaluate(np.zeros(1)))
        return np.asarray(np.abs(values - expected) <= _TOLERANCE * magnitudes)


class PiecewiseFunctions(NamedTuple):
    """Extrapolating functions on shared ``knots``, with a column of ``values`` for each."""

    knots: Floats
    values: Floats
    lines: Lines


def recover_functions(points: Floats, values: Floats, evaluate: Evaluate) -> PiecewiseFunctions | None:
    """Return the functions that have ``values`` on the grid ``points``, or None if they have another form."""
    trial_points = points[:-1] + np.diff(points) / np.pi
    trial_values = evaluate(trial_points)
    if not (np.isfinite(values).all() and np.isfinite(trial_values).all()):
        return None
    lines = _find_lines(points, values, trial_values)
    is_constant = ~lines.are_close(points, values, lines.evaluate(points))
    constants = [np.unique(column[mask]) for column, mask in zip(values.T, is_constant.T, strict=True)]

    def get_states(points: Floats, values: Floats) -> Floats:
        is_known = np.column_stack(list(map(np.isin, values.T, constants, strict=True)))
        is_on_line = lines.are_close(points, values, lines.evaluate(points)) & (lines.slopes != 0) & ~is_known
        return np.where(is_on_line, _ON_LINE, values)

    pieces = _find_pieces(points, get_states(points, values), lambda points: get_states(points, evaluate(points)))
    if pieces is None:
        return None
    bounds, states = pieces

    def evaluate_pieces(points: Floats, piece_indices: Floats) -> Floats:
        piece_states = states[piece_indices.astype(np.intp)]
        return np.where(piece_states == _ON_LINE, lines.evaluate(points), piece_states)

    expected = evaluate_pieces(trial_points, bounds.searchsorted(trial_points, side="right").astype(float))
    if not lines.are_close(trial_points, trial_values, expected).all():
        return None
    # The outer knots are a scaler's unit apart, so that the outer slopes are precise.
    width = max(1 / (np.abs(lines.slopes).max() or 1), np.abs(bounds).max(initial=0))
    low, high = (bounds[0], bounds[-1]) if len(bounds) else 2 * [lines.anchors[np.abs(lines.slopes).argmax()]]
    knots = np.concatenate([[low - width * bool(len(bounds))], bounds.repeat(2), [high + width]])
    return PiecewiseFunctions(knots, evaluate_pieces(knots, np.arange(len(knots)) / 2), lines)


def _find_lines(points: Floats, values: Floats, trial_values: Floats) -> Lines:
    """Return the line through the grid intervals in which each function is linear, or 0 if there are none."""
    changes = np.diff(values, axis=0)
    is_sloped = np.abs(values[:-1] + changes / np.pi - trial_values) < 1e-4 * np.abs(changes)
    lines = np.zeros((3, values.shape[1]))
    for index in np.flatnonzero(is_sloped.any(axis=0)):
        starts, column = np.flatnonzero(is_sloped[:, index]), values[:, index]
        first, last, anchor = starts[0], starts[-1] + 1, starts[np.abs(column[starts]).argmin()]
        if np.allclose(column[starts], points[starts], _TOLERANCE, 0) and np.isclose(column[last], points[last]):
            lines[2, index] = 1
        else:
            slope = (column[last] - column[first]) / (points[last] - points[first])
            lines[:, index] = points[anchor], column[anchor], slope
    return Lines(*lines)


def _find_pieces(points: Floats, states: Floats, get_states: Evaluate) -> tuple[Floats, Floats] | None:
    """Return the first number of each piece but the lowest, and the states of all pieces.

    Return None if there are more than ``_MAX_PIECES``.
    """
    while True:
        changes = np.flatnonzero((states[:-1] != states[1:]).any(axis=1))
        if len(changes) > _MAX_PIECES:
            return None
        kept_indices = np.union1d([0], [changes, changes + 1])
        inner_points = [_divide_interval(*points[index : index + 2]) for index in changes]
        if not len(new_points := np.concatenate([np.empty(0), *inner_points])):
            return points[changes + 1], states[np.append(0, changes + 1)]
        points, order = np.unique(np.append(points[kept_indices], new_points), return_index=True)
        states = np.vstack([states[kept_indices], get_states(new_points)])[order]


def _divide_interval(low: float, high: float) -> Floats:
    """Return numbers strictly between ``low`` and ``high`` that divide the floats there evenly."""
    start, stop = (int(np.sign(bound)) * int(np.abs(np.float64(bound)).view(np.int64)) for bound in (low, high))
    ranks = [start + (stop - start) * index // _SECTIONS for index in range(_SECTIONS)]
    distinct_ranks = np.array([rank for previous, rank in pairwise(ranks) if rank > previous], np.int64)
    return np.asarray(np.sign(distinct_ranks) * np.abs(distinct_ranks).view(float))
