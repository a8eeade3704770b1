"""Folds of held-out rows, and early stopping of growth on them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.fitting.binned_rows import BinnedRows
from functree.fitting.binned_tree import BinnedTree
from functree.fitting.cluster_robust import compute_standard_error
from functree.fitting.growth import LARGE_TREE_NODES, MAX_ROUNDS, Grower
from functree.fitting.problem import FOLD_COUNT, Progress, Sample

MAX_VALIDATION_ROWS = 20_000
MAX_STALLED_ROUNDS = 5
MIN_IMPROVEMENT = 0.002
"""Growth stops after ``MAX_STALLED_ROUNDS`` rounds that lower the validation loss by less than this share."""


class Fold(NamedTuple):
    """The indices of the training and held-out rows, each shuffled, and a seed for the search."""

    training: Ints
    held_out: Ints
    seed: int

    @property
    def validation(self) -> Ints:
        """The indices of the held-out rows that are scored."""
        return self.held_out[:MAX_VALIDATION_ROWS]


def iter_folds(sample: Sample, seed: int) -> Iterator[Fold]:
    """Yield ``FOLD_COUNT`` folds that partition the groups, then repeat with a new partition."""
    rng, row_count = np.random.default_rng(seed), len(sample.y)
    groups = np.arange(row_count)
    if sample.groups is not None and np.ptp(sample.groups) > 0:
        groups = np.unique(sample.groups, return_inverse=True)[1]
    sizes = np.bincount(groups)
    while True:
        group_order, fold_of_group = rng.permutation(len(sizes)), np.empty(len(sizes), dtype=np.intp)
        fold_of_group[group_order] = (np.cumsum(sizes[group_order]) - sizes[group_order] / 2) * (FOLD_COUNT / row_count)
        for fold_index in np.flatnonzero(np.bincount(fold_of_group)):
            order = rng.permutation(row_count)
            is_held_out = (fold_of_group == fold_index)[groups][order]
            yield Fold(order[~is_held_out], order[is_held_out], int(rng.integers(2**62)))


def grow_with_early_stopping(
    grower: Grower, training_rows: BinnedRows, validation_rows: BinnedRows, progress: Progress
) -> tuple[BinnedTree, bool]:
    """Return the largest tree that is not significantly worse than the best on ``validation_rows``.

    Every node has passed its threshold, so a small validation sample can only reject a tree, not
    select one. It cannot reject a large tree for probes: probes have no noise, and the splices of
    one outlying held-out row would outweigh all other rows.

    Also return whether growth finished without such a rejection, so that more rows may extend the
    tree.
    """
    tree, residuals = grower.grow_initial_tree(training_rows)
    history = [
        (initial_tree, validation_rows.compute_tree_losses(initial_tree))
        for initial_tree in (training_rows.fit_constant_tree(), tree)
    ]
    best_loss, stalled_rounds = history[-1][1].sum(), 0
    for grown_tree, _ in grower.iter_rounds(tree, residuals):
        losses = validation_rows.compute_tree_losses(grown_tree)
        history.append((grown_tree, losses))
        progress(min(max(grown_tree.node_count / grower.max_nodes, len(history) / MAX_ROUNDS), 1.0))
        has_improved = losses.sum() < (1 - MIN_IMPROVEMENT) * best_loss
        best_loss, stalled_rounds = (losses.sum(), 0) if has_improved else (best_loss, stalled_rounds + 1)
        if training_rows.probes and grown_tree.node_count > LARGE_TREE_NODES:
            stalled_rounds, history = 0, history[-1:]
        if stalled_rounds == MAX_STALLED_ROUNDS:
            break
    best_losses = min((losses for _, losses in history), key=np.sum)
    selected_tree = next(
        candidate
        for candidate, losses in reversed(history)
        if not is_significantly_worse(losses, best_losses, validation_rows)
    )
    return selected_tree, stalled_rounds < MAX_STALLED_ROUNDS and selected_tree is history[-1][0]


def is_significantly_worse(
    losses: Floats, baseline_losses: Floats, rows: BinnedRows, standard_errors: float = 1.0
) -> bool:
    """Return True if ``losses`` exceed ``baseline_losses`` by ``standard_errors``, in a paired test."""
    excess = losses - baseline_losses
    return bool(excess.sum() > standard_errors * compute_standard_error(excess, rows.clusters))
