"""The prediction query: a model applied to new rows."""

import numpy as np
from pydantic import Field

from functree.analysis.analysis import Analysis
from functree.analysis.outcome_units import build_calibration_notices, get_link
from functree.core.errors import Notice
from functree.core.links import JOINT_LINKS, apply_inverse_link
from functree.queries.query import Query, QueryContext, TableField
from functree.schemas.base import ReplyModel
from functree.schemas.effects import BasisChoice, OutputName, QueryBasis, Units
from functree.schemas.grids import VectorOrMatrix
from functree.tables.limits import JSON_NUMBER_BYTES
from functree_common.progress import iter_with_progress


class Predictions(ReplyModel):
    """The value at each row."""

    predictions: VectorOrMatrix = Field(description="A number per row, or with several `outputs` a list per row.")
    outputs: list[str]
    scale: str
    units: Units = "scale"
    basis: QueryBasis
    is_approximate: bool = Field(False, description="Whether a function tree answered in place of the model.")
    warnings: list[Notice]


class PredictionRequest(Query):
    """The value at each row, in the chosen `units`: of the chosen output, or else of all."""

    tables = {"data": TableField("The rows to score.", required=True, is_scored=True)}

    units: Units = "scale"
    output: OutputName = None
    basis: BasisChoice = None

    def execute(self, analysis: Analysis, context: QueryContext) -> Predictions:
        link = get_link(analysis) if self.units == "outcome" else "identity"
        notices = build_calibration_notices(analysis.model, self.units)
        analysis = analysis.select_basis(self.basis)
        model = analysis.model
        outputs = list(model.trees) if self.output is None else [analysis.explainer.resolve_output(self.output)]
        rows = analysis.row_encoder.read_scoring_rows(context.lazy_tables["data"])
        context.limits.check_reply_size(len(rows.x), JSON_NUMBER_BYTES * len(outputs))
        scored_outputs, notices = list(model.trees) if link in JOINT_LINKS else outputs, notices + rows.notices
        if rows.model_rows:
            function, x = rows.model_rows
            function = function if self.output is None else function.select_output(outputs[0])
            values = function.predict_outcomes(x)
            if self.units == "scale":
                values, notices = function.to_margins(values), notices + function.build_bound_notices(values)
        else:
            margins = [model.trees[name].predict(rows.x) for name in iter_with_progress(scored_outputs)]
            values = apply_inverse_link(np.column_stack(margins), link)
        values = values if scored_outputs == outputs else values[:, [scored_outputs.index(outputs[0])]]
        return Predictions(
            predictions=values[:, 0] if len(outputs) == 1 else values,
            outputs=outputs,
            scale=model.scale,
            units=self.units,
            basis=analysis.basis,
            is_approximate=analysis.basis == "surrogate" and analysis.report.source != "target",
            warnings=notices,
        )


QUERY = PredictionRequest
