"""Seed products for interactions that have no lower-order effect in the current tree.

x1·x2·x3 is uncorrelated with every lower-order term, so no existing node leads to it. But a crude
product of two of its features does identify the third, and refitting then finds the true shapes.
Seed functions are numbered from ``first_index``, so that they can be appended to an existing pool.
"""

from dataclasses import replace
from itertools import combinations
from math import comb

import numpy as np

from functree.core.arrays import Bools, Floats, Ints
from functree.fitting.binned_rows import Residuals
from functree.fitting.binned_tree import COEFFICIENT, FEATURE, BinnedTree
from functree.fitting.binning import MASS, ORDERED, START, STOP, Binning
from functree.fitting.products import FunctionPool, Product, Products
from functree.fitting.screening import MAX_SCREENED_ROWS, screen_products

MAX_SCREENED_CELLS = 100_000_000
"""The limit on seeds times rows times features in one hidden interaction search."""
MIN_SEEDS, MAX_SEEDS = 200, 1200
ROWS_PER_SEED = 4
"""Limits the seeds of a small table, which cannot separate a true effect from many false candidates."""
COSINE_FEATURE_COUNT = 5


def build_hidden_seeds(
    residuals: Residuals, tree: BinnedTree, first_index: int, rng: np.random.Generator
) -> tuple[FunctionPool, list[Product]]:
    """Return products of up to four candidate features, for finding effects of order two to five."""
    rows = residuals.rows
    seed_budget = MAX_SCREENED_CELLS // (min(len(rows), MAX_SCREENED_ROWS) * len(rows.codes))
    seeds_per_order = max(min(seed_budget, len(rows) // ROWS_PER_SEED, MAX_SEEDS), MIN_SEEDS) // 3
    ranked_features = _rank_candidate_features(residuals, tree)[:seeds_per_order]
    seeds: list[Product] = []
    for order in (1, 2, 3, 4):
        max_seeds = seeds_per_order if order < 4 else seeds_per_order // 3
        feature_count = max(size for size in range(len(ranked_features) + 1) if comb(size, order) <= max_seeds)
        seeds += combinations(range(first_index, first_index + feature_count), order)
    cosine_features = ranked_features[: 2 * COSINE_FEATURE_COUNT]
    cosine_indices = first_index + len(ranked_features) + np.arange(4 * len(cosine_features)).reshape(-1, 4)
    seeds += [(cosine_index,) for cosine_index in cosine_indices[:, 1:].ravel().tolist()]
    if len(cosine_features) > 2:
        selected = rng.random((seeds_per_order // 2, min(len(cosine_features), COSINE_FEATURE_COUNT))).argsort()[:, :3]
        triples = cosine_indices[selected, rng.integers(3, size=selected.shape)].tolist()
        seeds += [tuple(triple[: 2 + i % 2]) for i, triple in enumerate(triples)]
    features = np.concatenate([ranked_features, np.repeat(cosine_features, 4)])
    half_periods = np.concatenate([np.ones(len(ranked_features)), np.tile([1, 2, 3, 4], len(cosine_features))])
    return _build_cosines(_FeatureBins(rows.binning, features), half_periods, rng), seeds


def build_local_seeds(
    binning: Binning, tree: BinnedTree, seed_count: int, first_index: int, rng: np.random.Generator
) -> tuple[FunctionPool, list[Product]]:
    """Return ``seed_count`` random windows on important features, for finding local lack of fit."""
    importance = np.cumsum(np.sqrt(_compute_importance(tree, len(binning.columns))) + 1e-12)
    features = np.searchsorted(importance, importance[-1] * rng.random(seed_count))
    feature_list = features.tolist()
    seeds: list[Product] = [
        (first_index + i, first_index + i - 1)
        if i % 2 and feature_list[i] != feature_list[i - 1]
        else (first_index + i,)
        for i in range(seed_count)
    ]
    return _build_windows(_FeatureBins(binning, features), rng), seeds


def _rank_candidate_features(residuals: Residuals, tree: BinnedTree) -> Ints:
    """Rank the features by how well they predict the residual's magnitude, as a hidden product's do."""
    magnitude = np.abs(residuals.residual)
    magnitude -= magnitude.mean()
    noise = float(magnitude.var()) + 1e-30
    magnitude_residuals = replace(residuals, root_basis=np.ones_like(magnitude), residual=magnitude, noise=noise)
    empty_product = Products.from_indices(FunctionPool.from_tree(tree), [()])
    evidence = screen_products(empty_product, magnitude_residuals, 0, map)[0] / noise
    in_tree = _compute_importance(tree, len(evidence)) > 0
    return np.argsort(-(evidence + 5 * in_tree), kind="stable")


def _compute_importance(tree: BinnedTree, feature_count: int) -> Floats:
    """Return, per feature, the sum of squared coefficients of the terms that contain it."""
    sizes = (tree.state[COEFFICIENT] ** 2).tolist()
    for node in range(tree.node_count, 0, -1):
        sizes[tree.get_parent(node)] += sizes[node]
    return np.bincount(tree.layout[FEATURE, 1:], sizes[1:], feature_count).astype(float)


class _FeatureBins:
    """The concatenated bins of a list of features."""

    def __init__(self, binning: Binning, features: Ints) -> None:
        columns = binning.table.columns[features]
        self.features, self.sizes = features, columns[:, STOP] - columns[:, START]
        self.offsets = self.sizes.cumsum() - self.sizes
        bins = np.arange(self.sizes.sum()) + np.repeat(columns[:, START] - self.offsets, self.sizes)
        self.mass: Floats = binning.table.bins[MASS, bins]
        self.rank: Floats = binning.ranks[bins]
        self.unordered: Bools = self.repeat_per_bin(columns[:, ORDERED]) == 0

    def repeat_per_bin(self, by_function: Floats | Ints) -> Floats:
        return np.repeat(by_function, self.sizes)

    def compute_means(self, values: Floats) -> Floats:
        """Return each function's mass-weighted mean of ``values``, repeated for each of its bins."""
        return self.repeat_per_bin(np.add.reduceat(self.mass * values, self.offsets))

    def to_pool(self, values: Floats) -> FunctionPool:
        """Return the functions with ``values`` as a pool, normalized to unit mean square."""
        normalized = values / np.sqrt(self.compute_means(values * values) + 1e-30)
        return FunctionPool(self.features, self.offsets, normalized.astype(np.float32))


def _build_cosines(feature_bins: _FeatureBins, half_periods: Floats, rng: np.random.Generator) -> FunctionPool:
    """Return centered cosines of the rank, or random contrasts for categorical features."""
    values = np.cos((np.pi * feature_bins.repeat_per_bin(half_periods) * feature_bins.rank).astype(np.float32))
    values[feature_bins.unordered] = rng.standard_normal(np.count_nonzero(feature_bins.unordered))
    return feature_bins.to_pool(values - feature_bins.compute_means(values))


def _build_windows(feature_bins: _FeatureBins, rng: np.random.Generator) -> FunctionPool:
    """Return indicators of a random interval of ranks, or of a random set of categories."""
    positions, function_count = feature_bins.rank, len(feature_bins.features)
    positions[feature_bins.unordered] = rng.random(np.count_nonzero(feature_bins.unordered))
    distance = np.abs(positions - feature_bins.repeat_per_bin(rng.random(function_count)))
    nearest = np.minimum.reduceat(np.where(feature_bins.mass > 0, distance, 1.0), feature_bins.offsets)
    half_widths = np.maximum(0.5 * 0.05 ** rng.random(function_count), nearest)
    return feature_bins.to_pool((distance <= feature_bins.repeat_per_bin(half_widths)).astype(float))
