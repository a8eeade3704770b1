"""Schemas of model comparisons and of release gate rules."""

from typing import Literal

from pydantic import Field

from functree.core.errors import Notice
from functree.core.features import Level
from functree.schemas.base import ReplyModel, RequestModel
from functree.schemas.effects import Basis, QueryBasis
from functree.schemas.grids import Axis
from functree.schemas.inputs import InputChange
from functree.schemas.outcomes import Metrics, Verdict

LimitName = Literal["max_new_interaction", "max_change"]
RuleName = Literal["history", "keep_features", "max_loss_increase", "monotone", LimitName, "max_difference"]
"""Rule names in reporting order: a cause precedes the changes that result from it."""
Direction = Literal["increasing", "decreasing"]


class RuleLimits(RequestModel):
    """Upper limits on effects. An omitted limit is not checked."""

    max_change: float | None = Field(None, ge=0, description="The maximum `difference` of an effect.")
    max_new_interaction: float | None = Field(None, ge=0, description="The maximum strength of a `new` interaction.")


class Rules(RuleLimits):
    """Limits on all effects and on the effects of named features. All applicable limits must hold."""

    features: dict[str, RuleLimits] = Field(
        {}, description="Further limits on the effects that involve each of these features."
    )
    monotone: dict[str, Direction] = Field(
        {}, description="By feature, the direction in which the candidate must be monotonic in every row."
    )
    max_difference: float | None = Field(None, ge=0, description="The maximum `difference` of an output.")
    max_loss_increase: float | None = Field(
        None,
        ge=0,
        description="The maximum significant increase in the loss, as a fraction such as 0.02. It requires `target`, "
        "and then defaults to 0.",
    )
    keep_features: bool | list[str] = Field(
        False,
        description="The features that must stay in use if they were important in the base: all, or those listed.",
    )


class SideMetrics(ReplyModel):
    """Prediction metrics of the base and the candidate."""

    base: Metrics
    candidate: Metrics


class LossChange(ReplyModel):
    """The candidate's loss against the base's, over all outputs."""

    rows: int = Field(description="The number of rows with an outcome.")
    increase: float = Field(description="A fraction of the base's loss. Negative is an improvement.")
    interval: tuple[float, float] = Field(description="A 95% interval for `increase`.")
    verdict: Literal[Verdict, "tolerated"] = Field(
        description="A significant increase is `tolerated` within `max_loss_increase`, else `worse`."
    )


class EffectChange(ReplyModel):
    """The change in one effect between the base and the candidate."""

    output: str
    features: list[str]
    order: int
    base: float = Field(description="Its strength in the base.")
    candidate: float = Field(description="Its strength in the candidate.")
    difference: float = Field(
        description="The standard deviation of the candidate's effect minus the base's, over that of the whole base. "
        "It is never negative, and reflects changes of shape, sign and size."
    )
    uncertainty: float = Field(0.0, description="How much of `difference` may be the error of the two explanations.")
    base_interval: tuple[float, float] | None = Field(
        None, description="An uncertainty interval for `base`. Null if it is exact or its error is unknown."
    )
    candidate_interval: tuple[float, float] | None = None
    new: bool = Field(description="The base has less than half of this effect.")
    entangled: bool = Field(False, description="One of the surrogates cannot separate it from other features' effects.")
    verdict: Verdict | None = Field(
        None, description="With `target`: how the change affects the loss. A small one is undecided."
    )


class OutputChange(ReplyModel):
    """The overall change in one output, in units of the base's standard deviation."""

    name: str
    difference: float = Field(description="The standard deviation of candidate minus base.")
    shift: float = Field(description="The mean of candidate minus base.")
    shift_uncertainty: float = Field(0.0, description="How much of `shift` may be the error of the two explanations.")
    spread: float = Field(description="The standard deviation of the candidate.")
    metrics: SideMetrics | None = Field(None, description="With `target`.")


class ReversalCurve(ReplyModel):
    """A called model's predictions for one row, on the report's scale, as one feature varies."""

    axis: Axis
    predictions: list[float]


class Reversal(ReplyModel):
    """A row that violates a monotonicity rule in the candidate."""

    row: dict[str, Level | None] = Field(description="Its values of the other features.")
    values: tuple[Level | None, Level | None] = Field(description="Two values of the feature, in order.")
    predictions: tuple[float, float] = Field(description="At those values, on the report's scale.")
    curve: ReversalCurve | None = Field(None, description="The whole curve of the row, if the model was called.")


class Violation(ReplyModel):
    """A limit that was exceeded."""

    rule: RuleName
    output: str
    features: list[str] = Field(description="The effect or feature; empty for a whole output.")
    value: float = Field(description="For `monotone`, the fraction of rows that violate the rule.")
    limit: float
    example: Reversal | None = Field(None, description="For `monotone`, the worst row.")
    message: str


class ComparisonResult(ReplyModel):
    """The changes, largest difference first, and whether they satisfy the rules."""

    format_version: Literal[1] = 1
    base: str | None = Field(description="The base's id; null if made without the service.")
    candidate: str | None
    base_basis: Basis = Field("surrogate", description="The most accurate basis among the base's effects.")
    candidate_basis: Basis = "surrogate"
    basis: QueryBasis | None = Field(
        None, description="The source of the predictions, for the side with the less accurate one."
    )
    scale: str
    reference: Literal["base", "candidate", "dataset"] = Field(
        description="The source of the rows on which both were measured."
    )
    rows: int
    rules: Rules = Field(description="The rules that were applied, with their defaults.")
    passed: bool | None = Field(
        description="Null without violations, if nothing was checked or a finding rests on a surrogate alone."
    )
    violations: list[Violation]
    undecided: list[Violation] = Field(
        [],
        description="Limits that are exceeded by less than the uncertainty, or only by a surrogate. They do not fail "
        "the comparison, and each message says how to resolve it.",
    )
    outputs: list[OutputChange]
    effects: list[EffectChange]
    inputs: list[InputChange] = Field(
        [], description="The candidate's reference rows against the base's, as in a drift."
    )
    history: list[str | None] = Field([], description="The ids of the versions before the base.")
    metrics: SideMetrics | None = Field(None, description="With `target`: over all outputs.")
    loss: LossChange | None = Field(None, description="With `target`.")
    warnings: list[Notice]
