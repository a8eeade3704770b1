"""Submission of jobs, and polling until they finish."""

import json
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from functree_client._errors import ServiceError, parse_problem
from functree_client._session import Session
from functree_common.fields import Json
from functree_common.progress import get_progress_callback

FormFiles = Mapping[str, Any] | Sequence[tuple[str, Any]]

_LONG_POLL_HEADERS = {"Prefer": "wait=1"}
MIN_POLL_SECONDS = 0.2
"""Limits the polling rate if a proxy drops the Prefer header."""


@dataclass(frozen=True)
class JobRunner:
    """Runs jobs over ``session``. ``timeout`` is the limit for one job in seconds, including its time in the queue."""

    session: Session
    timeout: float | None

    def run_job(self, path: str, body: Json, files: FormFiles | None = None) -> str:
        """Submit a job to ``path`` and return its id once it has succeeded. A timeout or an
        interrupt cancels the job.
        """
        job = self.session.request_json("POST", path, **build_body_arguments(body, files))
        try:
            self._wait_for_job(job)
        except ServiceError as error:
            error.job_id = job["id"]
            raise
        except BaseException:
            with suppress(ServiceError):
                self.session.send_request("POST", f"/v1/jobs/{job['id']}/cancel", retry=False)
            raise
        return str(job["id"])

    def fetch_result(self, job_id: str) -> bytes:
        return self.session.send_request("GET", f"/v1/jobs/{job_id}/result").content

    def _wait_for_job(self, job: Json) -> None:
        """Poll ``job`` until it finishes, reporting its progress. Raise unless it succeeds."""
        start_time = next_poll_time = time.monotonic()
        while job["status"] in ("queued", "running"):
            progress = job["progress"] or {}
            get_progress_callback(progress.get("stage") or job["status"])(progress.get("fraction") or 0.0)
            if self.timeout is not None and time.monotonic() - start_time > self.timeout:
                raise TimeoutError(f"Job {job['id']} did not end within {self.timeout:g} s.")
            time.sleep(max(0.0, next_poll_time - time.monotonic()))
            next_poll_time = time.monotonic() + MIN_POLL_SECONDS
            job = self.session.request_json("GET", f"/v1/jobs/{job['id']}", headers=_LONG_POLL_HEADERS)
        if job["status"] == "canceled":
            raise ServiceError(f"Job {job['id']} was canceled.", status=409, title="Conflict")
        if job["status"] != "succeeded":
            raise parse_problem(job["error"])


def build_body_arguments(body: Json, files: FormFiles | None) -> Json:
    """Return the httpx arguments that send ``body`` as JSON or, with ``files``, as a form whose
    non-string values are JSON-encoded.
    """
    if not files:
        return {"json": body}
    form = {name: value if isinstance(value, str) else json.dumps(value) for name, value in body.items()}
    return {"data": form, "files": files}
