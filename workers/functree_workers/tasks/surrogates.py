"""The job that explains a model, and the additional probes that measure its effects."""

import io
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import polars as pl

from functree import InputError
from functree.backend.analyses import (
    NOT_MEASURABLE,
    Analysis,
    build_analysis,
    build_surrogate_probes,
    load_stored_analysis,
    select_reference_rows,
    to_stored_files,
)
from functree.backend.tables import Limits, Table, write_table
from functree.schemas.base import to_json_dict
from functree.schemas.measurement import MeasuringRequest
from functree_common.progress import enter_progress_span
from functree_workers.jobs.context import JobContext, TaskResult
from functree_workers.jobs.results import JobResults
from functree_workers.outbound.endpoint_scorer import EndpointBlackBox
from functree_workers.problems import Problem, suppress_damaged_record
from functree_workers.schemas.requests import SurrogateRequest
from functree_workers.store import Store
from functree_workers.store.datasets import DatasetRepository
from functree_workers.tasks.stored_models import (
    ModelAccess,
    attach_stored_model,
    read_scorer_files,
    serialize_endpoint,
    serialize_model_files,
    set_secrets_notice,
)

_REFERENCE_ROWS_FILE = "reference.parquet"
"""The reference rows in the model's input format, so that probes do not need the dataset."""


def run_surrogate_task(context: JobContext) -> TaskResult:
    """Explain the model that ``context.request`` describes, and return the result to store."""
    request = SurrogateRequest.model_validate(context.request)
    with enter_progress_span(0.0, 1.0, "reading"):
        analysis, scorer_files = _build_analysis(request, context)
    report = analysis.available_report.model_copy(update={"id": context.id})
    report.warnings = set_secrets_notice(report.warnings, scorer_files)
    files = to_stored_files(analysis) | scorer_files
    if report.source == "probes" or analysis.measurements:
        with suppress(InputError):
            reference_rows = _load_reference_rows_from_dataset(context.store, request, analysis)
            files[_REFERENCE_ROWS_FILE] = write_table(reference_rows.frame, "parquet")
    return TaskResult(to_json_dict(report), to_json_dict(report.to_summary()), files)


def load_surrogate(
    store: Store,
    surrogate_id: str,
    *,
    model_access: ModelAccess | None = None,
    training: bool = False,
    threads: int = 1,
    on_write_start: Callable[[], None] = lambda: None,
) -> Analysis:
    """Load a stored surrogate. A summary tree that its job skipped is fitted and stored on first use.

    ``on_write_start`` is called before that fit, so that it can finish even if the caller disconnects.
    With ``model_access``, queries can call the stored model.
    """
    analysis = load_stored_analysis(
        JobResults(store).get_file_reader(surrogate_id, "surrogate"),
        lambda files: JobResults(store).add_output(surrogate_id, files),
        suppress_missing_file=suppress_damaged_record,
        on_fit_start=on_write_start,
        training=training,
        threads=threads,
    )
    return attach_stored_model(analysis, store, surrogate_id, model_access) if model_access else analysis


def build_measuring_probes(store: Store, surrogate_id: str, request: MeasuringRequest, limits: Limits) -> Table:
    """Return additional rows to score, chosen to measure the effects of a stored surrogate."""
    analysis = load_surrogate(store, surrogate_id, training=True)
    max_probe_rows = JobResults(store).get_request(surrogate_id).get("probe_rows")
    load_rows = partial(_load_reference_rows, store, surrogate_id, analysis)
    probes = build_surrogate_probes(analysis, load_rows, request, max_probe_rows, limits)
    return replace(probes, splices=probes.splices and replace(probes.splices, surrogate_id=surrogate_id))


def load_parent_surrogate(store: Store, table: Table) -> Analysis | None:
    """Return the surrogate that the probes in ``table`` were built to measure, or None."""
    surrogate_id = table.splices and table.splices.surrogate_id
    if surrogate_id and not JobResults(store).has_job(surrogate_id):
        detail = f"These probes measure the surrogate {surrogate_id}, which has been deleted."
        raise Problem("not_found", detail)
    return load_surrogate(store, surrogate_id, training=True) if surrogate_id else None


def _build_analysis(request: SurrogateRequest, context: JobContext) -> tuple[Analysis, dict[str, bytes]]:
    """Explain the dataset of ``request``. Return the analysis, and the files with which its model is called again."""
    tables, black_box = [DatasetRepository(context.store).load_table(request.dataset_id or "")], None
    if request.model is not None:
        headers = context.secrets.get("headers", {})
        model = request.model.model_copy(update={"url": context.secrets.get("url", request.model.url)})
        black_box = EndpointBlackBox(model, tables[0], headers, context.settings, request.classes)
    parent, parent_files = load_parent_surrogate(context.store, tables[0]), {}
    if parent and parent.findings.signature and (splices := tables[0].splices) and splices.surrogate_id:
        parent_files = read_scorer_files(context.store, splices.surrogate_id)
    input_files = {name: context.inputs[name] for name in request.list_input_files()}
    analysis = build_analysis(
        tables.pop(),  # Pass the only reference, so that the table can be freed.
        request,
        input_files.get("model_file"),
        preprocessor=list(input_files.values())[1:],
        black_box=black_box,
        parent=parent,
        limits=context.settings.limits,
        threads=context.threads,
    )
    if analysis.findings.signature is None:
        return analysis, {}
    if black_box and black_box.scorer.baseline:
        return analysis, serialize_endpoint(request, black_box.scorer.baseline, context.secrets)
    return analysis, parent_files or serialize_model_files(input_files)


def _load_reference_rows(store: Store, surrogate_id: str, analysis: Analysis) -> Table:
    """Return the surrogate's copy of its reference rows or, if it has none, those of its dataset."""
    results = JobResults(store)
    with suppress_damaged_record():
        read_file = results.get_file_reader(surrogate_id, "surrogate")
        return Table(pl.read_parquet(io.BytesIO(read_file(_REFERENCE_ROWS_FILE))))
    fields = results.get_request(surrogate_id)
    return _load_reference_rows_from_dataset(store, SurrogateRequest.model_validate(fields), analysis)


def _load_reference_rows_from_dataset(store: Store, request: SurrogateRequest, analysis: Analysis) -> Table:
    """Return the reference rows of ``analysis`` from the dataset of ``request``, or from its parent surrogate."""
    try:
        table = DatasetRepository(store).load_table(request.dataset_id or "")
        if table.splices is not None and table.splices.surrogate_id is not None:
            return _load_reference_rows(store, table.splices.surrogate_id, analysis)
    except Problem as problem:
        if problem.code != "not_found":
            raise
        message = "The surrogate's dataset has been deleted, and probes are made of its rows."
        raise InputError(message, NOT_MEASURABLE) from None
    return select_reference_rows(analysis, table, request)
