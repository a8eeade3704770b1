"""The process that loads the library once, and forks the API's compute processes."""

import socket
import sys

from functree_service.operations import datasets, queries, results, submissions  # noqa: F401  (Preloaded for the forks.)
from functree_service.operations.executor import serve_forks
from functree_workers.execution.registry import EFFECT_WARM_UPS
from functree_workers.execution.warm_up import prepare_to_fork
from functree_workers.logs import configure_logging
from functree_workers.settings import Settings

if __name__ == "__main__":
    settings = Settings()
    configure_logging(settings.log_level)
    prepare_to_fork(EFFECT_WARM_UPS)
    serve_forks(socket.socket(fileno=int(sys.argv[1])), settings)
