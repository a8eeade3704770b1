"""Spline control regressors that absorb what a model missed of main effects and pairs."""

from collections.abc import Collection, Sequence

import numpy as np
from scipy.interpolate import BSpline

from functree.core.arrays import Floats
from functree.core.features import Feature
from functree.diagnostics.value_bins import Bins
from functree.effects import FeatureSet

_CURVE_KNOTS = (0.0, 0.02, 0.1, 0.22, 0.36, 0.5, 0.64, 0.78, 0.9, 0.98, 1.0)
_SURFACE_KNOTS = (0.0, 0.1, 0.35, 0.65, 0.9, 1.0)
_ROWS_PER_CONTROL, _MAX_CONTROLS = 25, 120
"""These limit the number of curve regressors, and separately the number of surface regressors."""


class Controls:
    """Spline bases for the leading ``columns`` of ``x``, as many as ``row_count`` rows support."""

    def __init__(self, features: Sequence[Feature], x: Floats, columns: list[int], row_count: int):
        self._features, self._x = features, x
        self._max_controls = min(row_count // _ROWS_PER_CONTROL, _MAX_CONTROLS)
        self._surfaces: dict[FeatureSet, Floats] = {}
        curves = [np.empty((0, len(x)))]
        for column in dict.fromkeys(columns):
            if sum(map(len, curves)) < self._max_controls:
                curves.append(self._build_basis(column, _CURVE_KNOTS, 2))
        self.curves = np.vstack(curves)

    def add_surface(self, columns: FeatureSet) -> None:
        """Add the tensor-product surface of ``columns``, if they are a pair and the limit is not reached."""
        if len(columns) == 2 and sum(map(len, self._surfaces.values())) < self._max_controls:
            first_basis, second_basis = (self._build_basis(column, _SURFACE_KNOTS, 1) for column in columns)
            self._surfaces[columns] = (first_basis[:, None] * second_basis).reshape(-1, len(self._x))

    def stack_regressors(self, excluded_pairs: Collection[FeatureSet]) -> Floats:
        """Return the curves and all surfaces except those of ``excluded_pairs``."""
        surfaces = (surface for pair, surface in self._surfaces.items() if pair not in excluded_pairs)
        return np.vstack([self.curves, *surfaces])

    def _build_basis(self, column: int, quantiles: Sequence[float], degree: int) -> Floats:
        """Return a B-spline basis or frequent-level indicators for ``column``, plus a missing-value indicator."""
        feature, values = self._features[column], self._x[:, column]
        basis = [] if (is_finite := np.isfinite(values)).all() else [~is_finite]
        if feature.type == "categorical":
            basis += [values == level for level in Bins.from_values(feature, values, len(quantiles)).edges]
        elif is_finite.any() and np.ptp(values[is_finite]):
            knots = np.unique(np.quantile(values[is_finite], quantiles, method="lower"))
            degree = min(degree, len(knots) - 1)
            filled, knots = np.where(is_finite, values, knots[0]), np.pad(knots, degree, "edge")
            basis += list(BSpline.design_matrix(filled, knots, degree).toarray().T[1:])
        return np.array(basis, float).reshape(-1, len(values))
