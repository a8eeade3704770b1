"""Remove redundant nodes, whose contribution the other nodes can absorb.

Such a node appears necessary while the others are fixed, so each removal is tested with a refit.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from functree.core.arrays import Bools
from functree.fitting.backfitting import run_sweep
from functree.fitting.binned_rows import Residuals
from functree.fitting.binned_tree import DEPTH, EVIDENCE, FEATURE, LEVEL, NOISE, BinnedTree
from functree.fitting.pruning import compute_node_penalties

WEAK_EVIDENCE = 100.0
NEAR_CONSTANT_LEVEL = 0.8
"""A node is a candidate if its evidence is below ``WEAK_EVIDENCE``, or its mean exceeds this share of its norm."""
MAX_TRIAL_REFITS = 400
"""The budget of node refits for one revision."""
MAX_TRIAL_SWEEPS = 12
MAX_EXCESS_RATIO = 0.75
"""A trial continues only while each sweep reduces its excess loss to this share or less."""
LOOKAHEAD_SWEEPS, MAX_PROJECTED_EXCESS = 4, 30.0
"""A trial also stops unless this many more sweeps at its rate would leave this many noise variances or fewer."""
ALLOWED_PENALTY_SHARE = 0.7
"""The allowed loss increase, as a share of the removed node's penalty."""


def eliminate_redundant_nodes(tree: BinnedTree, residuals: Residuals) -> tuple[BinnedTree, Residuals]:
    """Remove the nodes of ``tree`` that the others can replace, trying the weakest first."""
    rows, refit_count, rejected_count, candidates = residuals.rows, 0, 0, _iter_removal_candidates(tree)
    while refit_count < MAX_TRIAL_REFITS and (node := next(candidates, 0)):
        trial = tree.remove_nodes([node])
        active = _find_overlapping_nodes(trial, tree.feature_sets[node])
        allowed_increase = (
            ALLOWED_PENALTY_SHARE * compute_node_penalties(tree, rows)[node - 1] * tree.state[NOISE, node]
        )
        trial_residuals, sweep_count = refit_trial(trial, residuals, allowed_increase, active)
        refit_count += sweep_count * int(active.sum())
        if trial_residuals is None:
            rejected_count += 1
        else:
            tree = trial
            residuals = trial_residuals
            candidates = islice(_iter_removal_candidates(trial), rejected_count, None)
    return tree, residuals


def _iter_removal_candidates(tree: BinnedTree) -> Iterator[int]:
    """Yield weak or nearly constant nodes, and leaves whose features another path has, weakest first."""
    evidence, feature_sets = tree.state[EVIDENCE], tree.feature_sets
    is_weak = (evidence < WEAK_EVIDENCE) | (abs(tree.state[LEVEL]) > NEAR_CONSTANT_LEVEL)
    for node in (1 + np.argsort(evidence[1:], kind="stable")).tolist():
        if is_weak[node] or (tree.is_leaf[node] and sum(map(feature_sets[node].issubset, feature_sets)) > 1):
            yield node


def _find_overlapping_nodes(tree: BinnedTree, features: frozenset[int]) -> Bools:
    """Return a mask of the nodes in the root's subtrees that contain any of ``features``."""
    subtree_indices = np.cumsum(tree.layout[DEPTH] == 1)
    has_feature = np.zeros(subtree_indices[-1] + 1, dtype=bool)
    has_feature[subtree_indices[[feature in features for feature in tree.layout[FEATURE].tolist()]]] = True
    return np.asarray(has_feature[subtree_indices])


def refit_trial(
    trial: BinnedTree, residuals: Residuals, allowed_increase: float, active: Bools | None = None
) -> tuple[Residuals | None, int]:
    """Refit ``trial`` until its loss is within ``allowed_increase`` of that of ``residuals``.

    Return its residuals, or None if it converges too slowly, and the number of sweeps.
    """
    rows = residuals.rows
    target_loss = residuals.compute_loss() + allowed_increase
    trial_residuals, excess = rows.compute_tree_residuals(trial), np.inf
    for sweep_count in range(MAX_TRIAL_SWEEPS):
        previous_excess, excess = excess, trial_residuals.compute_loss() - target_loss
        if excess < 0 and sweep_count:
            return trial_residuals, sweep_count
        excess_ratio = excess / previous_excess if excess > 0 else 0.0
        projected_excess = excess * excess_ratio**LOOKAHEAD_SWEEPS
        if excess_ratio > MAX_EXCESS_RATIO or projected_excess > MAX_PROJECTED_EXCESS * residuals.noise:
            break
        trial_residuals = run_sweep(trial, trial_residuals, active)
    return None, sweep_count
