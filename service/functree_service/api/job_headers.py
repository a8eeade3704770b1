"""The request headers of asynchronous jobs: ``Prefer: wait`` and ``Idempotency-Key``."""

import asyncio
import re
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Annotated, Any

from anyio.to_thread import run_sync
from fastapi import Depends, Header, Request, Response

from functree_service.api.access import get_caller
from functree_service.api.responses import build_json_response
from functree_service.api.services import Services, ServicesDependency
from functree_service.jobs.schemas import Job
from functree_workers.logs import job_id
from functree_workers.problems import Problem
from functree_workers.schemas.jobs import JobKind

_PREFER_WAIT_PATTERN = re.compile(r'(?:^|[,;])\s*wait\s*=\s*"?([0-9]+)', re.IGNORECASE)

_LOCATION_HEADER_SCHEMA = {"Location": {"description": "The job.", "schema": {"type": "string"}}}
JOB_ROUTE_OPTIONS: dict[str, Any] = {
    "status_code": 202,
    "response_model": Job,
    "response_description": "The job was accepted.",
    "responses": {
        200: {"model": Job, "description": "The job ended within the wait.", "headers": _LOCATION_HEADER_SCHEMA},
        202: {"headers": _LOCATION_HEADER_SCHEMA},
    },
}
"""The route options that document a route which enqueues a job."""


@dataclass(frozen=True)
class JobWaiter:
    """Waits for a job for as long as the caller's ``Prefer`` header specifies."""

    request: Request
    services: Services
    timeout_seconds: float

    async def respond_with_job(self, id: str, kind: JobKind | None = None) -> Response:
        """Wait for the job ``id``, and respond with its current state."""
        return build_json_response(await self.wait_for_job(await run_sync(self.services.jobs.get_job, id, kind)))

    async def wait_for_job(self, job: Job) -> Job:
        """Wait until ``job`` ends, the timeout expires or the caller disconnects.

        Return immediately if the quota of waiting requests is exhausted.
        """
        if job.has_ended or not self.timeout_seconds:
            return job
        with ExitStack() as exit_stack:
            try:
                tenant_id = get_caller(self.request.scope).tenant_id
                exit_stack.enter_context(self.services.job_wait_quota.acquire_slot(tenant_id))
            except Problem:
                return job
            return await self._wait_for_end_or_disconnect(job)

    async def _wait_for_end_or_disconnect(self, job: Job) -> Job:
        """Return ``job`` once it ends or the timeout expires, or unchanged if the client disconnects first."""
        end_task = asyncio.create_task(self.services.jobs.wait_for_job(job.id, self.timeout_seconds))
        disconnect_task = asyncio.create_task(self._wait_for_disconnect())
        try:
            await asyncio.wait((end_task, disconnect_task), return_when=asyncio.FIRST_COMPLETED)
            return end_task.result() if end_task.done() else job
        finally:
            end_task.cancel()
            disconnect_task.cancel()

    async def _wait_for_disconnect(self) -> None:
        while (await self.request.receive())["type"] != "http.disconnect":
            pass


async def _create_job_waiter(
    request: Request,
    services: ServicesDependency,
    prefer: Annotated[str | None, Header(description="`wait=N` waits up to N seconds for the job to end.")] = None,
) -> JobWaiter:
    """Parse ``Prefer: wait=N``, capping N at ``max_wait_seconds``."""
    # RFC 7240 requires a server to ignore unrecognized preferences.
    match = _PREFER_WAIT_PATTERN.search(",".join(request.headers.getlist("prefer"))) if prefer else None
    timeout_seconds = min(float(match[1]), services.settings.max_wait_seconds) if match else 0
    return JobWaiter(request, services, timeout_seconds)


JobWaiterDependency = Annotated[JobWaiter, Depends(_create_job_waiter)]


@dataclass(frozen=True)
class JobSubmitter:
    """The header values of a POST that enqueues a job."""

    job_waiter: JobWaiter
    idempotency_key: str | None

    async def build_response(self, operation_response: Response) -> Response:
        """Wait for the submitted job as the caller requested, and respond with 200 or 202.

        ``operation_response`` holds the job without its summary, which may be too large for a
        message.
        """
        job = Job.model_validate_json(bytes(operation_response.body))
        if job.has_ended:
            job = await run_sync(self.job_waiter.services.jobs.get_job, job.id)
        job_id.set(job.id)
        job = await self.job_waiter.wait_for_job(job)
        status = 200 if self.job_waiter.timeout_seconds and job.has_ended else 202
        return build_json_response(job, status, job.links.self)


async def _create_submitter(
    job_waiter: JobWaiterDependency,
    idempotency_key: Annotated[
        str | None,
        Header(min_length=1, max_length=255, description="Repeating a request with the same key returns its job."),
    ] = None,
) -> JobSubmitter:
    return JobSubmitter(job_waiter, idempotency_key)


SubmitterDependency = Annotated[JobSubmitter, Depends(_create_submitter)]
