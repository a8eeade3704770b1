"""The URL, protocol and input options of a live model."""

import re
from typing import Annotated, Literal, Self

from pydantic import Field, SecretStr, StrictFloat, field_validator, model_validator

from functree.schemas.base import RequestModel
from functree.schemas.requests import Label, Names

ModelProtocol = Literal["mlflow", "kserve-v1", "oip-v2"]

_HEADER_NAME = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]{1,256}")
_HEADER_VALUE = re.compile(r"[\x20-\x7e]{0,16384}")
_TRANSPORT_HEADERS = frozenset(
    {"accept-encoding", "connection", "content-encoding", "content-length", "expect", "transfer-encoding", "upgrade"}
)


class ModelEndpoint(RequestModel):
    """A model server that the service calls to score the probes, and for later queries."""

    url: str = Field(max_length=2048, description="The scoring route, under `FUNCTREE_ALLOWED_URLS`.")
    protocol: ModelProtocol
    headers: dict[str, SecretStr] = Field(
        default_factory=dict,
        max_length=32,
        exclude=True,
        description="Sent with each call. Never shown, and erased when the job ends, unless `store_secrets` is true.",
    )
    store_secrets: bool = Field(
        False,
        description="Store `headers` and the query of `url` until the surrogate is deleted, so that queries can call "
        "the model.",
    )
    batch_size: Annotated[int, Field(ge=1, le=100_000)] | None = Field(
        None, description="Rows per call. By default 1,000, or fewer if the rows are wide."
    )
    output: Annotated[str, Field(min_length=1, max_length=256)] | None = Field(
        None, description="Which named output or field to explain, if the model returns several."
    )
    columns: Names | None = Field(None, description="The model's inputs in its own order. They are also the features.")
    codes: dict[str, list[Label] | dict[str, Label]] | None = Field(
        None,
        description="By column, its levels in the order of their codes 0, 1, 2 and so on, or a "
        "mapping from each level to the value that the model receives.",
    )
    fill_missing: dict[str, Label] | None = Field(
        None, description="By column, the value that replaces a missing value, such as -1."
    )
    check_column: str | Names | None = Field(
        None,
        description="A column of predictions that the model is known to give, or one per class. "
        "It may have missing values, and is not a feature. The job fails if the server's predictions differ.",
    )
    check_predictions: list[Label | None] | list[list[StrictFloat]] | None = Field(
        None, description="Known predictions for the first rows of the table, in row order."
    )

    @model_validator(mode="after")
    def _check_single_verification_source(self) -> Self:
        if self.check_column is not None and self.check_predictions is not None:
            raise ValueError("Give either check_column or check_predictions, not both")
        return self

    @field_validator("headers")
    @classmethod
    def _validate_headers(cls, headers: dict[str, SecretStr]) -> dict[str, SecretStr]:
        """Reject invalid header names or values, and headers that the transport sets."""
        for name, value in headers.items():
            if not _HEADER_NAME.fullmatch(name):
                raise ValueError("A header name must not contain a space, colon or control character")
            if name.lower() in _TRANSPORT_HEADERS:
                raise ValueError(f"The {name} header is set by the worker; leave it out")
            if not _HEADER_VALUE.fullmatch(value.get_secret_value()):
                raise ValueError(f"The {name} header must be one line of ASCII, up to 16 KB")
        return headers

    @property
    def check_columns(self) -> list[str]:
        value = self.check_column
        return [value] if isinstance(value, str) else value or []

    def get_secret_headers(self) -> dict[str, str]:
        """Return the headers in plain text. ``model_dump`` never includes them."""
        return {name: value.get_secret_value().strip() for name, value in self.headers.items()}
