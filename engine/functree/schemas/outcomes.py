"""Request fields that name the outcomes against which a model is evaluated."""

from typing import Annotated, Literal

from pydantic import Field

from functree.schemas.base import RequestModel
from functree.schemas.requests import Label, Names

Metrics = Annotated[
    dict[str, float], Field(description="`loss`, and where they apply `auc`, `brier`, `log_loss`, `rmse` and `r2`.")
]
Verdict = Literal["better", "worse", "undecided"]
Unweighted = Annotated[bool, Field(description="Every row has a weight of 1, though the explanation had `weights`.")]


class RoleOptions(RequestModel):
    """Column roles. Each defaults to the column that had the role in the explanation."""

    weights: str | None = Field(None, description="A column of row weights, none negative.")
    exposure: str | None = Field(None, description="A column that multiplies the expected value.")
    group_by: str | None = Field(None, description="A column that names each row's entity.")
    time_order: str | None = Field(None, description="A column that orders the rows in time.")
    unweighted: Unweighted = False
    unit_exposure: bool = Field(
        False, description="Every row has an exposure of 1, though the explanation had a column."
    )


class _TargetOptions(RequestModel):
    target: str | Names | None = Field(None, description="The column of outcomes, or one for each of several outputs.")
    classes: Annotated[list[Label], Field(min_length=2)] | None = Field(
        None, description="The outcome's own labels for the model's classes, in the model's order."
    )
    held_out: bool = Field(False, description="No model was trained on these rows, so skip the check for that.")


class OutcomeOptions(RoleOptions, _TargetOptions):
    """The outcome columns and the roles of other columns."""
