"""The search query: effects beyond those in the report."""

from typing import Literal

from pydantic import Field

from functree.analysis.analysis import Analysis
from functree.analysis.extrapolation import build_extrapolation_notices
from functree.analysis.roles import read_reference, resolve_role
from functree.core.errors import Notice
from functree.diagnostics.ranking import clear_unstable_flags, rank_effects
from functree.diagnostics.stability import RefitTerms
from functree.effects import Explainer
from functree.queries.query import Query, QueryContext, TableField
from functree.schemas.effects import Method, Order, OutputName, Strengths
from functree.schemas.outcomes import RoleOptions, Unweighted
from functree_common.progress import get_progress_callback

_PA_MESSAGE = (
    "Partial association is defined for function trees only. These strengths are those of the "
    "function tree that summarises the model, and not the model's own."
)


class SearchResult(Strengths):
    """The effects that a search found."""

    format_version: Literal[1] = 1
    method: Method
    rows: int = Field(description="The number of reference rows.")
    warnings: list[Notice]


class SearchRequest(Query):
    """Search for effects: to a higher order, by partial association, or on other rows."""

    job_kind, tables = "search", {"data": TableField("Average over these rows instead.")}

    max_order: Order = 4
    method: Method = "pd"
    output: OutputName = None
    weights: str | None = Field(None, description="The column of row weights in `data`.")
    unweighted: Unweighted = False

    def check_request(self, analysis: Analysis, context: QueryContext) -> None:
        self._get_explainer(analysis, context)[0].resolve_output(self.output)

    def execute(self, analysis: Analysis, context: QueryContext) -> SearchResult:
        notices = []
        if self.method == "pa" and analysis.model.is_ensemble:
            analysis, notices = analysis.surrogate, [Notice("surrogate_basis", _PA_MESSAGE)]
        get_progress_callback("searching")(0.0)
        explainer, reference_notices = self._get_explainer(analysis, context)
        output, report = explainer.resolve_output(self.output), analysis.report
        refits = analysis.refits.get(output)
        effects = rank_effects(
            explainer,
            output,
            analysis.findings.entangled_features,
            refits=RefitTerms(refits, explainer.reference) if refits else None,
            max_order=self.max_order,
            method=self.method,
            threads=context.threads,
        )
        group_effects = report.get_output(output).group_effects
        return SearchResult(
            output=output,
            effects=clear_unstable_flags(effects, group_effects, report.feature_groups),
            method=self.method,
            rows=len(explainer.reference.x),
            warnings=notices + reference_notices,
        )

    def _get_explainer(self, analysis: Analysis, context: QueryContext) -> tuple[Explainer, list[Notice]]:
        """Return an explainer on the ``data`` rows, or else on the reference rows, with notices."""
        if (table := context.tables.get("data")) is None:
            return analysis.explainer, []
        choices = RoleOptions(weights=self.weights, unweighted=self.unweighted)
        weights = resolve_role("weights", table, choices, analysis.report)
        reference, notices = read_reference(analysis, table, weights)
        explainer = Explainer(analysis.model, reference)
        return explainer, notices + build_extrapolation_notices(analysis, explainer, "surrogate")


QUERY = SearchRequest
