"""The shared state that routes use in the HTTP process."""

import socket
from functools import partial
from typing import Annotated

from cachetools import LRUCache
from fastapi import Depends, Request, Response
from prometheus_client import CollectorRegistry, Gauge, ProcessCollector

from functree_service.api.scratch import ScratchSpace
from functree_service.compute.quotas import Quota
from functree_service.compute.scheduler import Scheduler
from functree_service.compute.tiers import Tier
from functree_service.jobs.keys import KeyRegistry
from functree_service.jobs.manager import JobManager
from functree_service.jobs.metrics import JobCollector
from functree_workers.settings import Settings
from functree_workers.store import open_store

_MAX_LARGE_JSON_BODIES = 4
"""Concurrent large JSON bodies per caller. Parsing one in this process takes about ten times its size in memory."""
_MAX_JOB_WAITS = 256
_MAX_CACHED_PAGES = 32
_MAX_CACHED_OWNERSHIPS = 10_000


class Services:
    """The HTTP process's shared state. Compute processes are forked via the ``fork_server`` socket.

    Only the event loop's thread uses the caches and quotas, so they need no lock.
    """

    def __init__(self, settings: Settings, fork_server: socket.socket):
        self.settings = settings
        self.keys = KeyRegistry(settings)
        self.jobs = JobManager(open_store(settings), settings)
        self.scheduler = Scheduler(fork_server, settings)
        self.scratch = ScratchSpace(settings.scratch_dir)
        self.page_cache: LRUCache[tuple[str, str], Response] = LRUCache(_MAX_CACHED_PAGES)
        self.ownership_cache: LRUCache[tuple[str | None, str, str], bool] = LRUCache(_MAX_CACHED_OWNERSHIPS)
        """The (team, kind, id) of recently authorized records. A record never changes its team."""
        quota_arguments = settings.max_waiting_requests, "FUNCTREE_MAX_WAITING_REQUESTS"
        self.upload_quota = Quota("large uploads in progress", *quota_arguments)
        self.download_quota = Quota("large downloads in progress", *quota_arguments)
        self.json_body_quota = Quota("requests with a large JSON body in progress", _MAX_LARGE_JSON_BODIES)
        self.job_wait_quota = Quota("requests waiting for a job", _MAX_JOB_WAITS)
        self.metrics = CollectorRegistry()
        self.metrics.register(JobCollector(self.jobs.queue))
        ProcessCollector(registry=self.metrics)
        _register_tier_metrics(self.scheduler.tiers, self.metrics)


def _register_tier_metrics(tiers: list[Tier], registry: CollectorRegistry) -> None:
    """Add gauges of the running and waiting requests of ``tiers`` to ``registry``."""
    for state, description in [("running", "being computed"), ("waiting", "waiting for a process")]:
        gauge = Gauge(f"functree_requests_{state}", f"Requests {description}.", ["tier"], registry=registry)
        for tier in tiers:
            gauge.labels(tier.name).set_function(partial(len, getattr(tier, state)))


async def get_services(request: Request) -> Services:
    """Return the ``Services`` of the application that received ``request``."""
    services: Services = request.app.state.services
    return services


ServicesDependency = Annotated[Services, Depends(get_services)]
