"""Choose which effects to measure, and how many rows each gets.

Only effects in the design can be detected. Besides the surrogate's leading effects, it therefore
includes sets of the features that interact most in the surrogate or its residual.
"""

from collections.abc import Mapping
from itertools import combinations, islice

import numpy as np

from functree.core.arrays import Floats
from functree.effects import FeatureSet
from functree.effects.base import Effects
from functree.effects.pure_effects import expand_subsets
from functree.probing.layout import build_layout
from functree.probing.sampling import BASES_PER_BLOCK, DONORS_PER_BLOCK, RowSampler
from functree.tables.splices import MeasurementDesign

_MIN_BLOCKS = 12
_TARGET_BLOCKS = 60
"""Weaker effects are dropped until those that remain get about this many blocks."""
_MAX_CELLS_PER_ROW = 4
"""Bounds the computation when deduplication makes cells cheap."""

_LEADING_EFFECT_COUNT = 20
_MIN_FULL_SHARE_STRENGTH = 0.02
"""A leading effect gets a full share of the rows if it is at least this strong."""
_MIN_SHARE = 0.2
_MAX_MAIN_EFFECTS = 100
_MAX_EXTRA_PAIRS, _PAIR_SHARE, _MIN_PAIR_STRENGTH = 60, 0.1, 0.005
"""A few blocks suffice to detect a pair that was badly underestimated, or that a later model gains."""
_RESIDUAL_PRIORS = {1: (0.05, _MAX_MAIN_EFFECTS), 2: (0.2, 30), 3: (0.25, 12), 4: (0.2, 8)}
"""For each order: its typical share of the residual variance, and how many features to search."""
_RESIDUAL_WEIGHT = 3.0

Shares = dict[FeatureSet, float]
"""Each set's share of the blocks, in order of importance."""


def estimate_prior_strengths(
    surrogate: Effects, residual_share: float, residual_by_feature: Floats
) -> dict[FeatureSet, float]:
    """Return the surrogate's strengths, with ``residual_share`` distributed over likely sets.

    ``residual_by_feature`` is each feature's estimated contribution to the residual.
    """
    surrogate_strengths = surrogate.compute_strengths()
    variances = {features: (1 - residual_share) * strength**2 for features, strength in surrogate_strengths.items()}
    involvement = _score_feature_involvement(surrogate_strengths, residual_by_feature)
    ranked = np.argsort(-involvement, kind="stable").tolist()
    for order, (share, feature_count) in _RESIDUAL_PRIORS.items():
        sets = list(combinations(sorted(ranked[:feature_count]), order))
        weights = np.array([involvement[list(features)].prod() for features in sets])
        for features, weight in zip(sets, (weights / weights.sum()).tolist(), strict=True):
            variances[features] = variances.get(features, 0.0) + residual_share * share * weight
    return {features: variance**0.5 for features, variance in variances.items()}


def choose_block_shares(prior_strengths: Mapping[FeatureSet, float]) -> Shares:
    """Return block shares for the likely leading effects, then main effects, then extra pairs."""
    ranked = sorted(prior_strengths, key=prior_strengths.__getitem__, reverse=True)
    threshold = max(prior_strengths[ranked[:_LEADING_EFFECT_COUNT][-1]], _MIN_FULL_SHARE_STRENGTH)
    shares = {features: min(prior_strengths[features] / threshold, 1.0) ** 2 for features in ranked}
    leading_sets = [s for n, s in enumerate(ranked) if n < _LEADING_EFFECT_COUNT or shares[s] >= _MIN_SHARE]
    main_effects = islice((features for features in ranked if len(features) == 1), _MAX_MAIN_EFFECTS)
    selected_shares = {features: max(shares[features], _MIN_SHARE) for features in (*leading_sets, *main_effects)}
    pairs = (s for s in ranked if len(s) == 2 and s not in selected_shares and prior_strengths[s] >= _MIN_PAIR_STRENGTH)
    return selected_shares | dict.fromkeys(islice(pairs, _MAX_EXTRA_PAIRS), _PAIR_SHARE)


def plan_design(shares: Shares, sampler: RowSampler, max_rows: int) -> MeasurementDesign | None:
    """Return a design of at most ``max_rows`` probes for as many sets as fit, or None."""
    shares = _select_within_budget(shares, sampler, max_rows)
    block_count = int(_MAX_CELLS_PER_ROW * max_rows / (DONORS_PER_BLOCK * BASES_PER_BLOCK * sum(shares.values())))
    while shares:
        block_count = max(block_count, _MIN_BLOCKS)
        block_counts = {s: max(int(block_count * share), _MIN_BLOCKS) for s, share in shares.items()}
        design = MeasurementDesign(sampler.sample_donors(block_count), sampler.sample_bases(block_count), block_counts)
        probe_count = len(build_layout(design, sampler.x).bases)
        if probe_count <= max_rows:
            return design
        if block_count == _MIN_BLOCKS:
            shares.popitem()
        block_count = int(0.99 * block_count * max_rows / probe_count)
    return None


def _score_feature_involvement(strengths: Mapping[FeatureSet, float], residual_by_feature: Floats) -> Floats:
    """Return a positive interaction score for each feature. Main effects have a low weight."""
    surrogate_scores = np.zeros(len(residual_by_feature))
    for columns, strength in strengths.items():
        surrogate_scores[list(columns)] += strength**2 * (1.0 if len(columns) > 1 else 0.1)
    residual_scores = _RESIDUAL_WEIGHT * residual_by_feature / (residual_by_feature.sum() or 1.0)
    total: Floats = surrogate_scores / (surrogate_scores.sum() or 1.0) + residual_scores
    return total + (0.01 * float(total.mean()) or 1.0)


def _select_within_budget(shares: Shares, sampler: RowSampler, max_rows: int) -> Shares:
    """Return the first sets of ``shares``, with their subsets, that fit in ``max_rows``.

    A trial design gives each set's cost per block.
    """
    block_counts = dict.fromkeys(_close_under_subsets(shares), _TARGET_BLOCKS)
    donors, bases = sampler.sample_donors(_TARGET_BLOCKS), sampler.sample_bases(_TARGET_BLOCKS)
    trial = build_layout(MeasurementDesign(donors, bases, block_counts), sampler.x)
    costs = {s: (span.stop - span.start) / _TARGET_BLOCKS for s, span in trial.spans.items()}
    selected_shares: Shares = {}
    remaining_rows = max_rows - _MIN_BLOCKS * costs[()]
    for rank, (features, share) in enumerate(shares.items()):
        new_sets = [subset for subset in expand_subsets([features]) if subset not in selected_shares]
        block_count = _MIN_BLOCKS if rank < _LEADING_EFFECT_COUNT else _TARGET_BLOCKS
        remaining_rows -= block_count * sum(costs[subset] for subset in new_sets)
        if remaining_rows < 0 and selected_shares:
            break
        selected_shares |= dict.fromkeys(new_sets, share)
    return _close_under_subsets(selected_shares)


def _close_under_subsets(shares: Shares) -> Shares:
    """Add each set's subsets before it, with at least its share, and scale the largest share to 1."""
    closed: Shares = {}
    for features, share in shares.items():
        for subset in expand_subsets([features]):
            closed[subset] = max(closed.get(subset, 0.0), share)
    max_share = max(closed.values())
    return {features: share / max_share for features, share in closed.items()}
