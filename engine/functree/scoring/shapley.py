"""Shapley values of any model: the exact values of its function tree, plus sampled values of the residual.

Shapley values are linear, so the tree is a control variate. Its errors add variance, and no bias. Whole permutations
are sampled first, because they are cheapest. The remaining budget goes to single players: to those with too few
samples, and then in proportion to their standard deviations (Neyman allocation).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri, stdtrit

from functree.core.arrays import Floats, Ints
from functree.core.errors import InputError
from functree.core.names import format_list
from functree.effects import Explainer
from functree.scoring.scorer import ModelFunction
from functree.scoring.shapley_samples import BLOCK_CELLS, Contributions, ContributionSampler, ReferenceIndex
from functree_common.progress import enter_progress_span, iter_with_progress

MIN_MODEL_ROWS_PER_PLAYER, MAX_MODEL_ROWS = 10, 100_000
_DEFAULT_MODEL_ROWS, _DEFAULT_MODEL_ROWS_PER_PLAYER = 2000, 60
_EARLY_STOP_BUDGET_FACTOR = 4
_MIN_SAMPLE_COUNTS = (2, 4, 6, 8)
"""Every player gets the largest of these sample counts that the budget allows."""
_SETTLED_STANDARD_ERRORS = 2.0
"""Two values are ordered once intervals of this half-width around them are disjoint."""
_POOLED_VARIANCE_SHARE = 0.1
"""In allocation, each player's variance is raised by this share of the mean, since few samples can understate it."""


class _Schedule(NamedTuple):
    """The share of the budget for whole permutations, and the number of rounds that sample single players."""

    permutation_share: float
    round_count: int


_FULL_SCHEDULE, _EARLY_STOP_SCHEDULE = _Schedule(0.8, 1), _Schedule(0.35, 4)
"""Calibrated, like the other constants, on the tables adult and loanapp of ``benchmarks.model_reasons``."""


class ShapleyEstimate(NamedTuple):
    """On the report's scale, ``base`` plus a row of ``values`` is that row's entry of ``predictions``.

    ``values`` and ``standard_errors`` have a column for each player. ``outcomes`` are the predictions in outcome units.
    """

    base: float
    values: Floats
    standard_errors: Floats
    predictions: Floats
    outcomes: Floats


def get_reference_outcomes(function: ModelFunction, explainer: Explainer) -> Floats:
    """Return the model's predictions for the reference rows of ``explainer``, which caches them."""
    return explainer.get_cached("reference outcomes", lambda: function.predict_outcomes(explainer.reference.x))


def get_default_model_rows(player_count: int, top: int | None = None) -> int:
    """Return the default of ``max_model_rows``. It is larger with ``top``, where only near ties use all of it."""
    row_count = max(_DEFAULT_MODEL_ROWS, _DEFAULT_MODEL_ROWS_PER_PLAYER * player_count)
    return min(row_count * (_EARLY_STOP_BUDGET_FACTOR if top else 1), MAX_MODEL_ROWS)


def estimate_shapley_values(
    function: ModelFunction,
    x: Floats,
    explainer: Explainer,
    output: str,
    players: Sequence[tuple[int, ...]],
    max_model_rows: int,
    *,
    top: int | None = None,
    direction: str | None = None,
) -> ShapleyEstimate:
    """Estimate the Shapley values of ``output`` for the rows ``x``, which are in the encoding of ``function``.

    ``explainer`` has the function tree and the weighted reference rows, which the model scores once. ``players``
    partitions the feature columns into sorted tuples. For each row of ``x`` the model scores at most ``max_model_rows``
    rows, which is raised to ``MIN_MODEL_ROWS_PER_PLAYER`` for each player. It scores fewer once the order of the
    ``top`` reasons in ``direction`` is settled. A row's sample is seeded by its cells, so the errors of distinct rows
    are independent. Raise ``InputError`` if a fixed input changes a prediction.
    """
    effects = explainer.get_grouped_effects(output, tuple(columns for columns in players if len(columns) > 1))
    index = list(function.signature.outputs).index(output)
    budget = max(max_model_rows, MIN_MODEL_ROWS_PER_PLAYER * len(players)) - 2
    with enter_progress_span(0.0, 0.02):
        reference_margins = function.to_margins(get_reference_outcomes(function, explainer))[:, index]
        outcomes = function.predict_outcomes(x)
        check_fixed_inputs(function, x, outcomes)
    base, predictions = float(effects.shares @ reference_margins), function.to_margins(outcomes)[:, index]
    reference = explainer.get_cached(
        ("reference index", *players), lambda: ReferenceIndex(explainer.reference.x, explainer.shares, players)
    )
    x = x[:, : len(function.features)]
    tree_values = effects.compute_shapley_values(x)[:, [columns[0] for columns in players]]
    pairs = np.column_stack([predictions, effects.predict(x)])
    reference_pairs = np.column_stack([reference_margins, effects.predictions])
    # The code of an unseen level depends on the other rows.
    seed_cells = np.minimum(x, [len(feature.levels or ()) or np.inf for feature in explainer.model.features])

    def predict_pairs(rows: Floats) -> Floats:
        with enter_progress_span(0.0, 0.0):
            return np.column_stack([function.predict_margins(rows)[:, index], effects.predict(rows)])

    values, errors = np.empty((2, *tree_values.shape))
    block_size = max(BLOCK_CELLS // (budget * x.shape[1]), 1)
    with enter_progress_span(0.02, 1.0):
        for start in iter_with_progress(range(0, len(x), block_size)):
            rows = slice(start, start + block_size)
            sampler = ContributionSampler(
                predict_pairs, reference, reference_pairs, x[rows], pairs[rows], seed_cells[rows]
            )
            estimator = _Estimator(tree_values[rows], sampler.differing_shares, predictions[rows] - base)
            _spend_budget(sampler, estimator, budget, top, direction)
            values[rows], errors[rows] = estimator.compute_values()
    return ShapleyEstimate(base, values, errors, predictions, outcomes[:, index])


def check_fixed_inputs(function: ModelFunction, x: Floats, outcomes: Floats | None = None) -> None:
    """Raise ``InputError`` if the model's ``outcomes`` for ``x`` depend on an input that is not a feature."""
    fixed_x = function.append_fixed_inputs(x[:, : len(function.features)])
    is_changed = ~np.isclose(function.append_fixed_inputs(x), fixed_x, 0, 0, equal_nan=True)
    if not len(rows := np.flatnonzero(is_changed.any(axis=1))):
        return

    def find_differences(first: Floats, second: Floats) -> NDArray[np.bool_]:
        return np.asarray(~np.isclose(first, second, 1e-5, 1e-6 * np.abs(first).max()).all(axis=1))

    fixed_outcomes = function.predict_outcomes(fixed_x[rows])
    outcomes = function.predict_outcomes(x[rows]) if outcomes is None else outcomes[rows]
    if not (is_affected := find_differences(fixed_outcomes, outcomes)).any():
        return
    row, columns = rows[is_affected][0], np.flatnonzero(is_changed[rows[is_affected][0]])
    single_changes = np.where(np.arange(x.shape[1]) == columns[:, None], x[row], fixed_x[row])
    is_cause = find_differences(fixed_outcomes[is_affected][:1], function.predict_outcomes(single_changes))
    columns = (columns[is_cause] if is_cause.any() else columns) - len(function.features)
    raise InputError(
        f"The model's prediction for {is_affected.sum():,} row(s) changes with "
        f"{format_list([function.fixed_inputs[column].name for column in columns])}, which is not a feature: it was "
        "constant in the reference rows. No reason can account for that. Explain the model on rows in which it varies."
    )


class _Estimator:
    """Accumulates samples, and estimates values by row and player. Each row's values sum to its entry of ``totals``."""

    def __init__(self, tree_values: Floats, differing_shares: Floats, totals: Floats):
        self._tree_values, self._shares, self._totals = tree_values, differing_shares, totals
        self.counts: Ints = np.zeros(tree_values.shape, int)
        self._sums = np.zeros((5, *tree_values.shape))

    def add_samples(self, samples: Contributions) -> None:
        cells, (model, tree) = samples.rows * self.counts.shape[1] + samples.players, samples.values.T
        self.counts += np.bincount(cells, minlength=self.counts.size).reshape(self.counts.shape)
        for sums, terms in zip(self._sums, (model, tree, model**2, model * tree, tree**2), strict=True):
            sums += np.bincount(cells, terms, sums.size).reshape(sums.shape)

    def compute_moments(self) -> tuple[Floats, Floats]:
        """Return the values before they are adjusted to ``totals``, and the variance of one sample of each."""
        counts = np.maximum(self.counts, 2)
        model, tree, model_square, product, tree_square = self._sums / counts
        # The tree's coefficient is 1, unless the model responds far less than the tree. An ignored player gets 0.
        slopes = np.minimum(2 * np.sqrt(_divide_or_zero(model_square, tree_square)), 1)
        means = model - slopes * tree
        variances = np.maximum(model_square - 2 * slopes * product + slopes**2 * tree_square - means**2, 0)
        # The samples may have missed a rare effect. Count the part of the tree that is dropped as one more sample.
        variances = (counts * variances + (1 - slopes) ** 2 * tree_square) / (counts - 1)
        return slopes * self._tree_values + self._shares * means, self._shares**2 * variances

    def compute_values(self) -> tuple[Floats, Floats]:
        """Return the values and their standard errors, widened so that 1.96 of them give a 95% t-interval."""
        (values, variances), counts = self.compute_moments(), np.maximum(self.counts, 2)
        variances, has_effect = variances / counts, self._sums[2] > 0
        weights = self._shares
        for preferred_weights in (1.0 * has_effect, variances * has_effect):
            weights = np.where(preferred_weights.any(axis=1, keepdims=True), preferred_weights, weights)
        weights = _divide_or_zero(weights, weights.sum(axis=1, keepdims=True))
        shortfalls = (self._totals - values.sum(axis=1))[:, None]
        # A shortfall that the variances cannot explain shows that the samples missed an effect.
        variances = np.maximum(variances, weights * (shortfalls / 2) ** 2)
        # Contributions have heavy tails, so their variance is less certain than that of as many normal samples.
        return values + weights * shortfalls, np.sqrt(variances) * stdtrit(counts / 2, 0.975) / ndtri(0.975)


def _spend_budget(
    sampler: ContributionSampler, estimator: _Estimator, budget: int, top: int | None, direction: str | None
) -> None:
    """Add samples to ``estimator`` until each row has used ``budget`` model rows, or its ``top`` are settled."""
    schedule, is_sampled = _EARLY_STOP_SCHEDULE if top else _FULL_SCHEDULE, sampler.differing_shares > 0
    reserve = 2 * _MIN_SAMPLE_COUNTS[0] * is_sampled.shape[1]
    # With early stopping, a budget above the default adds to the later rounds only.
    initial_budget = min(budget, get_default_model_rows(is_sampled.shape[1])) if top else budget
    permutation_rows = min(int(schedule.permutation_share * initial_budget), budget - reserve)
    estimator.add_samples(sampler.sample_permutations(permutation_rows))
    counts = np.zeros_like(estimator.counts)
    for min_count in _MIN_SAMPLE_COUNTS:
        deficits = np.maximum(min_count - estimator.counts, 0) * is_sampled
        counts = np.where((2 * deficits.sum(axis=1) <= budget - sampler.model_row_counts)[:, None], deficits, counts)
    estimator.add_samples(sampler.sample_players(counts, estimator.counts))
    for rounds_left in range(schedule.round_count, 0, -1):
        variances = estimator.compute_moments()[1]
        deviations = np.sqrt(variances + _POOLED_VARIANCE_SHARE * variances.mean(axis=1, keepdims=True)) * is_sampled
        if top:
            deviations *= _find_unsettled_players(*estimator.compute_values(), top, direction)
        totals = (budget - sampler.model_row_counts) // (2 * rounds_left)
        counts = _allocate_samples(deviations, estimator.counts, totals)
        estimator.add_samples(sampler.sample_players(counts, estimator.counts))


def _allocate_samples(deviations: Floats, counts: Ints, totals: Ints) -> Ints:
    """Split each row's entry of ``totals`` among its players, to make ``counts`` proportional to ``deviations``."""
    final_totals = ((counts * (deviations > 0)).sum(axis=1) + totals)[:, None]
    targets = final_totals * _divide_or_zero(deviations, deviations.sum(axis=1, keepdims=True))
    deficits = np.maximum(targets - counts, 0).cumsum(axis=1)
    return np.diff(np.rint(totals[:, None] * _divide_or_zero(deficits, deficits[:, -1:])), prepend=0).astype(int)


def _find_unsettled_players(values: Floats, errors: Floats, top: int, direction: str | None) -> NDArray[np.bool_]:
    """Return True for the players whose sampling error could change the list of a row's ``top`` reasons."""
    scores = np.abs(values) if direction is None else values if direction == "up" else -values
    order = np.argsort(-scores, axis=1, kind="stable")
    low, high = (np.take_along_axis(scores + sign * _SETTLED_STANDARD_ERRORS * errors, order, 1) for sign in (-1, 1))
    is_listed = np.arange(values.shape[1]) < top
    padded_low = np.pad(np.where(is_listed, low, np.inf), ((0, 0), (1, 0)), constant_values=np.inf)
    earlier_low = np.minimum.accumulate(padded_low, axis=1)[:, :-1]
    later_high = np.maximum.accumulate(np.pad(high, ((0, 0), (0, 1)))[:, ::-1], axis=1)[:, -2::-1]
    is_unsettled = (high > 0) & ((high > earlier_low) | (is_listed & (low < later_high)))
    return np.take_along_axis(is_unsettled, order.argsort(axis=1), 1)


def _divide_or_zero(numerators: Floats, denominators: Floats) -> Floats:
    return np.asarray(np.divide(numerators, denominators, out=np.zeros_like(numerators), where=denominators > 0))
