"""Effects in outcome units: the mean of the rows' probabilities or amounts.

This differs from the probability of the mean score and is not additive over trees, so every row is
scored at every cell.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from threading import Lock
from typing import Any, ClassVar, Literal, Self

import numpy as np
from cachetools import LRUCache, cached

from functree.core.arrays import Floats, Ints
from functree.core.errors import InputError
from functree.core.model import Reference
from functree.effects.base import Codes, compute_cell_means
from functree.effects.explainer import Explainer
from functree.effects.ice import split_row_blocks
from functree.effects.pure_effects import sum_signed_surfaces
from functree.runtime.threads import parallel_map
from functree.schemas.grids import GridKind
from functree_common.progress import iter_with_progress

_MAX_SCORES = 2 * 10**9
_MAX_CACHED_CELLS, _MIN_CELLS_PER_ENTRY = 2**21, 2**14
"""These limit the cache of an explainer to 16 MiB and to 128 grids."""


@dataclass(frozen=True, eq=False)
class OutcomeEffects:
    """The effects on ``output`` after ``inverse_link`` is applied to all ``joint_outputs``.

    Their scores lie along the second axis of its argument. ``max_rows`` limits the reference rows.
    """

    basis: ClassVar[Literal["model"] | None] = None
    """The basis of the results, unless it is that of ``explainer``."""

    explainer: Explainer
    output: str
    joint_outputs: Sequence[str]
    inverse_link: Callable[[Floats], Floats]
    max_rows: int | None = None
    threads: int = 1

    def limit_rows(self, cell_count: int) -> Self:
        """Return the effects with which to compute a grid of ``cell_count`` cells."""
        return self

    @property
    def mean(self) -> float:
        return float(self.shares @ self._apply_inverse_link(self._get_margins()[self._sampled_rows]))

    def predict(self, x: Floats) -> Floats:
        margins = [self.explainer.get_effects(name).predict(x) for name in self.joint_outputs]
        return self._apply_inverse_link(np.column_stack(margins))

    def compute_ice_curves(self, x: Floats, column: int, codes: Floats) -> Floats:
        blocks = iter_with_progress(split_row_blocks(len(x), len(codes) * len(self.joint_outputs)))
        output_index = self.joint_outputs.index(self.output)
        curves = [self._compute_row_surfaces(x[rows], {column: codes})[:, output_index] for rows in blocks]
        return np.vstack(curves)

    def compute_surfaces(self, kind: GridKind, axes: Codes, slice_codes: Codes) -> Floats:
        """Return partial dependence centered on ``mean``, or an interaction with no further centering."""
        if kind == "partial-dependence":
            return (self._compute_dependence(slice_codes | axes) - self.mean).reshape(-1, *map(len, axes.values()))
        slice_means = np.reshape(self._compute_dependence(slice_codes) if slice_codes else self.mean, (-1, 1))
        return sum_signed_surfaces(
            axes,
            lambda subset: self._compute_dependence(slice_codes | subset).reshape(len(slice_means), -1) - slice_means,
        )

    def compute_level_effects(self, column: int, levels: Floats, cells: Ints) -> Floats:
        """See ``Effects.compute_level_effects``."""
        curves = self.compute_ice_curves(self.reference.x, column, levels)
        return self._average_by_cell(curves - (curves @ np.bincount(cells, self.shares, len(levels)))[:, None], cells)

    def compute_local_effects(self, column: int, axis: Floats, cells: Ints) -> Floats:
        """See ``Effects.compute_local_effects``. The non-missing values are interpolated on ``axis``."""
        curves = self.compute_ice_curves(self.reference.x, column, axis)
        changes = np.diff(curves, prepend=curves[:, :1])
        if np.isnan(axis[-1]):
            knots, is_present = axis[:-1], cells < len(axis) - 1
            values, shares = self.reference.x[is_present, column], self.shares[is_present]
            knot_weights = [np.average(np.interp(values, knots, unit), weights=shares) for unit in np.eye(len(knots))]
            changes[:, -1] = curves[:, -1] - curves[:, :-1] @ knot_weights
        return self._average_by_cell(changes, cells)

    def _average_by_cell(self, values: Floats, cells: Ints) -> Floats:
        """Return the mean of each column k of ``values`` over cell k, or over all rows if it is empty."""
        return compute_cell_means(cells, values[np.arange(len(cells)), cells], self.shares, self.shares @ values)

    def _compute_dependence(self, axes: Codes) -> Floats:
        """Return the PD over ``axes``. Recent results are cached for other outputs and interactions."""
        columns = sorted(axes)
        get_means = self.explainer.get_cached("outcome means", _build_means_cache)
        means = get_means(self, {j: axes[j] for j in columns})
        output_means: Floats = means[self.joint_outputs.index(self.output)]
        return output_means.transpose([columns.index(j) for j in axes])

    def _compute_means(self, axes: Codes) -> Floats:
        """Return the PD over ``axes`` for each of ``joint_outputs``."""
        x, cell_count = self.reference.x, prod(map(len, axes.values())) * len(self.joint_outputs)
        if len(x) * cell_count > _MAX_SCORES:
            raise InputError(
                "In outcome units each row is scored at each cell, and the grid is too large "
                f"for {len(x):,} rows. Lower `points`, or set `rows` to {_MAX_SCORES // cell_count:,}."
            )

        def compute_weighted_sum(rows: slice) -> Any:
            return np.einsum("i,i...", self.shares[rows], self._compute_row_surfaces(x[rows], axes))

        blocks = split_row_blocks(len(x), cell_count)
        parts = zip(iter_with_progress(blocks), parallel_map(compute_weighted_sum, blocks, self.threads), strict=True)
        return np.asarray(sum(part for _, part in parts))

    def _compute_row_surfaces(self, x: Floats, axes: Codes) -> Floats:
        scores = [self.explainer.get_effects(name).compute_row_surfaces(x, axes) for name in self.joint_outputs]
        return self.inverse_link(np.stack(scores, axis=1))

    def _apply_inverse_link(self, margins: Floats) -> Floats:
        return self.inverse_link(margins)[:, self.joint_outputs.index(self.output)]

    def _get_margins(self) -> Floats:
        return np.column_stack([self.explainer.get_effects(name).predictions for name in self.joint_outputs])

    @cached_property
    def _sampled_rows(self) -> Ints | slice:
        """Rows at equally spaced weighted quantiles of the predictions, which span their range."""
        if self.max_rows is None or self.max_rows >= len(self.explainer.shares):
            return slice(None)
        margins = self._get_margins()
        order = np.lexsort([margins.max(axis=1), margins.argmax(axis=1)])
        cumulative_shares = np.cumsum(self.explainer.shares[order])
        quantiles = (np.arange(self.max_rows) + 0.5) / self.max_rows * cumulative_shares[-1]
        return np.asarray(order[cumulative_shares.searchsorted(quantiles)])

    @cached_property
    def shares(self) -> Floats:
        rows = self._sampled_rows
        return self.explainer.shares if isinstance(rows, slice) else np.full(len(rows), 1 / len(rows))

    @cached_property
    def reference(self) -> Reference:
        """The reference rows that are averaged over, weighted by ``shares``."""
        return Reference(self.explainer.reference.x[self._sampled_rows], self.shares)


def _build_means_cache() -> Callable[[OutcomeEffects, Codes], Floats]:
    """Return ``OutcomeEffects._compute_means`` with a new cache, for the effects of one explainer."""

    def build_key(effects: OutcomeEffects, axes: Codes) -> Hashable:
        return *effects.joint_outputs, len(effects.shares), *((j, codes.tobytes()) for j, codes in axes.items())

    cache = LRUCache[Hashable, Floats](_MAX_CACHED_CELLS, lambda means: max(means.size, _MIN_CELLS_PER_ENTRY))
    return cached(cache, build_key, Lock())(OutcomeEffects._compute_means)
