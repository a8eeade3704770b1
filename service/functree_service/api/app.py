"""The FastAPI application: routes, wrapped in access control and telemetry middleware."""

import asyncio
import gc
import sys
import warnings
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from importlib.metadata import version

from anyio.to_thread import run_sync
from fastapi import FastAPI
from fastapi.responses import RedirectResponse
from fastapi_offline import FastAPIOffline
from redis import RedisError

from functree_service.api.access import DOCS_ASSETS_PATH, AccessMiddleware
from functree_service.api.errors import replace_framework_errors
from functree_service.api.openapi import complete_openapi_schema
from functree_service.api.routes import ROUTERS
from functree_service.api.services import Services
from functree_service.api.telemetry import TelemetryMiddleware
from functree_service.jobs.reservation import reserve_queue
from functree_workers.jobs.team_allowlists import save_allowlists
from functree_workers.problems import Problem

_GIL_SWITCH_INTERVAL_SECONDS = 0.0005
"""A request acquires the GIL about a dozen times. While another thread parses JSON, each
acquisition waits this long. Python's default is ten times larger.
"""
_KEYS_POLL_SECONDS = 0.25

_DESCRIPTION = """
Finds what a tabular model really does. Post rows with their outcomes, or with a model's
predictions, to `/v1/surrogates`; a function tree is fitted to them, and its main effects and
interactions are then read from the routes under `/v1/surrogates/{id}`.

Every error is an RFC 9457 problem whose `detail` names the cause.
"""


def create_app(services: Services) -> FastAPI:
    """Build the FastAPI application whose routes use ``services``."""
    # fastapi-offline passes parameters that FastAPI has deprecated, which no operator can change.
    warnings.filterwarnings("ignore", "The `.*` parameter is deprecated", module="fastapi_offline")
    app = FastAPIOffline(
        title="functree",
        version=version("functree"),
        description=_DESCRIPTION,
        redoc_url=None,
        static_url=DOCS_ASSETS_PATH,
        swagger_ui_parameters={"validatorUrl": None, "defaultModelsExpandDepth": 0},
        generate_unique_id_function=lambda route: route.name,
        redirect_slashes=False,
        lifespan=_manage_lifespan,
    )
    app.state.services = services
    for router in ROUTERS:
        app.include_router(router)
    app.add_route("/", lambda _: RedirectResponse("docs"), ["GET"], include_in_schema=False)
    replace_framework_errors(app)
    app.add_middleware(AccessMiddleware, settings=services.settings, keys=services.keys)
    app.add_middleware(TelemetryMiddleware, registry=services.metrics)
    complete_openapi_schema(app)
    return app


@asynccontextmanager
async def _manage_lifespan(app: FastAPI) -> AsyncIterator[None]:
    """Tune the interpreter, and run the background tasks of ``app`` until shutdown."""
    sys.setswitchinterval(_GIL_SWITCH_INTERVAL_SECONDS)
    # A full garbage collection blocks all requests, so exclude the imported libraries' objects.
    gc.freeze()
    services: Services = app.state.services
    with suppress(OSError):
        await run_sync(services.scratch.remove_stale_files)
    tasks = [asyncio.create_task(loop(services)) for loop in (_run_maintenance, _watch_keys_file)]
    yield
    for task in tasks:
        task.cancel()
    services.scratch.close()


async def _watch_keys_file(services: Services) -> None:
    """Save the teams' allow-lists to the store after each change, for the workers."""
    saved_allowlists = None
    while services.settings.keys_file:
        services.keys.reload_if_changed()
        if (allowlists := services.keys.allowlists) is not saved_allowlists:
            try:
                await run_sync(save_allowlists, services.jobs.store, allowlists)
                saved_allowlists = allowlists
            except Problem as problem:
                await asyncio.sleep(problem.retry_after or 1)
        await asyncio.sleep(_KEYS_POLL_SECONDS)


async def _run_maintenance(services: Services) -> None:
    """Periodically stop idle processes, remove stale scratch files and renew the queue reservation."""
    while True:
        await asyncio.sleep(services.settings.lease_seconds / 3)
        services.scheduler.process_pool.stop_idle_processes()
        with suppress(OSError):
            await run_sync(services.scratch.remove_stale_files)
        with suppress(RedisError, Problem):
            await run_sync(reserve_queue, services.jobs)
