"""Screen feature sets for large pure effects, using only the structure of the trees.

A split adds a step, the difference between its children's means, times one 0/1 factor for each
feature on its path. If the features were independent, with factor j true for a share p_j of the
rows, the step would add to the effect of s a function whose standard deviation is

    step × the product of p_j outside s × the product of √(p_j (1 - p_j)) inside s.

A set's score is the sum of these over the splits. For independent features it is an upper bound on
the standard deviation of the effect. It uses all reference rows, so it does not miss a rare level.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.ensembles.ensemble import Ensemble
from functree.ensembles.kernels.traversal import fill_means
from functree.ensembles.partial_dependence import EnsembleAverager

_MAX_SCORED_SPLITS = 12_000
"""Above this count, the scored splits are sampled in proportion to their size."""
_MAX_OTHER_FEATURES = 8
"""Only this many of the other features on a split's path, the most selective, are combined."""
_MAX_PRUNED_SPLITS = 25_000
_BACKGROUND_ROW_COUNT = 512
_EVALUATION_ROW_COUNT = 1024


class InteractionScreen:
    """Scores of feature sets, with a pruned model and row samples for estimating the best sets.

    Column j belongs to the feature ``feature_of[j]``. ``background_rows`` are reference rows
    sampled by weight, to average over.
    """

    def __init__(self, averager: EnsembleAverager, feature_of: Ints):
        splits = _SplitStatistics(averager, feature_of)
        self._split_scores, self.pruned = splits.score_splits(), splits.prune_ensemble()
        self.background_rows = _sample_rows(averager.weights, _BACKGROUND_ROW_COUNT)
        self.evaluation_rows = splits.sample_evaluation_rows()

    def iter_feature_sets(self, orders: range) -> Iterator[tuple[int, ...]]:
        """Yield the feature sets of ``orders`` that share a path, in descending order of score."""
        scored_sets = [_score_subsets(*self._split_scores, order) for order in orders]
        offsets = np.cumsum([0, *(len(sets) for sets, _ in scored_sets)])
        for index in np.argsort(-np.concatenate([scores for _, scores in scored_sets]), kind="stable"):
            order_index = offsets.searchsorted(index, side="right") - 1
            yield tuple(scored_sets[order_index][0][index - offsets[order_index]].tolist())


class _SplitStatistics:
    """The size of every split. It uses much memory, so ``InteractionScreen`` does not retain it."""

    def __init__(self, averager: EnsembleAverager, feature_of: Ints):
        self._averager, self._ensemble = averager, averager.ensemble
        links = self._links = self._ensemble.links
        self._parents = links.parents.astype(np.intp)
        self._features = feature_of[self._ensemble.conditions.features][links.condition_of]
        # Add half a row to every node: mixtures of rows can reach nodes that no reference row
        # reaches.
        self._shares = np.ones(len(links.parents))
        self._shares[links.children] = averager.compute_child_shares().clip(0)
        self._shares += 0.5 / len(averager.x)
        self._means = np.concatenate([np.zeros(len(links.children)), self._ensemble.values])
        fill_means(links.children, self._shares, self._means)
        left, right = self._shares[links.children.T]
        differences = np.abs(np.diff(self._means[links.children]))[:, 0]
        self._steps = differences * np.sqrt(left * right) / (left + right)
        self._sizes = self._steps * np.sqrt(left + right)

    def score_splits(self) -> tuple[Ints, Floats, Ints, Floats]:
        """Return the feature, size, other path features and their odds, for a sample of the splits."""
        splits, sampling_factors = _sample_splits(self._sizes)
        other_features, pass_shares, split_feature_shares = self._trace_paths(splits)
        sizes = self._steps[splits] * sampling_factors * np.sqrt(split_feature_shares) * pass_shares.prod(axis=1)
        odds = np.sqrt((1 - pass_shares) / pass_shares)
        top_indices = np.argsort(-odds, axis=1, kind="stable")[:, :_MAX_OTHER_FEATURES]
        other_features, odds = (np.take_along_axis(array, top_indices, axis=1) for array in (other_features, odds))
        return self._features[splits], sizes, other_features, odds

    def prune_ensemble(self) -> Ensemble:
        """Return the ensemble of the largest splits and their ancestors. A cut branch becomes its mean."""
        ensemble, parents, split_count = self._ensemble, self._parents, len(self._sizes)
        if split_count <= _MAX_PRUNED_SPLITS:
            return ensemble
        # The last entry represents the roots' parent.
        is_retained = np.zeros(len(parents) + 1, bool)
        nodes = np.argpartition(-self._sizes, _MAX_PRUNED_SPLITS)[:_MAX_PRUNED_SPLITS]
        while len(nodes := np.unique(nodes[(nodes >= 0) & ~is_retained[nodes]])):
            is_retained[nodes] = True
            nodes = parents[nodes]
        node_indices, is_leaf = np.empty(len(parents), np.int32), ensemble.nodes < 0
        node_indices[~is_leaf], node_indices[is_leaf] = np.arange(split_count), np.arange(split_count, len(parents))
        is_included = is_retained[node_indices] | is_retained[parents[node_indices]]
        nodes = np.where(is_retained[node_indices], ensemble.nodes, -1)[is_included]
        values = self._means[node_indices[is_included][nodes < 0]]
        return replace(ensemble, nodes=nodes.astype(np.int32), values=values)

    def sample_evaluation_rows(self) -> tuple[Ints, Floats]:
        """Return reference rows at which to evaluate effects, and weights that sum to 1.

        Half are sampled in proportion to the squared steps on the row's paths, so that an effect
        that is large on a few rows is reliably sampled.
        """
        averager, parents, weights = self._averager, self._parents, self._averager.weights
        squares = (self._means - self._means[parents]) ** 2 * (parents >= 0)
        squared_steps = averager.evaluate_steps(averager.sum_along_paths(squares), averager.reference_rows)
        sampling_factors = 1 + squared_steps.clip(0) / (np.average(squared_steps, weights=weights) or 1.0)
        rows = _sample_rows(weights * sampling_factors, _EVALUATION_ROW_COUNT)
        return rows, 1 / sampling_factors[rows] / np.sum(1 / sampling_factors[rows])

    def _trace_paths(self, splits: Ints) -> tuple[Ints, Floats, Floats]:
        """Return each split's other ancestor features, p for each of them, and p for the split's feature.

        Unused entries have the feature -1 and a p of 1.
        """
        links, features, shares = self._links, self._features, self._shares
        path_features = np.full((len(splits), min(links.depth, int(features.max()) + 1) + 1), -1)
        pass_shares, rows = np.ones(path_features.shape), np.arange(len(splits))
        path_features[:, 0], nodes = features[splits], splits
        while len(rows := rows[(has_parent := self._parents[nodes] >= 0)]):
            children = nodes[has_parent]
            nodes = self._parents[children]
            slots = ((path_features[rows] == features[nodes, None]) | (path_features[rows] < 0)).argmax(axis=1)
            path_features[rows, slots] = features[nodes]
            pass_shares[rows, slots] *= shares[children] / shares[links.children[nodes]].sum(axis=1)
        return path_features[:, 1:], pass_shares[:, 1:].clip(1e-12), pass_shares[:, 0]


def _sample_rows(weights: Floats, row_count: int) -> Ints:
    """Draw ``row_count`` rows by systematic sampling on shuffled ``weights``. Heavy rows can repeat."""
    order = np.random.default_rng(0).permutation(len(weights))
    cumulative_weights = np.cumsum(weights[order])
    targets = (np.arange(row_count) + 0.5) * (cumulative_weights[-1] / row_count)
    return np.asarray(order[cumulative_weights.searchsorted(targets)])


def _sample_splits(sizes: Floats) -> tuple[Ints, Floats]:
    """Sample splits in proportion to ``sizes``. Return their indices and inverse probabilities."""
    if len(sizes) <= _MAX_SCORED_SPLITS or not sizes.any():
        return np.arange(len(sizes))[:_MAX_SCORED_SPLITS], np.ones(len(sizes))[:_MAX_SCORED_SPLITS]
    probabilities = np.minimum(sizes * (_MAX_SCORED_SPLITS / sizes.sum()), 1.0)
    selected = np.flatnonzero(np.random.default_rng(0).random(len(sizes)) < probabilities)
    return selected, 1 / probabilities[selected]


def _score_subsets(
    split_features: Ints, sizes: Floats, other_features: Ints, odds: Floats, order: int
) -> tuple[Ints, Floats]:
    """Return each set of a split's feature and ``order - 1`` other features, with its summed score."""
    sets, scores = [np.empty((0, order), np.intp)], [np.empty(0)]
    for combination in map(list, combinations(range(other_features.shape[1]), order - 1)):
        rows = np.flatnonzero((other_features[:, combination] >= 0).all(axis=1))
        sets.append(np.column_stack([split_features[rows], other_features[rows][:, combination]]))
        scores.append(sizes[rows] * odds[rows][:, combination].prod(axis=1))
    members = np.concatenate(sets)
    feature_hashes = np.random.default_rng(0).integers(2**63, size=members.max(initial=0) + 1)
    set_hashes = feature_hashes[members].sum(axis=1)
    _, first_indices, set_indices = np.unique(set_hashes, return_index=True, return_inverse=True)
    return np.sort(members[first_indices], axis=1), np.bincount(set_indices, np.concatenate(scores)).astype(float)
