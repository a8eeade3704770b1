"""Binned rows with a loss, and their least-squares approximation around a binned tree."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from functree.core.arrays import Bools, Floats, Ints, Singles
from functree.core.tree import MAX_PATH_FEATURES
from functree.fitting import losses
from functree.fitting.binned_tree import BinnedTree
from functree.fitting.binning import Binning, Codes
from functree.fitting.cluster_robust import compute_design_effects, detect_within_effects
from functree.fitting.prediction import BLOCK_ROWS, evaluate_tree, sum_squares
from functree.fitting.problem import Loss, Sample
from functree.fitting.simd import compute_padded_length
from functree.fitting.sweep import Workspace, allocate_workspace, sweep_nodes
from functree.runtime.intrinsics import allocate_aligned

DEFAULT_SHRINKAGE = 2.0
"""The standard errors by which a large term is shrunk, in a lasso on the size that each term would
have with independent features. It prevents terms that cancel on the data and diverge outside it.
"""
MIN_NOISE_VARIANCE = 1e-6
"""The noise variance assumed for noise-free data, relative to the outcome's variance."""
MAX_NEWTON_STEP = 6.0
"""The maximum Newton step, on the tree's scale, that one badly predicted row may request."""
MIN_CURVATURE = 0.02
"""The minimum weight of a row in a Newton step, relative to the mean."""


@dataclass(frozen=True, eq=False)
class BinnedRows:
    """Rows of a sample, with the outcome normalized to unit scale and weights that average 1.

    A binned tree f represents ``center + scale * f``. After ``take``, every array except
    ``indices`` is padded with zero-weight rows, so that kernels can process whole vectors.
    """

    indices: Ints
    binning: Binning
    codes: Codes
    y: Singles
    weights: Singles
    loss: Loss
    intercept: float
    """The best constant for the whole sample, on the outcome's original scale."""
    center: float = 0.0
    scale: float = 1.0
    is_binary: bool = False
    """Whether y is only 0 or 1 under the logistic loss, so that its noise is known."""
    offset: Singles | None = None
    bounds: Singles | None = None
    clusters: Ints | None = None
    """Each row's cluster index from 0, for dependent rows."""
    has_within_effect: Bools | None = None
    """With clusters, whether each feature has a significant effect within them."""
    shrinkage: float = DEFAULT_SHRINKAGE
    probes: bool = False

    @classmethod
    def from_sample(cls, sample: Sample, binning: Binning, codes: Codes) -> Self:
        """Normalize the outcome and weights of ``sample``, and combine them with its ``codes``."""
        y = np.asarray(sample.y, dtype=float)
        weights = np.ones(len(y)) if sample.weights is None else sample.weights
        weights, center, scale = weights / weights.mean(), 0.0, 1.0
        intercept = losses.fit_constant(sample.loss, y, weights, sample.offset)
        offset = bounds = clusters = has_within_effect = None
        if sample.loss == "squared":
            center, scale = _compute_center_and_scale(y, weights)
            y = (y - center) / scale
            if sample.bounds is not None:
                bounds = ((np.array(sample.bounds) - center) / scale).astype(np.float32)
        elif sample.loss != "logistic":
            mean, mean_offset = float((weights * y).mean()) or 1.0, 0.0
            if sample.offset is not None:
                mean_offset = float(sample.offset.mean())
                offset = (sample.offset - mean_offset).astype(np.float32)
            y, center = y / mean, float(np.log(mean)) - mean_offset
        if sample.dependent and sample.groups is not None:
            clusters = np.unique(sample.groups, return_inverse=True)[1]
            has_within_effect = detect_within_effects(binning, codes, clusters, y)
        is_binary = sample.loss == "logistic" and bool(((y == 0) | (y == 1)).all())
        row_fields = (np.arange(len(y)), binning, codes, y.astype(np.float32), weights.astype(np.float32))
        binned_rows = cls(
            *row_fields, sample.loss, intercept, center, scale, is_binary, offset, bounds, clusters, has_within_effect
        )
        return replace(binned_rows, probes=sample.probes)

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def is_least_squares(self) -> bool:
        return self.loss == "squared" and self.bounds is None

    def take(self, indices: Ints) -> Self:
        """Return the rows at ``indices``, padded to whole vectors."""
        row_count = len(indices)
        padded = np.concatenate([indices, np.repeat(indices[:1], compute_padded_length(row_count) - row_count)])
        codes, weights = self.codes.take(padded, axis=1), self.weights[padded]
        weights[row_count:] = 0.0

        def take_optional(values: NDArray[Any] | None) -> Any:
            return None if values is None else values.take(padded, axis=-1)

        return replace(
            self,
            indices=self.indices[indices],
            binning=self.binning.recount_masses(codes, row_count),
            codes=codes,
            y=self.y[padded],
            weights=weights,
            offset=take_optional(self.offset),
            bounds=take_optional(self.bounds),
            clusters=take_optional(self.clusters),
        )

    def take_first(self, row_count: int) -> Self:
        return self if row_count >= len(self) else self.take(np.arange(row_count))

    def fit_constant_tree(self) -> BinnedTree:
        """Return the best tree with no nodes."""
        return BinnedTree.from_chain((), losses.fit_constant(self.loss, self.y, self.weights, self.offset))

    def predict(self, tree: BinnedTree) -> Singles:
        basis, scores = allocate_aligned((MAX_PATH_FEATURES + 1) * BLOCK_ROWS), allocate_aligned(len(self.y))
        values = tree.values.astype(np.float32)
        evaluate_tree(tree.layout, tree.state, values, self.codes, basis, scores)
        return scores

    def compute_tree_losses(self, tree: BinnedTree) -> Floats:
        """Return each row's weighted squared error or deviance under ``tree``."""
        return self.compute_losses(self.predict(tree))[: len(self)].astype(float)

    def compute_losses(self, scores: losses.FloatArray) -> losses.FloatArray:
        """Return each row's weighted squared error or deviance at ``scores``, including padding rows."""
        if self.is_binary:
            return self.weights * losses.compute_label_deviances(self.y, scores)
        y = self.y if self.bounds is None else np.clip(scores, *self.bounds)
        # Use float64: these deviances are small differences of large terms.
        if self.loss != "squared":
            y, scores = y.astype(float), self._add_offset(scores).astype(float)
        return self.weights * losses.compute_deviances(self.loss, y, scores)

    def compute_tree_residuals(self, tree: BinnedTree) -> Residuals:
        """Return the residuals of ``tree``, or the working residuals of a Newton step from it."""
        return self.compute_residuals(self.predict(tree))

    def compute_residuals(self, scores: Singles) -> Residuals:
        """Return the weighted residuals at ``scores``, or the working residuals of a Newton step."""
        if self.is_least_squares:
            root_basis, residual = self._sqrt_weights, self._sqrt_weights * (self.y - scores)
            noise, excess = sum_squares(residual) / len(self), 0.0
        else:
            deviance = float(self.compute_losses(scores).sum(dtype=float))
            slope, curvature, noise = self._compute_newton_terms(scores, deviance / len(self))
            curvature = np.maximum(curvature, abs(slope) / MAX_NEWTON_STEP)
            curvature = np.maximum(curvature, MIN_CURVATURE * curvature.mean() + 1e-6)
            root_basis = np.sqrt(self.weights * curvature)
            residual = root_basis * slope / curvature
            excess = deviance - sum_squares(residual)
        design_effects = np.ones(len(self.codes))
        if self.clusters is not None and self.has_within_effect is not None:
            design_effects = compute_design_effects(
                self.binning, self.codes, self.clusters, self.has_within_effect, root_basis, residual
            )
        noise, information = max(noise, MIN_NOISE_VARIANCE), sum_squares(root_basis)
        return Residuals(self, root_basis, residual, noise, information, excess, design_effects)

    def _compute_newton_terms(self, scores: Singles, mean_loss: float) -> tuple[Singles, Singles, float]:
        """Return each row's slope and curvature at ``scores``, and the noise variance."""
        # Inside its interval, a row's curvature decreases with the interval's width.
        if self.bounds is not None:
            slope, width = np.clip(scores, *self.bounds) - scores, self.bounds[1] - self.bounds[0]
            noise = max(mean_loss, MIN_NOISE_VARIANCE)
            return slope, np.where(slope == 0, noise / (noise + width**2 / 12), 1), noise
        slope, curvature = losses.compute_newton_terms(self.loss, self.y, self._add_offset(scores))
        if self.loss == "logistic":
            return slope, curvature, 1.0 if self.is_binary else mean_loss
        pearson = self.weights * slope**2 / (curvature + MIN_CURVATURE * curvature.mean())
        return slope, curvature, float(pearson.sum(dtype=float)) / len(self)

    def _add_offset(self, scores: losses.FloatArray) -> losses.FloatArray:
        return scores if self.offset is None else scores + self.offset

    @cached_property
    def _sqrt_weights(self) -> Singles:
        return np.sqrt(self.weights)


@dataclass(frozen=True, eq=False)
class Residuals:
    """Weighted residuals, which refits update in place.

    ``root_basis`` is the root node's basis, and ``information`` the sum of the rows' weights.
    ``excess`` is the loss minus the sum of squared residuals. ``design_effects`` multiply the noise
    variance.
    """

    rows: BinnedRows
    root_basis: Singles
    residual: Singles
    noise: float
    information: float
    excess: float
    design_effects: Floats

    def compute_loss(self) -> float:
        """Return the total loss: exact under least squares, else to second order."""
        return sum_squares(self.residual) + self.excess

    def with_basis(self, basis: Singles, residual: Singles) -> Residuals:
        """Return the residuals for fitting a branch below a node with this ``basis``."""
        scales = self.noise, self.information, self.excess
        return Residuals(self.rows, basis, residual, *scales, self.design_effects)

    def allocate_workspace(self) -> Workspace:
        return allocate_workspace(len(self.root_basis), self.rows.binning.max_bin_count)

    def refit_tree(self, tree: BinnedTree, active: Bools | None = None, workspace: Workspace | None = None) -> None:
        """Refit each ``active`` node of ``tree`` once. These must be the residuals of ``tree``."""
        table = self.rows.binning.table
        sweep_nodes(
            tree.layout,
            tree.state,
            tree.values,
            tree.layout[0] >= 0 if active is None else active,
            table.bins,
            table.columns,
            self.rows.codes,
            self.root_basis,
            self.residual,
            self.design_effects,
            self.information,
            self.noise,
            self.rows.shrinkage,
            workspace or self.allocate_workspace(),
        )


def _compute_center_and_scale(y: Floats, weights: Floats) -> tuple[float, float]:
    center = float((weights * y).mean())
    max_deviation = float(abs(y - center).max()) or 1.0
    scale = max_deviation * float((weights * ((y - center) / max_deviation) ** 2).mean()) ** 0.5
    return center, scale or 1.0
