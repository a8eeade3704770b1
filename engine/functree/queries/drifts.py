"""The drift query: attribution of the change in the mean prediction between two tables."""

from functree.analysis.analysis import Analysis
from functree.analysis.outcome_units import select_linked_basis
from functree.drift.compute import compute_drift, read_drift_inputs
from functree.drift.results import DriftOptions, DriftResult
from functree.queries.query import Query, QueryContext, TableField


class DriftRequest(Query, DriftOptions):
    """Why the mean prediction moved: by feature and by effect, and what happened to the inputs."""

    example = {"rules": {"max_change": 0.5}}
    job_kind, has_page = "drift", True
    tables = {
        "data": TableField("The new rows.", required=True),
        "baseline": TableField("The rows to compare with, in place of the reference rows."),
    }

    def check_request(self, analysis: Analysis, context: QueryContext) -> None:
        read_drift_inputs(self._select_basis(analysis), self, context.tables)

    def execute(self, analysis: Analysis, context: QueryContext) -> DriftResult:
        return compute_drift(self._select_basis(analysis), self, context.tables, context.threads)

    def _select_basis(self, analysis: Analysis) -> Analysis:
        if self.units == "outcome" or analysis.report.before_calibration:
            return select_linked_basis(analysis, self.basis)
        return analysis.select_basis(self.basis)


QUERY = DriftRequest
