"""Fit a proposed branch to the residuals in isolation, and compute its gain."""

from typing import NamedTuple

import numpy as np

from functree.core.arrays import Singles
from functree.fitting.binned_rows import Residuals
from functree.fitting.binned_tree import COEFFICIENT, COMPLEXITY, EVIDENCE, NOISE, BinFunction, BinnedTree
from functree.fitting.prediction import multiply_by_lookup
from functree.fitting.pruning import RETENTION_SHARE
from functree.fitting.sweep import Workspace
from functree.runtime.jit import lean_kernel

MIN_EFFECTIVE_ROWS = 3.0
"""The minimum effective number of rows of a branch, so that no branch fits a single outlier."""


class Branch(NamedTuple):
    """A ``chain`` of new nodes below the node ``anchor``, and the ``features`` of the whole path."""

    anchor: int
    chain: BinnedTree
    features: frozenset[int]


def fit_branch(
    chain: BinnedTree,
    ancestor_functions: list[BinFunction],
    residuals: Residuals,
    depth_thresholds: list[float],
    max_sweeps: int,
    workspace: Workspace,
) -> tuple[float, Singles]:
    """Refit ``chain`` in place, multiplied by ``ancestor_functions``.

    Return the loss reduction net of the nodes' penalties, and the new residuals.
    """
    rows, basis, initial_residual = residuals.rows, residuals.root_basis, residuals.residual
    for feature, values in ancestor_functions:
        source, basis = basis, np.empty_like(basis)
        multiply_by_lookup(source, values.astype(np.float32), rows.codes[feature], basis)
    is_fitted = np.count_nonzero(chain.state[COEFFICIENT])
    new_residual = initial_residual - basis * rows.predict(chain) if is_fitted else initial_residual.copy()
    branch_residuals = residuals.with_basis(basis, new_residual)
    thresholds = depth_thresholds[len(ancestor_functions) :][: chain.node_count]
    for _ in range(max_sweeps if chain.node_count > 1 else 1):
        branch_residuals.refit_tree(chain, workspace=workspace)
        state = chain.state[:, 1:].tolist()
        if any(
            evidence < RETENTION_SHARE * threshold
            for evidence, threshold in zip(state[EVIDENCE], thresholds, strict=True)
        ):
            break
    gain, effective_rows = _compare_residuals(initial_residual, new_residual)
    if effective_rows < MIN_EFFECTIVE_ROWS:
        return 0.0, new_residual
    if chain.node_count == 1:  # The evidence excludes the gain from rescaling the anchor.
        return (state[EVIDENCE][0] - thresholds[0]) * state[NOISE][0], new_residual
    parts = zip(thresholds, state[COMPLEXITY], state[NOISE], strict=True)
    return gain - sum((threshold + max(complexity, 0)) * noise for threshold, complexity, noise in parts), new_residual


@lean_kernel
def _compare_residuals(before: Singles, after: Singles) -> tuple[float, float]:
    """Return the decrease in the sum of squares, and the effective number of rows that changed."""
    gain = squares = fourth_powers = 0.0
    for i in range(len(before)):
        change = 1.0 * before[i] - after[i]
        gain += change * (before[i] + after[i])
        squares += change * change
        fourth_powers += change * change * change * change
    return gain, squares * squares / (fourth_powers + 1e-300)
