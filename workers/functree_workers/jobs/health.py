"""A worker container's health check: exits with 0 if a worker of this host is registered."""

import socket
import sys

from functree_workers.jobs.queue import JobQueue
from functree_workers.jobs.worker_registry import WorkerRegistry
from functree_workers.settings import Settings

if __name__ == "__main__":
    live_workers = WorkerRegistry(JobQueue(Settings()).redis).list_live_workers()
    sys.exit(not any(worker.host == socket.gethostname() for worker in live_workers))
