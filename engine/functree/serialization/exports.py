"""Export and import of an analysis as one JSON file: the report plus a few more fields.

``tree`` is the model, ``reference`` the encoded reference rows, and ``conventions`` the options for
reading later rows. They suffice to compare two surrogates on the same rows without a service.
"""

import base64
import json
import zlib
from functools import partial
from typing import Any

import numpy as np
from pydantic import Field

from functree.analysis.analysis import Analysis
from functree.analysis.findings import Findings
from functree.core.arrays import Floats
from functree.core.errors import InputError, UnknownFormatError
from functree.core.model import Reference
from functree.schemas.base import ReplyModel
from functree.schemas.reports import Report
from functree.serialization.analyses import AnalysisRecord, from_record, parse_report, to_record
from functree.serialization.validation import PARSE_ERRORS, check_analysis, require_consistent

_MAX_CELLS = 250_000_000
_COMPRESSION_SAMPLE_ROWS = 1000


class PackedRows(ReplyModel):
    """Arrays of little-endian float64, compressed with zlib, in base64."""

    rows: int = Field(ge=1)
    columns: str = Field(description="The encoded values, one feature after another.")
    weights: str


class Export(Report):
    """A report, with the model and the reference rows that a comparison requires."""

    tree: dict[str, Any] = Field(description="The model, as returned by `/tree` but without the influences.")
    reference: PackedRows
    conventions: dict[str, Any] = Field(description="The options for reading later rows.")
    refits: str | None = Field(None, description="The trees refitted on resampled rows, in base64.")
    measurements: str | None = Field(None, description="The model's scores of probes, in base64.")
    findings: Findings | None = Field(None, exclude_if=lambda findings: findings == Findings())
    summary_tree: dict[str, Any] | None = Field(
        None,
        description="For an exact model, the export of its summary tree, if that has been fitted.",
    )


def export_analysis(analysis: Analysis) -> bytes:
    """Serialize ``analysis`` as JSON."""
    return _build_export(analysis).model_dump_json().encode()


def import_analysis(data: bytes, source: str = "The file", threads: int = 1) -> Analysis:
    """Deserialize the result of ``export_analysis``. Error messages refer to ``data`` as ``source``."""
    record = _parse_export_json(data, source)
    try:
        return _restore_analysis(record, threads)
    except (*PARSE_ERRORS, UnknownFormatError) as error:
        raise InputError(f"{source} is damaged: its report, tree and reference rows are inconsistent.") from error


def _build_export(analysis: Analysis) -> Export:
    """Convert ``analysis`` and its fitted summary, if any, to an ``Export``."""
    record, (x, weights) = to_record(analysis), (analysis.reference.x, analysis.reference.weights)
    summary = _build_export(analysis.surrogate) if analysis.has_summary else None
    return Export(
        **dict(record.report),
        **{name: _encode_base64(content) for name, content in record.parts.items()},
        tree=record.model,
        reference=PackedRows(rows=len(x), columns=_pack_floats(x.T), weights=_pack_floats(weights)),
        conventions=record.read_options,
        findings=record.findings,
        summary_tree=summary and summary.model_dump(mode="json"),
    )


def _restore_analysis(export_record: dict[str, Any], threads: int = 1) -> Analysis:
    """Build an analysis from the parsed ``export_record`` and validate its consistency."""
    export, report = Export.model_validate(export_record | {"options": {}}), parse_report(export_record)
    encoded_parts = {"refits": export.refits, "measurements": export.measurements}
    parts = {name: base64.b64decode(text, validate=True) for name, text in encoded_parts.items() if text}
    reference = _unpack_reference(export.reference, len(report.features))
    record = AnalysisRecord(report, export.tree, reference, export.conventions, export.findings, parts)
    summary = export.summary_tree
    analysis = from_record(record, None if summary is None else partial(_restore_analysis, summary), threads)
    check_analysis(analysis)
    return analysis


def _parse_export_json(data: bytes, source: str) -> dict[str, Any]:
    """Parse ``data``, and raise ``InputError`` unless it is a complete export of format version 1."""
    remedy = "Write one with `save`, `functree explain --out FILE.json` or a service's export."
    try:
        record = json.loads(data)
    except ValueError, RecursionError:
        prefix = data[:100].lstrip(b"{ \r\n")[:16]
        if data and b'"format_version"'.startswith(prefix) and not _has_balanced_braces(data):
            message = f"{source} is truncated after {len(data):,} bytes."
            raise InputError(f"{message} {remedy}") from None
        record = None
    if not isinstance(record, dict) or "format_version" not in record or "outputs" not in record:
        raise InputError(f"{source} is not a saved surrogate. {remedy}")
    if record["format_version"] != 1:
        version = f"{record['format_version']!r:.20}"
        raise InputError(f"{source} has format_version {version}; this release reads 1.")
    if "tree" not in record or "reference" not in record:
        raise InputError(f"{source} lacks the tree and its reference rows. {remedy}")
    return record


def _has_balanced_braces(data: bytes) -> bool:
    return data.count(b"{") == data.count(b"}") and data.rstrip().endswith(b"}")


def _encode_base64(content: bytes) -> str:
    return base64.b64encode(content).decode()


def _pack_floats(values: Floats) -> str:
    """Encode ``values`` as little-endian float64 in a zlib stream, in base64.

    Compression is skipped if a sample barely shrinks: on measured values it would take longer than
    the rest of saving.
    """
    columns = np.atleast_2d(values).astype("<f8", copy=False)
    sample = columns[:, :_COMPRESSION_SAMPLE_ROWS].tobytes()
    is_compressible = len(zlib.compress(sample, 1)) < 0.9 * len(sample)
    return _encode_base64(zlib.compress(columns.tobytes(), 3 if is_compressible else 0))


def _unpack_floats(text: str, value_count: int) -> Floats:
    """Decode exactly ``value_count`` floats from the result of ``_pack_floats``."""
    require_consistent(0 < value_count <= _MAX_CELLS)
    stream = zlib.decompressobj()
    data = stream.decompress(base64.b64decode(text, validate=True), 8 * value_count + 1)
    require_consistent(stream.eof and len(data) == 8 * value_count)
    return np.frombuffer(data, "<f8").astype(np.float64)


def _unpack_reference(packed: PackedRows, feature_count: int) -> Reference:
    x = _unpack_floats(packed.columns, feature_count * packed.rows).reshape(feature_count, packed.rows).T
    return Reference(x, _unpack_floats(packed.weights, packed.rows))
