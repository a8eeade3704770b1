"""Validating and running a query, and serializing its reply."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

from functree.analysis.analysis import Analysis
from functree.comparison.compare import ComparisonRequest, ComparisonSubject, ModelDifference, load_difference
from functree.core.errors import Notice
from functree.queries._reasons import ReasonsRequest
from functree.queries.query import IMAGE_FORMATS, TABLE_FORMATS, Query, QueryContext, TableSources, build_context
from functree.report.comparison_summary import describe_verdict
from functree.tables import Limits, Table, TableFormat, write_table

__all__ = [
    "IMAGE_FORMATS",
    "TABLE_FORMATS",
    "ComparisonRequest",
    "ComparisonSubject",
    "ModelDifference",
    "Query",
    "ReasonsRequest",
    "build_context",
    "check_query",
    "describe_verdict",
    "execute_request",
    "load_difference",
    "serialize_reply",
]


class SerializedReply(NamedTuple):
    """A serialized reply, with the ``warnings`` that the format of ``content`` cannot hold."""

    content: bytes
    warnings: Sequence[Notice] = ()


def execute_request(subject: Any, request: Query, context: QueryContext) -> Any:
    """Execute ``request``, and return its reply with any warning that the model is not stored."""
    reply = request.execute(subject, context)
    if getattr(reply, "basis", None) == "surrogate" and hasattr(reply, "warnings"):
        reply.warnings = [*_select_storage_notices(subject, request), *reply.warnings]
    return reply


def serialize_reply(subject: Any, request: Query, context: QueryContext, format: str) -> SerializedReply:
    """Execute ``request`` and serialize its reply as JSON, or in another of the query's ``formats``."""
    if format in TABLE_FORMATS:
        frame, notices = request.to_table(subject, context)
        notices = [*_select_storage_notices(subject, request), *notices]
        return SerializedReply(write_table(frame, cast(TableFormat, format), spreadsheet_safe=True), notices)
    if format not in ("json", *IMAGE_FORMATS):
        return SerializedReply(request.to_text(subject).encode())
    reply = execute_request(subject, request, context)
    if format == "json":
        return SerializedReply(reply.model_dump_json().encode())
    # Import matplotlib only when plotting.
    from functree.plots.charts import PlotRequest, render_plot

    return SerializedReply(render_plot(reply, PlotRequest(subject, request, format)))


def _select_storage_notices(subject: Any, request: Query) -> list[Notice]:
    """Return the report's `model_not_stored` warning, if ``request`` would otherwise have called the model."""
    fields = dict(request)
    calls_model = fields.get("basis") is None and (request.tables or fields.get("units") == "outcome")
    warnings = subject.report.warnings if calls_model and isinstance(subject, Analysis) else []
    return [notice for notice in warnings if notice.code == "model_not_stored"]


def check_query(
    subject: Any, request: Query, sources: TableSources, table_names: Collection[str], limits: Limits
) -> dict[str, Table]:
    """Raise the input errors that executing ``request`` would raise, and return the tables ``table_names``."""
    context = build_context(subject, request, sources, limits)
    tables, lazy_tables = dict(context.tables), dict(context.lazy_tables)
    for name in lazy_tables.keys() & table_names:
        tables[name] = lazy_tables[name].read(subject.read_options, subject.features)
        lazy_tables[name] = replace(lazy_tables[name], rows=tables[name])
    request.check_request(subject, replace(context, lazy_tables=lazy_tables))
    return {name: tables[name] for name in table_names}
