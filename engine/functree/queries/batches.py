"""The batch query: reasons for a table of any length, read and written in chunks."""

from collections.abc import Iterator
from typing import Any, Literal

import polars as pl
from pydantic import Field

from functree.analysis.analysis import Analysis
from functree.core.errors import InputError, Notice
from functree.core.names import format_list
from functree.queries._reasons import AttributionMetadata, Attributor, ReasonsRequest
from functree.queries.query import QueryContext
from functree.tables.writer import write_parts
from functree_common.progress import enter_progress_span


class Batch(AttributionMetadata):
    """The table that was written: a row for each row, in their order."""

    format_version: Literal[1] = 1
    dataset_id: str | None = Field(None, description="On a service, the table as a dataset.")
    download: str | None = Field(None, description="The path of its rows, in the requested `format`.")
    rows: int
    columns: list[str]
    warnings: list[Notice] = Field(description="Each is from the first chunk of rows that raises it.")


class BatchRequest(ReasonsRequest):
    """The reasons of every row of a table, as a table."""

    job_kind, writes_table, seconds_per_mb = "batch", True, 0.2

    format: Literal["csv", "parquet"] = Field("parquet", description="The file format of the table of reasons.")

    def check_request(self, analysis: Analysis, context: QueryContext) -> None:
        next(Attributor(analysis, self, context).row_encoder.iter_scoring_chunks(context.lazy_tables["data"]))

    def execute(self, analysis: Analysis, context: QueryContext) -> Batch:
        if context.output_file is None:
            raise InputError("Name the .csv or .parquet file to write, in `out`.", "invalid_request")
        attributor, notices = Attributor(analysis, self, context), dict[Any, Notice]()
        batch_fields = dict[str, Any](rows=0)

        def iter_frames() -> Iterator[pl.DataFrame]:
            schema = None
            for rows, span in attributor.row_encoder.iter_scoring_chunks(context.lazy_tables["data"]):
                with enter_progress_span(*span):
                    metadata, frame = attributor.build_table(rows)
                rows_written, schema = batch_fields["rows"], schema or frame.schema
                batch_fields.update(metadata, rows=rows_written + len(frame), columns=frame.columns)
                prefix = "" if span == (0, 1) else f"In rows {rows_written + 1:,} to {batch_fields['rows']:,}: "
                for notice in rows.notices:
                    prefixed_notice = Notice(notice.code, prefix + notice.message, notice.features)
                    notices.setdefault((notice.code, notice.features), prefixed_notice)
                _check_column_types(frame.schema, schema)
                yield frame

        context.output_file.writelines(write_parts(iter_frames(), self.format, spreadsheet_safe=True))
        return Batch(**batch_fields, warnings=[*notices.values(), *attributor.notices])


def _check_column_types(schema: pl.Schema, first_schema: pl.Schema) -> None:
    """Raise ``InputError`` if a column's type in ``schema`` differs from ``first_schema``."""
    if changed_names := [name for name in first_schema if schema[name] != first_schema[name]]:
        raise InputError(
            f"The type of {format_list(changed_names)} changes along the table. To copy a column "
            "as text, name it in the read option `text`."
        )


QUERY = BatchRequest
