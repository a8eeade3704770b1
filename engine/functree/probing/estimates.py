"""Estimate a model's effects from its scores on a design.

For a set s, a donor x and a base z, let D(x, z) be the alternating sum, over the subsets u of s, of
the model at (x on u, z elsewhere). Its mean over z is the pure effect I(s) at x. So the covariance
of two D with the same x and different z is an unbiased estimate of the effect's variance.

The effect of the surrogate F is known exactly, so only the residual r = model - F is estimated:

    var I = var I_F + 2 cov(I_F(x), D_r(x, z)) + cov(D_r(x, z), D_r(x, z'))

The last term is the squared shape error. Each block of a design gives one independent estimate, and
their variance gives the interval.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.special import stdtrit

from functree.core.arrays import Bools, Floats, Ints

_MIN_SIGNIFICANT_STRENGTH = 1e-4
_MIN_INFORMATIVE_BLOCKS = 8
_STRENGTH_TOLERANCE = 1e-6
"""Scores are stored in single precision, so smaller strengths are rounding error."""


class Contrasts(NamedTuple):
    """D of the model and of its residual, by block, donor and base, centered over the donors.

    A block ``is_informative`` if one of its donors and one of its bases differ in every feature.
    """

    donors: Ints
    bases: Ints
    is_informative: Bools
    model: Floats
    residual: Floats

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def take_first(self, block_count: int) -> Self:
        return type(self)._make(values[:block_count] for values in self)


class Estimate(NamedTuple):
    """One effect, in units of the model's standard deviation."""

    strength: float
    interval: tuple[float, float]
    shape_error: float
    shape_bound: float
    """The upper end of a 95% interval for ``shape_error``."""

    @property
    def is_significant(self) -> bool:
        """Whether the effect is significant enough to list although the surrogate lacks it."""
        return self.interval[0] > max(self.strength / 4, _MIN_SIGNIFICANT_STRENGTH)


def estimate_effect(contrasts: Contrasts, surrogate_effect: Floats, shares: Floats, sd: float) -> Estimate | None:
    """Estimate one effect from ``contrasts``, or return None if too few blocks are informative.

    ``surrogate_effect`` is the surrogate's effect at the reference rows.
    """
    informative_count = int(contrasts.is_informative.sum())
    if informative_count < _MIN_INFORMATIVE_BLOCKS or not sd:
        return None
    residual_variances = _compute_block_variances(contrasts.residual)
    covariances = _compute_block_covariances(surrogate_effect, contrasts)
    assisted_variances = shares @ surrogate_effect**2 + 2 * covariances + residual_variances
    variances = _combine_estimates(assisted_variances, _compute_block_variances(contrasts.model))
    strength, interval = _estimate_sd_interval(variances / sd**2, informative_count)
    shape_error, (_, shape_bound) = _estimate_sd_interval(residual_variances / sd**2, informative_count)
    return Estimate(strength, interval, shape_error, shape_bound)


def estimate_covariance(contrasts: Contrasts, values: Floats) -> tuple[float, float]:
    """Return the covariance of the residual's effect with ``values``, and its standard error.

    ``values`` is a function of the same features at the reference rows. It must not depend on these
    probes.
    """
    block_covariances = _compute_block_covariances(values, contrasts)
    return float(block_covariances.mean()), _compute_standard_error(block_covariances)


def sum_pairwise_covariances(residuals: Sequence[Floats]) -> Floats:
    """Return the covariance of each pair of effects, summed over the blocks that both have."""
    _, donor_count, base_count = residuals[0].shape
    padded = np.zeros((len(residuals), max(map(len, residuals)), donor_count, base_count))
    for row, residual in zip(padded, residuals, strict=True):
        row[: len(residual)] = residual
    sums, cells = padded.sum(axis=3).reshape(len(padded), -1), padded.reshape(len(padded), -1)
    products: Floats = (sums @ sums.T - cells @ cells.T) / (base_count * (base_count - 1) * (donor_count - 1))
    return products


def _compute_block_variances(contrasts: Floats) -> Floats:
    """Return each block's covariance, over its donors, of ``contrasts`` at two different bases."""
    _, donor_count, base_count = contrasts.shape
    products = contrasts.sum(axis=2) ** 2 - (contrasts**2).sum(axis=2)
    variances: Floats = products.sum(axis=1) / (base_count * (base_count - 1) * (donor_count - 1))
    return variances


def _compute_block_covariances(values: Floats, contrasts: Contrasts) -> Floats:
    products = values[contrasts.donors] * contrasts.residual.mean(axis=2)
    covariances: Floats = products.sum(axis=1) / (products.shape[1] - 1)
    return covariances


def _combine_estimates(assisted: Floats, direct: Floats) -> Floats:
    """Return the minimum-variance mixture of two unbiased estimates.

    ``direct`` is better than ``assisted`` where the surrogate has an effect that the model lacks.
    Each half of the blocks uses the weight fitted on the other half, so an outlier cannot cancel
    itself.
    """
    halves, weights = np.arange(len(direct)) % 2, []
    for is_other_half in (halves == 1, halves == 0):
        difference = (direct - assisted)[is_other_half]
        difference -= difference.mean()
        squares = difference @ difference
        weights.append(-(difference @ assisted[is_other_half]) / squares if squares else 0.0)
    combined: Floats = assisted + np.clip(weights, 0.0, 1.0)[halves] * (direct - assisted)
    return combined


def _estimate_sd_interval(variances: Floats, informative_count: int) -> tuple[float, tuple[float, float]]:
    """Return the square root of the mean of ``variances``, and its 95% interval.

    A sample that misses the long tail of the products also understates their variance. Student's
    interval is therefore extended on that side by the skewness term of its Cornish-Fisher
    expansion.
    """
    mean, standard_error = float(variances.mean()), _compute_standard_error(variances)
    t = float(stdtrit(informative_count - 1, 0.975))
    skewness = float(np.mean(((variances - mean) / (variances.std() or 1.0)) ** 3))
    skew_correction = skewness * (2 * t**2 + 1) / (6 * len(variances) ** 0.5)
    bounds = (
        mean - (t - min(skew_correction, 0)) * standard_error,
        mean,
        max(mean, 0) + (t + max(skew_correction, 0)) * standard_error,
    )
    low, point_estimate, high = np.sqrt(np.maximum(bounds, 0.0))
    interval = max(float(low) - _STRENGTH_TOLERANCE, 0.0), float(high) + _STRENGTH_TOLERANCE
    return float(point_estimate) if point_estimate > _STRENGTH_TOLERANCE else 0.0, interval


def _compute_standard_error(values: Floats) -> float:
    return float(values.std(ddof=1) / np.sqrt(len(values)))
