"""Size-limited reception of request bodies."""

import asyncio
from collections.abc import AsyncIterator
from pathlib import Path

from anyio.to_thread import run_sync
from starlette.requests import Request

from functree_service.api.access import get_caller
from functree_service.api.services import Services
from functree_service.schemas.bodies import Body
from functree_workers.problems import Problem

MAX_SMALL_BODY_BYTES = 64 << 10
"""A body up to this size stays in memory and is exempt from quotas."""
INACTIVITY_TIMEOUT_SECONDS = 60

_BATCH_BYTES = 1 << 19


async def receive_body(request: Request, services: Services, directory: Path) -> Body:
    """Receive the body of ``request``, writing it to ``directory`` if it is large.

    The HTTP process only stores a body that may contain tables. A compute process parses it.
    """
    content_type = request.headers.get("content-type", "")
    hint = "Send a sample of the rows, or raise FUNCTREE_MAX_BYTES."
    body_batches = iter_body_batches(request, services.settings.max_bytes, hint)
    batch = await anext(body_batches, b"")
    if len(batch) <= MAX_SMALL_BODY_BYTES:
        return Body(content_type=content_type, size=len(batch), content=batch)
    with services.upload_quota.acquire_slot(get_caller(request.scope).tenant_id):
        directory.mkdir(parents=True, exist_ok=True)
        with (path := directory / "body").open("wb") as file:
            while batch:
                await run_sync(file.write, batch)
                batch = await anext(body_batches, b"")
            return Body(content_type=content_type, size=file.tell(), path=path)


async def iter_body_batches(request: Request, max_bytes: int, hint: str) -> AsyncIterator[bytes]:
    """Yield the body of ``request`` in batches large enough to justify a thread switch.

    Raise 413, with ``hint`` in the message, if the body exceeds ``max_bytes``.
    """
    size_error = Problem("too_large", f"The body has more than {max_bytes:,} bytes. {hint}")
    if int(request.headers.get("content-length", 0)) > max_bytes:
        raise size_error
    chunks = request.stream()
    batch, received_bytes = bytearray(), 0
    while chunk := await _read_next_chunk(chunks):
        received_bytes += len(chunk)
        if received_bytes > max_bytes:
            raise size_error
        batch += chunk
        if len(batch) >= _BATCH_BYTES:
            yield bytes(batch)
            batch.clear()
    if batch:
        yield bytes(batch)


async def _read_next_chunk(chunks: AsyncIterator[bytes]) -> bytes:
    """Return the next of ``chunks``, or empty bytes at the end. Raise 408 on timeout."""
    try:
        async with asyncio.timeout(INACTIVITY_TIMEOUT_SECONDS):
            return await anext(chunks, b"")
    except TimeoutError:
        detail = f"No more of the body arrived for {INACTIVITY_TIMEOUT_SECONDS} seconds."
        raise Problem("incomplete_body", detail, status=408) from None
