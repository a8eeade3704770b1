"""Request and report fields for a tree ensemble that is explained exactly."""

from typing import Annotated, Literal

from pydantic import Field, StrictBool, StrictFloat, StrictInt, StrictStr

from functree.schemas.base import ReplyModel, RequestModel

Link = Literal["identity", "logit", "log", "log1p", "softmax", "one_vs_rest", "isotonic", "unknown"]


class ModelOptions(RequestModel):
    """Model metadata that a model file may lack."""

    model_columns: Annotated[list[str], Field(min_length=1)] | None = Field(
        None,
        description="The column for each of the model's inputs, in the model's order. Required if the model has no "
        "feature names, or names that differ from the table's.",
    )
    model_levels: dict[str, list[StrictBool | StrictInt | StrictFloat | StrictStr]] | None = Field(
        None,
        description="By column, the levels that the model encodes as 0, 1, 2 and so on. Required if the model does "
        "not store their names.",
    )
    model_rounds: int | None = Field(
        None,
        ge=1,
        description="The boosting rounds to use from a booster's own file. By default "
        "those up to its `best_iteration`, or else all.",
    )


class ModelInfo(ReplyModel):
    """Metadata of the tree ensemble or linear model that was parsed."""

    kind: str = Field(description="Its library or class.")
    objective: str
    link: Link = Field(
        description="The link that maps the sum of its trees to a prediction. With `softmax` the scale is `logit`, "
        "and each output is a class's score before the softmax. With `log1p` the scale is `log`, and a prediction is "
        "the exponential minus 1. With `one_vs_rest` the classes' logistic functions are divided by their sum. "
        "With `isotonic` each output is the uncalibrated score."
    )
    trees: int = Field(description="0 for a linear model.")
    linear: bool = Field(False, exclude_if=lambda flag: not flag, description="It is a linear model.")
    leaves: int
    outputs: int | None = Field(None, description="The number of outputs, explained or not.")
    checked_rows: int = Field(description="Rows on which it was compared with its own predictions.")
