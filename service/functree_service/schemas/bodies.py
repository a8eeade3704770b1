"""Models of request bodies that may contain tables."""

from functools import cache
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, create_model

from functree.backend import ROUTES, load_query_class
from functree.backend.queries import ComparisonRequest, Query
from functree.schemas.labels import Labels
from functree_workers.schemas.requests import S3Reference, WebhookUrl
from functree_workers.tasks.queries import get_dataset_id_field

TABLE_FIELDS = {name for route in ROUTES for name in load_query_class(route).tables}

FILE_FIELDS = {*TABLE_FIELDS, "predictions", "model_file", "preprocessor_file"}
MAX_PREPROCESSOR_FILES = 32

MAX_FIELD_BYTES = 4 << 20
"""The size limit for a request without a table, and for the non-table fields of a form."""

_JsonTable = dict[str, Any] | list[Any]


class Body(BaseModel):
    """A raw request body: its ``content``, or the ``path`` of a file if it is large."""

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    content_type: str
    size: int
    content: bytes = b""
    path: Path | None = None


class RowsBody(Labels):
    data: _JsonTable | None = Field(
        None, description='`{"columns": [...], "data": [[...]]}`, a list of records, or a mapping of column to values.'
    )
    data_uri: S3Reference = None


def build_format_field(query_class: type[Query]) -> dict[str, Any]:
    """Return the definition of the ``format`` field, if ``query_class`` has non-JSON formats."""
    field_info = Field("json", description="An image, table or text format, instead of JSON.")
    return {"format": (Literal[("json", *query_class.formats)], field_info)} if query_class.formats else {}


@cache
def build_body_model(query_class: type[Query]) -> type[Query]:
    """Build the request body model from the fields and tables of ``query_class``.

    A job also accepts dataset ids, labels and a webhook, and a comparison its surrogate ids.
    """
    fields = build_format_field(query_class)
    for name, table in query_class.tables.items():
        fields[name] = _JsonTable | None, Field(None, description=table.description)
        fields[f"{name}_uri"] = S3Reference, None
        if query_class.job_kind:
            fields[get_dataset_id_field(name)] = (
                str | None,
                Field(None, description=f"A stored dataset, in place of `{name}`."),
            )
    if query_class.job_kind:
        fields["webhook_url"] = WebhookUrl, None
        fields |= {name: (field_info.annotation, field_info) for name, field_info in Labels.model_fields.items()}
    bases = (query_class, _ComparisonIds) if query_class is ComparisonRequest else query_class
    return create_model(query_class.__name__, __base__=bases, __doc__=query_class.__doc__, **fields)


class _ComparisonIds(Query):
    base: str = Field(description="The id of the surrogate of the model in use.")
    candidate: str = Field(description="The id of the surrogate of its replacement.")
    history: list[str] = Field(
        [], max_length=50, description="The ids of accepted versions before the base, oldest first."
    )
