"""Node acceptance thresholds, and the removal of nodes below them."""

import numpy as np

from functree.core.arrays import Floats
from functree.core.tree import MAX_PATH_FEATURES
from functree.fitting.backfitting import backfit_tree
from functree.fitting.binned_rows import BinnedRows, Residuals
from functree.fitting.binned_tree import COMPLEXITY, DEPTH, EVIDENCE, NOISE, BinnedTree

BASE_THRESHOLDS = np.array([4.0, 5.0, 6.0])
"""The evidence required of a main effect, a pair and a higher order, if there is only one feature."""
STRONG_EVIDENCE = 100.0
DISCOVERY_DISCOUNT = 3.0
MAX_DISCOUNT = 2.0
"""Accepted nodes below ``STRONG_EVIDENCE`` lower the threshold by ``DISCOVERY_DISCOUNT`` times the
log of their count, to at most this far below the base.
"""
RETENTION_SHARE = 0.7
"""The share of its threshold that an existing node must maintain. The hysteresis prevents oscillation."""
MAX_REMOVAL_LOSS_RATIO = 5.0
"""A removal is rejected if it raises the loss by this multiple of the nodes' penalties."""


def compute_depth_thresholds(tree: BinnedTree, rows: BinnedRows) -> Floats:
    """Return the evidence required of a node, by depth. Entry 0 is for a child of the root.

    Evidence is twice a log Bayes factor, so 2·log(p) is the penalty for choosing among p features.
    Each moderate effect in ``tree`` makes another more probable, as in false discovery rate
    control, but only interactions lower the threshold for interactions. A few strong effects leave
    the threshold unchanged.
    """
    selection_penalty, evidence = 2 * np.log(len(rows.codes)), tree.state[EVIDENCE]
    is_moderate = (BASE_THRESHOLDS[0] + selection_penalty < evidence) & (evidence < STRONG_EVIDENCE)
    interaction_count = np.count_nonzero(is_moderate & (tree.layout[DEPTH] > 1))
    counts = np.array([np.count_nonzero(is_moderate), interaction_count, interaction_count])
    by_order = BASE_THRESHOLDS + np.maximum(selection_penalty - DISCOVERY_DISCOUNT * np.log1p(counts), -MAX_DISCOUNT)
    return np.asarray(by_order[np.minimum(np.arange(MAX_PATH_FEATURES), len(by_order) - 1)])


def compute_node_thresholds(tree: BinnedTree, rows: BinnedRows) -> Floats:
    """Return the threshold of each node except the root."""
    return np.asarray(compute_depth_thresholds(tree, rows)[tree.layout[DEPTH, 1:] - 1])


def compute_node_penalties(tree: BinnedTree, rows: BinnedRows) -> Floats:
    """Return the loss reduction required of each node except the root, in units of its noise variance."""
    return np.asarray(compute_node_thresholds(tree, rows) + np.maximum(tree.state[COMPLEXITY, 1:], 0))


def prune_tree(tree: BinnedTree, rows: BinnedRows, max_sweeps: int, tolerance: float) -> tuple[BinnedTree, Residuals]:
    """Backfit ``tree``, then remove the nodes, including inner ones, that are no better than a constant."""
    residuals = backfit_tree(tree, rows, max_sweeps, tolerance)
    is_below_threshold = tree.state[EVIDENCE, 1:] < RETENTION_SHARE * compute_node_thresholds(tree, rows)
    nodes = (1 + np.flatnonzero(is_below_threshold)).tolist()
    if nodes and not _is_removable(nodes, tree, residuals):
        nodes = [node for node in nodes if _is_removable([node], tree, residuals)]
    if not nodes:
        return tree, residuals
    tree = tree.remove_nodes(nodes)
    return tree, backfit_tree(tree, rows, 1)


def _is_removable(nodes: list[int], tree: BinnedTree, residuals: Residuals) -> bool:
    """Check the removal of ``nodes`` on the true loss: a node that separates classes has low evidence."""
    rows = residuals.rows
    if rows.is_least_squares:
        return True
    total_penalty = (compute_node_penalties(tree, rows) * tree.state[NOISE, 1:])[np.array(nodes) - 1].sum()
    increase = rows.compute_tree_residuals(tree.remove_nodes(nodes)).compute_loss() - residuals.compute_loss()
    return bool(increase < MAX_REMOVAL_LOSS_RATIO * total_penalty)
