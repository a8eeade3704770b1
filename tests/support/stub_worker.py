"""Real workers with a stub task that its request controls, for testing the job infrastructure."""

import os
import resource
import signal
import sys
import time
from pathlib import Path

import numpy as np
import polars as pl
import psutil
from threadpoolctl import threadpool_info

from functree.core.errors import InputError
from functree.scoring.onnx_process import get_onnx_process
from functree_service.launcher.worker_pool import run_pool
from functree_workers.execution import registry
from functree_workers.jobs.context import TaskResult
from functree_workers.settings import Settings

COMMAND = (sys.executable, "-P", __file__)


def run_stub_task(context):
    request = context.request
    if barrier_directory := request.get("barrier"):
        context.progress("blocked", 0.5)
        (Path(barrier_directory) / f"{time.time_ns()}-{os.getpid()}").touch()
        while not (Path(barrier_directory) / "open").exists():
            time.sleep(0.01)
    if request.get("crash"):
        os.kill(os.getpid(), signal.SIGKILL)
    if byte_count := request.get("hold_bytes"):
        buffer = b"x" * byte_count
        time.sleep(len(buffer))
    if graph_path := request.get("graph"):
        get_onnx_process().run_graph(Path(graph_path).read_bytes(), {"x": np.ones((1, 1), np.float32)})
    if row_count := request.get("allocate_rows"):
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        pl.select(pl.int_range(10))
        resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + (1 << 28),) * 2)
        pl.select(pl.int_range(row_count))
    if message := request.get("reject"):
        raise InputError(message)
    if message := request.get("raise"):
        raise ValueError(message)
    result = {
        "pid": os.getpid(),
        "secrets": sorted(context.secrets),
        "inputs": {name: content.decode() for name, content in context.inputs.items()},
        "threads": context.threads,
        "polars": pl.thread_pool_size(),
        "blas": [pool["num_threads"] for pool in threadpool_info()],
        "niceness": os.nice(0),
    }
    files = {"small": b"small", "large": bytes(request.get("bytes", 1))}
    return TaskResult(result, {"stub": True}, files)


if __name__ == "__main__":
    registry.TASKS.update(dict.fromkeys(registry.TASKS, "__main__:run_stub_task"))
    registry.WARM_UPS.clear()
    run_pool(Settings())
