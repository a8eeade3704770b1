"""Stub operations for scheduler tests. As a script, this module runs a fork server for them."""

import ctypes
import os
import resource
import socket
import sys
import time
from pathlib import Path

import numpy as np
import polars as pl
import psutil
from pydantic import BaseModel

from functree.core.errors import InputError
from functree.scoring.onnx_process import get_onnx_process
from functree_service.compute.messages import Content
from functree_service.operations.executor import serve_forks
from functree_workers.settings import Settings


class ProcessInfo(BaseModel):
    pid: int
    niceness: int


def get_process_info(workspace) -> ProcessInfo:
    return ProcessInfo(pid=os.getpid(), niceness=os.nice(0))


def block_until_released(workspace, gate_directory: str, cpu_seconds: float, is_writing: bool) -> ProcessInfo:
    """Use ``cpu_seconds`` of CPU time, then block until ``gate_directory`` contains ``open``."""
    if is_writing:
        workspace.begin_writing()
    (Path(gate_directory) / f"{time.time_ns()}-{os.getpid()}").touch()
    cpu_deadline = time.process_time() + cpu_seconds
    while time.process_time() < cpu_deadline:
        pass
    while not (Path(gate_directory) / "open").exists():
        time.sleep(0.02)
    return get_process_info(workspace)


def trigger_failure(workspace, failure_mode: str) -> ProcessInfo:
    if failure_mode == "segfault":
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        ctypes.string_at(0)
    if failure_mode == "memory":
        time.sleep(len(b"x" * (400 << 20)))
    if failure_mode == "panic":
        raise pl.exceptions.PanicException("a cell")
    raise InputError("No.", "rejected")


def call_model(workspace, estimated_seconds: float, is_live: bool, gate_directory: str) -> ProcessInfo:
    workspace.model_access.on_call(estimated_seconds, is_live)
    return block_until_released(workspace, gate_directory, 0.0, is_writing=False)


def run_graph(workspace, graph_path: str, pid_path: str) -> ProcessInfo:
    """Score one row with the ONNX file ``graph_path``, after writing its process's id to ``pid_path``."""
    get_onnx_process().describe_graph(content := Path(graph_path).read_bytes())
    Path(pid_path).write_text(str(psutil.Process().children()[0].pid))
    get_onnx_process().run_graph(content, {"x": np.ones((1, 1), np.float32)})
    return get_process_info(workspace)


def generate_chunks(workspace, chunk_count: int) -> Content:
    return Content(bytes([index]) * 300_000 for index in range(chunk_count))


if __name__ == "__main__":
    serve_forks(socket.socket(fileno=int(sys.argv[1])), Settings())
