"""Serialization of tables for upload, and temporary datasets that last for one call."""

import io
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from arro3.io import read_parquet, write_ipc_stream

from functree_client._errors import ServiceError
from functree_client._jobs import build_body_arguments
from functree_client._session import Session
from functree_common.fields import Json
from functree_common.files import Files, fetch_table, find_files, write_zip
from functree_common.frames import ArrowTable, Data
from functree_common.s3 import get_s3_uri
from functree_common.table_formats import check_parent_directories

_BATCH_ROWS = 100_000


def build_form_parts(tables: Mapping[str, Data], read_options: Json) -> tuple[Json, Json]:
    """Return the fields and files of a multipart form for ``tables``. An ``s3://`` table is sent as its URI."""
    uris = {f"{name}_uri": uri for name, rows in tables.items() if (uri := get_s3_uri(rows))}
    files = {name: _serialize_table(rows) for name, rows in tables.items() if not get_s3_uri(rows)}
    return uris | (read_options if tables else {}), files


def _serialize_table(rows: Data) -> tuple[str, bytes]:
    """Return the file name and content for ``rows``. An in-memory table becomes an Arrow stream,
    which preserves values and types.
    """
    if isinstance(rows, Path | tuple):
        with fetch_table(rows) as local_path:
            return "rows", pack_files(find_files(local_path))
    buffer = io.BytesIO()
    write_ipc_stream(rows.rechunk(max_chunksize=_BATCH_ROWS), buffer, compression="zstd")
    return "rows.arrows", buffer.getvalue()


def pack_files(files: Path | dict[str, Path]) -> bytes:
    """Return the content of a single file, or a zip archive of several ``files``."""
    if isinstance(files, Path):
        return files.read_bytes()
    write_zip(files, buffer := io.BytesIO())
    return buffer.getvalue()


class TemporaryDatasets:
    """A context manager that creates datasets and deletes them on exit. Results do not depend on them."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._dataset_paths: list[str] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for path in self._dataset_paths:
            with suppress(ServiceError):
                self._session.send_request("DELETE", path, retry=exception[0] is None)

    def upload_dataset(self, source: Files | ArrowTable, read_options: Json) -> str:
        """Upload ``source`` and return the dataset id. ``read_options`` overrides format detection."""
        # Stream only a regular file: a pipe cannot be read again for a retry.
        if isinstance(source, Path) and source.is_file():
            check_parent_directories([source])
            with source.open("rb") as file:
                return self.create_dataset("/v1/datasets", files={"data": ("rows", file)}, params=read_options)
        body_arguments = build_body_arguments(*build_form_parts({"data": source}, {}))
        return self.create_dataset("/v1/datasets", params=read_options, **body_arguments)

    def download_dataset(self, dataset_id: str) -> ArrowTable:
        response = self._session.send_request("GET", f"/v1/datasets/{dataset_id}/rows", params={"format": "parquet"})
        return read_parquet(io.BytesIO(response.content), batch_size=_BATCH_ROWS).read_all()

    def create_dataset(self, path: str, **options: Any) -> str:
        """POST to the dataset-creating route ``path``, register the dataset for deletion, and return its id."""
        dataset_id: str = self._session.request_json("POST", path, **options)["id"]
        self._dataset_paths.append(f"/v1/datasets/{dataset_id}")
        return dataset_id
