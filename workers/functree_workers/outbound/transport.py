"""One outbound HTTP request, with a timeout and a size limit.

Requests go directly to an httpx transport. Without a client, no redirect is followed, no proxy or
.netrc is read from the environment, no cookie is stored and no URL is logged.
"""

import asyncio
import logging
import ssl
import time
import zlib
from collections.abc import Mapping
from contextlib import aclosing
from dataclasses import dataclass
from email.utils import mktime_tz, parsedate_tz
from functools import cache

import httpx

# At DEBUG level httpcore logs response headers, which may echo the request's secrets.
logging.getLogger("httpcore").setLevel(logging.INFO)

_DEFAULT_HEADERS = {
    "accept": "application/json",
    "accept-encoding": "gzip",
    "content-type": "application/json",
    "user-agent": "functree",
}
_GZIP_OR_ZLIB = zlib.MAX_WBITS | 32


class NoResponseError(Exception):
    """No usable response was received. The message completes "The server ...", and quotes no
    content.
    """

    retry_after = None

    def __init__(self, reason: str, *, timed_out: bool = False, dropped: bool = False):
        super().__init__(reason)
        self.timed_out = timed_out
        self.dropped = dropped


@dataclass(frozen=True)
class HttpResponse:
    """A response. ``body`` is decompressed, and ``truncated`` if too long. ``retry_after`` is in seconds."""

    status: int
    body: bytes
    truncated: bool
    retry_after: float | None

    @property
    def is_success(self) -> bool:
        return 200 <= self.status < 300


def send_request(
    url: httpx.URL, body: bytes | None, *, headers: Mapping[str, str], timeout: float, max_bytes: int
) -> HttpResponse:
    """POST ``body`` as JSON, or GET if it is None. ``timeout`` covers the entire exchange."""
    merged_headers = _DEFAULT_HEADERS | {name.lower(): value for name, value in headers.items()}
    request = httpx.Request("GET" if body is None else "POST", url, content=body, headers=merged_headers)
    try:
        return asyncio.run(asyncio.wait_for(_perform_request(request, max_bytes), timeout))
    except TimeoutError, httpx.TimeoutException:
        raise NoResponseError(f"did not answer within {timeout:g} s", timed_out=True) from None
    except httpx.ConnectError as error:
        raise NoResponseError(f"cannot be reached ({error})") from None
    except httpx.TransportError, OSError:
        raise NoResponseError("closed the connection, or did not answer in HTTP", dropped=True) from None
    except zlib.error:
        raise NoResponseError("sent a compressed reply that cannot be unpacked") from None


async def _perform_request(request: httpx.Request, max_bytes: int) -> HttpResponse:
    """Send ``request``. It is async so that it can be canceled: a socket timeout restarts at each byte."""
    async with (
        httpx.AsyncHTTPTransport(verify=_get_ssl_context()) as transport,
        aclosing(await transport.handle_async_request(request)) as response,
    ):
        body = await _read_body(response, max_bytes + 1) if max_bytes else b""
    retry_after = _parse_retry_after(response.headers.get("retry-after", ""))
    return HttpResponse(response.status_code, body[:max_bytes], len(body) > max_bytes, retry_after)


async def _read_body(response: httpx.Response, max_bytes: int) -> bytes:
    """Read and decompress about ``max_bytes`` of ``response`` at most, whatever the compression ratio."""
    is_compressed = response.headers.get("content-encoding", "identity").lower() != "identity"
    decompressor = zlib.decompressobj(_GZIP_OR_ZLIB)
    body = bytearray()
    async for chunk in response.aiter_raw():
        body += decompressor.decompress(chunk, max_bytes - len(body)) if is_compressed else chunk
        if len(body) >= max_bytes or decompressor.eof:
            break
    return bytes(body)


def _parse_retry_after(retry_after: str) -> float | None:
    """Convert a Retry-After header, in seconds or as a date, to seconds from now. None if invalid."""
    if retry_after.isdecimal():
        return float(retry_after)
    try:
        date = parsedate_tz(retry_after)
        return None if date is None else max(0.0, mktime_tz(date) - time.time())
    except ValueError, OverflowError:
        return None


@cache
def _get_ssl_context() -> ssl.SSLContext:
    """Return a context that trusts the default authorities, or those of SSL_CERT_FILE or SSL_CERT_DIR."""
    return httpx.create_ssl_context()
