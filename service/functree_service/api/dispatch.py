"""Dispatch from routes to compute processes: ``await dispatcher.run_operation(operation, ...)``."""

import asyncio
import os
import shutil
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, BinaryIO

from anyio.to_thread import run_sync
from fastapi import Depends, Request, Response
from starlette.types import Receive, Scope, Send

from functree_service.api.access import get_caller
from functree_service.api.bodies import INACTIVITY_TIMEOUT_SECONDS, receive_body
from functree_service.api.services import Services, get_services
from functree_service.compute.messages import REPLY_FILENAME, Header, Operation
from functree_service.compute.scheduler import OperationCall
from functree_service.operations.results import render_job_page

_PAGE_RENDER_SECONDS = 1.5
_CHUNK_BYTES = 1 << 18


@dataclass(frozen=True)
class ComputeDispatcher:
    """Runs a request's operation in a compute process.

    Cost estimates are in CPU seconds, and need only be accurate within a factor of about five.
    """

    request: Request
    services: Services

    async def run_operation(self, operation: Operation, *arguments: object, estimated_seconds: float) -> Response:
        """Respond with the result of ``operation(workspace, *arguments)``."""
        async with self._use_scratch_directory() as directory:
            return await self._schedule_operation(operation, arguments, estimated_seconds, directory)

    async def render_page(self, id: str, kind: str) -> Response:
        """Respond with the HTML page of the job ``id``.

        A page never changes and a team tends to open the same one, so recent pages are cached.
        """
        response = self.services.page_cache.get((kind, id))
        if response is None or not await run_sync(self.services.jobs.results.has_job, id):
            self.services.page_cache.pop((kind, id), None)
            response = await self.run_operation(render_job_page, id, kind, estimated_seconds=_PAGE_RENDER_SECONDS)
            if not isinstance(response, _FileResponse):
                self.services.page_cache[kind, id] = response
        return response

    async def run_upload_operation(
        self, operation: Operation, *arguments: object, seconds_per_mb: float, base_seconds: float = 0.01
    ) -> Response:
        """Receive the body, and respond with ``operation(workspace, body, *arguments)``."""
        async with self._use_scratch_directory() as directory:
            body = await receive_body(self.request, self.services, directory)
            estimated_seconds = base_seconds + seconds_per_mb * body.size / 1e6
            return await self._schedule_operation(operation, (body, *arguments), estimated_seconds, directory)

    async def _schedule_operation(
        self, operation: Operation, arguments: tuple[object, ...], estimated_seconds: float, directory: Path
    ) -> Response:
        """Run ``operation`` through the scheduler, and convert its reply to a response."""
        request, caller = self.request, get_caller(self.request.scope)
        resource_id, route = request.path_params.get("id", "")[:64], request.scope["route"].name
        call = OperationCall(
            operation, arguments, estimated_seconds, resource_id, caller, directory, request.is_disconnected, route
        )
        header, payload = await self.services.scheduler.run(call)
        if not header["in_file"]:
            return Response(payload, header["status"], header["headers"], header["media_type"])
        with ExitStack() as exit_stack:
            exit_stack.enter_context(self.services.download_quota.acquire_slot(caller.tenant_id))
            file = exit_stack.enter_context((directory / REPLY_FILENAME).open("rb"))
            return _FileResponse(header, file, exit_stack.pop_all())

    @asynccontextmanager
    async def _use_scratch_directory(self) -> AsyncIterator[Path]:
        """Yield a scratch directory path, and remove the directory on exit."""
        directory = self.services.scratch.allocate_directory()
        try:
            yield directory
        finally:
            if directory.exists():
                await run_sync(shutil.rmtree, directory, True)


class _FileResponse(Response):
    """Streams an open file that is already unlinked, so that a crash cannot leave it on disk."""

    def __init__(self, header: Header, file: BinaryIO, exit_stack: ExitStack):
        headers = header["headers"] | {"Content-Length": str(os.fstat(file.fileno()).st_size)}
        super().__init__(None, header["status"], headers, header["media_type"])
        self._file = file
        self._exit_stack = exit_stack

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, receive)
        with self._exit_stack, suppress(TimeoutError):
            await send({"type": "http.response.start", "status": self.status_code, "headers": self.raw_headers})
            has_more = True
            while has_more and not await request.is_disconnected():
                has_more = bool(chunk := await run_sync(self._file.read, _CHUNK_BYTES))
                async with asyncio.timeout(INACTIVITY_TIMEOUT_SECONDS):
                    await send({"type": "http.response.body", "body": chunk, "more_body": has_more})


async def _create_dispatcher(request: Request) -> ComputeDispatcher:
    return ComputeDispatcher(request, await get_services(request))


DispatcherDependency = Annotated[ComputeDispatcher, Depends(_create_dispatcher)]
