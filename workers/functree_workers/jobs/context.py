"""The input and the result of a task."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import IO, Any

from functree_workers.settings import Settings
from functree_workers.store import Store


@dataclass(frozen=True)
class JobContext:
    """The input of one attempt at a job. A task may be killed and rerun, so it must not write.

    ``inputs`` are the files uploaded with the request, by field name, except its table.
    ``progress(stage, fraction)`` is cheap and may be called from any thread.
    """

    id: str
    request: dict[str, Any]
    store: Store
    settings: Settings
    secrets: dict[str, Any] = field(default_factory=dict, repr=False)
    inputs: Mapping[str, bytes] = field(default_factory=dict, repr=False)
    threads: int = 1
    progress: Callable[[str, float], None] = lambda stage, fraction: None
    kind: str = field(kw_only=True)


@dataclass(frozen=True)
class TaskResult:
    """The output of a task, which becomes visible atomically."""

    result: Mapping[str, Any]
    summary: dict[str, Any] | None = None
    files: Mapping[str, bytes] = field(default_factory=dict)
    datasets: Mapping[str, IO[bytes]] = field(default_factory=dict)
    """Parquet files, by the ids of datasets that the job owns."""


Task = Callable[[JobContext], TaskResult]
