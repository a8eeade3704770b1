"""A generalised linear model of outcomes on some columns, with jackknife standard errors."""

from copy import copy
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import stdtrit

from functree.core.arrays import Floats, Ints
from functree.evaluation.outcomes import ScoredOutput
from functree.fitting.losses import compute_deviances, compute_newton_terms, fit_constant

_MAX_STEPS, _TOLERANCE = 30, 2.0
"""A fit stops when a step reduces the deviance by less than ``_TOLERANCE`` times its mean per row."""
_COLUMN_RIDGE, _CONTROL_RIDGE = 1e-4, 0.25
"""Ridge penalties, in rows, on the columns and on the controls, which may separate rare labels."""
_MAX_JACKKNIFE_GROUPS = 3000
"""With more groups, none has much leverage, so each row is corrected for its own leverage."""

_SEPARATION_THRESHOLD, _FIRTH_STEPS = 2.0, 5
"""Classes count as separated if the rows' Fisher weights sum to less than this per coefficient."""


class Estimate(NamedTuple):
    """A coefficient with its standard error and degrees of freedom.

    ``min_upper`` extends the interval of a coefficient that a penalty has shrunk.
    """

    value: float
    error: float
    degrees_of_freedom: float
    min_upper: float = -np.inf

    def compute_margin(self, tail_probability: float) -> float:
        """Return the half-width of the interval with the one-sided ``tail_probability``."""
        return float(stdtrit(self.degrees_of_freedom, 1 - tail_probability) * self.error)

    @property
    def interval(self) -> tuple[float, float]:
        return self.value - self.compute_margin(0.025), max(self.value + self.compute_margin(0.025), self.min_upper)


class Regression:
    """A generalized linear model. ``columns`` and ``controls`` have one row per regressor.

    No column may be constant. Under a softmax, the other classes' joint score is an additional
    regressor. ``offset`` is a score whose slope is fixed at 1.
    """

    def __init__(
        self, scored: ScoredOutput, columns: Floats, controls: Floats | None = None, offset: Floats | float = 0.0
    ):
        self._scored, self._scales, self._column_count = scored, columns.std(axis=1), len(columns)
        scaled = (columns - columns.mean(axis=1, keepdims=True)) / self._scales[:, None]
        other_margins = scored.other_class_margins
        other_class_rows = [] if other_margins is None else [other_margins - other_margins.mean()]
        regressors = np.vstack([scaled, *other_class_rows, np.ones(len(scored.y))])
        self._design = regressors if controls is None else np.vstack([regressors, controls])
        self._offset = np.log(scored.exposure) + offset
        self._beta, self._ridge = np.zeros(len(self._design)), np.full(len(self._design), _CONTROL_RIDGE)
        self._beta[len(regressors) - 1] = fit_constant(scored.loss, scored.y, scored.weights, np.log(scored.exposure))
        self._beta[len(regressors) - 1] -= np.mean(offset)
        self._ridge[: len(regressors)] = [*[_COLUMN_RIDGE] * (len(regressors) - 1), 0.0]
        if scored.loss != "logistic":
            self._ridge *= self._compute_newton_terms(self._beta @ self._design)[1].mean()
        self._fit_coefficients(scored.margins - offset - (0.0 if other_margins is None else other_margins))

    def _compute_newton_terms(self, scores: Floats) -> tuple[Floats, Floats]:
        """Return the weighted negative gradients and curvatures of the loss at ``scores``."""
        scored = self._scored
        if scored.loss == "squared":
            return scored.weights * (scored.y - scores - self._offset), scored.weights
        gradients, curvatures = compute_newton_terms(scored.loss, scored.y, scores + self._offset)
        return scored.weights * gradients, scored.weights * curvatures.clip(1e-12)

    def _compute_penalized_deviance(self, beta: Floats) -> float:
        losses = compute_deviances(self._scored.loss, self._scored.y, beta @ self._design + self._offset)
        return float(self._scored.weights @ losses + self._ridge @ beta**2)

    def _fit_coefficients(self, scores: Floats) -> None:
        """Run iteratively reweighted least squares, starting from the model's ``scores``."""
        scored, design, loss = self._scored, self._design, self._compute_penalized_deviance(self._beta)
        for iteration in range(_MAX_STEPS):
            gradients, self._curvatures = self._compute_newton_terms(scores)
            self._weighted_design = design * np.sqrt(self._curvatures)
            self._hessian = self._weighted_design @ self._weighted_design.T + np.diag(self._ridge)
            step = np.linalg.solve(self._hessian, design @ (gradients + self._curvatures * scores)) - self._beta
            for _ in range(_MAX_STEPS):
                if (new_loss := self._compute_penalized_deviance(self._beta + step)) <= loss:
                    break
                step /= 2
            self._beta += step
            gain, loss, scores = loss - new_loss, new_loss, self._beta @ design
            if scored.loss == "squared" or (iteration and gain < _TOLERANCE * loss / len(scored.y)):
                break
        self._gradients, self.deviance = self._compute_newton_terms(scores)[0], loss
        self.dispersion = float(np.mean(self._gradients**2) / np.mean(self._curvatures))

    def compute_estimates(self) -> tuple[list[Estimate], Floats]:
        """Return an estimate for each column, and the correlation matrix of the estimates."""
        estimates, correlations = self._compute_jackknife_estimates()
        is_separated = self._curvatures.sum() < _SEPARATION_THRESHOLD * (self._column_count + 1)
        if self._scored.loss != "logistic" or not is_separated or self._offset.any():
            return estimates, correlations
        refit = self._refit_with_firth_penalty()
        penalized, correlations = refit._compute_jackknife_estimates(apply_variance_floor=True)
        pairs = zip(penalized, estimates, strict=True)
        return [estimate._replace(min_upper=unpenalized.interval[1]) for estimate, unpenalized in pairs], correlations

    def _refit_with_firth_penalty(self) -> Self:
        """Add half of each row's leverage to each class, which keeps separated slopes finite."""
        refit, scored = copy(self), self._scored
        refit._beta = self._beta.copy()
        for _ in range(_FIRTH_STEPS):
            sensitivities = np.linalg.solve(refit._hessian, refit._weighted_design)
            leverage = np.einsum("pn,pn->n", sensitivities, refit._weighted_design)
            weights = scored.weights + leverage
            y = (scored.weights * scored.y + leverage / 2) / weights
            refit._scored = replace(scored, y=y, weights=weights)
            refit._fit_coefficients(refit._beta @ self._design)
        return refit

    def _compute_jackknife_estimates(self, apply_variance_floor: bool = False) -> tuple[list[Estimate], Floats]:
        """Return the estimates with jackknife standard errors, and their correlations.

        With ``apply_variance_floor``, no variance is below the model-based one, which needs no
        residuals.
        """
        inverse = np.linalg.inv(self._hessian)
        changes = self._compute_leave_one_out_changes(inverse)
        # Covers collinear columns.
        ridge_covariance = self.dispersion * (inverse * self._ridge) @ inverse
        covariance = changes @ changes.T + ridge_covariance[: self._column_count, : self._column_count]
        if apply_variance_floor:
            covariance += np.diag((np.diag(inverse)[: self._column_count] - np.diag(covariance)).clip(0))
        squares, unit_count = changes**2, changes.shape[1]
        variances = np.diag(covariance).clip(1e-300)
        # Satterthwaite's approximation: a variance that depends on a few rows is itself uncertain.
        degrees_of_freedom = 2 * variances**2 / (unit_count * squares.var(axis=1)).clip(1e-300)
        errors, values = np.sqrt(variances), self._beta[: self._column_count] / self._scales
        estimate_fields = zip(values, errors / self._scales, degrees_of_freedom.clip(2, unit_count - 1), strict=True)
        return [Estimate(*map(float, fields)) for fields in estimate_fields], covariance / np.outer(errors, errors)

    def _compute_leave_one_out_changes(self, inverse: Floats) -> Floats:
        """Return the change in the coefficients when each row or group is omitted."""
        groups, weighted_design = self._scored.groups, self._weighted_design
        sensitivities, residuals = inverse @ weighted_design, self._gradients / np.sqrt(self._curvatures)
        if groups is None or groups.max() >= _MAX_JACKKNIFE_GROUPS:
            leverage = np.einsum("pn,pn->n", sensitivities, weighted_design)
            changes = sensitivities[: self._column_count] * (residuals / (1 - leverage).clip(1e-3))
            return changes if groups is None else np.array([np.bincount(groups, row) for row in changes])
        members = np.split(np.argsort(groups, kind="stable"), np.bincount(groups).cumsum()[:-1])
        return np.column_stack([self._compute_group_change(rows, sensitivities, residuals) for rows in members])

    def _compute_group_change(self, rows: Ints, sensitivities: Floats, residuals: Floats) -> Floats:
        """Return the change in the coefficients when ``rows`` are omitted."""
        group_design = self._weighted_design[:, rows]
        if len(rows) > len(group_design):
            reduced_matrix = self._hessian - group_design @ group_design.T * (1 - 1e-6)
            return np.asarray(np.linalg.solve(reduced_matrix, group_design @ residuals[rows])[: self._column_count])
        reduced_matrix = np.eye(len(rows)) * (1 + 1e-6) - group_design.T @ sensitivities[:, rows]
        return np.asarray(sensitivities[: self._column_count, rows] @ np.linalg.solve(reduced_matrix, residuals[rows]))
