"""Every setting and limit, with its default. Each is also a ``FUNCTREE_*`` variable."""

import hashlib
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import fields
from datetime import timedelta
from pathlib import Path, PurePosixPath
from typing import Annotated, Any, Literal, Self
from urllib.parse import quote, urlsplit

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationError,
    field_validator,
)
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from functree import InputError
from functree.backend.tables import Limits
from functree_workers.outbound.allowlist import intersect_allowlists, parse_entry
from functree_workers.outbound.webhooks import parse_signing_keys

_ENV_PREFIX = "FUNCTREE_"
_MIB = 1 << 20
_MAX_SOCKET_BYTES = 103
"""The maximum length of a Unix socket path on macOS; Linux allows 107."""
_MEMORY_FRACTION = 0.75
"""The fraction of memory for the default limits. The rest is for the API, queue and system."""


def get_total_memory_bytes(root: Path = Path("/")) -> int:
    """Return the machine's physical memory, or the lowest cgroup limit if that is lower."""
    physical_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([physical_bytes, *_read_cgroup_limits(root)])


def _read_cgroup_limits(root: Path) -> Iterator[int]:
    """Yield the limits of the process's cgroup and of its ancestors, in cgroup v2 and v1.

    Neither psutil nor the standard library reads these limits.
    """
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="surrogateescape").splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers:
            mount, file_name = root / "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            mount, file_name = root / "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        cgroup = PurePosixPath(path.lstrip("/"))
        for directory in (cgroup, *cgroup.parents):
            # A container mounts only its own cgroup, and "max" means no limit.
            with suppress(OSError, ValueError):
                yield int((mount / directory / file_name).read_text())


def _get_memory_share(process_count: int) -> int:
    """Return the default memory limit in bytes of each of ``process_count`` processes."""
    return int(_MEMORY_FRACTION * get_total_memory_bytes()) // max(1, process_count)


def _split_comma_separated(value: Any) -> Any:
    if isinstance(value, str):
        return [part.strip() for part in value.split(",") if part.strip()]
    return value


def _build_url_validator(*schemes: str) -> AfterValidator:
    """Return a validator that accepts only URLs with one of ``schemes``."""

    def check_scheme(url: str) -> str:
        if urlsplit(url).scheme not in schemes:
            raise ValueError("the URL should start with " + " or ".join(f"{scheme}://" for scheme in schemes))
        return url

    return AfterValidator(check_scheme)


StringList = Annotated[tuple[str, ...], NoDecode, BeforeValidator(_split_comma_separated)]
RedisUrl = Annotated[str, _build_url_validator("redis", "rediss", "unix")]
StoreUrl = Annotated[str, _build_url_validator("s3")]


class Settings(BaseSettings):
    """See docs/operations.md. Lists are comma-separated; an empty variable counts as unset."""

    model_config = SettingsConfigDict(
        env_prefix=_ENV_PREFIX, env_ignore_empty=True, frozen=True, hide_input_in_errors=True
    )

    # Addresses and storage
    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65535)
    data_dir: Annotated[Path, AfterValidator(lambda path: path.expanduser().resolve())] = Field(
        Path("functree-data"), validate_default=True
    )
    redis_url: RedisUrl | None = Field(None, repr=False)
    store_url: StoreUrl | None = None

    # Authentication and outbound allow-list
    api_keys: StringList = Field((), repr=False)
    keys_file: Annotated[Path, AfterValidator(lambda path: path.expanduser().absolute())] | None = None
    allow_no_keys: bool = False
    allowed_hosts: StringList = ()
    allowed_urls: StringList = ()
    webhook_secret: str | None = Field(None, repr=False)

    # Calls to live models
    model_timeout_seconds: PositiveFloat = 60
    model_retries: int = Field(4, ge=0, le=20)
    max_model_reply_bytes: PositiveInt = 64 * _MIB

    # Workers and jobs
    workers: NonNegativeInt = 2
    cores: PositiveInt | None = None
    max_queued_jobs: PositiveInt = 1000
    max_tries: PositiveInt = 3
    max_job_memory_bytes: NonNegativeInt = Field(default_factory=lambda values: _get_memory_share(values["workers"]))
    job_timeout_seconds: PositiveFloat = 6 * 3600
    drain_seconds: NonNegativeFloat = 60
    lease_seconds: int = Field(10, ge=2)
    sweep_seconds: PositiveFloat = 3
    retention_days: float | None = Field(None, gt=0, le=10_000)
    log_level: Annotated[Literal["debug", "info", "warning", "error"], BeforeValidator(str.lower)] = "info"

    # Limits on requests
    max_bytes: PositiveInt = Limits.max_bytes
    max_json_bytes: PositiveInt = Limits.max_json_bytes
    max_rows: PositiveInt = Limits.max_rows
    max_columns: PositiveInt = Limits.max_columns
    max_cells: PositiveInt = Limits.max_cells
    max_json_depth: PositiveInt = Limits.max_json_depth
    max_name_length: PositiveInt = Limits.max_name_length
    max_model_bytes: int = Field(Limits.max_model_bytes, gt=0, le=Limits.max_model_bytes)
    max_grid_cells: PositiveInt = Limits.max_grid_cells
    max_replicates: PositiveInt = 200
    max_wait_seconds: PositiveInt = 600
    max_reply_bytes: PositiveInt = 128 * _MIB

    # Request processes
    request_processes: PositiveInt = 2
    max_waiting_requests: PositiveInt = 32
    max_request_memory_bytes: PositiveInt = Field(default_factory=lambda: min(8192 * _MIB, _get_memory_share(1)))
    request_timeout_seconds: PositiveFloat = 1800

    @field_validator("allowed_urls")
    @classmethod
    def _check_allowed_urls(cls, urls: tuple[str, ...]) -> tuple[str, ...]:
        for url in urls:
            parse_entry(url)
        return urls

    @field_validator("webhook_secret")
    @classmethod
    def _check_webhook_secret(cls, secret: str | None) -> str | None:
        if secret:
            parse_signing_keys(secret)
        return secret

    @classmethod
    def load(cls, **flags: Any) -> Self:
        """Load settings from the environment, overridden by the ``flags`` that are not None."""
        try:
            return cls(**{name: value for name, value in flags.items() if value is not None})
        except ValidationError as errors:
            error = errors.errors()[0]
            reason = error["msg"].removeprefix("Value error, ")
            raise InputError(f"{_ENV_PREFIX}{str(error['loc'][0]).upper()}: {reason}") from None

    @property
    def requires_api_key(self) -> bool:
        return bool(self.api_keys or self.keys_file)

    @property
    def limits(self) -> Limits:
        return Limits(**{limit.name: getattr(self, limit.name) for limit in fields(Limits)})

    @property
    def queue_url(self) -> str:
        return self.redis_url or f"unix://{quote(os.fsencode(self.queue_socket))}"

    @property
    def queue_socket(self) -> Path:
        """The embedded queue server's socket: in ``data_dir``, or in /tmp if that path is too long."""
        path = self.data_dir / "queue" / "socket"
        if len(os.fsencode(path)) <= _MAX_SOCKET_BYTES:
            return path
        return Path("/tmp") / f"functree-{hashlib.sha256(bytes(path)).hexdigest()[:24]}" / "socket"

    @property
    def scratch_dir(self) -> Path:
        """The directory for temporary files: uploads being read and large responses being sent."""
        return self.data_dir / "scratch"

    @property
    def write_heartbeat_seconds(self) -> int:
        """The heartbeat timeout after which a partially written job or dataset counts as abandoned."""
        return 3 * self.lease_seconds

    @property
    def retention(self) -> timedelta | None:
        return timedelta(days=self.retention_days) if self.retention_days else None

    def restrict_urls(self, team_urls: Sequence[str] | None) -> Self:
        """Return a copy whose ``allowed_urls`` allows only what ``team_urls`` also does."""
        allowed_urls = intersect_allowlists(self.allowed_urls, team_urls)
        return self.model_copy(update={"allowed_urls": allowed_urls})

    def to_environment(self) -> dict[str, str]:
        """Return the environment variables from which another process loads identical settings."""
        values = self.model_dump(mode="json", exclude_none=True)
        return {_ENV_PREFIX + name.upper(): _format_env_value(value) for name, value in values.items()}


def _format_env_value(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(map(_format_env_value, value)) or ","
    return value if isinstance(value, str) else json.dumps(value)
