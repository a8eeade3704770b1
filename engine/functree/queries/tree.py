"""The tree query: a fitted function tree with everything needed for prediction."""

from dataclasses import replace
from typing import Literal

from pydantic import Field

from functree.analysis.analysis import Analysis
from functree.core.errors import InputError
from functree.core.features import FeatureType
from functree.core.links import IsotonicLink
from functree.core.model import Scale
from functree.effects import compute_node_influences
from functree.queries._sql import add_calibration_sql, build_tree_sql
from functree.queries.query import IMAGE_FORMATS, Query, QueryContext
from functree.schemas.base import ReplyModel
from functree.schemas.effects import OutputName


class TreeFeature(ReplyModel):
    """Dates and date-times count days since 1970-01-01, and times count hours since midnight."""

    name: str
    type: FeatureType
    levels: list[bool | int | float | str] = Field(description="The levels of a categorical feature.")
    indicators: list[str] = Field(description="The one-hot column of each level, if it has one.")
    integer: bool = Field(description="Every training value was an integer.")
    has_missing: bool = Field(description="Some training values were missing.")


class TreeFunction(ReplyModel):
    """A function of one feature: linear between knots and constant beyond, or a value per level."""

    knots: list[float] | None
    values: list[float]
    missing: float = Field(description="The value where the feature is missing.")
    neutral: float = Field(description="The value at a level that the fit never saw.")
    extrapolates: bool = Field(
        False, exclude_if=lambda flag: not flag, description="Beyond the knots, the outer segments continue."
    )


class TreeNode(ReplyModel):
    """A node adds to the prediction the product of the functions on its path."""

    parent: int | None = Field(description="An index into `nodes`, or null for a child of the root.")
    feature: str
    function: TreeFunction
    influence: float = Field(description="The standard deviation of that product over the tree's.")


class TreeOutput(ReplyModel):
    name: str
    intercept: float
    nodes: list[TreeNode]
    exact: bool = Field(False, exclude_if=lambda flag: not flag, description="The tree equals a linear model.")


class TreeReply(ReplyModel):
    """One function tree for each output."""

    format_version: Literal[1, 2] = Field(description="2 for a linear model, whose functions may extrapolate.")
    scale: Scale
    basis: Literal["surrogate"] = "surrogate"
    features: list[TreeFeature]
    outputs: list[TreeOutput]
    calibration: IsotonicLink | None = Field(
        None,
        description="If present, the tree gives the uncalibrated score, and this maps it to the probability.",
        exclude_if=lambda calibration: calibration is None,
    )


class TreeRequest(Query):
    """Nodes, parents, node functions and influences: all that prediction needs."""

    formats = (*IMAGE_FORMATS, "sql")

    table: str = Field("data", min_length=1, max_length=1000, description="In SQL, the table to score.")
    keep: list[str] = Field([], max_length=1000, description="In SQL, additional columns to return.")
    output: OutputName = None

    def execute(self, analysis: Analysis, context: QueryContext) -> TreeReply:
        if self.keep or self.table != TreeRequest().table:
            raise InputError("`table` and `keep` apply only with format=sql.", "invalid_request")
        model, explainer = analysis.surrogate.model, analysis.surrogate.explainer
        if self.output is not None:
            name = explainer.resolve_output(self.output)
            model = replace(model, trees={name: model.trees[name]})
        record = model.to_dict()
        for tree in record["outputs"]:
            influences = compute_node_influences(explainer.get_terms(tree["name"]))
            for node, influence in zip(tree["nodes"], influences.tolist(), strict=True):
                node["influence"] = influence
        return TreeReply.model_validate(record | {"calibration": analysis.model.calibration})

    def to_text(self, analysis: Analysis) -> str:
        model, output = analysis.surrogate.model, analysis.explainer.resolve_output(self.output)
        query = build_tree_sql(model.function_trees[output], model.features, self.table, self.keep)
        if not analysis.model.calibration:
            return query
        if {"prediction", "probability"} & {name.lower() for name in self.keep}:
            raise InputError("keep: The query returns its own `prediction` and `probability`.", "invalid_request")
        return add_calibration_sql(query, analysis.model.calibration)


QUERY = TreeRequest
