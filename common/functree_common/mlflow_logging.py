"""Logging of results to MLflow, which is imported on first use."""

import re
from collections.abc import Iterable, Mapping
from importlib import import_module

from functree_common.privacy import redact_result
from functree_common.results import ComparisonResult, DriftResult, EvaluationResult, Report

_MAX_LOGGED_EFFECTS = 10
_MAX_SEGMENT_LENGTH = 60


def log_run(name: str, html: str, result: object, metrics: Mapping[str, float], run_id: str | None) -> str:
    """Log to the run ``run_id``, else to the active run, else to a new run, and return its id."""
    try:
        mlflow = import_module("mlflow")
    except ImportError as error:
        raise ImportError("log_to_mlflow needs MLflow: pip install mlflow.") from error
    if run_id is None and mlflow.active_run() is None:
        with mlflow.start_run():
            return log_run(name, html, result, metrics, None)
    run_id, client = run_id or mlflow.active_run().info.run_id, mlflow.MlflowClient()
    client.log_text(run_id, html, f"functree/{name}.html")
    client.log_dict(run_id, redact_result(result), f"functree/{name}.json")
    for key, value in metrics.items():
        client.log_metric(run_id, f"functree/{key}", value)
    return str(run_id)


def build_report_metrics(report: Report) -> dict[str, float]:
    """Return the fidelity and leading strengths as metrics, scoped by output if there are several."""
    metrics: dict[str, float] = {}
    for output in report["outputs"]:
        scope = [output["name"]] if len(report["outputs"]) > 1 else []
        for metric_name, value in output["fidelity"].items():
            if metric_name != "rows" and isinstance(value, float):
                _add_metric(metrics, ["fidelity", *scope, metric_name], value)
        for effect in output["effects"][:_MAX_LOGGED_EFFECTS]:
            _add_metric(metrics, ["strength", *scope, " x ".join(effect["features"])], effect["strength"])
    return metrics


def build_comparison_metrics(result: ComparisonResult) -> dict[str, float]:
    """Return the pass status, violation counts and leading differences as metrics."""
    passed = result["passed"]
    metrics = {"passed": float(bool(passed)), "checked": float(passed is not None or bool(result["undecided"]))}
    metrics |= {"violations": len(result["violations"]), "undecided": len(result["undecided"])}
    if loss := result.get("loss"):
        metrics["loss_increase"] = loss["increase"]
    for effect in result["effects"][:_MAX_LOGGED_EFFECTS]:
        scope = [effect["output"]] if len(result["outputs"]) > 1 else []
        _add_metric(metrics, ["difference", *scope, " x ".join(effect["features"])], effect["difference"])
    return metrics


def build_evaluation_metrics(result: EvaluationResult) -> dict[str, float]:
    """Return the evaluation's metrics and the slopes of the leading effects."""
    metrics = {f"evaluation/{name}": value for name, value in result["metrics"].items()}
    for output in result["outputs"]:
        scope = [output["name"]] if len(result["outputs"]) > 1 else []
        for effect in output["effects"][:_MAX_LOGGED_EFFECTS]:
            if effect["slope"] is not None:
                _add_metric(metrics, ["slope", *scope, " x ".join(effect["features"])], effect["slope"])
    return metrics


def build_drift_metrics(result: DriftResult) -> dict[str, float]:
    """Return the pass status and the changes in the last group, the latest of a time series."""
    passed, outputs = result["passed"], result["groups"][-1]["outputs"]
    undecided_count = len(result.get("undecided", ()))
    metrics = {"drift/passed": float(bool(passed)), "drift/checked": float(passed is not None or undecided_count > 0)}
    metrics["drift/undecided"] = undecided_count
    for output in outputs:
        scope = ["drift", output["name"]] if len(outputs) > 1 else ["drift"]
        _add_metric(metrics, [*scope, "change"], output["change"])
        for feature_change in output["features"][:_MAX_LOGGED_EFFECTS]:
            _add_metric(metrics, [*scope, "feature", feature_change["feature"]], feature_change["change"])
    return metrics


def _add_metric(metrics: dict[str, float], segments: Iterable[str], value: float) -> None:
    """Add ``value`` to ``metrics`` under a unique key joined from ``segments``.

    MLflow uses a metric's name as a path, so each segment is sanitized and truncated.
    """
    sanitized_segments = (re.sub(r"(?a)[^\w -]", "_", segment)[:_MAX_SEGMENT_LENGTH] for segment in segments)
    key = "/".join(segment.strip() or "_" for segment in sanitized_segments)
    while key in metrics:
        key += "_"
    metrics[key] = value
