"""The exception for the service's RFC 9457 problem responses."""

from collections.abc import Mapping
from typing import Any

import httpx

_MAX_EXCERPT_CHARACTERS = 200


class ServiceError(Exception):
    """A rejected request, a failed or canceled job, or an unreachable service.

    Each parameter is also an attribute. The first four are the fields of the RFC 9457 problem.

    Parameters
    ----------
    detail : str
        The error message.
    status : int, optional
        The HTTP status, or None if no response was received.
    type : str, default "about:blank"
        The URI of the problem type.
    title : str, default ""
        A short summary of the problem type.
    job_id : str, optional
        The id of the job, if one was accepted.

    Examples
    --------
    >>> client.surrogate("none").report()
    Traceback (most recent call last):
    functree_client._errors.ServiceError: There is no surrogate 'none'.
    """

    def __init__(
        self,
        detail: str,
        *,
        status: int | None = None,
        type: str = "about:blank",
        title: str = "",
        job_id: str | None = None,
    ) -> None:
        super().__init__(detail)
        self.detail = detail
        self.status = status
        self.type = type
        self.title = title
        self.job_id = job_id


def parse_problem(problem: Mapping[str, Any]) -> ServiceError:
    return ServiceError(problem["detail"], status=problem["status"], type=problem["type"], title=problem["title"])


def parse_error_response(response: httpx.Response) -> ServiceError:
    """Build an error from the problem in ``response``, or from the start of its body if it holds no
    problem, as from a proxy.
    """
    try:
        return parse_problem(response.json())
    except ValueError, TypeError, KeyError:
        excerpt = " ".join(response.text[:_MAX_EXCERPT_CHARACTERS].split())
        detail = (
            f"{format_origin(response.url)} answered {response.status_code} with a body that is not a functree reply"
        )
        return ServiceError(
            f"{detail}: {excerpt!r}" if excerpt else f"{detail}.",
            status=response.status_code,
            title=response.reason_phrase,
        )


def format_origin(url: httpx.URL) -> str:
    """Return the scheme, host and port of ``url``, without credentials."""
    return f"{url.scheme}://{url.netloc.decode()}"
