"""The jobs that run a query on one stored surrogate, or on a pair.

A table uploaded with the request is already parsed, and is one of the job's inputs as Parquet.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import polars as pl

from functree.backend import ROUTES, load_query_class
from functree.backend.analyses import Analysis
from functree.backend.queries import (
    ComparisonRequest,
    ComparisonSubject,
    Query,
    build_context,
    describe_verdict,
    execute_request,
)
from functree.backend.tables import Feature, Table, TableSource, write_table
from functree.schemas.base import to_json_dict
from functree.schemas.labels import Labels
from functree.schemas.read_options import ReadOptions
from functree_common.fields import Json
from functree_workers.jobs.context import JobContext, TaskResult
from functree_workers.store import Store
from functree_workers.store.datasets import DatasetRepository
from functree_workers.tasks.stored_models import ModelAccess
from functree_workers.tasks.surrogates import load_surrogate

QUERY_TYPES_BY_JOB_KIND = {
    query_type.job_kind: query_type
    for query_type in (*map(load_query_class, ROUTES), ComparisonRequest)
    if query_type.job_kind
}
TABLE_ID_FIELD = "table_id"
"""The field of a job's request that holds the id of the dataset to which it writes its table."""
_JOB_ONLY_FIELDS = {"surrogate_id", "base", "candidate", "history", TABLE_ID_FIELD, *Labels.model_fields}
_SUMMARY_FIELDS = ("passed", "base", "candidate", "violations", "undecided")
_MAX_SUMMARY_ITEMS = 5


def run_query_task(context: JobContext) -> TaskResult:
    """Run the query that ``context.request`` describes, and return the result to store."""
    query_type, record, limits = QUERY_TYPES_BY_JOB_KIND[context.kind], context.request, context.settings.limits
    excluded_fields = _JOB_ONLY_FIELDS - query_type.model_fields.keys()
    excluded_fields |= {
        field_name for name in query_type.tables for field_name in (get_dataset_id_field(name), f"{name}_options")
    }
    request: Any = query_type.model_validate({key: record[key] for key in record.keys() - excluded_fields})

    def load_by_id(surrogate_id: str) -> Analysis:
        access, training = ModelAccess(lambda: context.settings), query_type.needs_training
        return load_surrogate(
            context.store, surrogate_id, model_access=access, training=training, threads=context.threads
        )

    def execute_query(subject: Analysis | ComparisonSubject, output_file: IO[bytes] | None = None) -> Any:
        sources = get_stored_sources(context.store, request, record) | _read_input_tables(context, request)
        query_context = build_context(subject, request, sources, limits, context.threads, output_file=output_file)
        return execute_request(subject, request, query_context)

    if query_type.writes_table:
        dataset_id, format, request.format = record[TABLE_ID_FIELD], request.format, "parquet"
        file = TemporaryFile()  # noqa: SIM115  It is unlinked, so it is freed when the job's process exits.
        reply = to_json_dict(execute_query(load_by_id(record["surrogate_id"]), file))
        file.flush()
        reply |= {"dataset_id": dataset_id, "download": f"/v1/datasets/{dataset_id}/rows?format={format}"}
        return TaskResult(reply, reply, datasets={dataset_id: file})
    if query_type is not ComparisonRequest:
        reply = to_json_dict(execute_query(load_by_id(record["surrogate_id"])))
        return TaskResult(reply | {"id": context.id} if query_type.has_page else reply, _build_verdict_summary(reply))
    difference = execute_query(load_pair(record, load_by_id))
    reply = to_json_dict(difference.result)
    summary = _build_verdict_summary(reply) or {}
    if difference.result.passed is None:
        summary["message"] = describe_verdict(difference.result)
    return TaskResult(reply, summary, difference.to_files())


def write_input_tables(tables: dict[str, Table], record: Json, directory: Path) -> dict[str, Path]:
    """Write ``tables`` to ``directory`` as a job's input files, and add their read options to ``record``."""
    frames = {name: table.frame for name, table in tables.items()}
    for name, table in tables.items():
        record[f"{name}_options"] = table.read_options.model_dump(exclude_defaults=True)
        if table.utc_offsets:
            frames[f"{name}_utc_offsets"] = pl.DataFrame(dict(table.utc_offsets))
    paths = {name: directory / f"{name}.parquet" for name in frames}
    for name, path in paths.items():
        directory.mkdir(parents=True, exist_ok=True)
        path.write_bytes(write_table(frames[name], "parquet"))
    return paths


def _read_input_tables(context: JobContext, request: Query) -> dict[str, TableSource]:
    """Return a source for each table of ``request`` that ``write_input_tables`` wrote."""
    sources = {}
    for name in context.inputs.keys() & request.tables.keys():
        options = ReadOptions(**context.request[f"{name}_options"])
        offsets_file = context.inputs.get(f"{name}_utc_offsets")
        offsets = pl.read_parquet(offsets_file).to_dict() if offsets_file else {}
        sources[name] = TableSource(
            Table(pl.read_parquet(context.inputs[name]), read_options=options, utc_offsets=offsets)
        )
    return sources


def _build_verdict_summary(reply: Json) -> Json | None:
    """Return the summary of a job that applies rules, with lists cut to ``_MAX_SUMMARY_ITEMS``."""
    summary = {name: reply[name] for name in _SUMMARY_FIELDS if name in reply}
    return {
        key: value[:_MAX_SUMMARY_ITEMS] if isinstance(value, list) else value for key, value in summary.items()
    } or None


def load_pair(record: Json, load_by_id: Callable[[str], Analysis]) -> ComparisonSubject:
    """Load the base, candidate and history that the comparison ``record`` references."""
    history = [load_by_id(surrogate_id) for surrogate_id in record.get("history", ())]
    return ComparisonSubject(load_by_id(record["base"]), load_by_id(record["candidate"]), history)


def get_dataset_id_field(table_name: str) -> str:
    """Return the request field that references a stored dataset in place of the table ``table_name``."""
    return "dataset_id" if table_name == "data" else f"{table_name}_id"


def get_stored_sources(store: Store, request: Query, record: Json) -> dict[str, TableSource]:
    """Return a source for each table of ``request`` for which ``record`` references a stored dataset."""
    dataset_ids = {table_name: record.get(get_dataset_id_field(table_name)) for table_name in request.tables}
    datasets = DatasetRepository(store)
    return {
        table_name: _DatasetSource(datasets.get_info(dataset_id).id, datasets=datasets)
        for table_name, dataset_id in dataset_ids.items()
        if dataset_id is not None
    }


@dataclass(frozen=True)
class _DatasetSource(TableSource):
    """A table source backed by a stored dataset. ``rows`` is the dataset's id."""

    datasets: DatasetRepository = field(kw_only=True)

    def read(self, saved_options: ReadOptions | None = None, features: Sequence[Feature] = ()) -> Table:
        return self._wrap_table(self.datasets.load_table(self.rows)).read(saved_options, features)

    def _iter_tables(
        self, saved_options: ReadOptions, features: Sequence[Feature], part_size: int
    ) -> Iterator[tuple[Table, int]]:
        for table, row_count in self.datasets.iter_chunks(self.rows, part_size):
            yield self._wrap_table(table).read(saved_options, features), row_count

    def _wrap_table(self, table: Table) -> TableSource:
        return TableSource(table, passthrough_columns=self.passthrough_columns)
