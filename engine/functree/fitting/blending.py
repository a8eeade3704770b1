"""Choose on held-out rows whether to blend a ridge fit with the grown trees, and with what share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from functree.core.arrays import Floats, Singles
from functree.fitting.binned_rows import BinnedRows
from functree.fitting.cluster_robust import compute_standard_error
from functree.fitting.problem import FOLD_COUNT
from functree.fitting.ridge import RidgePath

RIDGE_SHARES = (0.25, 0.5, 0.75, 1.0)
MIN_RIDGE_GAIN = 10.0
"""The loss, in noise variances, that a ridge fit must save. Pure noise rarely saves that much."""
MIN_STANDARD_ERRORS = 1.0, 1.5
"""The standard errors that a ridge fit must save, without and with interactions."""
MIN_INTERACTION_GAIN = 0.015
"""The share of the loss that ridge interactions must save, because some are false positives."""
PRELIMINARY_GAIN_SHARE = 0.25
"""The share of the required gain that a ridge fit needs on the first folds to be fitted on the rest."""
LOG_ODDS_SCALES = (1.0, 1.5, 2.0, 3.0)
"""Multipliers of a simpler fit's log-odds. Interactions must improve on the best of them."""


class Blend(NamedTuple):
    """The ``share`` given to the ridge fits of up to ``order`` features, at ``step`` of their paths."""

    order: int = 0
    step: int = 0
    share: float = 0.0


@dataclass(frozen=True, eq=False)
class OutOfFold:
    """By output, the concatenated held-out rows of several folds, and the grown trees' scores on them."""

    outputs: Sequence[BinnedRows]
    tree_scores: Floats

    def compute_scores(self, paths: Sequence[RidgePath], blend: Blend) -> Floats:
        """Return the held-out scores of the grown trees blended with ``paths`` by ``blend``."""
        if not blend.share:
            return self.tree_scores
        return self._blend_scores(_concatenate_scores(paths, blend.step), blend.share)

    def compute_losses(self, scores: Floats) -> Floats:
        """Return each row's loss at ``scores``, summed over the outputs."""
        row_count = scores.shape[1]
        padded = np.zeros((len(scores), len(self.outputs[0].y)), dtype=np.float32)
        padded[:, :row_count] = scores
        output_losses = [
            rows.compute_losses(output_scores) for rows, output_scores in zip(self.outputs, padded, strict=True)
        ]
        return np.asarray(np.sum(output_losses, axis=0, dtype=float)[:row_count])

    def select_blends(self, paths: dict[int, list[RidgePath]], *, final: bool) -> list[Blend]:
        """Return the best blend of each order that is significantly better than every simpler choice."""
        accepted_blends, baseline_scores = [], self.tree_scores
        for order, order_paths in sorted(paths.items()):
            blend = self._find_best_blend(order, order_paths)
            scores = self.compute_scores(order_paths, blend)
            baseline_losses = self._compute_baseline_losses(baseline_scores, order)
            blended_losses = self.compute_losses(scores)
            required_gain = self._compute_required_gain(baseline_losses, blended_losses, order, final)
            if (baseline_losses - blended_losses).sum() > required_gain:
                accepted_blends.append(blend)
                baseline_scores = scores
        return accepted_blends

    def _compute_baseline_losses(self, scores: Floats, order: int) -> Floats:
        """Return the losses of ``scores``, optimally rescaled if ``order`` > 1 and the outcome is a label.

        With separable classes, interactions would otherwise win only by giving larger log-odds.
        """
        scales = LOG_ODDS_SCALES if order > 1 and self.outputs[0].is_binary else (1.0,)
        return min((self.compute_losses(scale * scores) for scale in scales), key=np.sum)

    def _compute_required_gain(self, baseline_losses: Floats, blended_losses: Floats, order: int, final: bool) -> float:
        """Return the loss reduction that a ridge blend of ``order`` must reach. It is lower unless ``final``."""
        required_gain = MIN_RIDGE_GAIN * self._estimate_noise(blended_losses)
        if order > 1:
            required_gain = max(required_gain, MIN_INTERACTION_GAIN * baseline_losses.sum())
        if not final:
            return PRELIMINARY_GAIN_SHARE * required_gain
        error = compute_standard_error(baseline_losses - blended_losses, self.outputs[0].clusters)
        return max(required_gain, MIN_STANDARD_ERRORS[order > 1] * error)

    def _find_best_blend(self, order: int, paths: Sequence[RidgePath]) -> Blend:
        """Return the step along ``paths`` and the ridge share with the lowest out-of-fold loss."""
        totals = {}
        for step in range(max(len(path.scores) for path in paths)):
            ridge_scores = _concatenate_scores(paths, step)
            for share in RIDGE_SHARES:
                totals[Blend(order, step, share)] = self.compute_losses(self._blend_scores(ridge_scores, share)).sum()
        return min(totals, key=totals.__getitem__)

    def _blend_scores(self, ridge_scores: Singles, share: float) -> Floats:
        return self.tree_scores + share * (ridge_scores - self.tree_scores)

    def _estimate_noise(self, losses: Floats) -> float:
        """Return the noise variance around a constant, times the share of its loss that ``losses`` leave."""
        constant_residuals = [rows.compute_tree_residuals(rows.fit_constant_tree()) for rows in self.outputs]
        remaining_share = losses.sum() / (sum(residuals.compute_loss() for residuals in constant_residuals) + 1e-30)
        return float(remaining_share * np.mean([residuals.noise for residuals in constant_residuals]))


def _concatenate_scores(paths: Sequence[RidgePath], step: int) -> Singles:
    return np.hstack([path.get_step(step)[1] for path in paths[:FOLD_COUNT]])
