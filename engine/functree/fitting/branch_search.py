"""One round of the branch search: propose branches, fit the best, and accept those with a net gain."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from functree.core.arrays import Singles
from functree.fitting.binned_rows import Residuals
from functree.fitting.binned_tree import BinFunction, BinnedTree
from functree.fitting.branches import Branch, fit_branch
from functree.fitting.problem import Constraints
from functree.fitting.products import FunctionPool, Product, Products, find_top_indices, get_max_order
from functree.fitting.pruning import compute_depth_thresholds
from functree.fitting.screening import screen_products
from functree.fitting.seeds import build_hidden_seeds, build_local_seeds
from functree.fitting.sweep import Workspace
from functree.runtime.threads import MapFunction

MAX_NODE_PREFIXES, MAX_PARTIAL_PATH_PREFIXES, MIN_LOCAL_SEEDS = 96, 32, 32
"""The number of prefixes of each kind that a round screens. Local seeds grow with the node count."""
MIN_SCREENED_GAIN_RATIO = 0.3
"""A screened gain may be as low as this share of the true gain."""
MAX_COPIED_PATH_ORDER = 3
"""Up to this order, a branch is also tried from the root with copies of its ancestors' functions."""
ORDER_DISCOUNT = 0.9
"""The multiplier of a branch's gain for each of its features, when branches are ranked."""
BATCH_COUNT = 2
"""The number of batches into which proposals are divided for the threads."""


class BranchSearch:
    """A search over prefixes. A prefix starts a branch: a tree node and new functions to add below it."""

    def __init__(
        self,
        tree: BinnedTree,
        residuals: Residuals,
        constraints: Constraints,
        rng: np.random.Generator,
        map_function: MapFunction,
        max_sweeps: int,
    ) -> None:
        self.tree, self.residuals, self.constraints = tree, residuals, constraints
        self.rng, self.map_function, self.max_sweeps = rng, map_function, max_sweeps
        self._thresholds: list[float] = compute_depth_thresholds(tree, residuals.rows).tolist()
        self._pool = FunctionPool.from_tree(tree)
        self._excluded_features: dict[int, list[int]] = {}
        self._prefixes: list[tuple[int, Product]] = [(0, ())]

    def add_nearby_prefixes(self) -> None:
        """Add as prefixes the tree's nodes, their paths with one function omitted, and random windows."""
        tree, rng = self.tree, self.rng
        if not tree.node_count:
            return
        nodes = (1 + rng.permutation(tree.node_count)).tolist()
        self._prefixes += [(node, ()) for node in nodes[: MAX_NODE_PREFIXES - 1]]
        paths = [tree.paths[k] for k in nodes if len(tree.paths[k]) > 1][:MAX_PARTIAL_PATH_PREFIXES]
        for path, fraction in zip(paths, rng.random(len(paths)).tolist(), strict=True):
            omitted_index = int(fraction * (len(path) - 1))
            self._prefixes.append((tree.get_parent(path[omitted_index]), path[omitted_index + 1 :]))
        seed_count, first_index = max(MIN_LOCAL_SEEDS, tree.node_count), len(self._pool.features)
        self._add_seeds(*build_local_seeds(self.residuals.rows.binning, tree, seed_count, first_index, rng))

    def exclude_existing_leaves(self) -> None:
        """Exclude proposals that duplicate a leaf of the tree, which would only repeat a backfit."""
        tree = self.tree
        for leaf in np.flatnonzero(tree.is_leaf).tolist():
            self._excluded_features.setdefault(tree.get_parent(leaf), []).append(tree.factors[leaf].feature)

    def add_hidden_prefixes(self) -> None:
        """Add seeds for interactions that have no lower-order effect in the tree."""
        first_index = len(self._pool.features)
        self._add_seeds(*build_hidden_seeds(self.residuals, self.tree, first_index, self.rng))

    def select_branches(self, proposal_count: int, node_budget: int, min_gain_share: float) -> list[Branch]:
        """Return the branches to add, best first, with at most ``node_budget`` nodes in total.

        Each scores at least ``min_gain_share`` of the best. Their fit is subtracted from the
        residuals.
        """
        all_proposals = self._iter_proposals(proposal_count, min_gain_share)
        proposals = [branch for branch in all_proposals if branch.chain.node_count <= node_budget]
        batches = self.map_function(self._fit_batch, [proposals[start::BATCH_COUNT] for start in range(BATCH_COUNT)])
        fitted = sorted((pair for batch in batches for pair in batch), key=lambda pair: -pair[0])
        workspace = self.residuals.allocate_workspace()
        accepted: dict[frozenset[int], Branch] = {}
        for score, branch in fitted:
            min_score = max(min_gain_share * fitted[0][0], 1e-30)
            if branch.chain.node_count <= node_budget and score >= min_score and branch.features not in accepted:
                score, new_residual = self._score_branch(branch, 1, workspace)
                if score >= min_score:
                    self.residuals.residual[:] = new_residual
                    accepted[branch.features] = branch
                    node_budget -= branch.chain.node_count
        return list(accepted.values())

    def _add_seeds(self, pool: FunctionPool, seeds: list[Product]) -> None:
        self._pool = self._pool.concatenate(pool)
        self._prefixes += [(0, seed) for seed in seeds]

    def _iter_proposals(self, proposal_count: int, min_gain_share: float) -> Iterator[Branch]:
        """Yield the prefixes extended by their best features, limiting the proposals per feature."""
        paths, max_order = self.tree.paths, get_max_order(self.constraints)
        prefixes = [(anchor, product) for anchor, product in self._prefixes if len(paths[anchor] + product) < max_order]
        products = Products.from_indices(self._pool, [paths[anchor] + product for anchor, product in prefixes])
        gains = screen_products(products, self.residuals, int(self.rng.integers(2**31)), self.map_function)
        gains *= products.compute_allowed_mask(gains.shape[1], self.constraints)
        for prefix_index, (anchor, new_functions) in enumerate(prefixes):
            if not new_functions and anchor in self._excluded_features:
                gains[prefix_index, self._excluded_features[anchor]] = 0.0
        gains *= ORDER_DISCOUNT ** products.orders[:, np.newaxis]
        gains[gains <= MIN_SCREENED_GAIN_RATIO * min_gain_share * gains.max()] = 0.0
        feature_of = self._pool.features.tolist()
        proposed_sets: set[frozenset[int]] = set()
        feature_counts: Counter[int] = Counter()
        for flat_index in find_top_indices(gains, 20 * proposal_count):
            prefix_index, feature = divmod(flat_index, gains.shape[1])
            anchor, new_functions = prefixes[prefix_index]
            features = frozenset([feature, *(feature_of[k] for k in paths[anchor] + new_functions)])
            if features not in proposed_sets and feature_counts[feature] <= proposal_count // 4:
                proposed_sets.add(features)
                feature_counts[feature] += 1
                yield Branch(anchor, self._build_chain(new_functions, feature), features)
                if anchor and not new_functions and len(features) <= MAX_COPIED_PATH_ORDER:
                    yield Branch(0, self._build_chain(paths[anchor], feature), features)
                if len(proposed_sets) == proposal_count:
                    return

    def _build_chain(self, product: Product, feature: int) -> BinnedTree:
        bin_count = len(self.residuals.rows.binning.columns[feature].mass)
        return BinnedTree.from_chain([*map(self._pool.get_function, product), BinFunction(feature, np.ones(bin_count))])

    def _fit_batch(self, branches: list[Branch]) -> list[tuple[float, Branch]]:
        workspace = self.residuals.allocate_workspace()
        return [(self._score_branch(branch, self.max_sweeps, workspace)[0], branch) for branch in branches]

    def _score_branch(self, branch: Branch, max_sweeps: int, workspace: Workspace) -> tuple[float, Singles]:
        """Fit ``branch``. Return its gain discounted by its order, and the new residuals."""
        ancestor_functions = self.tree.get_path_functions(branch.anchor)
        gain, new_residual = fit_branch(
            branch.chain, ancestor_functions, self.residuals, self._thresholds, max_sweeps, workspace
        )
        return gain * ORDER_DISCOUNT ** len(branch.features), new_residual
