"""Accumulated local effects (Apley and Zhu, 2020)."""

from typing import ClassVar

from functree.analysis.analysis import Analysis
from functree.effects import Explainer, compute_ale_grid
from functree.effects.outcome_effects import OutcomeEffects
from functree.queries._units import build_grid_in_units
from functree.queries.query import IMAGE_FORMATS, Query, QueryContext
from functree.schemas.effects import BasisChoice, OutputName, Units
from functree.schemas.grids import FeatureName, Grid, PointCount, RowCount


class AleRequest(Query):
    """Accumulated local effects of one feature."""

    kind: ClassVar[str] = "ale"
    example, formats = {"feature": "age"}, IMAGE_FORMATS

    feature: FeatureName
    points: PointCount = None
    units: Units = "scale"
    rows: RowCount = None
    output: OutputName = None
    basis: BasisChoice = None

    def execute(self, analysis: Analysis, context: QueryContext) -> Grid:
        def build_grid(explainer: Explainer, outcome: OutcomeEffects | None) -> Grid:
            return compute_ale_grid(explainer, self.feature, points=self.points, output=self.output, outcome=outcome)

        return build_grid_in_units(analysis, self, build_grid, context.threads)

    def estimate_seconds(self) -> float:
        return 0.2 if self.units == "outcome" else 0.01


QUERY = AleRequest
