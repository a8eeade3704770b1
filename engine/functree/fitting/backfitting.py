"""Backfitting: refit each function of a binned tree with the others held fixed."""

from functree.core.arrays import Bools
from functree.fitting.binned_rows import BinnedRows, Residuals
from functree.fitting.binned_tree import COEFFICIENT, BinnedTree

MAX_STEP_HALVINGS = 6
MAX_LOSS_INCREASE = 10.0
"""A Newton step may raise the loss by this many noise variances, because smoothing reduces the fit."""
MIN_SWEEP_GAIN = 1.0
"""A sweep that gains fewer noise variances than this ends the backfit."""


def backfit_tree(tree: BinnedTree, rows: BinnedRows, max_sweeps: int, tolerance: float = 0.0) -> Residuals:
    """Refit ``tree`` in place for up to ``max_sweeps`` sweeps, and return its residuals.

    It stops after a sweep that removes less than the share ``tolerance`` of the loss. Sweeps
    converge slowly when functions overlap, as those of correlated features do. So each sweep starts
    from an extrapolation of the last step, while that lowers the loss.
    """
    residuals = rows.compute_tree_residuals(tree)
    loss, previous, streak = residuals.compute_loss(), tree, 0
    for sweep_index in range(max_sweeps):
        current = tree.copy()
        if streak > 1:
            _extrapolate_step(tree, previous, (streak - 1) / (streak + 1))
            residuals = rows.compute_tree_residuals(tree)
        residuals = run_sweep(tree, residuals)
        gain, loss, previous = loss - residuals.compute_loss(), residuals.compute_loss(), current
        if sweep_index and abs(gain) < max(MIN_SWEEP_GAIN * residuals.noise, tolerance * loss):
            break
        streak = streak + 1 if gain > 0 else 1
    return residuals


def run_sweep(tree: BinnedTree, residuals: Residuals, active: Bools | None = None) -> Residuals:
    """Refit the ``active`` nodes once. Except for least squares, this is a Newton step with halving."""
    rows = residuals.rows
    if rows.is_least_squares:
        residuals.refit_tree(tree, active)
        return residuals
    initial_tree, max_loss = tree.copy(), residuals.compute_loss() + MAX_LOSS_INCREASE * residuals.noise
    residuals.refit_tree(tree, active)
    for _ in range(MAX_STEP_HALVINGS):
        residuals = rows.compute_tree_residuals(tree)
        if residuals.compute_loss() < max_loss:
            return residuals
        _extrapolate_step(tree, initial_tree, -0.5)
    return rows.compute_tree_residuals(tree)


def _extrapolate_step(tree: BinnedTree, previous: BinnedTree, momentum: float) -> None:
    """Move ``tree`` in place by ``momentum`` times its difference from ``previous``."""
    tree.values[:] += momentum * (tree.values - previous.values)
    tree.state[COEFFICIENT] += momentum * (tree.state - previous.state)[COEFFICIENT]
