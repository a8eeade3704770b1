"""Sampled corrections that turn a function tree's decomposition into that of the called model.

Shapley values and pure effects are linear in the function, so the model's are the tree's plus those of the residual,
the model minus the tree. Each row gets one unbiased sample, against a reference row of its own. The errors of the rows
are then independent, so the variance of a mean over rows includes them.
"""

from collections.abc import Sequence
from itertools import batched

import numpy as np

from functree.core.arrays import Bools, Floats
from functree.effects import Explainer, FeatureSet
from functree.effects.pure_effects import expand_subsets
from functree.scoring.scorer import ModelFunction
from functree_common.progress import iter_with_progress

_BATCH_CELLS = 2**21


class ResidualSampler:
    """Samples the residual's components at ``x``, which is in the encoding of ``function``.

    ``tree_x`` has the same rows in the encoding of ``explainer``, and ``margins`` the model's predictions for them.
    The last axis of each result is the output.
    """

    def __init__(self, function: ModelFunction, explainer: Explainer, x: Floats, tree_x: Floats, margins: Floats):
        self._function, self._explainer, self._x, self._tree_x = function, explainer, x, tree_x
        self._rng, reference_x = np.random.default_rng(0), explainer.reference.x
        reference_residuals = explainer.get_cached(
            "reference residuals", lambda: function.predict_margins(reference_x) - explainer.predict(reference_x)
        )
        indices = self._rng.choice(len(reference_x), len(x), p=explainer.shares)
        self._reference_x, self._reference_residuals = reference_x[indices], reference_residuals[indices]
        self._residuals = margins - explainer.predict(tree_x)
        self.mean: Floats = explainer.shares @ reference_residuals

    def sample_shapley_values(self) -> Floats:
        """Return values by feature and row, from one permutation each. They sum to the residual minus ``mean``."""
        ranks = self._rng.random(self._tree_x.shape).argsort()
        inner_points = self._predict_spliced([ranks < count for count in range(1, ranks.shape[1])])
        path = np.array([self._reference_residuals, *inner_points, self._residuals])
        values = np.take_along_axis(np.diff(path, axis=0), ranks.T[..., None], axis=0)
        # The path starts at one reference row. Its deviation from the mean has expectation 0, so adds no bias.
        weights = np.mean(values**2, axis=1, keepdims=True) + 1e-300
        return np.asarray(values + weights / weights.sum(axis=0) * (self._reference_residuals - self.mean))

    def sample_dividends(self, feature_sets: Sequence[FeatureSet]) -> Floats:
        """Return the uncentered pure effects by feature set and row."""
        subsets, shape = expand_subsets(feature_sets), self._tree_x.shape
        masks = [np.broadcast_to(np.isin(np.arange(shape[1]), subset), shape) for subset in subsets]
        points = {(): self._reference_residuals} | dict(zip(subsets, self._predict_spliced(masks), strict=True))
        dividends = np.zeros((len(feature_sets), *self._residuals.shape))
        for dividend, feature_set in zip(dividends, feature_sets, strict=True):
            for subset in filter(set(feature_set).issuperset, points):
                dividend += (-1) ** (len(feature_set) - len(subset)) * points[subset]
        return dividends

    def _predict_spliced(self, masks: list[Bools]) -> list[Floats]:
        """Return the residuals for each mask, which selects the cells to take from ``x`` instead of the reference."""
        feature_count, residuals = self._tree_x.shape[1], []
        for batch in iter_with_progress(list(batched(masks, max(_BATCH_CELLS // self._x.size, 1), strict=False))):
            x, tree_x = (
                np.where(batch, rows[:, :feature_count], self._reference_x).reshape(-1, feature_count)
                for rows in (self._x, self._tree_x)
            )
            residuals += np.split(self._function.predict_margins(x) - self._explainer.predict(tree_x), len(batch))
        return residuals
