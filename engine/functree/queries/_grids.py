"""The shared request of the partial dependence and interaction queries."""

import math
from typing import Annotated, ClassVar

from pydantic import Field

from functree import effects
from functree.analysis.analysis import Analysis
from functree.effects.grids import DEFAULT_POINTS
from functree.effects.outcome_effects import OutcomeEffects
from functree.queries._units import build_grid_in_units
from functree.queries.query import IMAGE_FORMATS, Query, QueryContext
from functree.schemas.base import RequestModel
from functree.schemas.effects import BasisChoice, Method, OutputName, Units
from functree.schemas.grids import MAX_POINTS, Grid, GridKind, PointCount, RowCount, Value
from functree.tables.limits import Limits
from functree_common.fields import Json

_COST_SECONDS = {"pd": (0.001, 5e-7), "pa": (0.06, 2e-5), "outcome": (0.1, 5e-4)}
"""The estimated fixed and per-cell time of a grid, by method or in outcome units."""
_DEFAULT_SLICE_COUNT = 5

Values = Annotated[list[Value], Field(min_length=1, max_length=MAX_POINTS)]
FeatureNames = Annotated[list[str], Field(min_length=1, max_length=4, description="One axis for each feature.")]


class _GridOptions(RequestModel):
    points: PointCount = None
    method: Method = "pd"
    units: Units = "scale"
    rows: RowCount = None
    output: OutputName = None
    basis: BasisChoice = None


class GridQueryParameters(_GridOptions):
    """A grid on values that the service chooses."""

    feature: FeatureNames
    given: list[str] = Field([], max_length=2, description="One slice for each of their values.")

    @staticmethod
    def to_request_fields(parameters: Json) -> Json:
        """Convert query string ``parameters`` to the fields of ``GridRequest``."""
        features, given = parameters.pop("feature"), dict.fromkeys(parameters.pop("given", ()))
        return parameters | {"features": features, "given": given}


class GridRequest(_GridOptions, Query):
    kind: ClassVar[GridKind]
    example = {"features": ["age", "dose"], "points": 4}
    formats, query_string_model, supports_comparisons = IMAGE_FORMATS, GridQueryParameters, True

    features: FeatureNames
    grid: dict[str, Values] = Field({}, description="Values for some axes; null is a missing one.")
    given: dict[str, Values | None] = Field(
        {}, max_length=2, description="Features to fix, with their values or null for the default."
    )

    def execute(self, subject: Analysis, context: QueryContext) -> Grid:
        def build_grid(explainer: effects.Explainer, outcome: OutcomeEffects | None) -> Grid:
            return effects.compute_grid(
                explainer,
                self.kind,
                self.features,
                values=self.grid,
                given=self.given,
                points=self.points,
                method=self.method,
                output=self.output,
                max_cells=context.limits.max_grid_cells,
                outcome=outcome,
            )

        return build_grid_in_units(subject, self, build_grid, context.threads)

    def estimate_seconds(self) -> float:
        points = self.points or DEFAULT_POINTS[len(self.features)]
        sizes = [len(self.grid.get(name, ())) or points for name in self.features]
        sizes += [len(values or ()) or _DEFAULT_SLICE_COUNT for values in self.given.values()]
        fixed_seconds, seconds_per_cell = _COST_SECONDS["outcome" if self.units == "outcome" else self.method]
        return fixed_seconds + seconds_per_cell * min(math.prod(sizes), Limits.max_grid_cells)
