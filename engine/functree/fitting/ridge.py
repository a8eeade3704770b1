"""A ridge regression on products of simple functions, which fits many weak effects by shrinkage.

Growth keeps only nodes that are individually significant. If an outcome depends weakly on many
features, it is better to keep all terms and shrink them. Terms are added in steps, those that best
match the residuals first, while the ridge penalty decreases. Classes share their terms.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from functree.core.arrays import Floats, Ints, Singles
from functree.fitting.binned_rows import BinnedRows, Residuals
from functree.fitting.binned_tree import COEFFICIENT
from functree.fitting.prediction import multiply_by_lookup
from functree.fitting.problem import Constraints
from functree.fitting.products import Product, Products, find_top_indices, get_max_order
from functree.fitting.ramp_basis import RampBasis
from functree.fitting.screening import LANES, compute_group_sums
from functree.fitting.simd import WIDTH, broadcast_scalar, load, store, sum_lanes
from functree.fitting.validation import Fold
from functree.runtime.intrinsics import allocate_aligned
from functree.runtime.jit import lean_kernel

MAX_STEPS = 16
INITIAL_PENALTY, PENALTY_DECAY = 300.0, 0.55
"""The initial penalty, capped at the rows' total weight, and its multiplier at each step."""
TERMS_PER_STEP = 32
TERMS_PER_FEATURE = TERMS_PER_PARENT = 3
"""The maximum terms of one step that share a last feature, or that extend the same term."""
MAX_STALLED_STEPS, MIN_IMPROVEMENT = 2, 0.001
"""The path ends after this many steps that reduce the held-out loss by less than this share."""
DESCENT_PASSES = 2


@dataclass(frozen=True, eq=False)
class RidgePath:
    """At each step, the coefficients by output and term, and the scores of the held-out rows.

    The first term is the empty product, and every term comes after the one that it extends.
    """

    terms: list[Product]
    coefficients: list[Floats]
    scores: list[Singles]

    def get_step(self, step: int) -> tuple[Floats, Singles]:
        """Return the coefficients and scores at ``step``, or at the last step if the path is shorter."""
        step = min(step, len(self.scores) - 1)
        return self.coefficients[step], self.scores[step]


def fit_ridge_path(outputs: Sequence[BinnedRows], ramps: RampBasis, fold: Fold, constraints: Constraints) -> RidgePath:
    """Fit ``outputs`` to the training rows of ``fold``, with at most ``constraints.max_nodes`` terms."""
    order, held_out_count = np.concatenate([fold.held_out, fold.training]), len(fold.held_out)
    ordered_outputs = [rows.take(order) for rows in outputs]
    is_training = np.arange(len(ordered_outputs[0].y)) >= held_out_count
    fit = _RidgeFit([replace(rows, weights=rows.weights * is_training) for rows in ordered_outputs], ramps, constraints)
    path, losses = RidgePath(fit.terms, [], []), []
    rng = np.random.default_rng([fold.seed, 2])
    initial_penalty = min(INITIAL_PENALTY, *(residuals.information for residuals in fit.residuals))
    for step in range(MAX_STEPS):
        penalty = initial_penalty * PENALTY_DECAY**step + 1e-9
        fit.add_terms(penalty, rng)
        for _ in range(DESCENT_PASSES):
            fit.update_coefficients(penalty)
        path.coefficients.append(fit.coefficients[:, : len(fit.terms)].copy())
        path.scores.append(fit.scores[:, :held_out_count].copy())
        pairs = zip(ordered_outputs, fit.scores, strict=True)
        losses.append(sum(rows.compute_losses(scores)[:held_out_count].sum() for rows, scores in pairs))
        if step >= MAX_STALLED_STEPS and min(losses[-MAX_STALLED_STEPS:]) > (1 - MIN_IMPROVEMENT) * min(
            losses[:-MAX_STALLED_STEPS]
        ):
            break
    return path


class _RidgeFit:
    """The state of a ridge fit. Held-out rows have zero weight, so their scores are updated too."""

    def __init__(self, outputs: list[BinnedRows], ramps: RampBasis, constraints: Constraints) -> None:
        self.outputs, self.ramps, self.constraints = outputs, ramps, constraints
        capacity, row_count = 1 + (constraints.max_nodes or 0), len(outputs[0].y)
        self.terms: list[Product] = [()]
        self.values = allocate_aligned(capacity * row_count).reshape(capacity, row_count)
        self.values[0] = 1.0
        self.coefficients = np.zeros((len(outputs), capacity))
        self.coefficients[:, 0] = [output_rows.fit_constant_tree().state[COEFFICIENT, 0] for output_rows in outputs]
        self.scores = np.repeat(self.coefficients[:, :1], row_count, axis=1).astype(np.float32)
        self.residuals = self._compute_residuals()
        self._term_sets: set[frozenset[int]] = set()
        self._extensions: dict[int, list[int]] = {}

    def update_coefficients(self, penalty: float) -> None:
        """Run one pass of coordinate descent for each output."""
        values = self.values[: len(self.terms)]
        for residuals, coefficients, scores in zip(self.residuals, self.coefficients, self.scores, strict=True):
            _run_coordinate_descent(
                values,
                residuals.root_basis * residuals.root_basis,
                residuals.root_basis * residuals.residual,
                penalty,
                coefficients,
                scores,
            )
        self.residuals = self._compute_residuals()

    def add_terms(self, penalty: float, rng: np.random.Generator) -> None:
        """Extend a sample of the terms, each by the function with the largest gain."""
        term_budget = min(TERMS_PER_STEP, len(self.values) - len(self.terms))
        if not term_budget:
            return
        parents, pool, codes = self._sample_parents(rng), self.ramps.pool, self.outputs[0].codes
        parent_counts: Counter[int] = Counter()
        for parent, function in self._rank_candidates(parents, penalty, 4 * term_budget):
            term = (*self.terms[parent], function)
            if (not parent or parent_counts[parent] < TERMS_PER_PARENT) and frozenset(term) not in self._term_sets:
                table = pool.values[pool.offsets[function] :]
                column = codes[pool.features[function]]
                multiply_by_lookup(self.values[parent], table, column, self.values[len(self.terms)])
                self._term_sets.add(frozenset(term))
                self._extensions.setdefault(parent, []).append(function)
                self.terms.append(term)
                parent_counts[parent] += 1
                if not (term_budget := term_budget - 1):
                    return

    def _rank_candidates(self, parents: list[int], penalty: float, max_count: int) -> list[tuple[int, int]]:
        """Return (parent, function) pairs by descending gain: a few ``parents`` for each feature."""
        products = Products.from_indices(self.ramps.pool, [self.terms[k] for k in parents])
        by_feature = self.ramps.by_feature
        gains = self._compute_gains(products, penalty)
        for lane, parent in enumerate(parents):
            if parent in self._extensions:
                gains[self._extensions[parent], lane] = 0.0
        gains = gains[by_feature, : len(parents)]
        best_gains = gains.max(axis=1) * products.compute_allowed_mask(len(gains), self.constraints).T
        best_gains[best_gains < np.sort(best_gains, axis=1)[:, -TERMS_PER_FEATURE:][:, :1]] = 0.0
        features, lanes = np.divmod(np.array(find_top_indices(best_gains, max_count), dtype=np.intp), len(parents))
        functions = by_feature[features, gains[features, :, lanes].argmax(axis=1)]
        return list(zip(np.array(parents)[lanes].tolist(), functions.tolist(), strict=True))

    def _sample_parents(self, rng: np.random.Generator) -> list[int]:
        """Return the empty term and a sample of the extendable terms, weighted by coefficient size."""
        max_order = get_max_order(self.constraints)
        extendable = np.flatnonzero([0 < len(term) < max_order for term in self.terms])
        sizes = np.sqrt((self.coefficients[:, extendable] ** 2).sum(axis=0))
        sample_order = np.argsort(-sizes / rng.exponential(size=len(extendable)), kind="stable")
        return [0, *extendable[sample_order[: LANES - 1]].tolist()]

    def _compute_gains(self, parents: Products, penalty: float) -> Singles:
        """Return, by function and parent, the loss reduction of their product over all outputs."""
        ramps, features = self.ramps, self.ramps.pool.features
        gains = np.zeros((len(features), LANES), dtype=np.float32)
        moments = np.empty((len(features), 2, LANES), dtype=np.float32)
        for residuals in self.residuals:
            sums = compute_group_sums(parents, 0, residuals)
            _project_group_sums(sums, ramps.by_group, ramps.starts, ramps.first_groups, moments)
            gains += moments[:, 1] ** 2 / (moments[:, 0] + penalty)
        return gains

    def _compute_residuals(self) -> list[Residuals]:
        return [rows.compute_residuals(scores) for rows, scores in zip(self.outputs, self.scores, strict=True)]


@lean_kernel
def _project_group_sums(sums: Singles, means: Singles, starts: Ints, first_groups: Ints, out: Singles) -> None:
    """Write to ``out`` the lanes' sums of w² and w·r with each function multiplied into w."""
    for k in range(len(first_groups)):
        for lane in range(0, LANES, WIDTH):
            weight = signal = broadcast_scalar(0.0)
            for g in range(starts[k + 1] - starts[k]):
                value, offset = broadcast_scalar(means[starts[k] + g]), 2 * LANES * (first_groups[k] + g) + lane
                weight = weight + value * value * load(sums, offset)
                signal = signal + value * load(sums, offset + LANES)
            store(out, 2 * LANES * k + lane, weight)
            store(out, 2 * LANES * k + LANES + lane, signal)


@lean_kernel
def _run_coordinate_descent(
    values: Singles, weight: Singles, slope: Singles, penalty: float, coefficients: Floats, scores: Singles
) -> None:
    """Update each coefficient once, newest term first. The unpenalized intercept moves with each."""
    total_weight = total_signal = 0.0
    for k in range(len(values), 0, -1):
        term = k if k < len(values) else 0
        term_values = values[term]
        square_sum = weighted_sum = signal = broadcast_scalar(0.0)
        for i in range(0, len(term_values), WIDTH):
            value = load(term_values, i)
            weighted_value = value * load(weight, i)
            square_sum, weighted_sum = square_sum + weighted_value * value, weighted_sum + weighted_value
            signal = signal + value * load(slope, i)
        change = 0.0
        if term:
            center = sum_lanes(weighted_sum) / total_weight
            variation = sum_lanes(square_sum) - center * sum_lanes(weighted_sum)
            change = sum_lanes(signal) - penalty * coefficients[term]
            change /= penalty + (variation if variation > 1e-6 * total_weight else 1e-6 * total_weight)
            shift = -change * center
        else:
            total_weight, total_signal = sum_lanes(square_sum) + 1e-30, sum_lanes(signal)
            shift = total_signal / total_weight
        coefficients[term] += change
        coefficients[0] += shift
        for i in range(0, len(term_values), WIDTH):
            step = broadcast_scalar(change) * load(term_values, i) + broadcast_scalar(shift)
            store(slope, i, load(slope, i) - step * load(weight, i))
            store(scores, i, load(scores, i) + step)
