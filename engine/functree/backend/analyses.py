"""Building, storing and probing an analysis."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import polars as pl

from functree.analysis.analysis import Analysis, LazySummary
from functree.analysis.builders import measurement
from functree.analysis.builders.attachment import attach_model
from functree.analysis.builders.dispatch import build_analysis, check_build_inputs
from functree.core.errors import LimitError
from functree.ensembles.shapley import MAX_PREPARED_BYTES
from functree.model_io.model_input import build_model_input
from functree.probing.probes import build_probes
from functree.probing.score_scaling import NOT_MEASURABLE
from functree.schemas.measurement import MeasuringRequest
from functree.schemas.requests import ExplainRequest, ProbesRequest
from functree.scoring.scorer import BlackBox
from functree.serialization.analyses import (
    RESULT_FILE,
    load_analysis,
    load_summary,
    serialize_analysis,
    serialize_summary,
)
from functree.serialization.exports import Export, export_analysis, import_analysis
from functree.tables import Limits, Table
from functree.tables.sources import TableSource
from functree.warm_up import compile_in_background, warm_up

__all__ = [
    "MAX_PREPARED_BYTES",
    "NOT_MEASURABLE",
    "Analysis",
    "Export",
    "attach_model",
    "build_analysis",
    "build_dataset_probes",
    "build_model_input",
    "build_surrogate_probes",
    "check_build_inputs",
    "explain_source",
    "export_analysis",
    "import_analysis",
    "load_stored_analysis",
    "select_reference_rows",
    "to_stored_files",
    "warm_up",
]


def explain_source(
    source: TableSource,
    request: ExplainRequest,
    model: Any,
    preprocessor: Sequence[Any],
    build_black_box: Callable[[Table], BlackBox | None],
    threads: int,
) -> Analysis:
    """Read ``source`` and analyze it, in a process that may not have compiled the kernels yet."""
    with compile_in_background(threads):
        table = source.read()
        return build_analysis(
            table,
            request,
            model,
            preprocessor=preprocessor,
            black_box=build_black_box(table),
            limits=source.limits,
            threads=threads,
        )


def to_stored_files(analysis: Analysis) -> dict[str, bytes]:
    """Return the files of ``analysis`` by name, except its report, which a job stores as its result."""
    return {name: content for name, content in serialize_analysis(analysis).items() if name != RESULT_FILE}


def load_stored_analysis(
    read_file: Callable[[str], bytes],
    add_files: Callable[[dict[str, bytes]], object],
    *,
    suppress_missing_file: Callable[[], AbstractContextManager[None]],
    on_fit_start: Callable[[], None],
    training: bool,
    threads: int,
) -> Analysis:
    """Load an analysis through ``read_file``, with its training rows if ``training``.

    A summary tree that is not stored yet is fitted on first use, and its files go to ``add_files``.
    """
    analysis = load_analysis(read_file, training=training, threads=threads)

    def load_or_fit_summary() -> Analysis:
        with suppress_missing_file():
            return load_summary(read_file, training=training)
        on_fit_start()
        add_files(serialize_summary(analysis.surrogate))
        return analysis.surrogate

    needs_summary_fit = analysis.summary and not analysis.has_summary
    return replace(analysis, summary=LazySummary(load_or_fit_summary)) if needs_summary_fit else analysis


def select_reference_rows(analysis: Analysis, table: Table, request: ExplainRequest) -> Table:
    """Return the rows of ``table`` that are the reference rows of ``analysis``, as model inputs."""
    return measurement.select_raw_reference_rows(analysis, table, request)[0]


def build_dataset_probes(table: Table, request: ProbesRequest, limits: Limits) -> Table:
    """Return real and spliced rows of ``table`` for a model to score."""
    return _check_text_size(build_probes(table, request, limits)[0], limits)


def build_surrogate_probes(
    analysis: Analysis,
    load_reference_rows: Callable[[], Table],
    request: MeasuringRequest,
    max_probe_rows: int | None,
    limits: Limits,
) -> Table:
    """Return additional rows to score, chosen to measure the effects of ``analysis``."""
    measurement.check_measurable(analysis)
    probes = measurement.build_measurement_probes(
        analysis, load_reference_rows(), request, max_probe_rows=max_probe_rows, limits=limits
    )[0]
    return _check_text_size(probes, limits)


def _check_text_size(probes: Table, limits: Limits) -> Table:
    """Return ``probes``, or raise ``LimitError`` if their text exceeds ``max_bytes``.

    Probes repeat cells, so a small table with long strings can produce a very large one.
    """
    text_columns = (probes.get_column(name) for name, dtype in probes.frame.schema.items() if dtype == pl.String)
    text_bytes = sum(int(column.str.len_bytes().cast(pl.Int64).sum()) for column in text_columns)
    if text_bytes > limits.max_bytes:
        raise LimitError(
            f"The probes would hold {text_bytes:,} bytes of text, and a table may have "
            f"{limits.max_bytes:,}. Request fewer `rows`, or exclude the columns with long text.",
            "max_bytes",
        )
    return probes
