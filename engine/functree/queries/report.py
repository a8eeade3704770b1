"""The report query: the stored report of an analysis."""

from functree.analysis.analysis import Analysis
from functree.queries.query import Query, QueryContext
from functree.schemas.reports import Report


class ReportRequest(Query):
    """Fidelity, effects and warnings."""

    def execute(self, analysis: Analysis, context: QueryContext) -> Report:
        return analysis.full_report


QUERY = ReportRequest
