"""Redis connections that survive a failover."""

from typing import Any

from redis import ConnectionError, ReadOnlyError, Redis
from redis.backoff import NoBackoff
from redis.retry import Retry

BLOCK_SECONDS = 1
"""The maximum time that a command blocks in Redis. The caller then checks its state and repeats it."""

CONNECTION_OPTIONS: dict[str, Any] = {
    "socket_timeout": BLOCK_SECONDS + 2,
    "socket_connect_timeout": 1,
    "max_connections": 10_000,
}


def connect_redis(url: str) -> Redis:
    """Return a lazily connecting client that retries a command once after a connection error."""
    redis = Redis.from_url(url, retry=Retry(NoBackoff(), 1, (ConnectionError,)), **CONNECTION_OPTIONS)
    pool = redis.connection_pool
    base_class: Any = pool.connection_class

    class PrimaryConnection(base_class):  # type: ignore[misc]
        """A connection that reconnects when its server becomes a replica.

        A demoted primary keeps its connections open while its address moves to the new primary.
        """

        def read_response(self, *arguments: Any, **options: Any) -> Any:
            try:
                return super().read_response(*arguments, **options)
            except ReadOnlyError as error:
                self.disconnect()
                raise ConnectionError("The server has become a replica.") from error

    pool.connection_class = PrimaryConnection
    return redis
