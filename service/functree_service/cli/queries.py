"""A command for each query, generated from its declaration."""

import json
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Exit, Option

from functree import InputError
from functree.backend import Notice, load_query_class
from functree.backend.queries import TABLE_FORMATS, ReasonsRequest
from functree.backend.rendering import render_page
from functree.backend.tables import write_table
from functree.schemas.base import RequestModel, validate_fields
from functree.schemas.labels import Labels
from functree.schemas.read_options import ReadOptions
from functree.schemas.reports import Report
from functree_common.methods import QueryCall
from functree_common.tabular import is_tabular_reply, to_polars_frame
from functree_service.cli.errors import ExitCode
from functree_service.cli.explanations import (
    create_local_explanation,
    is_file_argument,
    load_saved_analysis,
    open_session,
)
from functree_service.cli.files import check_outputs, get_suffix, materialize_input, write_outputs
from functree_service.cli.flags import (
    Fields,
    FlagGroup,
    FormatOption,
    OutputOption,
    SavedModelFlags,
    UrlOption,
    expand_flag_groups,
)
from functree_service.cli.models import attach_flag_model, list_model_paths
from functree_service.cli.streams import write_text
from functree_service.cli.terminal import (
    format_columns,
    format_json,
    format_message,
    format_summary,
    should_print_table,
)

_SavedArgument = Annotated[str, Argument(metavar="SAVED", help="A file from `explain --out`, or with --url an id.")]
_TableFormatOption = Annotated[
    Literal["table", "json", "csv", "parquet"] | None,
    Option(metavar="table|json|csv|parquet", help="What to print: a table only on a terminal."),
]


def build_query_command(route: str) -> Callable[..., None]:
    """Build the Typer command for the query of ``route``."""
    query_class = load_query_class(route)
    is_report = query_class.get_reply_type() is Report
    suffixes = ["json", *query_class.formats, *["html"] * (is_report or query_class.has_page)]
    has_table = query_class.writes_table or is_tabular_reply(query_class.get_reply_type().model_fields)
    suffixes += [suffix for suffix in TABLE_FORMATS if has_table and suffix not in suffixes]
    is_streamed = issubclass(query_class, ReasonsRequest)

    def run_command(
        saved: _SavedArgument,
        tables: Fields,
        fields: Fields,
        rules: Fields,
        labels: Fields,
        model_flags: Annotated[Fields, FlagGroup(SavedModelFlags)],
        read: Fields,
        out: OutputOption = None,
        url: UrlOption = None,
        format: FormatOption = None,
    ) -> None:
        fields |= {"rules": fields.get("rules", {}) | rules} if rules else {}
        validate_fields(query_class, fields)
        if read and not tables:
            raise InputError("The flags for reading a table need a table.")
        check_outputs(
            output_paths := out or [], [Path(saved), *tables.values(), *list_model_paths(model_flags)], suffixes
        )
        with open_session(url) as client, ExitStack() as exit_stack:
            remote_surrogate = (
                client.surrogate(saved) if client and not (model_flags or is_file_argument(saved)) else None
            )
            explanation = remote_surrogate or create_local_explanation(
                attach_flag_model(load_saved_analysis(saved, client), model_flags)
            )
            paths = {name: exit_stack.enter_context(materialize_input(path)) for name, path in tables.items()}
            call = QueryCall(route, fields, paths, read, labels=labels)
            get_reply = cache(lambda: json.loads(explanation._send_call(call)))
            streamed_paths = [path for path in output_paths if is_streamed and get_suffix(path) in TABLE_FORMATS]
            for path in streamed_paths:
                batch_call = QueryCall("batches", fields | {"format": get_suffix(path)}, paths, read, out=path)
                batch_reply = explanation._get_reply(batch_call)

            @cache
            def render_output(suffix: str) -> bytes:
                if suffix in query_class.formats:
                    return explanation._send_call(call._replace(format=suffix))
                if suffix in TABLE_FORMATS:
                    frame = to_polars_frame(get_reply(), fields)
                    return write_table(frame, suffix, spreadsheet_safe=True)  # type: ignore[arg-type]
                if suffix == "html" and query_class.has_page:
                    return render_page(query_class.get_reply_type().model_validate(get_reply())).encode()
                return (explanation.html() if suffix == "html" else format_json(get_reply())).encode()

            write_outputs([path for path in output_paths if path not in streamed_paths], render_output)
            if format in TABLE_FORMATS:
                sys.stdout.buffer.write(render_output(format))
                return
            if "sql" in map(get_suffix, output_paths):
                write_text(render_output("sql").decode(), sys.stdout)
                return
            reply = batch_reply if streamed_paths else get_reply()
        write_text(_format_reply(reply, fields, query_class, format), sys.stdout)
        if reply.get("passed") is False:
            raise Exit(ExitCode.GATE_FAILED)
        if reply.get("undecided"):
            raise Exit(ExitCode.NO_VERDICT)

    if set(TABLE_FORMATS) <= set(query_class.formats):
        run_command.__annotations__["format"] = _TableFormatOption
    run_command.__doc__ = f"{query_class.__doc__}\n\n--out takes .{', .'.join(suffixes)}."
    read_flags = FlagGroup(ReadOptions, *(() if query_class.tables else ReadOptions.model_fields))
    rules = query_class.model_fields.get("rules")
    groups = {
        "fields": FlagGroup(query_class, "format"),
        "rules": FlagGroup(rules.annotation if rules else RequestModel),
        "labels": FlagGroup(Labels if query_class.job_kind and not query_class.writes_table else RequestModel),
    }
    return expand_flag_groups(run_command, tables=_build_table_flags(query_class), **groups, read=read_flags)


def _build_table_flags(query_class: Any) -> FlagGroup:
    """Return an argument for each required table of ``query_class``, and a flag for the others."""
    flags = FlagGroup(RequestModel)
    for name, (help_text, required, _) in query_class.tables.items():
        parameter = (Argument if required else Option)(metavar="FILE", help=help_text)
        flags.add_parameter(name, Annotated[Path | None, parameter], required=required)
    return flags


def _format_reply(reply: Fields, fields: Fields, query_class: Any, format: str | None) -> str:
    """Format ``reply`` as terminal text if ``format`` and the reply type allow, or else as JSON."""
    if should_print_table(format):
        warnings = [Notice(**warning) for warning in reply.get("warnings", ())]
        if "download" in reply and not reply["download"]:
            return format_message(f"Wrote the reasons of {reply['rows']:,} rows.", warnings)
        if query_class.get_reply_type() is Report or query_class.has_page:
            return format_summary(query_class.get_reply_type().model_validate(reply))
        if is_tabular_reply(reply):
            return format_columns(to_polars_frame(reply, fields).to_dict(as_series=False), warnings)
    return format_json(reply)
