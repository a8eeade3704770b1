"""The ``Analysis`` class: an explained model with its reference rows and report."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

from functree.analysis.findings import Findings
from functree.analysis.new_rows import RowEncoder
from functree.core.arrays import Floats
from functree.core.errors import InputError, Notice
from functree.core.features import Feature
from functree.core.model import Model, Reference
from functree.core.refits import Refits
from functree.effects import Explainer, FeatureSet
from functree.preprocessing.training_data import TrainingData
from functree.probing.measurements import Measurements
from functree.schemas.effects import QueryBasis
from functree.schemas.read_options import ReadOptions
from functree.schemas.reports import Report
from functree.scoring.scorer import ModelFunction, Scorer
from functree.tables import Table


@dataclass(frozen=True, eq=False)
class Analysis:
    """An explained model with its reference rows and report.

    ``read_options`` are the options for reading later tables like the original one. ``training``
    holds the fitted rows, if they are available for refits. If ``model`` is the explained model's
    own ensemble, ``summary`` holds the analysis of the function tree that summarizes it. ``refits``
    has an entry for each output with more than one fitted tree, and ``measurements`` holds the
    model's predictions for the measurement probes. ``scorer`` calls a model that is not read exactly, if it is at hand.
    """

    model: Model
    reference: Reference
    report: Report
    read_options: ReadOptions = field(default_factory=ReadOptions)
    training: TrainingData | None = None
    summary: LazySummary | None = None
    refits: dict[str, Refits] = field(default_factory=dict)
    measurements: Measurements | None = None
    findings: Findings = field(default_factory=Findings)
    scorer: Scorer | None = None

    @property
    def features(self) -> tuple[Feature, ...]:
        return self.model.features

    @property
    def basis(self) -> QueryBasis:
        """What answers queries by default: the model's own trees, calls to the model, or the function tree."""
        return "model" if self.scorer else self.model.basis

    @property
    def is_imitation(self) -> bool:
        """Whether queries are answered by a function tree that approximates a model, and is not itself the model."""
        return self.basis == "surrogate" and self.report.source != "target"

    @cached_property
    def model_function(self) -> ModelFunction | None:
        """The model as a function of encoded rows, or None unless ``basis`` is "model"."""
        if not (self.scorer and self.findings.signature):
            return None
        return ModelFunction.from_signature(self.scorer, self.findings.signature, self.features, self.model.scale)

    @property
    def surrogate(self) -> Analysis:
        """The analysis that a function tree answers: its summary, or this one without its scorer."""
        return self.summary.analysis if self.summary else self._without_scorer if self.scorer else self

    @cached_property
    def _without_scorer(self) -> Analysis:
        analysis = replace(self, scorer=None)
        vars(analysis)["explainer"] = self.explainer
        return analysis

    def select_basis(self, basis: str | None) -> Analysis:
        """Return the analysis that serves requests with ``basis``: this one or its surrogate."""
        if basis == "exact" and not self.model.exact:
            raise InputError("There is no exact basis: it requires a tree ensemble or a linear model. Omit `basis`.")
        if basis == "model" and self.basis == "surrogate":
            raise InputError("There is no model to call. Give it to `functree.load`, or omit `basis`.")
        return self.surrogate if basis == "surrogate" else self

    def get_explainer(self, basis: str | None, method: str = "pd") -> Explainer:
        """Return the explainer for ``basis`` and ``method``.

        Partial association (``"pa"``) is defined only for function trees, so it defaults to the
        surrogate.
        """
        return self.select_basis(basis or ("surrogate" if method == "pa" else None)).explainer

    @property
    def full_report(self) -> Report:
        """``report`` with the node count and fidelity of the summary tree, which is fitted on first use."""
        if self.summary is None or all(output.fidelity.rows for output in self.report.outputs):
            return self.report
        outputs = [
            output.model_copy(update={"nodes": tree_output.nodes, "fidelity": tree_output.fidelity})
            for output, tree_output in zip(self.report.outputs, self.surrogate.report.outputs, strict=True)
        ]
        return self.report.model_copy(update={"outputs": outputs})

    def ensure_summary(self) -> Analysis:
        """Fit the summary tree if necessary, and return this analysis."""
        self.select_basis("surrogate")
        return self

    @property
    def has_summary(self) -> bool:
        """Whether a summary tree is available without fitting."""
        return self.summary is not None and self.summary.is_fitted

    @property
    def available_report(self) -> Report:
        """``full_report`` if the summary tree is already fitted, otherwise ``report``."""
        return self.full_report if self.has_summary else self.report

    @cached_property
    def explainer(self) -> Explainer:
        return Explainer(self.model, self.reference)

    def get_reported_strengths(self, output: str) -> dict[FeatureSet, float]:
        """Return the reported strengths of ``output``, keyed by column indices, strongest first."""
        get_column, effects = self.explainer.get_column_index, self.report.get_output(output).effects
        return {tuple(sorted(map(get_column, effect.features))): effect.strength for effect in effects}

    @cached_property
    def row_encoder(self) -> RowEncoder:
        return RowEncoder(
            self.model, self.reference, self.read_options, self.findings.infinite_as_missing, self.model_function
        )

    def encode_table(self, table: Table) -> tuple[Floats, list[Notice]]:
        """Return ``table`` as the model's input matrix, with notices. Column order is irrelevant."""
        return self.row_encoder.encode_table(table)

    def get_importances(self) -> dict[str, float]:
        """Return each feature's maximum `importance` over all outputs, in descending order."""
        importances = dict.fromkeys((feature.name for feature in self.features), 0.0)
        for statistics in (statistics for output in self.report.outputs for statistics in output.feature_statistics):
            importances[statistics.feature] = max(importances[statistics.feature], statistics.importance)
        return dict(sorted(importances.items(), key=lambda item: -item[1]))


class LazySummary:
    """A summary analysis that is fitted, or loaded if ``stored``, on first access."""

    def __init__(self, factory: Callable[[], Analysis], *, stored: bool = False) -> None:
        self._factory, self._is_stored = factory, stored

    @property
    def is_fitted(self) -> bool:
        return self._is_stored or "analysis" in vars(self)

    @cached_property
    def analysis(self) -> Analysis:
        return self._factory()
