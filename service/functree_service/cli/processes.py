"""``functree serve``, ``worker`` and ``warm-up``. Each flag defaults to its environment variable."""

from pathlib import Path
from typing import Annotated

from typer import Option

from functree import InputError

_DataDirOption = Annotated[
    Path | None, Option(metavar="DIR", help="Directory of the store and queue.  [default: functree-data]")
]

_RedisUrlOption = Annotated[
    str | None, Option(metavar="URL", help="The Redis server of the job queue.  [default: an embedded one]")
]


def serve(
    host: Annotated[str | None, Option(metavar="ADDRESS", help="The bind address.  [default: 127.0.0.1]")] = None,
    port: Annotated[int | None, Option(metavar="N", help="The port; 0 selects a free one.  [default: 8000]")] = None,
    data_dir: _DataDirOption = None,
    workers: Annotated[int | None, Option(metavar="N", help="Concurrent jobs; 0 for none.  [default: 2]")] = None,
    redis_url: _RedisUrlOption = None,
    allow_no_keys: Annotated[bool, Option("--allow-no-keys", help="Listen beyond loopback without API keys.")] = False,
) -> None:
    """Run the API, its workers and a queue.

    Each flag is also a FUNCTREE_* environment variable; docs/operations.md lists them all.
    """
    from functree_service.launcher.supervisor import run_service
    from functree_service.launcher.writable_directories import ensure_writable_directories
    from functree_workers.settings import Settings

    settings = Settings.load(
        host=host,
        port=port,
        data_dir=data_dir,
        workers=workers,
        redis_url=redis_url,
        allow_no_keys=allow_no_keys or None,
    )
    ensure_writable_directories(settings.data_dir)
    run_service(settings)


def worker(data_dir: _DataDirOption = None, redis_url: _RedisUrlOption = None) -> None:
    """Run an additional worker.

    It needs the same store, queue and FUNCTREE_* variables as the API.
    """
    from functree_service.launcher.worker_pool import run_pool
    from functree_service.launcher.writable_directories import ensure_writable_directories
    from functree_workers.settings import Settings

    settings = Settings.load(data_dir=data_dir, redis_url=redis_url, workers=1)
    if not (settings.redis_url or settings.queue_socket.exists()):
        raise InputError(
            f"No `functree serve` is running on {settings.data_dir}. "
            "Give its --data-dir, or the --redis-url that it uses."
        )
    ensure_writable_directories(settings.data_dir)
    run_pool(settings)


def warm_up() -> None:
    """Compile the kernels ahead of time, for example in a container image.

    They are cached beside the installed code, or under NUMBA_CACHE_DIR if that is set.
    """
    from functree.backend import analyses

    analyses.warm_up()
