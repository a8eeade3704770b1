"""Reassign a feature's nodes to a nearly equivalent feature, if that lowers the loss.

Growth chooses between such features early, on a subsample and with much variance still unexplained.
"""

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.fitting.backward_elimination import refit_trial
from functree.fitting.binned_rows import BinnedRows, Residuals
from functree.fitting.binned_tree import COEFFICIENT, FEATURE, BinFunction, BinnedTree
from functree.fitting.binning import START, Codes
from functree.fitting.problem import Constraints
from functree.runtime.jit import lean_kernel

MIN_EXPLAINED_SHARE = 0.8
"""The share of a node function's variance that a substitute feature must explain."""
MIN_SWAP_GAIN = 0.01
"""The share of the loss that a swap must save, so that a substitute cannot win by flexibility only."""
MAX_COMPARISON_ROWS = 1000
"""A row count that is sufficient to measure a strong dependence between features."""
MAX_SWAP_REFITS = 250
"""The budget of node refits for all trials."""


def swap_features(tree: BinnedTree, residuals: Residuals, constraints: Constraints) -> tuple[BinnedTree, Residuals]:
    """Apply the feature swaps that lower the loss, trying those with the largest terms first."""
    rows, refit_count = residuals.rows, 0
    attempted_pairs: set[tuple[int, int]] = set()
    candidates = _find_swap_candidates(tree, rows)
    while refit_count < MAX_SWAP_REFITS and (
        pair := next((candidate for candidate in candidates if candidate not in attempted_pairs), None)
    ):
        attempted_pairs |= {pair}
        trial = tree.replace_functions(
            {k: _project_onto_feature(tree.factors[k], pair[1], rows) for k in candidates[pair]}
        )
        if _is_allowed(trial, constraints):
            trial_residuals, sweep_count = refit_trial(trial, residuals, -MIN_SWAP_GAIN * residuals.compute_loss())
            refit_count += sweep_count * tree.node_count
            if trial_residuals is not None:
                tree, residuals, candidates = trial, trial_residuals, _find_swap_candidates(trial, rows)
                attempted_pairs.add((pair[1], pair[0]))
    return tree, residuals


def _find_swap_candidates(tree: BinnedTree, rows: BinnedRows) -> dict[tuple[int, int], list[int]]:
    """Map each (feature, substitute) pair to the nodes that could be swapped, largest terms first."""
    sizes, shares = np.zeros(tree.node_count + 1), compute_explained_shares(tree, rows)
    for node, path in enumerate(tree.paths):
        sizes[list(path)] += tree.state[COEFFICIENT, node] ** 2
    features = tree.layout[FEATURE].tolist()
    candidates: dict[tuple[int, int], list[int]] = {}
    for node, substitute in np.argwhere(shares > MIN_EXPLAINED_SHARE).tolist():
        if substitute != features[node]:
            candidates.setdefault((features[node], substitute), []).append(node)
    return dict(sorted(candidates.items(), key=lambda candidate: -sizes[candidate[1]].sum()))


def compute_explained_shares(tree: BinnedTree, rows: BinnedRows) -> Floats:
    """Return, by node and feature, the adjusted R² of the node's function on the coarse groups.

    It is measured on the first ``MAX_COMPARISON_ROWS`` rows, and is 0 for the root.
    """
    row_count, binning = min(len(rows), MAX_COMPARISON_ROWS), rows.binning
    values = np.ones((row_count, tree.node_count + 1))
    for node, (feature, function) in enumerate(tree.factors[1:], start=1):
        values[:, node] = function[rows.codes[feature, :row_count]]
    values[:, 1:] -= values[:, 1:].mean(axis=0)
    sums = np.zeros((binning.groups[-1] + 1, tree.node_count + 1))
    _sum_by_group(values, rows.codes, binning.groups, binning.table.columns, sums)
    first_groups, sizes = binning.groups[binning.table.columns[:, START]], sums[:, :1]
    explained = np.add.reduceat(sums**2 / np.maximum(sizes, 1), first_groups)
    degrees_of_freedom = row_count - np.add.reduceat(sizes > 0, first_groups)
    total = np.einsum("rn,rn->n", values, values)
    unexplained = (1 - explained / (total + 1e-300)) * (row_count - 1) / np.maximum(degrees_of_freedom, 1)
    unexplained[:, 0] = 1.0
    return np.where(degrees_of_freedom > 0, 1 - unexplained, 0.0).T


@lean_kernel
def _sum_by_group(values: Floats, codes: Codes, groups: Ints, columns: Ints, sums: Floats) -> None:
    """Add each row of ``values`` to the row of ``sums`` for its coarse group in every feature."""
    for i in range(len(values)):
        for j in range(len(codes)):
            group_sums, row_values = sums[groups[columns[j, START] + codes[j, i]]], values[i]
            for node in range(len(row_values)):
                group_sums[node] += row_values[node]


def _project_onto_feature(factor: BinFunction, substitute: int, rows: BinnedRows) -> BinFunction:
    """Return the mean of ``factor`` in each bin of the feature ``substitute``."""
    codes, bin_count = rows.codes[:, : len(rows)], len(rows.binning.columns[substitute].mass)
    counts = np.maximum(np.bincount(codes[substitute], minlength=bin_count), 1)
    sums = np.bincount(codes[substitute], factor.values[codes[factor.feature]], bin_count)
    return BinFunction(substitute, sums / counts)


def _is_allowed(tree: BinnedTree, constraints: Constraints) -> bool:
    """Return True if no path of ``tree`` repeats a feature or contains a forbidden set."""
    for path, features in zip(tree.paths, tree.feature_sets, strict=True):
        if len(features) < len(path) or any(forbidden <= features for forbidden in constraints.forbid):
            return False
    return True
