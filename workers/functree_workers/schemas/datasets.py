"""The metadata of a stored table."""

from datetime import datetime

from pydantic import Field

from functree.backend import Notice
from functree.backend.tables import FeatureType
from functree.schemas.base import ReplyModel
from functree_workers.schemas.labels import StoredLabels


class ColumnInfo(ReplyModel):
    name: str
    type: FeatureType
    missing: int = Field(description="The number of rows without a value.")


class _Dataset(ReplyModel):
    id: str
    rows: int
    columns: list[ColumnInfo]
    warnings: list[Notice] = Field(description="What the table reader inferred or skipped.")
    created_at: datetime


class DatasetInfo(StoredLabels, _Dataset):
    """A stored table."""
