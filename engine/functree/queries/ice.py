"""Individual conditional expectation: the prediction for one row as one feature varies."""

import numpy as np
from pydantic import Field

from functree.analysis.analysis import Analysis
from functree.core.arrays import Ints
from functree.effects import Explainer
from functree.effects.ice import compute_ice_curves
from functree.preprocessing.reference import sample_rows
from functree.queries._curves import CurveRequest, Curves
from functree.queries._units import resolve_outcome_effects
from functree.queries.query import QueryContext, TableField
from functree.schemas.effects import Units
from functree.schemas.grids import Matrix
from functree.scoring.model_effects import ModelEffects
from functree.tables.limits import JSON_NUMBER_BYTES


class IceCurves(Curves):
    """One curve for each row."""

    rows: list[int] = Field(description="Each curve's row index in `data` or the reference, from 0.")
    centered: bool
    units: Units = "scale"
    curves: Matrix = Field(description="For each row, a number for each of the axis's values.")


class IceRequest(CurveRequest):
    """One curve for each row of `data`, or else for each of a sample of the reference rows."""

    tables = {"data": TableField("The rows for which to compute curves.", is_scored=True)}

    rows: int = Field(50, ge=1, le=20_000, description="The number of reference rows to sample.")
    centered: bool = Field(False, description="Start each curve at zero.")
    units: Units = "scale"

    def execute(self, analysis: Analysis, context: QueryContext) -> IceCurves:
        """Compute the curves. Their mean over all reference rows is the partial dependence, up to centering."""
        explainer = analysis.get_explainer(self.basis)
        column, codes, fields = self.build_axis(analysis, self.units)
        function = analysis.select_basis(self.basis).model_function
        if source := context.lazy_tables.get("data"):
            new_rows = analysis.select_basis(self.basis).row_encoder.read_scoring_rows(source)
            function, x = new_rows.model_rows or (None, new_rows.x)
            rows, fields["warnings"] = np.arange(len(x)), fields["warnings"] + new_rows.notices
        else:
            x = explainer.reference.x[rows := _sample_reference_rows(explainer, self.rows)]
        context.limits.check_reply_size(len(x), JSON_NUMBER_BYTES * len(codes))
        if function:
            effects = ModelEffects.from_function(function, explainer, self.output, self.units)
            raw_curves = effects.compute_ice_curves(x, column, codes)
            fields |= {"basis": "model", "warnings": fields["warnings"] + effects.notices}
        elif outcome := resolve_outcome_effects(analysis, self):
            raw_curves = outcome.compute_ice_curves(x, column, codes)
        else:
            raw_curves = compute_ice_curves(explainer.get_effects(self.output), x, column, codes, context.threads)
        curves = raw_curves - raw_curves[:, :1] if self.centered else raw_curves
        return IceCurves(**fields, rows=rows.tolist(), centered=self.centered, units=self.units, curves=curves)

    def estimate_seconds(self) -> float:
        return 0.002 + 2e-6 * self.rows * self.points


def _sample_reference_rows(explainer: Explainer, row_count: int) -> Ints:
    """Return up to ``row_count`` sorted, distinct reference row indices, sampled by weight."""
    shares = explainer.shares
    if row_count >= len(shares) or not np.ptp(shares):
        return sample_rows(len(shares), row_count)
    return np.sort(np.random.default_rng(0).choice(len(shares), row_count, replace=False, p=shares))


QUERY = IceRequest
