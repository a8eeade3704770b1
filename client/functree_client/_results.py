"""Handles to results that the service stores."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar
from urllib.parse import quote

from functree_client._datasets import build_form_parts
from functree_client._errors import parse_error_response
from functree_client._jobs import JobRunner, build_body_arguments
from functree_common.files import check_not_input, replace_file
from functree_common.methods import ComparisonMethods, ExplanationMethods, GridMethods, QueryCall
from functree_common.progress import Progress
from functree_common.report_methods import DriftMethods, EvaluationMethods, PageMethods
from functree_common.results import JOB_ROUTES, POST_ROUTES
from functree_common.tabular import WARNINGS_HEADER, issue_warnings


class _StoredResult(PageMethods):
    """The stored result of a job. Instances are created by a ``Client``."""

    _collection: ClassVar[str]

    def __init__(self, job_runner: JobRunner, id: str, progress: Progress = True) -> None:
        self.id = id
        self._job_runner, self._shows_progress = job_runner, progress is not False
        self._path = f"/v1/{self._collection}/{quote(id, safe='')}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.id!r})"

    def delete(self) -> None:
        """Delete the result and its data from the service.

        >>> client.compare(surrogate, surrogate).delete()
        """
        self._job_runner.session.send_request("DELETE", self._path)

    def _render_page(self) -> str:
        return self._job_runner.session.send_request("GET", f"{self._path}/report.html").text


class _QueryableResult(_StoredResult, GridMethods):
    """A stored result that sends each query to its route."""

    _source_paths: Sequence[Path] = ()
    """The data and model files from which the result was computed. No output may overwrite them."""

    def _send_call(self, call: QueryCall) -> bytes:
        """Send ``call`` to its route, wait for its job if it starts one, and return the response body."""
        if call.out is not None:
            check_not_input(call.out, [*call.tables.values(), *self._source_paths], "out")
        path, send = f"{self._path}/{call.route}", self._job_runner.session.send_request
        body, files = build_form_parts(call.tables, call.read)
        body |= call.fields | call.labels
        query_parameters = {} if call.format == "json" else {"format": call.format}
        if call.route in JOB_ROUTES:
            job_id = self._job_runner.run_job(path, body, files)
            return self._download_result(job_id, call.out) if call.out else self._job_runner.fetch_result(job_id)
        if call.tables or call.route in POST_ROUTES:
            response = send("POST", path, params=query_parameters, **build_body_arguments(body, files))
        else:
            response = send("GET", path, params=body | query_parameters)
        if not query_parameters and not response.content.startswith(b"{"):
            raise parse_error_response(response)
        issue_warnings({"warnings": json.loads(response.headers.get(WARNINGS_HEADER, "[]"))}, 4)
        return response.content

    def _download_result(self, job_id: str, path: Path) -> bytes:
        """Write the table of ``job_id`` to ``path``, delete the job, and return its result as JSON."""
        result, send = json.loads(self._job_runner.fetch_result(job_id)), self._job_runner.session.send_request
        replace_file(path, send("GET", result["download"]).content)
        send("DELETE", f"/v1/jobs/{job_id}")
        return json.dumps(result | {"dataset_id": None, "download": None}).encode()


class Surrogate(_QueryableResult, ExplanationMethods):
    """An explained model and its report, stored on a service.

    ``Client.explain`` and ``Client.surrogate`` return instances. The queries are those of
    ``functree.Explanation``, which also has ``plot`` and ``save``.

    Attributes
    ----------
    id : str
        The id of the surrogate on the service.

    >>> surrogate.strengths(limit=1)[0]["features"]
    ['age']
    """

    _collection = "surrogates"

    def _wrap_job_reply(self, job_kind: str, reply: Any) -> Any:
        return _RESULT_TYPES[job_kind](self._job_runner, reply, self._shows_progress)


class _ReplyResult(_StoredResult):
    """A stored evaluation or drift, with its reply cached."""

    def __init__(self, job_runner: JobRunner, reply: Any, progress: Progress) -> None:
        super().__init__(job_runner, reply["id"], progress)
        self._reply = reply


class Evaluation(_ReplyResult, EvaluationMethods):
    _collection = "evaluations"


class Drift(_ReplyResult, DriftMethods):
    _collection = "drifts"


_RESULT_TYPES = {"evaluation": Evaluation, "drift": Drift}


class Comparison(_QueryableResult, ComparisonMethods):
    """Two surrogates measured on the same rows. Its grids show the candidate minus the base.

    ``Client.compare`` returns instances.

    Attributes
    ----------
    id : str
        The id of the comparison on the service.

    >>> client.compare(surrogate, surrogate).result["violations"]
    []
    """

    _collection = "comparisons"

    def _load_result(self) -> Any:
        return json.loads(self._job_runner.fetch_result(self.id))
