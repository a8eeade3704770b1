"""The delays between retries, for the client, calls to live models and webhooks."""

import random

FIRST_DELAY_SECONDS = 0.5


def add_jitter(seconds: float) -> float:
    """Return ``seconds`` plus up to 20%, so that callers that failed together do not retry together."""
    return seconds * random.uniform(1.0, 1.2)


def compute_backoff(attempt: int, max_seconds: float, retry_after: float | None = None) -> float:
    """Return the seconds to wait after the zero-based ``attempt``.

    The delay doubles with each attempt, up to ``max_seconds``. A longer ``retry_after`` overrides it.
    """
    return max(min(add_jitter(FIRST_DELAY_SECONDS * 2.0**attempt), max_seconds), retry_after or 0.0)
