"""The implementation of ``functree compare``, locally or through a service."""

import sys
from contextlib import nullcontext
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path

from functree import compare
from functree.backend import escape_control_characters
from functree.backend.analyses import Analysis
from functree.backend.queries import describe_verdict
from functree.schemas.base import validate_fields
from functree.schemas.comparisons import ComparisonResult, Rules
from functree_common.fields import Json
from functree_common.methods import ComparisonMethods
from functree_service.cli.explanations import (
    create_local_explanation,
    get_thread_count,
    is_file_argument,
    load_saved_analysis,
    open_session,
)
from functree_service.cli.files import check_outputs, materialize_input, write_outputs
from functree_service.cli.models import attach_flag_model, list_model_paths
from functree_service.cli.streams import write_text
from functree_service.cli.terminal import format_json, format_summary, should_print_table


def run_compare(
    model_names: list[str],
    model_flags: list[Json],
    fields: Json,
    data: Path | None,
    read_options: Json,
    *,
    output_paths: list[Path],
    url: str | None,
    format: str | None,
) -> bool | None:
    """Run the comparison, print its result and return its ``passed`` value.

    ``model_names`` lists the base, the candidate and then the history, and ``model_flags`` names the models of
    the first two. The service runs the comparison only if all are surrogate ids and no model is named.
    """
    validate_fields(Rules, fields["rules"])
    check_outputs(output_paths, [*map(Path, model_names), *filter(None, [data]), *list_model_paths(*model_flags)])
    comparison: ComparisonMethods
    with open_session(url) as client, nullcontext() if data is None else materialize_input(data) as data_path:
        if client is None or any(model_flags) or any(map(is_file_argument, model_names)):
            analyses = (_replace_report_id(load_saved_analysis(name, client), name) for name in model_names)
            base, candidate, *history = (
                create_local_explanation(attach_flag_model(analysis, flags or {}))
                for analysis, flags in zip_longest(analyses, model_flags)
            )
            options: Json = fields | {"n_jobs": get_thread_count()}
            comparison = compare(base, candidate, history=history, data=data_path, read=read_options, **options)
        else:
            comparison = client.compare(
                *model_names[:2], history=model_names[2:], data=data_path, read=read_options, **fields
            )
        text = format_json(comparison.result)
        write_outputs(output_paths, lambda suffix: (comparison.html() if suffix == "html" else text).encode())
    result = ComparisonResult.model_validate(comparison.result)
    if should_print_table(format):
        write_text(format_summary(result), sys.stdout)
    else:
        write_text(text, sys.stdout)
        lines = [describe_verdict(result), *(violation.message for violation in result.violations)]
        for line in [*lines, *(f"Undecided: {undecided.message}" for undecided in result.undecided)]:
            write_text(f"{escape_control_characters(line)}\n", sys.stderr)
    return result.passed


def _replace_report_id(analysis: Analysis, name: str) -> Analysis:
    """Return ``analysis`` with ``name`` as its report id, so that results show the CLI argument."""
    return replace(analysis, report=analysis.report.model_copy(update={"id": name}))
