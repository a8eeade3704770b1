"""Access to local explanations, under the service's table limits, and to remote ones."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from joblib import cpu_count

from functree import Explanation, InputError
from functree.backend.analyses import Analysis, import_analysis
from functree_common.files import read_file
from functree_common.methods import QueryCall
from functree_common.progress import report_progress
from functree_common.s3 import get_s3_uri
from functree_workers.problems import Problem
from functree_workers.settings import Settings

if TYPE_CHECKING:
    from functree_client import Client

_MAX_RETRIES = 4


@contextmanager
def open_session(url: str | None) -> Iterator[Client | None]:
    """Enable progress reporting, and yield a client for ``url``, or None without a URL.

    Service errors are converted to the exceptions that a local run would raise.
    """
    with report_progress(True):
        if url is None:
            yield None
            return
        from functree_client import Client, ServiceError

        try:
            client = Client(url, retries=_MAX_RETRIES)
        except ServiceError as error:
            raise InputError(error.detail) from error
        try:
            with client:
                yield client
        except ServiceError as error:
            raise Problem("service_error", error.detail, status=error.status or 503) from error


def get_thread_count() -> int:
    return Settings.load().cores or int(cpu_count())


def create_local_explanation(analysis: Analysis) -> Explanation:
    """Wrap ``analysis`` with the configured table limits and no limit on the reply size."""
    explanation = Explanation(analysis, get_thread_count())
    explanation._limits = replace(Settings.load().limits, max_reply_bytes=sys.maxsize)
    return explanation


def is_file_argument(name: str) -> bool:
    """Return True if ``name`` is a file and not an id. Any name with a suffix counts as a file."""
    path = Path(name)
    return bool(path.suffix or get_s3_uri(path)) or (path.exists() and not path.is_dir())


def load_saved_analysis(name: str, client: Client | None) -> Analysis:
    """Load the analysis from the file ``name``, or from the surrogate with that id on ``client``."""
    if is_file_argument(name):
        return import_analysis(read_file(Path(name)), name, get_thread_count())
    if client is None:
        raise InputError(f"There is no file {name}. To name a surrogate by its id, give --url.")
    return import_analysis(client.surrogate(name)._send_call(QueryCall("export", {})), name)
