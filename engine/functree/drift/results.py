"""The options, rules and result schemas of a drift query."""

from typing import Literal

from pydantic import Field

from functree.core.errors import Notice
from functree.schemas.base import ReplyModel, RequestModel
from functree.schemas.effects import BasisChoice, QueryBasis, Units
from functree.schemas.grids import Value
from functree.schemas.inputs import InputChange


class DriftRules(RequestModel):
    """Upper limits. An omitted limit is not checked."""

    max_change: float | None = Field(
        None,
        ge=0,
        description="The limit on a significant change of the mean, a feature or an interaction, in standard "
        "deviations of the baseline's predictions.",
    )
    max_distance: float | None = Field(
        None, ge=0, description="The limit on the `distance` of an important input that moved."
    )


class DriftOptions(RequestModel):
    """The fields of a drift request."""

    split_by: str | None = Field(None, description="A column of the new rows, such as the month.")
    weights: str | None = Field(None, description="A column of row weights. By default the explanation's.")
    unweighted: bool = Field(
        False, description="In a table that lacks the explanation's `weights`, use 1 for each row."
    )
    units: Units = Field("scale", description="`outcome` gives probabilities or amounts, not the report's scale.")
    rules: DriftRules = Field(default_factory=DriftRules, description="Limits on the change.")
    basis: BasisChoice = None


class Change(ReplyModel):
    change: float
    interval: tuple[float, float] = Field(
        description="A 95% interval for `change`, extended to 0 if that is not `significant`."
    )
    significant: bool = Field(description="Corrected for all tests in this result.")


class FeatureDrift(Change):
    """The change in a feature's mean Shapley value."""

    feature: str


class EffectDrift(Change):
    """The change in the mean of a pure effect, on the report's scale."""

    features: list[str]
    dependence: bool = Field(False, description="Only the joint distribution of its features changed.")
    basis: QueryBasis | None = Field(None, description="`surrogate` for a weak effect, even if the model is called.")


class OutputDrift(Change):
    """The change in one output's mean prediction, in `units`."""

    name: str
    baseline_mean: float
    mean: float
    baseline_sd: float = Field(description="The standard deviation of the baseline's predictions.")
    features: list[FeatureDrift] = Field(description="Largest first. They add up to `change`.")
    effects: list[EffectDrift] = Field(description="The leading effects, largest change first.")
    remainder: float = Field(description="The change on the report's scale that `effects` omit.")


class GroupDrift(ReplyModel):
    """The rows with one value of `split_by`, or else all of them, against the whole baseline."""

    group: Value
    rows: int
    sampled_rows: int = Field(description="The number of rows sampled to attribute the change.")
    inputs: list[InputChange] = Field(description="By `distance` times the feature's importance.")
    outputs: list[OutputDrift]


class DriftViolation(ReplyModel):
    """A limit that was exceeded, or a used input that went constant, blank or wholly unseen."""

    rule: Literal["max_change", "max_distance", "broken_input"]
    group: Value
    output: str | None
    features: list[str] = Field(description="Empty for the mean prediction.")
    value: float
    limit: float | None = Field(description="Null for `broken_input`, whose `value` is its distance.")
    message: str


class DriftResult(ReplyModel):
    """Why the mean prediction moved, and whether the rules allow it."""

    format_version: Literal[1] = 1
    id: str | None = Field(None, description="Null for a result computed without the service.")
    name: str | None = Field(description="The name of the explanation.")
    scale: str
    units: Literal["scale", "outcome"]
    has_calibrator: bool = Field(False, description="If true, values on the report's scale are uncalibrated scores.")
    basis: QueryBasis = Field(description="With `surrogate`, the predictions are the function tree's.")
    split_by: str | None
    baseline_rows: int
    rules: DriftRules
    passed: bool | None = Field(description="Null without violations, if there are no rules or some are `undecided`.")
    violations: list[DriftViolation]
    undecided: list[DriftViolation] = Field(
        [], description="Limits that are exceeded by a function tree that only approximates the model."
    )
    important: list[str] = Field(description="The features that are important to the model.")
    groups: list[GroupDrift]
    warnings: list[Notice]
