"""JSON responses and content negotiation."""

import re
from collections.abc import Sequence

from fastapi import Response
from pydantic import BaseModel

from functree_service.operations.content import MEDIA_TYPES


def build_json_response(content: BaseModel | bytes, status: int = 200, location: str = "") -> Response:
    body = content if isinstance(content, bytes) else content.model_dump_json()
    headers = {"Location": location} if location else None
    return Response(body, status, headers, media_type="application/json")


def negotiate_format(accept: str, formats: Sequence[str]) -> str:
    """Return the one of ``formats`` that the ``accept`` header prefers to JSON, or else "json"."""
    format_by_media_type = {MEDIA_TYPES[format]: format for format in formats}
    format_by_media_type |= {"application/json": "json", "*/*": "json"}
    candidates = []
    for item in accept.lower().split(","):
        media_type, quality_match = (item.partition(";")[0].strip(), re.search(r";\s*q=([01](\.\d*)?)", item))
        if media_type in format_by_media_type and (quality := float(quality_match[1]) if quality_match else 1.0):
            candidates.append((quality, media_type != "*/*", format_by_media_type[media_type]))
    return max(candidates, key=lambda entry: entry[:2])[2] if candidates else "json"
