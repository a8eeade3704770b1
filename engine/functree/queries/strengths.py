"""The strengths query: a filtered list of effects."""

from pydantic import Field

from functree.analysis.analysis import Analysis
from functree.core.errors import InputError
from functree.effects.search import REPORTED_ORDER
from functree.queries._units import build_default_output_notices
from functree.queries.query import IMAGE_FORMATS, Query, QueryContext
from functree.queries.searches import SearchRequest
from functree.schemas.effects import MAX_ORDER, BasisChoice, Order, OutputName, Strengths


class StrengthsRequest(Query):
    """Main effects and pure interactions, strongest first."""

    example, formats = {"limit": 3}, IMAGE_FORMATS

    output: OutputName = None
    min_order: Order = 1
    max_order: Order | None = Field(None, description="By default 4, as in the report. Higher orders take longer.")
    min_strength: float = Field(0.0, ge=0, description="Keep effects at least this strong.")
    feature: list[str] = Field([], description="Keep effects that involve all of these.")
    limit: int | None = Field(None, ge=1, description="The maximum number of effects to list.")
    basis: BasisChoice = None

    def execute(self, analysis: Analysis, context: QueryContext) -> Strengths:
        """List the matching effects, searching for any requested orders above those in the report.

        An empty list would otherwise imply that there are none. Reported orders are not recomputed,
        since they may have been measured on the model.
        """
        analysis, min_order = analysis.select_basis(self.basis), self.min_order
        explainer, output = analysis.explainer, analysis.explainer.resolve_output(self.output)
        required_features = set(explainer.get_feature_names(map(explainer.get_column_index, self.feature)))
        max_order = self.max_order or (REPORTED_ORDER if min_order <= REPORTED_ORDER else MAX_ORDER)
        if min_order > max_order:
            raise InputError(f"min_order ({min_order}) is above max_order ({max_order}).")
        effects = analysis.report.get_output(output).effects
        if max_order > REPORTED_ORDER:
            search_result = SearchRequest(max_order=max_order, output=output).execute(analysis, context)
            higher_order_effects = [effect for effect in search_result.effects if effect.order > REPORTED_ORDER]
            effects = sorted([*effects, *higher_order_effects], key=lambda effect: -effect.strength)
        effects = [
            effect
            for effect in effects
            if min_order <= effect.order <= max_order and effect.strength >= self.min_strength
            if required_features <= set(effect.features)
        ]
        notices = build_default_output_notices(list(explainer.model.trees), self.output)
        return Strengths(output=output, effects=effects[: self.limit], warnings=notices)

    def estimate_seconds(self) -> float:
        return 0.5 if max(self.min_order, self.max_order or 0) > REPORTED_ORDER else 0.001


QUERY = StrengthsRequest
