"""Dispatch of summaries and pages for self-contained results: evaluations and drifts."""

from typing import Any

from functree.drift.results import DriftResult
from functree.evaluation.results import EvaluationResult
from functree.report import drift_page, evaluation_page

_PAGE_MODULES: dict[type, Any] = {EvaluationResult: evaluation_page, DriftResult: drift_page}


def summarize_result(result: Any) -> list[str]:
    """Return the summary sentences of ``result`` as plain text."""
    return [sentence.striptags() for sentence in _PAGE_MODULES[type(result)].build_summary(result)]


def render_result_page(result: Any) -> str:
    return str(_PAGE_MODULES[type(result)].render_page(result))
