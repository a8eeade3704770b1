"""A live model as a ``BlackBox`` while it is explained, and as a ``Scorer`` for later queries."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from functree.backend.scoring import (
    BlackBox,
    Level,
    ModelSignature,
    Scores,
    Sources,
    find_mismatches,
    gather_probe_frame,
)
from functree.backend.tables import Table
from functree_common.progress import get_progress_callback
from functree_workers.outbound.allowlist import format_safe_url, parse_url
from functree_workers.outbound.connection import CallSettings
from functree_workers.outbound.live_models import LiveScorer
from functree_workers.problems import Problem
from functree_workers.schemas.model_endpoint import ModelEndpoint

_MAX_CHECK_ROWS = 32
_SURROGATE_ADVICE = "`basis` 'surrogate' uses the function tree instead."


@dataclass(frozen=True, eq=False)
class EndpointBaseline:
    """Some ``rows`` that the model scored when it was explained, its ``predictions``, and the request layout."""

    rows: pl.DataFrame
    predictions: list[float] | list[list[float]] | list[Level]
    layout_index: int | None


@dataclass(frozen=True, eq=False)
class EndpointScorer:
    """Calls ``endpoint`` under the allow-list that ``get_settings`` returns at the time of each call.

    The rows of ``baseline`` are appended to each table, so that a changed model is detected.
    """

    endpoint: ModelEndpoint = field(repr=False)
    headers: Mapping[str, str] = field(repr=False)
    get_settings: Callable[[], CallSettings]
    baseline: EndpointBaseline | None = None

    def score_table(self, table: Table, signature: ModelSignature) -> Scores:
        baseline, row_count = self.baseline, table.frame.height
        frame = _append_rows(table.frame, baseline.rows) if baseline else table.frame
        endpoint = self.endpoint.model_copy(update={"check_column": None, "check_predictions": None})
        try:
            scorer = LiveScorer(endpoint, Table(frame), self.headers, self.get_settings(), signature.classes)
            scorer.layout_index = baseline.layout_index if baseline else None
            # A query may make many calls, so the progress of one is not reported. The callback can still cancel.
            scores = scorer(dict.fromkeys(frame.columns, np.arange(frame.height)), lambda _: get_progress_callback()(0))
            if baseline:
                self._check_unchanged(baseline, Scores(scores.values[row_count:]))
        except Problem as problem:
            raise Problem(problem.code, f"{problem.detail} {_SURROGATE_ADVICE}") from None
        return replace(scores, values=scores.values[:row_count])

    def _check_unchanged(self, baseline: EndpointBaseline, scores: Scores) -> None:
        """Raise ``model_changed`` unless ``scores`` equal the predictions of ``baseline``."""
        if mismatch_count := find_mismatches(Scores(baseline.predictions), scores, rounded=False).sum():
            detail = (
                f"The model at {format_safe_url(parse_url(self.endpoint.url))} has changed, or is not deterministic: "
                f"its predictions differ for {mismatch_count} of {baseline.rows.height} rows that it scored when it "
                "was explained. Explain it again."
            )
            raise Problem("model_changed", detail)


class EndpointBlackBox(BlackBox):
    """A live model that scores probes of ``table``. Its first call sets the baseline of ``scorer``."""

    scorer: EndpointScorer

    def __init__(
        self,
        endpoint: ModelEndpoint,
        table: Table,
        headers: Mapping[str, str],
        settings: CallSettings,
        classes: Sequence[Level] | None = None,
    ):
        self._table, self._live_scorer = table, LiveScorer(endpoint, table, headers, settings, classes)
        self.scorer = EndpointScorer(endpoint, headers, lambda: settings)

    def score_probes(self, sources: Sources, progress: Callable[[float], None]) -> Scores:
        scores = self._live_scorer(sources, progress)
        if self.scorer.baseline is None:
            row_count = len(scores.values)
            indices = np.linspace(0, row_count - 1, min(row_count, _MAX_CHECK_ROWS), dtype=np.intp)
            rows = gather_probe_frame(self._table, {name: cells[indices] for name, cells in sources.items()})
            predictions = np.asarray(scores.values)[indices].tolist()
            baseline = EndpointBaseline(rows, predictions, self._live_scorer.layout_index)
            self.scorer = replace(self.scorer, baseline=baseline)
        return scores

    def has_equal_inputs(self, decoded: Table, signature: ModelSignature, sources: Sources) -> bool:
        original = gather_probe_frame(self._table, sources)
        frame = _append_rows(decoded.frame, original.clear())
        return frame.schema == original.schema and frame.equals(original)


def _append_rows(frame: pl.DataFrame, rows: pl.DataFrame) -> pl.DataFrame:
    """Return ``frame`` followed by ``rows``, in the dtypes of ``rows`` unless that would change a value."""
    columns = {}
    for name in frame.columns:
        cells, original_cells = frame.get_column(name), rows.get_column(name)
        if original_cells.dtype.is_integer() and cells.dtype.is_numeric():
            is_lossless = cells.cast(original_cells.dtype, strict=False).cast(cells.dtype).equals(cells)
            original_cells = original_cells if is_lossless else original_cells.cast(cells.dtype)
        columns[name] = pl.concat([cells.cast(original_cells.dtype), original_cells])
    return pl.DataFrame(columns)
