"""Liveness, readiness and metrics routes."""

from typing import Literal

from fastapi import Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from functree.schemas.base import ReplyModel
from functree_service.api.services import ServicesDependency
from functree_service.api.strict_route import create_router
from functree_service.jobs.admission import find_readiness_failures
from functree_workers.problems import Problem

router = create_router("Health")


class Health(ReplyModel):
    status: Literal["ok"] = "ok"


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz")
async def check_health() -> Health:
    """Check that the process responds. Stored reports and grids need only this and the store."""
    return Health()


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz")
def check_readiness(services: ServicesDependency) -> Health:
    """Check that Redis, the store and a worker are available. A 503 names those that are not."""
    if failures := find_readiness_failures(services.jobs):
        raise Problem("not_ready", f"Not ready: {'; '.join(failures)}.", retry_after=1)
    return Health()


@router.get("/metrics", response_class=PlainTextResponse)
def read_metrics(services: ServicesDependency) -> Response:
    """Return queue, job and request metrics in the Prometheus text format."""
    return Response(generate_latest(services.metrics), media_type=CONTENT_TYPE_PLAIN_0_0_4)
