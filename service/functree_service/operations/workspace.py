"""The resources available to an operation."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from functree.backend.analyses import MAX_PREPARED_BYTES, Analysis
from functree.backend.queries import ModelDifference, load_difference
from functree_service.jobs.callers import ANONYMOUS_CALLER
from functree_service.jobs.manager import JobManager
from functree_service.operations.result_cache import ResultCache
from functree_workers.settings import Settings
from functree_workers.store import open_store
from functree_workers.tasks.stored_models import ModelAccess, StoredScorer
from functree_workers.tasks.surrogates import load_surrogate

_MAX_CACHED_REFERENCE_BYTES = 128 << 20


class Workspace:
    """One compute process's state. ``caller`` and ``scratch_directory`` are per request.

    An operation may be killed at any time and rerun, so it calls ``begin_writing`` before it
    modifies the store. After that, only a memory or time limit stops it.
    """

    def __init__(
        self, settings: Settings, begin_writing: Callable[[], None], on_model_call: Callable[[float, bool], None]
    ):
        self._settings = settings
        self.limits = settings.limits
        self.begin_writing = begin_writing
        self.jobs = jobs = JobManager(open_store(settings), settings)
        self.datasets = jobs.datasets
        self.model_access = model_access = ModelAccess(lambda: self.settings, on_model_call)
        self.surrogates = ResultCache[Analysis](
            lambda id: load_surrogate(jobs.store, id, model_access=model_access, on_write_start=begin_writing),
            exists=jobs.results.has_job,
            get_size=_get_analysis_size,
            max_bytes=_MAX_CACHED_REFERENCE_BYTES + MAX_PREPARED_BYTES,
        )
        comparisons = ResultCache[ModelDifference](
            lambda id: load_difference(jobs.results.get_file_reader(id, "comparison")),
            exists=jobs.results.has_job,
            get_size=lambda comparison: comparison.explainer.reference.x.nbytes,
            max_bytes=_MAX_CACHED_REFERENCE_BYTES,
        )
        self.result_caches: dict[str, ResultCache[Any]] = {"surrogate": self.surrogates, "comparison": comparisons}
        self.caller = ANONYMOUS_CALLER
        self.scratch_directory = Path()

    @property
    def settings(self) -> Settings:
        """The service's settings, with ``allowed_urls`` restricted to the current caller's."""
        return self._settings.restrict_urls(self.caller.team_urls)


def _get_analysis_size(analysis: Analysis) -> int:
    """Return the approximate bytes of the reference rows, the prepared trees and the loaded model."""
    model_bytes = analysis.scorer.loaded_bytes if isinstance(analysis.scorer, StoredScorer) else 0
    return analysis.reference.x.nbytes + analysis.explainer.prepared_bytes + model_bytes
