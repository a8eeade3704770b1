"""Grow a binned tree in rounds: add the best branches, backfit and prune."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from functree.fitting.binned_rows import BinnedRows, Residuals
from functree.fitting.binned_tree import BinnedTree
from functree.fitting.branch_search import BranchSearch
from functree.fitting.feature_swap import swap_features
from functree.fitting.problem import Constraints
from functree.fitting.pruning import prune_tree
from functree.runtime.threads import MapFunction

MAX_NODES = 800
MAX_ROUNDS = 100
LARGE_TREE_NODES = 50
"""A tree with more nodes than this is an approximation, and need not converge between rounds."""
MAX_SWEEPS_BY_SIZE = ((LARGE_TREE_NODES, 30), (200, 2), (np.inf, 1))
"""Pairs of a maximum node count and the maximum sweeps between two rounds at that size."""
BRANCH_SWEEPS, LARGE_TREE_BRANCH_SWEEPS = 3, 2
"""The number of sweeps for fitting a proposed branch."""
BACKFIT_TOLERANCE = 0.002
"""Backfitting stops after a sweep that removes less than this share of the loss."""
MIN_PROPOSALS, NODES_PER_PROPOSAL = 16, 3
"""A round fits ``MIN_PROPOSALS`` branches, plus one for every ``NODES_PER_PROPOSAL`` nodes."""
MIN_GAIN_SHARE, LARGE_TREE_GAIN_SHARE, PROBE_GAIN_SHARE, MAIN_EFFECT_GAIN_SHARE = 0.2, 0.05, 0.01, 0.02
"""A branch is deferred to a later round if its gain is below this share of the round's best."""
MIN_ROUND_GAIN, MAX_STALLED_ROUNDS = 10.0, 2
"""Growth stops after this many consecutive rounds that each save under ``MIN_ROUND_GAIN`` noise variances."""
LARGE_TREE_MIN_GAIN, LARGE_TREE_MIN_EVIDENCE = 0.02, 250.0
"""A large tree stops when a round saves less than both this loss share and this many noise variances."""
PROBE_NODE_SHARE = 0.97
"""For probes, a large tree also stops at this share of ``max_nodes``; the last nodes are the slowest."""
MIN_SUBSAMPLE_ROWS = 4096
"""The initial tree is grown on this many rows, or on a quarter of the rows if that is more."""
MIN_SUBSAMPLE_GAIN = 25.0
"""Growth on the subsample continues while a round saves this many noise variances per node."""
MIN_MAIN_EFFECT_GAIN, HIDDEN_SEARCH_GAIN = 0.05, 0.01
"""Shares of the loss. A round that removes less than the first ends the main effects stage, and
less than the second triggers the hidden interaction search.
"""
HIDDEN_SEARCH_REPEAT_SHARE = 0.03
"""The hidden interaction search is repeated after the loss has decreased by this share."""


def backfit_for_growth(tree: BinnedTree, rows: BinnedRows) -> tuple[BinnedTree, Residuals]:
    """Backfit and prune ``tree``, with the number of sweeps that growth needs at its size."""
    max_sweeps = next(sweep_count for max_nodes, sweep_count in MAX_SWEEPS_BY_SIZE if tree.node_count <= max_nodes)
    return prune_tree(tree, rows, max_sweeps, BACKFIT_TOLERANCE)


@dataclass(frozen=True, eq=False)
class Grower:
    """The forward stepwise growth of one tree."""

    constraints: Constraints
    rng: np.random.Generator
    map_function: MapFunction

    @property
    def max_nodes(self) -> int:
        return self.constraints.max_nodes or MAX_NODES

    def grow_initial_tree(self, rows: BinnedRows) -> tuple[BinnedTree, Residuals]:
        """Fit the main effects and, with enough ``rows``, the strongest interactions.

        Strong effects are cheaper to find on a subsample.
        """
        if len(rows) < 2 * MIN_SUBSAMPLE_ROWS:
            return self._grow_main_effects(rows.fit_constant_tree(), rows)
        subsample = rows.take_first(max(MIN_SUBSAMPLE_ROWS, len(rows) // 4))
        tree, residuals = self._grow_main_effects(subsample.fit_constant_tree(), subsample)
        loss = residuals.compute_loss()
        for grown_tree, grown_residuals in self.iter_rounds(tree.copy(), residuals, search_hidden=False):
            added_nodes = max(grown_tree.node_count - tree.node_count, 1)
            if loss - grown_residuals.compute_loss() < MIN_SUBSAMPLE_GAIN * grown_residuals.noise * added_nodes:
                break
            tree, loss = grown_tree.copy(), grown_residuals.compute_loss()
        return self._grow_main_effects(tree, rows)

    def _grow_main_effects(self, tree: BinnedTree, rows: BinnedRows) -> tuple[BinnedTree, Residuals]:
        """Fit the additive part first, because correlated features would otherwise appear to interact."""
        tree, residuals = backfit_for_growth(tree, rows)
        for _ in range(MAX_ROUNDS):
            previous_loss, node_budget = residuals.compute_loss(), self.max_nodes // 2 - tree.node_count
            grown_tree = self._add_branches(tree, residuals, node_budget, MAIN_EFFECT_GAIN_SHARE)
            if grown_tree is None:
                break
            tree, residuals = backfit_for_growth(grown_tree, rows)
            if residuals.compute_loss() > (1 - MIN_MAIN_EFFECT_GAIN) * previous_loss:
                break
        return swap_features(tree, residuals, self.constraints)

    def iter_rounds(
        self, tree: BinnedTree, residuals: Residuals, *, search_hidden: bool = True
    ) -> Iterator[tuple[BinnedTree, Residuals]]:
        """Yield the tree and its residuals after each round, until no branch is accepted or gains stall.

        ``search_hidden`` enables the hidden interaction search.
        """
        is_slow, stalled_rounds, hidden_search_loss = False, 0, np.inf if search_hidden else 0.0
        for _ in range(MAX_ROUNDS):
            previous_loss, node_budget = residuals.compute_loss(), self.max_nodes - tree.node_count
            large_tree_share = PROBE_GAIN_SHARE if residuals.rows.probes else LARGE_TREE_GAIN_SHARE
            min_gain_share = large_tree_share if tree.node_count > LARGE_TREE_NODES else MIN_GAIN_SHARE
            is_search_due = 0 < previous_loss < hidden_search_loss
            grown_tree = self._add_branches(
                tree,
                residuals,
                node_budget,
                min_gain_share,
                search_nearby=True,
                search_hidden=is_search_due and is_slow,
            )
            if is_search_due and (is_slow or grown_tree is None):
                hidden_search_loss = (1 - HIDDEN_SEARCH_REPEAT_SHARE) * previous_loss
                if not is_slow:
                    grown_tree = self._add_branches(tree, residuals, node_budget, min_gain_share, search_hidden=True)
            if grown_tree is None:
                return
            tree, residuals = backfit_for_growth(grown_tree, residuals.rows)
            gain = previous_loss - residuals.compute_loss()
            is_slow = gain < HIDDEN_SEARCH_GAIN * previous_loss
            stalled_rounds = stalled_rounds + 1 if gain < MIN_ROUND_GAIN * residuals.noise else 0
            yield tree, residuals
            has_converged = gain < min(LARGE_TREE_MIN_GAIN * previous_loss, LARGE_TREE_MIN_EVIDENCE * residuals.noise)
            has_converged |= residuals.rows.probes and tree.node_count > PROBE_NODE_SHARE * self.max_nodes
            if stalled_rounds == MAX_STALLED_ROUNDS or (has_converged and tree.node_count > LARGE_TREE_NODES):
                return

    def _add_branches(
        self,
        tree: BinnedTree,
        residuals: Residuals,
        node_budget: int,
        min_gain_share: float,
        *,
        search_nearby: bool = False,
        search_hidden: bool = False,
    ) -> BinnedTree | None:
        """Return ``tree`` with up to ``node_budget`` new nodes, or None if no branch is accepted."""
        if node_budget <= 0:
            return None
        sweep_count = LARGE_TREE_BRANCH_SWEEPS if tree.node_count > LARGE_TREE_NODES else BRANCH_SWEEPS
        search = BranchSearch(tree, residuals, self.constraints, self.rng, self.map_function, sweep_count)
        if search_nearby:
            search.add_nearby_prefixes()
        if search_nearby and tree.node_count > LARGE_TREE_NODES:
            search.exclude_existing_leaves()
        if search_hidden:
            search.add_hidden_prefixes()
        branches = search.select_branches(
            MIN_PROPOSALS + tree.node_count // NODES_PER_PROPOSAL, node_budget, min_gain_share
        )
        return tree.add_branches((branch.anchor, branch.chain) for branch in branches) if branches else None
