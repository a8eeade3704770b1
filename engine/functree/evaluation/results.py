"""The options and result schemas of an evaluation query."""

from typing import Literal

from pydantic import Field

from functree.core.errors import Notice
from functree.evaluation.metrics import Observed
from functree.evaluation.segments import Segment
from functree.evaluation.slopes import JointEffect, JudgedEffect, JudgedOrder
from functree.schemas.base import ReplyModel
from functree.schemas.effects import BasisChoice, QueryBasis
from functree.schemas.grids import Value
from functree.schemas.outcomes import Metrics, OutcomeOptions
from functree.schemas.reports import Explained
from functree.schemas.requests import Names


class EvaluationOptions(OutcomeOptions):
    """The fields of an evaluation request."""

    split_by: str | None = Field(None, description="A column by which to also group the metrics.")
    prediction_column: str | Names | None = Field(
        None, description="A black box's own predictions, in one column or one for each class."
    )
    basis: BasisChoice = None


class FeatureBin(Observed):
    """The rows with some values of a feature."""

    label: str


class GroupMetrics(Observed):
    """The rows with one value of `split_by`."""

    group: Value
    metrics: Metrics
    calibration: list[Observed]


class OutputEvaluation(Observed):
    """One output against its outcomes."""

    name: str
    positive_class: str | None
    loss_name: str = Field(description="The name of the function behind the metric `loss`.")
    metrics: Metrics
    calibration: list[Observed] = Field(description="By decile of the prediction, lowest first.")
    effects: list[JudgedEffect] = Field(description="The leading effects, strongest first.")
    orders: list[JudgedOrder]
    joint_effects: list[JointEffect]
    segments: list[Segment] = Field(description="Segments with a significant error, worst first.")
    groups: list[GroupMetrics]
    along: dict[str, list[FeatureBin]] = Field(description="By feature, most important first.")
    explained: Explained | None = Field(description="As in the report.")


class EvaluationResult(ReplyModel):
    """How well a model predicts some outcomes, which of its effects are real, and where it errs."""

    format_version: Literal[1] = 1
    id: str | None = Field(None, description="Null for a result computed without the service.")
    name: str | None = Field(description="The name of the explanation.")
    target: list[str]
    roles: dict[str, str] = Field(description="The column used for each role, such as `weights`.")
    split_by: str | None
    basis: Literal[QueryBasis, "predictions"] = Field(
        description="The predictions' source: the parsed model, calls to it, a function tree, or `prediction_column`."
    )
    rows: int
    dropped_rows: int = Field(description="Rows excluded because they have no outcome, weight or exposure.")
    metrics: Metrics = Field(description="Over all outputs. Several classes also have `accuracy`.")
    outputs: list[OutputEvaluation]
    warnings: list[Notice]
