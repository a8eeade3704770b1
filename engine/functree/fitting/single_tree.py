"""Fit one function tree: grow it on a fold's training rows, then revise it and refit it."""

from dataclasses import dataclass, replace
from itertools import islice
from typing import Self

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.core.tree import FunctionTree
from functree.fitting.backward_elimination import eliminate_redundant_nodes
from functree.fitting.bin_refinement import refine_bins
from functree.fitting.binned_rows import BinnedRows, Residuals
from functree.fitting.binned_tree import BinnedTree
from functree.fitting.export import export_tree
from functree.fitting.feature_swap import swap_features
from functree.fitting.growth import LARGE_TREE_NODES, Grower, backfit_for_growth
from functree.fitting.problem import Constraints, Progress
from functree.fitting.pruning import prune_tree
from functree.fitting.regrowth import regrow_interactions
from functree.fitting.validation import Fold, grow_with_early_stopping, is_significantly_worse
from functree.runtime.threads import MapFunction

MAX_GROWTH_ROWS = 131_072
"""The maximum rows for choosing the tree's structure. Its functions are then fitted to all rows."""
FINAL_SHRINKAGE = 0.3
"""Lower than during growth: a fixed structure needs less shrinkage, which biases strengths."""
FINAL_REFIT_BUDGET = 300
"""The budget of node refits for the final backfit, if it allows more than ``FINAL_SWEEPS`` sweeps."""
FINAL_ROUNDS = 3
FINAL_SWEEPS = 8
MAX_REVISION_STANDARD_ERRORS = 3.0
"""The revision is discarded if its held-out loss is worse by this many standard errors."""


@dataclass(frozen=True, eq=False)
class GrownTree:
    """A binned tree whose size was chosen on the held-out rows of ``fold``. ``rows`` is the whole sample."""

    tree: BinnedTree
    may_grow: bool
    noise: float
    rows: BinnedRows
    fold: Fold
    constraints: Constraints

    @classmethod
    def grow(
        cls, rows: BinnedRows, fold: Fold, constraints: Constraints, map_function: MapFunction, progress: Progress
    ) -> Self:
        """Grow a tree on the training rows of ``fold``, with early stopping on its validation rows."""
        grower = Grower(constraints, np.random.default_rng(fold.seed), map_function)
        training_rows, validation_rows = rows.take(fold.training[:MAX_GROWTH_ROWS]), rows.take(fold.validation)
        tree, may_grow = grow_with_early_stopping(grower, training_rows, validation_rows, progress)
        return cls(tree, may_grow, training_rows.compute_tree_residuals(tree).noise, rows, fold, constraints)

    def export_unrevised(self) -> FunctionTree:
        return export_tree(self.tree, self.rows)

    def finalize_on_training_rows(self, x: Floats) -> FunctionTree:
        """Revise and refit the tree on the fold's training rows, and export it."""
        return export_tree(*self._revise_and_refit(x, self.fold.training, map, may_grow=False))

    def finalize_on_all_rows(self, x: Floats, map_function: MapFunction) -> FunctionTree:
        """Revise and refit the tree on all rows, and export it unless the validation loss is worse."""
        validation_indices, other_held_out = np.split(self.fold.held_out, [len(self.fold.validation)])
        order = np.concatenate([validation_indices, self.fold.training, other_held_out])
        tree, rows = self._revise_and_refit(x, order, map_function, self.may_grow)
        # The reported fidelity is that of the unrevised tree, so the revised tree must not be
        # worse.
        original_rows, rebinned_rows = self.rows.take(validation_indices), rows.take_first(len(validation_indices))
        if is_significantly_worse(
            rebinned_rows.compute_tree_losses(tree),
            original_rows.compute_tree_losses(self.tree),
            rebinned_rows,
            MAX_REVISION_STANDARD_ERRORS,
        ):
            return self.export_unrevised()
        return export_tree(tree, rows) if tree.node_count else FunctionTree(rows.intercept, ())

    def _revise_and_refit(
        self, x: Floats, order: Ints, map_function: MapFunction, may_grow: bool
    ) -> tuple[BinnedTree, BinnedRows]:
        """Revise the tree, and fit it to the rows at the indices ``order``."""
        grower = Grower(self.constraints, np.random.default_rng([self.fold.seed, 1]), map_function)
        tree, rows = refine_bins(self.tree.copy(), self.rows.take(order), self.noise, x)
        growth_rows = rows.take_first(MAX_GROWTH_ROWS)
        state = backfit_for_growth(tree, growth_rows)
        state = swap_features(*state, self.constraints)
        if may_grow:
            for round_state in islice(grower.iter_rounds(*state, search_hidden=False), FINAL_ROUNDS):
                state = round_state
        tree, _ = eliminate_redundant_nodes(*state)
        if tree.node_count <= LARGE_TREE_NODES:
            relaxed, residuals = _backfit_relaxed(tree, growth_rows)
            tree, _ = regrow_interactions(relaxed, residuals, grower.max_nodes)
            if tree is relaxed and growth_rows is rows:
                return tree, rows
        return _backfit_relaxed(tree, rows)[0], rows


def _backfit_relaxed(tree: BinnedTree, rows: BinnedRows) -> tuple[BinnedTree, Residuals]:
    """Backfit and prune ``tree`` with low shrinkage. A small tree gets enough sweeps to converge."""
    max_sweeps = max(FINAL_SWEEPS, FINAL_REFIT_BUDGET // (tree.node_count + 1))
    return prune_tree(tree, replace(rows, shrinkage=FINAL_SHRINKAGE), max_sweeps, 0.0)
