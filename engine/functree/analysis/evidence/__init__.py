"""Error models for an output's effects: exact, measured, probed or refitted evidence."""

from functree.analysis.analysis import Analysis
from functree.analysis.evidence.error_bounds import Evidence, ExactEvidence, ProbedEvidence, RefittedEvidence
from functree.analysis.evidence.measured import MeasuredEvidence


def get_evidence_class(analysis: Analysis, output: str) -> type[Evidence]:
    """Return the ``Evidence`` class that applies to ``output`` of ``analysis``."""
    if analysis.model.exact:
        return ExactEvidence
    if analysis.measurements and analysis.report.get_output(output).is_measured:
        return MeasuredEvidence
    if analysis.report.source == "probes" and analysis.report.scored_rows is not None:
        return ProbedEvidence
    return RefittedEvidence if output in analysis.refits else Evidence
