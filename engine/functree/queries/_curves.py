"""The shared request and reply fields of the queries on per-row curves."""

from pydantic import Field

from functree.analysis.analysis import Analysis
from functree.core.arrays import Floats
from functree.core.errors import Notice
from functree.core.model import Scale
from functree.queries._units import build_default_output_notices
from functree.queries.query import IMAGE_FORMATS, Query
from functree.schemas.base import ReplyModel
from functree.schemas.effects import BasisChoice, OutputName, QueryBasis
from functree.schemas.grids import Axis, FeatureName, Quantity
from functree_common.fields import Json


class CurveRequest(Query):
    example, formats = {"feature": "age"}, IMAGE_FORMATS

    feature: FeatureName
    points: int = Field(32, ge=2, le=256, description="Values on a numeric axis.")
    output: OutputName = None
    basis: BasisChoice = None

    def build_axis(self, analysis: Analysis, units: str = "scale") -> tuple[int, Floats, Json]:
        """Return the feature's column index, the encoded axis values, and the fields of ``Curves``."""
        explainer = analysis.get_explainer(self.basis)
        output, column = explainer.resolve_output(self.output), explainer.get_column_index(self.feature)
        model, codes = explainer.model, explainer.get_marginal(column).select_axis_values(self.points)
        fields: Json = {"output": output, "scale": model.scale, "basis": model.basis}
        fields["quantity"] = analysis.report.describe_quantity(output, units)
        fields["warnings"] = build_default_output_notices(list(model.trees), self.output)
        return column, codes, fields | {"axis": Axis.from_feature(model.features[column], codes)}


class Curves(ReplyModel):
    output: str
    scale: Scale
    basis: QueryBasis
    quantity: Quantity = ""
    axis: Axis
    warnings: list[Notice] = Field([])
