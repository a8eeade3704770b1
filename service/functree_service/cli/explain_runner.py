"""The implementation of ``functree explain``, locally or through a service."""

import json
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from functree import Explanation
from functree.backend.analyses import build_model_input, explain_source, export_analysis
from functree.backend.tables import Table, TableSource
from functree.schemas.base import to_json_dict, validate_fields
from functree.schemas.read_options import ReadOptions
from functree.schemas.reports import Report
from functree.schemas.requests import ExplainRequest
from functree_common.fields import Json
from functree_common.methods import QueryCall
from functree_common.progress import enter_progress_span
from functree_service.cli.explanations import create_local_explanation, get_thread_count, open_session
from functree_service.cli.files import check_outputs, materialize_input, write_outputs
from functree_service.cli.models import build_endpoint_settings, import_model
from functree_service.cli.streams import write_text
from functree_service.cli.terminal import format_json, format_summary, should_print_table
from functree_workers.schemas.requests import SurrogateRequest
from functree_workers.settings import Settings

if TYPE_CHECKING:
    from functree_client import Surrogate

_ANALYSIS_PROGRESS_FRACTION = 0.75
"""The approximate fraction of the work that precedes writing the output files."""


def run_explain(
    files: list[Path],
    fields: Json,
    read_options: Json,
    *,
    output_paths: list[Path],
    url: str | None,
    format: str | None,
) -> None:
    """Explain the table in ``files``, print the report and write ``output_paths``.

    In ``fields``, ``model`` is a file path or an endpoint, and ``predict`` is an import name.
    """
    model = import_model(fields.pop("predict")) if "predict" in fields else None
    if isinstance(fields.get("model"), str):
        model = Path(fields.pop("model"))
    preprocessor = list(map(Path, fields.pop("preprocessor", ())))
    # The JSON report includes the summary tree's fidelity.
    fields.setdefault("summary_tree", not should_print_table(format))
    request = validate_fields(SurrogateRequest if "model" in fields else ExplainRequest, fields)
    check_outputs(output_paths, [*files, *preprocessor, *([model] if isinstance(model, Path) else [])])
    result: Explanation | Surrogate
    with open_session(url) as client, materialize_input(*files) as path:
        source = TableSource(path, validate_fields(ReadOptions, read_options), Settings.load().limits)
        with enter_progress_span(0.0, _ANALYSIS_PROGRESS_FRACTION, "reading"):
            if client is None:
                build_black_box = partial(_build_black_box, request)
                analysis = explain_source(source, request, model, preprocessor, build_black_box, get_thread_count())
                result = create_local_explanation(analysis)
            elif isinstance(model, Path | None):
                model = fields.pop("model", model)
                result = client.explain(
                    path, read=read_options, model=model, preprocessor=preprocessor or None, **fields
                )
            else:
                rows = build_model_input(model, source.read(), request)[1]
                result = client.explain(rows, model=model, preprocessor=preprocessor or None, **fields)

        def render_output(suffix: str) -> bytes:
            if suffix == "html":
                return result.html().encode()
            return export_analysis(analysis) if client is None else result._send_call(QueryCall("export", {}))

        if isinstance(result, Explanation):
            report = to_json_dict(analysis.available_report)
        else:
            report = json.loads(result._job_runner.fetch_result(result.id))
        with enter_progress_span(_ANALYSIS_PROGRESS_FRACTION, 1.0):
            write_outputs(output_paths, render_output)
    text = format_summary(Report.model_validate(report)) if should_print_table(format) else format_json(report)
    write_text(text, sys.stdout)


def _build_black_box(request: ExplainRequest, table: Table) -> Any:
    """Return a black box that calls the model endpoint of ``request``, or None if it has none."""
    if not (isinstance(request, SurrogateRequest) and (endpoint := request.model)):
        return None
    from functree_workers.outbound.endpoint_scorer import EndpointBlackBox

    settings = build_endpoint_settings(endpoint)
    return EndpointBlackBox(endpoint, table, endpoint.get_secret_headers(), settings, request.classes)
