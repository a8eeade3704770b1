"""Regrow the interactions of correlated features, fitting the product first.

With the main effects fitted first, most of x·z is attributed to x² + z², and a few oscillating
products approximate the rest. That predicts almost as well, but gives wrong strengths.
"""

from itertools import combinations

import numpy as np

from functree.fitting.backward_elimination import MAX_EXCESS_RATIO, eliminate_redundant_nodes
from functree.fitting.binned_rows import BinnedRows, Residuals
from functree.fitting.binned_tree import BinFunction, BinnedTree
from functree.fitting.feature_swap import MAX_COMPARISON_ROWS
from functree.fitting.pruning import compute_node_penalties, prune_tree

MIN_CORRELATION = 0.6
"""The rank correlation above which a product is hard to distinguish from two main effects."""
PRODUCT_ONLY_SWEEPS = 3
"""The sweeps of a regrown product before its features' main effects are added back."""
REGROWTH_SWEEPS = 25
"""A regrown tree is evaluated at this interval of sweeps, and continued while it may still be better."""
MAX_REGROWTH_REFITS = 3000
"""The budget of node refits for all regrowth."""


def regrow_interactions(tree: BinnedTree, residuals: Residuals, max_nodes: int) -> tuple[BinnedTree, Residuals]:
    """Regrow each interaction of correlated features, product first, and keep the better tree."""
    rows, refit_count = residuals.rows, 0
    for features in _find_correlated_interactions(tree, rows):
        if refit_count >= MAX_REGROWTH_REFITS:
            break
        trial, excess = _restart_interaction(tree, rows, features), np.inf
        while refit_count < MAX_REGROWTH_REFITS and trial.node_count <= max_nodes:
            refit_count += REGROWTH_SWEEPS * trial.node_count
            trial, trial_residuals = prune_tree(trial, rows, REGROWTH_SWEEPS, 0.0)
            previous_excess, excess = excess, _compute_excess_cost(trial, trial_residuals, tree, residuals)
            if excess < 0:
                tree, residuals = eliminate_redundant_nodes(trial, trial_residuals)
            if not 0 <= excess < MAX_EXCESS_RATIO * previous_excess:
                break
    return tree, residuals


def _find_correlated_interactions(tree: BinnedTree, rows: BinnedRows) -> list[set[int]]:
    """Return the pairs, then the triples, of mutually correlated features that share a path."""
    correlated_pairs = _find_correlated_pairs(tree, rows)
    paths = {tuple(sorted(factor.feature for factor in tree.get_path_functions(k))) for k in range(tree.node_count + 1)}
    subsets = {subset for path in paths for order in (2, 3) for subset in combinations(path, order)}
    correlated_subsets = [subset for subset in subsets if set(combinations(subset, 2)) <= set(correlated_pairs)]
    correlated_subsets.sort(key=lambda subset: (len(subset), correlated_pairs.index(subset[:2]), subset))
    return [set(subset) for subset in correlated_subsets]


def _restart_interaction(tree: BinnedTree, rows: BinnedRows, features: set[int]) -> BinnedTree:
    """Return ``tree`` with its branches for ``features`` replaced by one product and new main effects."""
    branches = tree.get_branch_features().items()
    top_nodes = [node for node, used_features in branches if used_features <= features or used_features >= features]
    remaining_tree = tree.remove_subtrees(top_nodes)
    linear_functions = [BinFunction(j, rows.binning.columns[j].compute_positions()) for j in sorted(features)]
    product = BinnedTree.from_chain(linear_functions)
    main_effects = [BinnedTree.from_chain([linear_function]) for linear_function in linear_functions]
    residuals = rows.compute_tree_residuals(remaining_tree)
    for chain in [product] * PRODUCT_ONLY_SWEEPS + main_effects:
        residuals.refit_tree(chain)
    return remaining_tree.add_branches((0, chain) for chain in [product, *main_effects])


def _compute_excess_cost(
    trial: BinnedTree, trial_residuals: Residuals, tree: BinnedTree, residuals: Residuals
) -> float:
    """Return how much worse ``trial`` is than ``tree``, in units of twice the log posterior."""
    rows, noise = residuals.rows, (trial_residuals.noise + residuals.noise) / 2
    misfit = (trial_residuals.compute_loss() - residuals.compute_loss()) / noise
    return float(misfit + compute_node_penalties(trial, rows).sum() - compute_node_penalties(tree, rows).sum())


def _find_correlated_pairs(tree: BinnedTree, rows: BinnedRows) -> list[tuple[int, ...]]:
    """Return the pairs of correlated numeric features in ``tree``, most correlated first."""
    columns = rows.binning.columns
    numeric_features = [
        j for j in sorted({factor.feature for factor in tree.factors[1:]}) if columns[j].knots is not None
    ]
    if len(numeric_features) < 2:
        return []
    ranks = np.array([columns[j].rank[rows.codes[j, : min(len(rows), MAX_COMPARISON_ROWS)]] for j in numeric_features])
    ranks -= ranks.mean(axis=1, keepdims=True)
    ranks /= np.linalg.norm(ranks, axis=1, keepdims=True) + 1e-9
    correlations = np.triu(abs(np.einsum("ar,br->ab", ranks, ranks)), 1)
    pairs = sorted(np.argwhere(correlations > MIN_CORRELATION).tolist(), key=lambda pair: -correlations[*pair])
    return [(numeric_features[a], numeric_features[b]) for a, b in pairs]
