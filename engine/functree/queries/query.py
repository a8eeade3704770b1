"""The ``Query`` base class, its execution context, and ``run_query``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import IO, Any, ClassVar, NamedTuple, Protocol, get_type_hints

import polars as pl

from functree.core.errors import InputError, Notice
from functree.core.features import Feature
from functree.schemas.base import RequestModel
from functree.schemas.read_options import ReadOptions
from functree.tables.limits import Limits
from functree.tables.sources import TableSource
from functree.tables.table import Table
from functree_common.fields import Json

IMAGE_FORMATS = ("svg", "png")
TABLE_FORMATS = ("csv", "parquet")
TableSources = Mapping[str, TableSource]


class QuerySubject(Protocol):
    """The target of a query: an analysis or a comparison of two analyses."""

    @property
    def read_options(self) -> ReadOptions: ...
    @property
    def features(self) -> Sequence[Feature]: ...


class TableField(NamedTuple):
    """The declaration of a table parameter.

    If ``is_scored``, the query reads the table itself, at once or in chunks.
    """

    description: str
    required: bool = False
    is_scored: bool = False


@dataclass(frozen=True)
class QueryContext:
    """The inputs and resources of one query execution.

    ``tables`` holds the supplied tables that are already read, and ``lazy_tables`` the sources of the
    others. ``output_file`` receives a table that the query writes. ``for_data_frame`` skips results that only
    JSON replies include.
    """

    tables: Mapping[str, Table] = field(default_factory=dict)
    limits: Limits = field(default_factory=Limits)
    threads: int = 1
    lazy_tables: TableSources = field(default_factory=dict)
    output_file: IO[bytes] | None = None
    for_data_frame: bool = False


class Query(RequestModel):
    """The base class of queries. Its fields are the request, and ``execute`` returns the reply."""

    example: ClassVar[Json] = {}
    """Example request fields for a model with the features ``age`` and ``dose``."""
    tables: ClassVar[dict[str, TableField]] = {}
    formats: ClassVar[tuple[str, ...]] = ()
    """Reply formats other than JSON. Image formats need a plot function for the reply, table
    formats need ``to_table``, and any other format needs ``to_text``.
    """
    job_kind: ClassVar[str | None] = None
    """The job kind that runs the query, if it is too slow for a synchronous request."""
    python_name: ClassVar[str | None] = None
    """The Python method name, if it differs from the job kind or, without a job, the route."""
    has_page: ClassVar[bool] = False
    """Whether the reply has an ``id``, a text summary and an HTML page in the report package."""
    writes_table: ClassVar[bool] = False
    """Whether the query writes a table to ``context.output_file``. A service stores it as a dataset."""
    needs_training: ClassVar[bool] = False
    supports_comparisons: ClassVar[bool] = False
    query_string_model: ClassVar[Any] = None
    """A simpler request model for fields that do not fit a query string. Its ``to_request_fields`` converts them."""
    seconds_per_mb: ClassVar[float] = 0.2
    """The estimated CPU time for a request that includes tables."""

    @classmethod
    def get_reply_type(cls) -> Any:
        """Return the annotated return type of ``execute``."""
        return get_type_hints(cls.execute)["return"]

    def execute(self, subject: Any, context: QueryContext) -> Any:
        """Run the query on ``subject`` and return its reply."""
        raise NotImplementedError

    def to_text(self, subject: Any) -> str:
        """Return the result for ``subject`` in the query's text format."""
        raise NotImplementedError

    def to_table(self, subject: Any, context: QueryContext) -> tuple[pl.DataFrame, list[Notice]]:
        """Return the result for ``subject`` as a data frame, with its notices."""
        raise NotImplementedError

    def get_copied_columns(self) -> Sequence[str]:
        """Return the names of the ``data`` columns that are copied unchanged to the reply."""
        return ()

    def check_request(self, subject: Any, context: QueryContext) -> None:
        """Raise the input errors that ``execute`` would raise, before a job is queued."""

    def estimate_seconds(self) -> float:
        """Return the CPU seconds that ``execute`` takes, within a factor of about five."""
        return 0.01


def run_query(
    subject: QuerySubject,
    request: Query,
    sources: TableSources | None = None,
    limits: Limits | None = None,
    threads: int = 1,
) -> Any:
    """Read the tables in ``sources``, execute ``request`` on ``subject``, and return the reply."""
    return request.execute(subject, build_context(subject, request, sources or {}, limits, threads))


def build_context(
    subject: QuerySubject,
    request: Query,
    sources: TableSources,
    limits: Limits | None = None,
    threads: int = 1,
    *,
    output_file: IO[bytes] | None = None,
    for_data_frame: bool = False,
) -> QueryContext:
    """Build the context of ``request``, reading ``sources`` with the read options of ``subject``.

    A reading error is prefixed with the table's name, unless that is ``data``.
    """
    tables, lazy_tables, copied_columns = {}, {}, request.get_copied_columns()
    for name, table_field in request.tables.items():
        if (source := sources.get(name)) is None:
            if table_field.required:
                raise InputError(f"{name}: The request has no rows.", "invalid_request")
        elif table_field.is_scored:
            lazy_tables[name] = replace(source, passthrough_columns=copied_columns) if copied_columns else source
        else:
            try:
                tables[name] = source.read(subject.read_options, subject.features)
            except InputError as error:
                error.args = (str(error) if name == "data" else f"{name}: {error}",)
                raise
    return QueryContext(tables, limits or Limits(), threads, lazy_tables, output_file, for_data_frame)
