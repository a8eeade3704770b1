"""Storage of datasets."""

from collections.abc import Container, Iterator
from datetime import datetime
from functools import partial
from typing import IO, Any

import polars as pl
import pyarrow.parquet

from functree.backend import quote_text
from functree.backend.tables import SpliceMetadata, Table, write_table
from functree.schemas.read_options import ReadOptions
from functree_common.columns import SourceType
from functree_workers.logs import audit_log
from functree_workers.problems import Problem, build_stalled_write_problem, suppress_damaged_record, suppress_disk_full
from functree_workers.schemas.datasets import ColumnInfo, DatasetInfo
from functree_workers.schemas.labels import LabelChanges, StoredLabels
from functree_workers.store import Store, generate_id, is_id
from functree_workers.store.catalog import Catalog, ListFilter, get_pin_index, read_page
from functree_workers.store.heartbeats import Heartbeat, clear_heartbeat, lock_record
from functree_workers.store.ids import Index, parse_id_timestamp


class DatasetRepository:
    """Immutable datasets. A dataset exists while its ``dataset.json`` record does.

    Writes and deletions leave a heartbeat, by which the sweep finds the files of a crashed process.
    """

    def __init__(self, store: Store, heartbeat_seconds: float = 30) -> None:
        self._store = store
        self._catalog = Catalog(store, "datasets")
        self._heartbeat_seconds = heartbeat_seconds

    def add_table(self, table: Table, dataset_id: str | None = None, labels: StoredLabels | None = None) -> DatasetInfo:
        """Store ``table``, including its splices if it holds probes."""
        info = _build_dataset_info(dataset_id or generate_id(), table, labels or StoredLabels())
        return self._add_dataset(info, table, write_table(table.frame, "parquet"))

    def add_file(self, file: IO[bytes], dataset_id: str, labels: StoredLabels) -> DatasetInfo:
        """Store a Parquet ``file`` written by the chunked table writer, without loading its rows."""
        parquet_file = pyarrow.parquet.ParquetFile(file)
        empty_table = Table(pl.DataFrame(parquet_file.schema_arrow.empty_table()))
        info = _build_dataset_info(dataset_id, empty_table, labels)
        for row_group in map(parquet_file.metadata.row_group, range(parquet_file.num_row_groups)):
            info.rows += row_group.num_rows
            for index, column in enumerate(info.columns):
                column.missing += row_group.column(index).statistics.null_count
        return self._add_dataset(info, empty_table, file)

    def get_info(self, dataset_id: str) -> DatasetInfo:
        if (info := self._find_info(dataset_id)) is None:
            raise _build_not_found_problem(dataset_id)
        return info

    def has_dataset(self, dataset_id: str) -> bool:
        return self._store.has_key(_build_key(dataset_id, "dataset.json"))

    def get_labels(self, dataset_id: str) -> StoredLabels:
        return self._catalog.get_labels(dataset_id) or StoredLabels()

    def check_team(self, dataset_id: str, team: str) -> None:
        """Raise ``not_found`` unless ``dataset_id`` belongs to ``team``."""
        if self.get_labels(dataset_id).team != team:
            raise _build_not_found_problem(dataset_id)

    def load_table(self, dataset_id: str) -> Table:
        return next(self.iter_chunks(dataset_id))[0]

    def iter_chunks(self, dataset_id: str, chunk_rows: int | None = None) -> Iterator[tuple[Table, int]]:
        """Yield the table, or its real rows in chunks of ``chunk_rows``, each with the total row count."""
        record = self._require_record(dataset_id)
        info = DatasetInfo.model_validate(record["info"])
        parquet_bytes = self._store.get(_build_key(dataset_id, "rows.parquet"))
        if parquet_bytes is None:
            raise _build_not_found_problem(dataset_id)
        splice_bytes = self._store.get(_build_key(dataset_id, "extra"))
        splices = None if splice_bytes is None else SpliceMetadata.from_bytes(splice_bytes)
        options = ReadOptions(**record["conventions"])
        orders = {name: tuple(levels) for name, levels in record.get("orders", {}).items()}
        source_types = {name: SourceType(*type_fields) for name, type_fields in record.get("source_types", {}).items()}
        optional_files = [
            self._store.get(_build_key(dataset_id, f"{name}.parquet")) if record.get(name) else None
            for name in ("written", "utc_offsets")
        ]
        row_count, splices = (splices.real_rows, None) if chunk_rows and splices else (info.rows, splices)
        for start in range(0, row_count, chunk_rows or row_count):
            chunk_length = min(chunk_rows or row_count, row_count - start)
            frame = pl.scan_parquet(parquet_bytes).slice(start, chunk_length).collect()
            categorical = tuple(
                column.name
                for column, dtype in zip(info.columns, frame.dtypes, strict=True)
                if column.type == "categorical" and dtype.is_numeric()
            )
            original_text, utc_offsets = (
                pl.scan_parquet(file).slice(start, chunk_length).collect().to_dict() if file else {}
                for file in optional_files
            )
            table_fields = (tuple(info.warnings), categorical, options, splices, orders)
            table = Table(
                frame, *table_fields, original_text=original_text, utc_offsets=utc_offsets, source_types=source_types
            )
            yield table, row_count

    def list_page(
        self, list_filter: ListFilter, cursor: str | None, limit: int
    ) -> tuple[list[DatasetInfo], str | None]:
        """Return up to ``limit`` matching datasets, newest first, and the cursor of the next page."""

        def read_matching(ids: list[str]) -> list[DatasetInfo]:
            return list(filter(list_filter.matches_item, filter(None, self._store.map_items(self._find_info, ids))))

        sources = [index.list_after for index in self._catalog.get_filter_indexes(list_filter)]
        return read_page(sources, read_matching, cursor, limit)

    def update_labels(self, dataset_id: str, changes: LabelChanges) -> DatasetInfo:
        """Apply ``changes`` to the labels of ``dataset_id`` under its lock, and return its new description."""
        with lock_record(self._store, self.get_info(dataset_id).id):
            get_indexes = partial(self._get_indexes, dataset_id)
            self._catalog.change_labels(dataset_id, self.get_labels(dataset_id), changes, get_indexes)
            self.remove_if_partial(dataset_id)  # It may have been deleted meanwhile.
        info = self.get_info(dataset_id)
        audit_log.info("Dataset changed", extra={"dataset_id": dataset_id, "changes": changes.to_log_fields()})
        return info

    def delete(self, dataset_id: str, missing_ok: bool = False) -> None:
        """Delete ``dataset_id`` and any partial files. Raise if it does not exist, unless ``missing_ok``."""
        if self.has_dataset(dataset_id):
            self._remove_dataset(dataset_id)
            audit_log.info("Dataset deleted", extra={"dataset_id": dataset_id})
            return
        self.remove_if_partial(dataset_id)
        if not missing_ok:
            raise _build_not_found_problem(dataset_id)

    def delete_expired(self, cutoff: datetime, excluded_ids: Container[str] = ()) -> None:
        """Delete the datasets older than ``cutoff`` that are neither pinned nor in ``excluded_ids``."""
        for dataset_id in self._catalog.full_index.list_older_than(cutoff):
            with suppress_damaged_record():
                if dataset_id not in excluded_ids and not self.get_labels(dataset_id).pinned:
                    self._delete_unless_pinned(dataset_id)

    def remove_if_partial(self, dataset_id: str) -> None:
        """Delete the files and index entries of ``dataset_id`` if it has no record."""
        if not self.has_dataset(dataset_id):
            with suppress_damaged_record():
                indexes = self._catalog.get_record_indexes(self.get_labels(dataset_id))
                self._catalog.remove_from_indexes(dataset_id, indexes)
            self._store.delete_prefix(f"datasets/{dataset_id}")

    def _get_indexes(self, dataset_id: str, labels: StoredLabels) -> set[Index]:
        """Return the dataset's indexes. Pinned probes also pin their surrogate, which their fit requires."""
        indexes = self._catalog.get_record_indexes(labels)
        if labels.pinned and (surrogate_id := self._require_record(dataset_id).get("surrogate_id")):
            indexes.add(get_pin_index(self._store, surrogate_id))
        return indexes

    def _delete_unless_pinned(self, dataset_id: str) -> None:
        with lock_record(self._store, dataset_id):
            if not self.get_labels(dataset_id).pinned:
                self._remove_dataset(dataset_id)
                audit_log.info("Dataset expired", extra={"dataset_id": dataset_id})

    def _add_dataset(self, info: DatasetInfo, table: Table, parquet_data: bytes | IO[bytes]) -> DatasetInfo:
        """Write a dataset under a heartbeat, and remove its files if the write fails."""
        try:
            with Heartbeat(self._store, info.id, self._heartbeat_seconds):
                self._write_files(info, table, parquet_data)
        except Problem:
            self._remove_dataset(info.id)
            raise
        audit_log.info("Dataset stored", extra={"dataset_id": info.id})
        return info

    def _write_files(self, info: DatasetInfo, table: Table, parquet_data: bytes | IO[bytes]) -> None:
        """Store the labels, indexes and files of a dataset, with its record last so that it appears whole."""
        record = {
            "info": info.model_dump(mode="json", exclude=set(StoredLabels.model_fields)),
            "conventions": table.read_options.model_dump(exclude_defaults=True),
            "orders": table.orders,
            "source_types": table.source_types,
            "written": bool(table.original_text),
            "utc_offsets": bool(table.utc_offsets),
            "surrogate_id": table.splices and table.splices.surrogate_id,
        }
        self._catalog.save_labels(info.id, info)
        self._catalog.add_to_indexes(info.id, self._catalog.get_record_indexes(info))
        self._store.put(_build_key(info.id, "rows.parquet"), parquet_data)
        if table.splices is not None:
            self._store.put(_build_key(info.id, "extra"), table.splices.to_bytes())
        for name, columns in (("written", table.original_text), ("utc_offsets", table.utc_offsets)):
            if columns:
                content = write_table(pl.DataFrame(dict(columns)), "parquet")
                self._store.put(_build_key(info.id, f"{name}.parquet"), content)
        self._store.put_record(_build_key(info.id, "dataset.json"), record)
        if not self._store.has_key(_build_key(info.id, "rows.parquet")):
            raise build_stalled_write_problem()

    def _find_record(self, dataset_id: str) -> dict[str, Any] | None:
        return self._store.get_record(_build_key(dataset_id, "dataset.json"))

    def _find_info(self, dataset_id: str) -> DatasetInfo | None:
        if (record := self._find_record(dataset_id)) is None:
            return None
        return DatasetInfo.model_validate(record["info"] | self.get_labels(dataset_id).model_dump())

    def _require_record(self, dataset_id: str) -> dict[str, Any]:
        if (record := self._find_record(dataset_id)) is None:
            raise _build_not_found_problem(dataset_id)
        return record

    def _remove_dataset(self, dataset_id: str) -> None:
        with suppress_disk_full():
            Heartbeat(self._store, dataset_id, self._heartbeat_seconds).renew()
        self._store.delete(_build_key(dataset_id, "dataset.json"))
        self.remove_if_partial(dataset_id)
        clear_heartbeat(self._store, dataset_id)


def _build_dataset_info(dataset_id: str, table: Table, labels: StoredLabels) -> DatasetInfo:
    """Return the description of ``table`` as the dataset ``dataset_id``."""
    types = table.get_feature_types()
    return DatasetInfo(
        id=dataset_id,
        rows=table.frame.height,
        columns=[
            ColumnInfo(name=column.name, type=types[column.name], missing=column.null_count()) for column in table.frame
        ],
        warnings=list(table.notices),
        created_at=parse_id_timestamp(dataset_id),
        **labels.model_dump(),
    )


def _build_key(dataset_id: str, file_name: str) -> str:
    if not is_id(dataset_id):
        raise _build_not_found_problem(dataset_id)
    return f"datasets/{dataset_id}/{file_name}"


def _build_not_found_problem(dataset_id: str) -> Problem:
    return Problem("not_found", f"There is no dataset {quote_text(dataset_id)}. It may have been deleted.")
