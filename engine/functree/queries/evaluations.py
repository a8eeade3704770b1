"""The evaluation query: a model checked against outcomes."""

from functree.analysis.analysis import Analysis
from functree.analysis.outcome_units import select_linked_basis
from functree.evaluation.compute import evaluate_model, read_evaluation_inputs
from functree.evaluation.results import EvaluationOptions, EvaluationResult
from functree.queries.query import Query, QueryContext, TableField


class EvaluationRequest(Query, EvaluationOptions):
    """Check the model against outcomes: its metrics, which effects are real, and where it errs."""

    example = {"target": "y"}
    job_kind, python_name, has_page = "evaluation", "evaluate", True
    tables = {"data": TableField("Rows with outcomes, that the model has not seen.", required=True)}

    def check_request(self, analysis: Analysis, context: QueryContext) -> None:
        read_evaluation_inputs(select_linked_basis(analysis, self.basis), self, context.tables["data"])

    def execute(self, analysis: Analysis, context: QueryContext) -> EvaluationResult:
        return evaluate_model(select_linked_basis(analysis, self.basis), self, context.tables["data"], context.threads)


QUERY = EvaluationRequest
