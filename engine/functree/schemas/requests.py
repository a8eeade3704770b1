"""Request schemas for surrogates and probes."""

from typing import Annotated, Literal

from pydantic import Field, StrictBool, StrictFloat, StrictInt, StrictStr

from functree.schemas.base import RequestModel
from functree.schemas.ensembles import ModelOptions
from functree.schemas.labels import Labels

Seed = Annotated[int, Field(ge=0, lt=2**32, description="Seeds every random choice.")]
Smoother = Literal["auto", "level_means", "local_average", "local_linear"]
ProbeRows = Annotated[int | None, Field(ge=20, le=2_000_000)]
Names = Annotated[list[str], Field(min_length=1)]
Label = StrictBool | StrictInt | StrictFloat | StrictStr


class FitOptions(RequestModel):
    """Constraints on the tree."""

    max_order: int | None = Field(
        None, ge=1, le=8, description="The maximum number of features that may interact. 1 is an additive fit."
    )
    max_nodes: int | None = Field(
        None, ge=1, le=2000, description="The maximum number of nodes. Validation selects the size."
    )
    forbid: list[Annotated[list[str], Field(min_length=2)]] = Field(
        [], max_length=1000, description="Sets of features that may not all interact."
    )
    smoother: Smoother | dict[str, Smoother] = Field(
        "auto", description="How node functions are estimated: for all features, or by feature."
    )
    loss: Literal["auto", "squared", "logistic", "poisson", "gamma", "tweedie"] = Field(
        "auto", description="The loss that the fit minimizes. The last three work on the log scale."
    )
    trees: int | None = Field(None, ge=1, le=32, description="Function trees to average; by default as many as needed.")
    seed: Seed = 0


class ColumnOptions(RequestModel):
    """Feature selection, and the columns for weights, groups and time order."""

    features: Names | None = Field(None, description="The columns to use. By default, all that have no other role.")
    ignore: list[str] = Field([], description="Columns to exclude.")
    one_hot: dict[str, Names] | None = Field(
        None,
        description="Feature names and their indicator columns. If omitted, obvious groups are detected; `{}` turns "
        "that off.",
    )
    weights: str | None = Field(None, description="A column of row weights, none negative.")
    group_by: str | None = Field(
        None,
        description="A column that names each row's entity. Validation keeps an entity in one split. It is not a "
        "feature.",
    )
    time_order: str | None = Field(
        None,
        description="A column that orders the rows in time. Validation holds out time blocks. It is a feature only "
        "if `features` lists it.",
    )


class ProbesRequest(ColumnOptions):
    """A request for real and spliced rows to score. Select exactly the model's input columns."""

    rows: ProbeRows = Field(None, description="How many rows to score, real and spliced.")
    probe_rows: ProbeRows = Field(
        None,
        description="In place of `rows`: the maximum number of rows to score in all, here and in measuring the "
        "surrogate later. These probes use part of that budget.",
    )
    seed: Seed = 0


class ExplainRequest(Labels, ModelOptions, ColumnOptions):
    """The outcome to explain in a table, and the fit options."""

    target: str | None = Field(None, description="A column of observed numbers or class labels.")
    prediction_column: str | Names | None = Field(
        None, description="The column of a model's predictions, or one column per class."
    )
    predictions: list[Label | None] | list[list[StrictFloat | StrictBool | None]] | None = Field(
        None, description="A model's predictions in row order: one value, or one list, per row."
    )
    probe_rows: ProbeRows = Field(None, description="The maximum number of rows that a model scores in all.")
    classes: Annotated[list[Label], Field(min_length=1)] | None = Field(
        None,
        description="The classes, in the order of the predictions' columns. Of two classes, the "
        "second is the one explained. Listing only some of three or more classes explains those.",
    )
    categorical: list[str] = Field(
        [], description="Numeric columns to treat as categorical. The target may be among them."
    )
    scale: Literal["auto", "identity", "logit", "log"] = Field(
        "auto",
        description="The scale on which effects add up. `auto` is `logit` for class labels and "
        "for predictions that all lie in [0, 1], and otherwise `identity`.",
    )
    exposure: str | None = Field(None, description="A column by which the expected count or amount is multiplied.")
    feature_groups: dict[str, Names] | None = Field(
        None, max_length=1000, description="Names for sets of features to report as one as well."
    )
    summary_tree: bool = Field(
        False, description="Fit the function tree that summarises an exact model now, not on first use."
    )
    options: FitOptions = FitOptions()
