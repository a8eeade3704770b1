"""The media types and headers of replies."""

import json
from bisect import bisect
from collections.abc import Sequence
from itertools import accumulate

from functree.backend import Notice
from functree.backend.rendering import build_content_security_policy
from functree_common.tabular import WARNINGS_HEADER
from functree_service.compute.messages import Content

MEDIA_TYPES = {"svg": "image/svg+xml", "png": "image/png", "sql": "text/plain", "html": "text/html"}
MEDIA_TYPES |= {"csv": "text/csv", "parquet": "application/vnd.apache.parquet"}

_MAX_WARNINGS_HEADER_BYTES = 3000

# Plots contain user-supplied text, so this policy forbids scripts and network requests.
_NO_SCRIPT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def build_content(body: bytes, format: str, warnings: Sequence[Notice] = ()) -> Content:
    """Wrap ``body`` with the media type of ``format``.

    Formats other than JSON also get a security policy, and as many ``warnings`` as fit in a header.
    """
    if format == "json":
        return Content(body)
    encoded_warnings = [json.dumps({"code": warning.code, "message": warning.message[:200]}) for warning in warnings]
    warning_count = bisect(list(accumulate(map(len, encoded_warnings))), _MAX_WARNINGS_HEADER_BYTES)
    warning_headers = {WARNINGS_HEADER: f"[{','.join(encoded_warnings[:warning_count])}]"} if warnings else {}
    policy = build_content_security_policy() if format == "html" else _NO_SCRIPT_POLICY
    return Content(body, MEDIA_TYPES[format], headers={"Content-Security-Policy": policy} | warning_headers)
