"""Parsing of requests that contain tables, as JSON or as a form with the same field names."""

import hashlib
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from functree import InputError
from functree.backend.tables import Feature, Limits, Table, TableSource
from functree.schemas.base import RequestModel, format_unknown_name, validate_fields
from functree.schemas.read_options import ReadOptions
from functree_service.operations.forms import parse_form_values
from functree_service.operations.uploads import Upload, UploadedFile
from functree_service.operations.workspace import Workspace
from functree_service.schemas.bodies import TABLE_FIELDS, RowsBody
from functree_service.schemas.fields import merge_fields, parse_json_object
from functree_workers.outbound.allowlist import check_reference
from functree_workers.problems import Problem

_FORMAT_HINT = "Send JSON, or a form as in curl -F data=@rows.csv -F field=value."
_MISSING_AT_SIGN_HINT = "To send a file with curl, put @ before its name: -F data=@rows.csv."
_SINGLE_LINE_HINT = "The body is a single line: curl -d drops a file's line ends, so use --data-binary."
_ROWS_BODY_FIELD = re.compile(rb'"(data_uri|name|tags|pinned)"\s*:')


def is_rows_body(upload: Upload, limits: Limits) -> bool:
    """Return True if ``upload`` is a JSON object of ``RowsBody`` fields, not the table itself."""
    if upload.body is None or not upload.is_json_object or upload.body.size > limits.max_json_bytes:
        return False
    with suppress(Problem):  # It may be JSON Lines.
        if _ROWS_BODY_FIELD.search(content := upload.body.read()):
            fields = parse_json_object(content, limits, _FORMAT_HINT, table_field="data")
            label_types = {"name": str, "tags": dict, "pinned": bool}
            has_labels = any(isinstance(fields.get(name), label_type) for name, label_type in label_types.items())
            has_rows = not isinstance(fields.get("data"), str | int | float | None)
            has_only_known_fields = fields.keys() <= RowsBody.model_fields.keys()
            return isinstance(fields.get("data_uri"), str) or (has_labels and has_rows and has_only_known_fields)
    return False


@dataclass(frozen=True)
class _HintedSource(TableSource):
    """An uploaded table whose read errors include a hint on how to send it."""

    hint: str = ""

    def read(self, saved_options: ReadOptions | None = None, features: Sequence[Feature] = ()) -> Table:
        try:
            table = super().read(saved_options, features)
        except InputError as error:
            error.args = (f"{error} {self.hint}".strip(),)
            raise
        if self.hint == _SINGLE_LINE_HINT and table.frame.height <= 1:
            raise InputError(_SINGLE_LINE_HINT, "invalid_request")
        return table


@dataclass(frozen=True)
class ParsedRequest:
    """The fields from a request's body and query string, and the request's table sources."""

    fields: dict[str, Any]
    sources: dict[str, TableSource]
    options: ReadOptions
    upload: Upload

    @classmethod
    def parse(
        cls,
        workspace: Workspace,
        upload: Upload,
        model: type[RequestModel],
        query_parameters: dict[str, Any],
        *,
        body_is_table: bool = False,
    ) -> ParsedRequest:
        """Validate the field names of ``upload`` against ``model``, and extract its tables."""
        limits = workspace.limits
        fields: dict[str, Any] = {"data": upload.body}
        if upload.body is None:
            fields = _parse_form_fields(upload, model, limits)
            fields |= {name: file for name, file in upload.files.items() if name in TABLE_FIELDS}
        elif not body_is_table:
            limits.check_json_bytes(upload.body.size)
            fields = parse_json_object(upload.body.read(), limits, _FORMAT_HINT, table_field="data")
            _check_field_names(fields, model)
        fields = merge_fields(fields, query_parameters)
        read_fields = {name: fields.pop(name) for name in ReadOptions.model_fields if name in fields}
        options, sources = validate_fields(ReadOptions, read_fields), {}
        for name in TABLE_FIELDS:
            if (rows := fields.pop(name, None)) is not None:
                sources[name] = _build_table_source(rows, options, limits, upload)
            if (uri := fields.pop(f"{name}_uri", None)) is not None:
                if name in sources:
                    raise InputError(f"Give either {name} or {name}_uri, not both.", "invalid_request")
                path = resolve_reference(workspace, uri, f"{name}_uri")
                sources[name] = TableSource(path, options, limits, workspace.scratch_directory)
        return cls(fields, sources, options, upload)

    def require_source(self, name: str) -> TableSource:
        """Return the table source ``name``. Raise 422 if the request has none."""
        if name not in self.sources:
            raise Problem("invalid_request", f"{name}: The request has no rows. {_FORMAT_HINT}")
        return self.sources[name]

    def check_read_options(self) -> None:
        """Raise 422 if read options are set but the request contains no table."""
        if not self.sources and (names := ", ".join(sorted(self.options.model_fields_set))):
            hint = "A stored dataset has been read already. Give this when uploading it."
            raise Problem("invalid_request", f"{names}: {hint}")

    def compute_fingerprint(self) -> str:
        """Return the SHA-256 digest of the upload and the read options."""
        content = self.upload.compute_fingerprint() + self.options.model_dump_json()
        return hashlib.sha256(content.encode()).hexdigest()


def resolve_reference(workspace: Workspace, uri: Any, field: str) -> Path:
    """Check ``uri`` against the allow-list, and return it as a path without fetching it."""
    check_reference(uri, workspace.settings.allowed_urls, workspace.settings.store_url, field=field)
    workspace.scratch_directory.mkdir(parents=True, exist_ok=True)
    return Path(uri)


def _build_table_source(rows: Any, options: ReadOptions, limits: Limits, upload: Upload) -> TableSource:
    """Wrap ``rows``, a JSON value or an uploaded file, with a hint for likely curl mistakes."""
    if not isinstance(rows, UploadedFile):
        return TableSource(rows, options, limits)
    looks_like_filename = upload.body is None and 0 < rows.size < 1000 and not rows.has_newline
    hint = _SINGLE_LINE_HINT if upload.has_stripped_newlines else _MISSING_AT_SIGN_HINT if looks_like_filename else ""
    return _HintedSource(path := rows.get_path(), options, limits, path.parent, hint)


def _parse_form_fields(upload: Upload, model: type[RequestModel], limits: Limits) -> dict[str, Any]:
    """Validate the field names of ``upload``, and convert its text fields to JSON values."""
    form = upload.fields
    file_names = [*upload.files, *["preprocessor_file"] * bool(upload.preprocessor_files)]
    _check_field_names(form | dict.fromkeys(file_names), model, ReadOptions)
    return parse_form_values(form, (model, ReadOptions), limits)


def _check_field_names(fields: dict[str, Any], *models: type[BaseModel]) -> None:
    """Raise 422 if ``fields`` has a name that none of ``models`` declares."""
    known_fields = {name: field for model in models for name, field in model.model_fields.items()}
    for name in fields:
        if name not in known_fields:
            raise Problem("invalid_request", _describe_unknown_field(name, known_fields))


def _describe_unknown_field(name: str, known_fields: dict[str, FieldInfo]) -> str:
    """Return the error message for the field ``name``, naming its parent object if it has one."""
    for parent_name, field in known_fields.items():
        if name in getattr(field.annotation, "model_fields", ()):
            return f'Unknown field {name!r}; it goes inside {parent_name!r}, as {{"{name}": ...}}.'
    hint = " The whole table goes under 'data'." if name == "columns" else ""
    return format_unknown_name("field", name, known_fields) + hint
