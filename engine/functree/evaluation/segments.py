"""Search for the few simple segments with the largest prediction error.

A beam search over rules of up to three conditions selects them on half of the rows. They are tested
on the other half, because any model shows such segments on the rows that selected them.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from pydantic import Field
from scipy.special import stdtrit

from functree.core.arrays import Bools, Floats, Ints
from functree.core.features import Feature
from functree.diagnostics.row_conditions import RowCondition, describe_condition
from functree.diagnostics.value_bins import Bins
from functree.evaluation.metrics import Observed, compute_observed_means
from functree.evaluation.outcomes import ScoredOutput
from functree.fitting.losses import VARIANCE_POWERS
from functree.preprocessing.reference import sample_rows

_BIN_COUNT, _BEAM_WIDTH, _MAX_DEPTH, _MAX_SEGMENTS = 40, 6, 3, 4
_SEARCH_CELLS, _MIN_SEARCH_ROWS, _MAX_SEARCH_ROWS = 250_000, 2500, 20_000
"""The search samples enough rows for ``_SEARCH_CELLS`` cells, within these row bounds."""
_MIN_SEGMENT_ROWS, _MIN_SEGMENT_SHARE = 20, 0.01
_CONDITION_COST, _RELATIVE_COST = 12.0, 0.05
"""Each condition must increase its rule's squared z-score by this amount plus this fraction."""
_FALSE_ALARM_RATE = 0.02

Rule = dict[int, Bools]
"""Maps a feature index to the mask of its allowed bins."""


class Segment(Observed):
    """The rows that meet all `conditions`. The means are over the rows held out from the search."""

    conditions: list[RowCondition]
    share: float = Field(description="Its share of all the rows.")


class _ScoredRule(NamedTuple):
    score: float
    rule: Rule


def find_segments(features: Sequence[Feature], x: Floats, scored: ScoredOutput, output_count: int) -> list[Segment]:
    """Return the segments with a significant error in ``scored``, worst first.

    The false alarm rate is divided by ``output_count``.
    """
    errors, variances = _compute_errors(scored)
    unit_indices = np.arange(len(x)) if scored.groups is None else scored.groups
    is_search_row = (np.random.default_rng(0).permutation(unit_indices.max() + 1) % 2 == 0)[unit_indices]
    rows = np.flatnonzero(is_search_row)
    rows = rows[sample_rows(len(rows), int(np.clip(_SEARCH_CELLS // x.shape[1], _MIN_SEARCH_ROWS, _MAX_SEARCH_ROWS)))]
    bins = [Bins.from_values(feature, x[rows, j], _BIN_COUNT) for j, feature in enumerate(features)]
    rules = list(_BeamSearch(bins, x[rows], errors[rows], variances[rows]).iter_rules())
    is_held_out, segments = np.ones(len(x), bool), []
    is_held_out[rows if scored.groups is None else is_search_row] = False
    for rule in rules:
        subsets = {j: bins[j].to_subset(np.flatnonzero(bin_mask)) for j, bin_mask in sorted(rule.items())}
        is_inside = np.all([subset.contains_codes(x[:, j]) for j, subset in subsets.items()], axis=0)
        test_rows = np.flatnonzero(is_inside & is_held_out)
        unit_errors = np.bincount(np.unique(unit_indices[test_rows], return_inverse=True)[1], errors[test_rows])
        if len(unit_errors) < 3:
            continue
        sum_variance = max(len(unit_errors) * unit_errors.var(ddof=1), variances[test_rows].sum())
        z_score = abs(unit_errors.sum()) / np.sqrt(sum_variance)
        if z_score > stdtrit(len(unit_errors) - 1, 1 - _FALSE_ALARM_RATE / 2 / len(rules) / output_count):
            means = compute_observed_means(scored.select_rows(test_rows), np.zeros(len(test_rows), np.intp))[0]
            conditions = [describe_condition(features[j], subsets[j], x[is_inside, j], x[:, j]) for j in subsets]
            share = scored.weights @ is_inside / len(x)
            excess = errors[test_rows].sum() ** 2 / variances[test_rows].sum()
            segments.append((excess, Segment(**dict(means), conditions=conditions, share=share)))
    return [segment for _, segment in sorted(segments, key=lambda pair: -pair[0])]


def _compute_errors(scored: ScoredOutput) -> tuple[Floats, Floats]:
    """Return each row's weighted error after removing the overall bias, and its variance."""
    mean, variance_function = scored.expected, np.ones(len(scored.y))
    if scored.loss in VARIANCE_POWERS:
        variance_function = mean ** VARIANCE_POWERS[scored.loss]
    elif scored.is_binary:
        variance_function = (mean * (1 - mean)).clip(0) + scored.y.var() / 4
    errors = scored.weights * (scored.y - mean)
    errors -= errors.sum() * (share := scored.weights * np.sqrt(variance_function)) / share.sum()
    variances = scored.weights**2 * variance_function
    return errors, (variances * (errors @ errors) / variances.sum()).clip(1e-300)


class _BeamSearch:
    """A beam search for rules on binned features that select rows with a large total error."""

    def __init__(self, bins: list[Bins], x: Floats, errors: Floats, variances: Floats):
        self._bin_indices = np.column_stack([bins[j].get_bin_indices(values) for j, values in enumerate(x.T)])
        self._max_bin_count = max(map(len, bins))
        self._missing_bins = np.array([len(feature_bins) - 1 for feature_bins in bins])
        self._is_categorical = np.array([feature_bins.feature.type == "categorical" for feature_bins in bins])
        self._keys = self._bin_indices + self._max_bin_count * np.arange(len(bins))
        self._row_statistics, self._is_unassigned = (errors, variances, None), np.ones(len(x), bool)
        self._min_rows = max(_MIN_SEGMENT_ROWS, _MIN_SEGMENT_SHARE * len(x))

    def iter_rules(self) -> Iterator[Rule]:
        """Yield rules, searching for each among the rows that no earlier rule covers."""
        for _ in range(_MAX_SEGMENTS):
            beam, best = [_ScoredRule(0.0, {})], _ScoredRule(0.0, {})
            for _ in range(_MAX_DEPTH):
                extensions = (item for candidate in beam for item in self._extend_rule(candidate.rule)[:_BEAM_WIDTH])
                distinct = {round(candidate.score, 6): candidate for candidate in extensions}
                beam = [distinct[score] for score in sorted(distinct, reverse=True)[:_BEAM_WIDTH]]
                best = max([best, *map(self._refine_rule, beam[:2])], key=lambda candidate: candidate.score)
            if not best.rule:
                return
            yield best.rule
            self._is_unassigned[self._find_matching_rows(best.rule)] = False

    def _find_matching_rows(self, rule: Rule) -> Ints:
        condition_masks = [bin_mask[self._bin_indices[:, j]] for j, bin_mask in rule.items()]
        return np.flatnonzero(np.all([self._is_unassigned, *condition_masks], axis=0))

    def _refine_rule(self, best: _ScoredRule) -> _ScoredRule:
        """Reoptimize each condition of ``best`` given the others, including those added after it."""
        for j in list(best.rule) * (len(best.rule) > 1):
            other_conditions = {k: bin_mask for k, bin_mask in best.rule.items() if k != j}
            replacements = [candidate for candidate in self._extend_rule(other_conditions) if j in candidate.rule][:1]
            best = max([best, *replacements], key=lambda candidate: candidate.score)
        return best

    def _extend_rule(self, rule: Rule) -> list[_ScoredRule]:
        """Return ``rule`` extended by the best condition on each feature, best first."""
        rows, feature_count, bin_count = self._find_matching_rows(rule), len(self._missing_bins), self._max_bin_count
        keys = self._keys[rows].ravel()
        statistics = (None if item is None else np.repeat(item[rows], feature_count) for item in self._row_statistics)
        flat_sums = [np.bincount(keys, statistic, feature_count * bin_count) for statistic in statistics]
        sums = np.array(flat_sums, float).reshape(3, feature_count, bin_count)
        # Numbers keep their order, with missing at either end. Levels are sorted by mean error.
        bin_indices, means = np.tile(np.arange(bin_count), (feature_count, 1)), sums[0] / sums[1].clip(1e-300)
        wrapped = np.where(bin_indices == self._missing_bins[:, None], -1, bin_indices)
        ranks = np.where(self._is_categorical[:, None], means, [bin_indices, wrapped])
        orders = np.argsort(ranks, axis=-1, kind="stable")
        cumulative_sums = np.take_along_axis(sums[:, None], orders[None], axis=-1).cumsum(axis=-1)
        total, variance, size = np.stack([cumulative_sums, cumulative_sums[..., -1:] - cumulative_sums], axis=1)
        squares = np.where((size >= self._min_rows) & (size < len(rows)), total**2, 0)
        squares = np.moveaxis(squares / variance.clip(1e-300), 2, 0).reshape(feature_count, -1)
        candidates = []
        for j in np.argsort(-squares.max(axis=1), kind="stable")[: 3 * _BEAM_WIDTH].tolist():
            is_upper_side, order, split_index = np.unravel_index(squares[j].argmax(), (2, 2, bin_count))
            bin_mask = np.isin(bin_indices[j], orders[order, j, : split_index + 1]) ^ bool(is_upper_side)
            extended_rule = rule | {j: bin_mask & rule.get(j, True) & (bin_indices[j] <= self._missing_bins[j])}
            score = squares[j].max() * (1 - _RELATIVE_COST * len(extended_rule)) - _CONDITION_COST * len(extended_rule)
            candidates += [_ScoredRule(score, extended_rule)] if squares[j].any() else []
        return sorted(candidates, key=lambda candidate: -candidate.score)
