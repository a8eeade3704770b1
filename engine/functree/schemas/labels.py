"""Labels by which a service filters and retains results. They have no effect without a service."""

from typing import Annotated

from pydantic import Field

from functree.core.errors import InputError
from functree.core.names import quote_text
from functree.schemas.base import RequestModel

MAX_TAGS = 32
Name = Annotated[str, Field(min_length=1, max_length=200)]
TagKey = Annotated[str, Field(min_length=1, max_length=200, pattern="^[^:]*$")]
TagValue = Annotated[str, Field(max_length=500)]


class Labels(RequestModel):
    name: Name | None = Field(None, description="A label by which lists can be filtered.")
    tags: dict[TagKey, TagValue] = Field(
        {}, max_length=MAX_TAGS, description="Keys and values by which lists can be filtered. A key has no colon."
    )
    pinned: bool = Field(False, description="Protect it from retention and deletion.")


def parse_tags(texts: list[str]) -> dict[str, str]:
    """Parse ``texts`` of the form KEY:VALUE. Raise ``InputError`` for a missing colon or conflicting values."""
    tags: dict[str, str] = {}
    for text in texts:
        key, colon, value = text.partition(":")
        if not colon or tags.setdefault(key, value) != value:
            message = f"tag: Expected KEY:VALUE with one value for each key, but received {quote_text(text)}."
            raise InputError(message, "invalid_request")
    return tags
