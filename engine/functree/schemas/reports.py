"""The stored report of a surrogate, and its summary."""

from typing import Literal

from pydantic import Field

from functree.core.errors import Notice
from functree.core.features import FeatureType
from functree.core.model import Scale
from functree.schemas.base import ReplyModel
from functree.schemas.effects import Basis, Effect
from functree.schemas.ensembles import ModelInfo
from functree.schemas.requests import FitOptions

Source = Literal["target", "predictions", "probes", "model"]


class FeatureInfo(ReplyModel):
    """An input of the surrogate."""

    name: str
    type: FeatureType
    indicators: list[str] = Field([], description="The one-hot columns that it was made from.")


class Fidelity(ReplyModel):
    """The accuracy of the function tree on held-out rows."""

    r2: float | None = Field(description="On real rows. Null if their outcome does not vary.")
    relative_rmse: float | None = Field(description="The square root of 1 − r2.")
    rows: int = Field(description="How many real rows were measured.")
    probe_r2: float | None = Field(None, description="On spliced rows, where probes were used.")
    log_loss: float | None = Field(
        None,
        description="Set for labels and rounded probabilities. The other figures then compare "
        "probabilities, since the outcome has no finite logit.",
    )
    deviance: float | None = Field(
        None,
        description="The mean deviance under the Poisson, gamma and Tweedie losses. `r2` is then the fraction of a "
        "constant rate's deviance that the tree removes.",
    )


class FeatureStatistics(ReplyModel):
    """The importance and interaction strength of one feature."""

    feature: str
    importance: float = Field(description="The strength of all its effects together.")
    interaction_strength: float = Field(description="H_j: the strength of all its interactions.")
    by_order: list[float] = Field(description="R_jk: the summed influence of its nodes of order 1, 2 and so on.")


class Explained(ReplyModel):
    """The R² to the model of sums of its pure effects, on the reference rows."""

    main_effects: float
    pairs: float = Field(description="The main effects and the listed pairs.")
    leading: list[float] = Field(description="The strongest effect, the two strongest, and so on.")
    basis: Basis = Field(description="With `surrogate`, the function tree replaces the model.")


class OutputSummary(ReplyModel):
    """One explained quantity."""

    name: str = Field(description="The outcome's name or, where there are several, the class.")
    positive_class: str | None = Field(
        None, description="The class whose log-odds or probability is explained, if known."
    )
    nodes: int
    fidelity: Fidelity
    effects: list[Effect] = Field(description="Strongest first.")


class OutputReport(OutputSummary):
    """One explained quantity, with every effect up to order 4."""

    feature_statistics: list[FeatureStatistics] = Field(
        description="The features that the tree uses, most important first."
    )
    group_effects: list[Effect] = Field([], description="The effects with each of `feature_groups` as one feature.")
    explained: Explained | None = None
    unexplained: float | None = Field(
        None,
        description="Where effects were measured: the standard deviation of what no listed effect "
        "accounts for, over that of the model.",
    )

    @property
    def is_measured(self) -> bool:
        return self.unexplained is not None


class Summary(ReplyModel):
    """A report's strongest effects and its warnings."""

    source: Source
    scale: Scale
    rows: int
    outputs: list[OutputSummary]
    warnings: list[Notice]


class Report(ReplyModel):
    """A surrogate's effects, with their fidelity and warnings."""

    format_version: Literal[1] = 1
    id: str | None = Field(None, description="Null for a report made without the service.")
    name: str | None = None
    source: Source
    outcome: str = Field(description="The column that was explained, or `prediction`.")
    scale: Scale
    classes: list[str] | None = Field(
        None, description="All of a classifier's classes in its order, if their names are known."
    )
    rows: int = Field(description="Real rows fitted.")
    spliced_rows: int = Field(description="Spliced rows fitted.")
    dropped_rows: int = Field(description="Rows dropped for lack of an outcome or a weight.")
    reference_rows: int = Field(description="Real rows over which effects are averaged.")
    weights: str | None = Field(None, description="The column of row weights.")
    group_by: str | None = Field(None, description="The column that names each row's entity.")
    time_order: str | None = Field(None, description="The column that orders the rows in time.")
    exposure: str | None = Field(None, description="The column that multiplies the expected value.")
    feature_groups: dict[str, list[str]] = Field(
        {}, description="Features that are also reported as one: those given, and those found."
    )
    model: ModelInfo | None = Field(None, description="Set where the model's own trees were read.")
    scored_rows: int | None = Field(None, description="Rows that the model scored in all.")
    options: FitOptions
    features: list[FeatureInfo]
    outputs: list[OutputReport]
    warnings: list[Notice]

    @property
    def is_linear(self) -> bool:
        """Whether the function tree equals a linear model."""
        return self.model is not None and self.model.linear

    @property
    def before_softmax(self) -> bool:
        """Whether the outputs are pre-softmax scores, not per-class log-odds."""
        return self.model is not None and self.model.link == "softmax"

    @property
    def before_calibration(self) -> bool:
        """Whether the output is the uncalibrated score of a model with an isotonic calibrator."""
        return self.model is not None and self.model.link == "isotonic"

    @property
    def has_all_outputs(self) -> bool:
        return self.model is None or self.model.outputs in (None, len(self.outputs))

    @property
    def basis(self) -> Basis:
        """The most accurate basis among the effects."""
        is_measured = any(output.is_measured for output in self.outputs)
        return "exact" if self.source == "model" else "measured" if is_measured else "surrogate"

    def describe_quantity(self, output: str, units: str = "scale") -> str:
        """Return a label for the values of ``output``, on the report's scale or in outcome ``units``."""
        output_report, is_named = self.get_output(output), self.outcome != "prediction"
        subject = self.outcome if len(self.outputs) == 1 else f"output {output}"
        if output_report.positive_class is not None:
            prefix = f"{self.outcome} =" if is_named else "class"
            subject = f"{prefix} {output_report.positive_class}"
        if units == "scale" and self.before_calibration:
            return f"uncalibrated score of {subject}"
        if units == "scale" and self.model is not None and self.model.link == "one_vs_rest":
            return f"log-odds of {subject} before normalization"
        if units == "scale" and self.before_softmax:
            return f"score of {subject} before the softmax"
        if units == "scale" and self.scale != "identity":
            is_shifted = self.model is not None and self.model.link == "log1p"
            return f"{'log-odds' if self.scale == 'logit' else 'logarithm'} of {'1 + ' * is_shifted}{subject}"
        if output_report.positive_class is None and self.scale == "logit" and not is_named:
            return "predicted probability"
        return subject if output_report.positive_class is None else f"probability of {subject}"

    def get_output(self, name: str) -> OutputReport:
        return next(output for output in self.outputs if output.name == name)

    def to_summary(self, effect_count: int = 5) -> Summary:
        """Return a summary with the ``effect_count`` strongest effects of each output."""
        outputs = [
            OutputSummary(**dict(output) | {"effects": output.effects[:effect_count]}) for output in self.outputs
        ]
        return Summary(**dict(self) | {"outputs": outputs})
