"""The task function of each job kind.

Tasks are referenced by name, not imported: the engine takes seconds to load, and only workers need
it.
"""

from pkgutil import resolve_name
from typing import cast, get_args

from functree_workers.jobs.context import Task
from functree_workers.schemas.jobs import JobKind

TASKS = dict.fromkeys(get_args(JobKind), "functree_workers.tasks.queries:run_query_task")
TASKS["surrogate"] = "functree_workers.tasks.surrogates:run_surrogate_task"

EFFECT_WARM_UPS = ["functree.effects:warm_up", "functree.effects.ensemble_warm_up:warm_up"]
"""Functions that compile or load kernels without starting a thread. The API needs only these."""
WARM_UPS = ["functree.fitting:warm_up", *EFFECT_WARM_UPS]
"""The warm-up functions of workers. Fitting comes first, so that a first start compiles on two cores."""


def get_task(kind: JobKind) -> Task:
    return cast(Task, resolve_name(TASKS[kind]))
