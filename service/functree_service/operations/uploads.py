"""Splitting of a request body into uploaded files and text fields."""

import hashlib
import io
import json
from dataclasses import dataclass, field
from functools import cached_property
from os import fsdecode
from pathlib import Path
from typing import BinaryIO

from python_multipart.exceptions import FileError, FormParserError
from python_multipart.multipart import Field, File, FormParser, parse_options_header

from functree_service.schemas.bodies import FILE_FIELDS, MAX_FIELD_BYTES, MAX_PREPROCESSOR_FILES, Body
from functree_service.schemas.fields import build_duplicate_field_problem
from functree_workers.problems import Problem

_CHUNK_BYTES = 1 << 20
_HEAD_BYTES = 64
_PART_OVERHEAD_BYTES = 64
_FILE_HINT = "A table belongs in the part 'data', and a saved model in 'model_file'."


@dataclass
class UploadedFile:
    """The file at ``path``. If ``content`` is set, it is in memory and ``get_path`` writes it."""

    path: Path
    content: bytearray | None = None

    @property
    def size(self) -> int:
        return self.path.stat().st_size if self.content is None else len(self.content)

    @cached_property
    def head(self) -> bytes:
        return self.read(_HEAD_BYTES)

    @property
    def first_content_byte(self) -> bytes:
        """The first byte after any byte-order mark and whitespace."""
        return self.head.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")[:1]

    @property
    def has_newline(self) -> bool:
        with self.open() as file:
            return any(b"\n" in chunk for chunk in iter(lambda: file.read(_CHUNK_BYTES), b""))

    def open(self) -> io.BufferedReader | io.BytesIO:
        return self.path.open("rb") if self.content is None else io.BytesIO(self.content)

    def read(self, max_bytes: int = -1) -> bytes:
        with self.open() as file:
            return file.read(max_bytes)

    def compute_digest(self) -> str:
        with self.open() as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    def get_path(self) -> Path:
        """Write the content to disk if necessary, and return its path."""
        if self.content is not None:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.path.write_bytes(self.content)
            self.content = None
        return self.path


@dataclass
class Upload:
    """Either a raw ``body``, or the ``files``, ordered ``preprocessor_files`` and text ``fields`` of a form."""

    body: UploadedFile | None = None
    files: dict[str, UploadedFile] = field(default_factory=dict)
    fields: dict[str, list[str]] = field(default_factory=dict)
    is_from_curl_data: bool = False
    preprocessor_files: list[UploadedFile] = field(default_factory=list)

    @property
    def is_json_object(self) -> bool:
        return self.body is not None and self.body.first_content_byte == b"{"

    @property
    def has_stripped_newlines(self) -> bool:
        """Whether the body appears to be a file sent with ``curl -d @file``."""
        if self.body is None or not self.is_from_curl_data:
            return False
        return self.body.first_content_byte not in (b"", b"{", b"[") and not self.body.has_newline

    def compute_fingerprint(self) -> str:
        """Return a content fingerprint that is independent of the form's boundary and field order.

        Stored idempotency keys hold a hash of this text, so its format must not change.
        """
        digests = {name: file.compute_digest() for name, file in self.files.items()}
        digests |= {str(index): file.compute_digest() for index, file in enumerate(self.preprocessor_files)}
        return json.dumps([self.body and self.body.compute_digest(), digests, self.fields], sort_keys=True)


def parse_upload(body: Body, scratch_directory: Path) -> Upload:
    """Parse ``body`` according to its content type. Its files are written to ``scratch_directory``."""
    file = UploadedFile(body.path) if body.path else UploadedFile(scratch_directory / "body", bytearray(body.content))
    media_type, options = parse_options_header(body.content_type)
    if media_type.lower() != b"multipart/form-data":
        return Upload(file, is_from_curl_data=body.content_type.startswith("application/x-www-form-urlencoded"))
    if not (boundary := options.get(b"boundary")):
        raise _build_malformed_body_problem("Content-Type names no boundary; let the HTTP client set that header")
    with file.open() as stream:
        return _FormReader(scratch_directory).read_form(stream, boundary)


class _FormReader:
    """Sorts the parts of a multipart body into files and text fields, by their names."""

    def __init__(self, directory: Path):
        self._directory = directory
        self._upload = Upload()
        self._files: dict[str, UploadedFile] = {}
        self._text_bytes = 0
        self._is_complete = False

    def read_form(self, stream: BinaryIO, boundary: bytes) -> Upload:
        """Parse the multipart body in ``stream``, writing large files to the scratch directory."""
        config = {"UPLOAD_DIR": str(self._directory), "UPLOAD_DELETE_TMP": False}
        try:
            parser = FormParser(
                "multipart/form-data", self._add_part, self._add_part, self._mark_complete, boundary, config=config
            )
            try:
                while chunk := stream.read(_CHUNK_BYTES):
                    parser.write(chunk)
            finally:
                parser.parser = None  # Break a reference cycle, which keeps the file of an unfinished part open.
        except FileError as error:
            raise error.__context__ or error from None  # Only the original error has an errno, such as ENOSPC.
        except FormParserError:
            reason = "its parts do not follow the boundary in Content-Type, or a part has no name"
            raise _build_malformed_body_problem(reason) from None
        if not self._is_complete:
            raise _build_malformed_body_problem("it ends before its closing boundary")
        return self._upload

    def _mark_complete(self) -> None:
        self._is_complete = True

    def _add_part(self, part: Field | File) -> None:
        """Add the parsed ``part`` to the upload as a file or a text field, according to its name."""
        name = (part.field_name or b"").decode(errors="replace")
        file = UploadedFile(self._directory / f"upload-{len(self._files) + len(self._upload.preprocessor_files)}")
        if isinstance(part, Field):
            file.content = bytearray(part.value or b"")
        elif isinstance(part.file_object, io.BytesIO):
            file.content = bytearray(part.file_object.getvalue())
        else:
            file.path = Path(fsdecode(part.actual_file_name or b""))
        part.close()
        has_filename = isinstance(part, File) and bool(part.file_name)
        if name == "preprocessor_file":
            self._upload.preprocessor_files += [file] if has_filename or file.size else []
            if len(self._upload.preprocessor_files) > MAX_PREPROCESSOR_FILES:
                raise Problem("too_large", f"preprocessor_file: Send at most {MAX_PREPROCESSOR_FILES} files.")
        elif name in FILE_FIELDS:
            self._add_file(name, file, has_filename=has_filename)
        else:
            self._add_text(name, file)

    def _add_file(self, name: str, file: UploadedFile, *, has_filename: bool) -> None:
        """Add the file ``name``. Only ``predictions`` may be repeated, as fields that form its lines."""
        if (first_file := self._files.setdefault(name, file)) is not file:
            if has_filename or name != "predictions":
                raise build_duplicate_field_problem(name)
            first_file.content = first_file.content or bytearray(first_file.read())
            first_file.content += b"\n" + file.read()
        # An empty file is included so that it is rejected. An empty field is an unfilled input.
        if has_filename or first_file.size:
            self._upload.files[name] = first_file

    def _add_text(self, name: str, file: UploadedFile) -> None:
        """Add a value of the text field ``name``. Raise 413 if all text exceeds ``MAX_FIELD_BYTES``."""
        self._text_bytes += len(name) + _PART_OVERHEAD_BYTES + file.size
        if self._text_bytes > MAX_FIELD_BYTES:
            raise Problem("too_large", f"The form's fields have more than {MAX_FIELD_BYTES:,} bytes. {_FILE_HINT}")
        try:
            self._upload.fields.setdefault(name, []).append(file.read().decode("utf-8-sig"))
        except UnicodeDecodeError:
            raise Problem("invalid_request", f"The field {name[:80]!r} is not UTF-8 text. {_FILE_HINT}") from None


def _build_malformed_body_problem(reason: str) -> Problem:
    return Problem("malformed_body", f"The multipart body cannot be read: {reason}.")
