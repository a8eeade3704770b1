"""The labels of stored jobs and datasets, and changes to them."""

from pydantic import Field

from functree import InputError
from functree.schemas.base import ReplyModel, RequestModel
from functree.schemas.labels import MAX_TAGS, Name, TagKey, TagValue


class StoredLabels(ReplyModel):
    name: str | None = Field(None, description="The name that the caller assigned.")
    tags: dict[str, str] = {}  # noqa: RUF012
    pinned: bool = Field(False, description="Whether it is protected from retention and deletion.")
    team: str | None = Field(None, description="The team that owns it, or null if it has none.")


class LabelChanges(RequestModel):
    """A JSON merge patch: an omitted field is unchanged, and `null` removes a value."""

    name: Name | None = Field(None, description="The new name.")
    tags: dict[TagKey, TagValue | None] | None = Field(
        None, description="Tags to set, or with a `null` value to remove. Other tags are unchanged."
    )
    pinned: bool | None = Field(None, description="Protect it from retention and deletion.")

    def to_log_fields(self) -> dict[str, object]:
        """Return the fields that were set, for the audit log."""
        return self.model_dump(exclude_unset=True)

    def apply_to_labels(self, labels: StoredLabels) -> StoredLabels:
        """Return a copy of ``labels`` with this patch applied."""
        merged = labels.model_dump() | self.model_dump(exclude_unset=True)
        tags = {**labels.tags, **(self.tags or {})} if merged["tags"] is not None else {}
        merged["tags"] = {key: value for key, value in tags.items() if value is not None}
        if len(merged["tags"]) > MAX_TAGS:
            raise InputError(f"tags: A record may have at most {MAX_TAGS} tags.", "invalid_request")
        return StoredLabels(**merged | {"pinned": bool(merged["pinned"])})
