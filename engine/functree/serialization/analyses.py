"""Conversion of an analysis to and from a record, and of a record to and from stored files."""

import json
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from functree.analysis.analysis import Analysis, LazySummary
from functree.analysis.builders.summary_tree import attach_lazy_summary
from functree.analysis.findings import Findings
from functree.core.formats import check_format, pack_record, unpack_record
from functree.core.model import Model, Reference
from functree.core.refits import deserialize_refits, serialize_refits
from functree.probing.measurements import Measurements
from functree.schemas.read_options import ReadOptions
from functree.schemas.reports import Report
from functree.serialization.training_data import deserialize_training_data, serialize_training_data
from functree_common.fields import Json

ReadFile = Callable[[str], bytes]

RESULT_FILE = "result.json"
REFERENCE_FILE = "reference.npz"
_MODEL_FILE = "model.json"
_PART_FILES = {"refits": "refits.bin", "measurements": "measurements.npz", "training": "training.npz"}
_OPTIONAL_PARTS = ("refits", "measurements")
"""The parts whose presence is flagged in the model file."""
_SUMMARY_PREFIX = "summary-"
"""The file name prefix of the function tree that summarizes an exact model."""


class AnalysisRecord(NamedTuple):
    """The stored form of an analysis, without its summary. ``parts`` has keys of ``_PART_FILES``."""

    report: Report
    model: Json
    reference: Reference
    read_options: Json
    findings: Findings | None
    parts: dict[str, bytes]


def to_record(analysis: Analysis, *, training: bool = False) -> AnalysisRecord:
    """Convert ``analysis`` to a record, including its training rows if ``training`` is True."""
    parts = {"refits": serialize_refits(analysis.refits)} if analysis.refits else {}
    if analysis.measurements is not None:
        parts["measurements"] = analysis.measurements.to_bytes()
    if training and analysis.training is not None:
        parts["training"] = serialize_training_data(analysis.training, analysis.reference)
    options = analysis.read_options.model_dump(mode="json", exclude_defaults=True)
    model = analysis.model.to_dict()
    return AnalysisRecord(analysis.available_report, model, analysis.reference, options, analysis.findings, parts)


def from_record(record: AnalysisRecord, summary_loader: Callable[[], Analysis] | None, threads: int) -> Analysis:
    """Build an analysis from ``record``.

    ``summary_loader`` lazily loads the summary of an exact model. If it is None, a summary is
    fitted on first use.
    """
    model, reference = Model.from_dict(record.model), record.reference
    refits, measurement_bytes = record.parts.get("refits"), record.parts.get("measurements")
    training = record.parts.get("training")
    analysis = Analysis(
        model,
        reference,
        record.report,
        ReadOptions.model_validate(record.read_options),
        deserialize_training_data(training, model, reference) if training else None,
        LazySummary(summary_loader, stored=True) if model.is_ensemble and summary_loader else None,
        deserialize_refits(refits) if refits else {},
        Measurements.from_bytes(measurement_bytes, reference, len(model.trees)) if measurement_bytes else None,
        record.findings or Findings.from_legacy_warnings(record.report.warnings),
    )
    return attach_lazy_summary(analysis, threads) if model.exact and not summary_loader else analysis


def serialize_analysis(analysis: Analysis) -> dict[str, bytes]:
    """Return the files that ``load_analysis`` reads, keyed by file name."""
    record = to_record(analysis, training=True)
    model = record.model | {"conventions": record.read_options}
    model |= {name: name in record.parts for name in _OPTIONAL_PARTS}
    model |= {"summary": False} if analysis.summary and not analysis.has_summary else {}
    model["findings"] = analysis.findings.model_dump()
    files = {_PART_FILES[name]: content for name, content in record.parts.items()} | {
        RESULT_FILE: record.report.model_dump_json().encode(),
        _MODEL_FILE: json.dumps(model, allow_nan=False).encode(),
        REFERENCE_FILE: serialize_reference(record.reference),
    }
    return files | (serialize_summary(analysis.surrogate) if analysis.has_summary else {})


def serialize_summary(summary: Analysis) -> dict[str, bytes]:
    """Return the files that ``load_summary`` reads, keyed by file name."""
    return {_SUMMARY_PREFIX + name: content for name, content in serialize_analysis(summary).items()}


def load_summary(read_file: ReadFile, *, training: bool = False) -> Analysis:
    """Load the summary analysis of an exact model through ``read_file``."""
    return load_analysis(lambda name: read_file(_SUMMARY_PREFIX + name), training=training)


def load_analysis(read_file: ReadFile, *, training: bool = False, threads: int = 1) -> Analysis:
    """Load an analysis through ``read_file``.

    The training rows can be large and only refits need them, so they are loaded only if
    ``training`` is True.
    """
    report_record, model_record = json.loads(read_file(RESULT_FILE)), json.loads(read_file(_MODEL_FILE))
    check_format(report_record)
    report = parse_report(report_record)
    part_names = [name for name in _OPTIONAL_PARTS if model_record.get(name)]
    if training and report.basis != "exact":
        part_names.append("training")
    record = AnalysisRecord(
        report,
        model_record,
        deserialize_reference(read_file(REFERENCE_FILE)),
        model_record["conventions"],
        Findings.model_validate(model_record["findings"]) if "findings" in model_record else None,
        {name: read_file(_PART_FILES[name]) for name in part_names},
    )
    summary_loader = partial(load_summary, read_file, training=training)
    return from_record(record, summary_loader if model_record.get("summary", True) else None, threads)


def parse_report(record: Json) -> Report:
    """Validate ``record``, except for the fit options in which an estimator may exceed the service's limits."""
    options = dict(record["options"])
    unlimited_options = {name: options.pop(name) for name in ("max_nodes", "forbid") if name in options}
    report = Report.model_validate(record | {"options": options})
    report.options = report.options.model_copy(update=unlimited_options)
    return report


def serialize_reference(reference: Reference) -> bytes:
    return pack_record({}, {"x": reference.x, "weights": reference.weights})


def deserialize_reference(content: bytes) -> Reference:
    arrays = unpack_record(content)[1]
    return Reference(np.asfortranarray(arrays["x"]), arrays["weights"])
