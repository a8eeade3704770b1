"""Negotiation of a request layout that a model server accepts, and batch scoring in that layout.

A server that accepts column names may ignore them, and a positional model returns predictions for
any column order. So the first batch also tests whether the model matches columns by name.
"""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from functree.backend import format_list
from functree.backend.scoring import (
    Columns,
    InvalidResponseError,
    PredictionBatch,
    PredictionCountError,
    Sources,
    check_batch,
    find_mismatches,
    to_scores,
)
from functree_workers.outbound.connection import BodyRejectedError
from functree_workers.outbound.protocols import Batch, BodyLayout, ServingProtocol

MAX_BATCH_ROWS = 1000
MAX_BATCH_CELLS = 50_000
"""Keeps a request near 1 MB, which is a common limit of proxies."""
_MAX_REORDERED_ROWS = 50

_NAME_ERROR = re.compile(r"(?i)names|columns|\border\b")
_ORDER_ERROR = re.compile(r"must be in the same order")
"""scikit-learn's message for the correct names in the wrong order."""
_SYNTAX_ERROR = re.compile(r"(?i)json|request format")


class BatchScorer:
    """A scorer that gathers rows from ``columns`` and sends them in batches.

    ``layout_index`` is the index of the negotiated layout among the protocol's. If it is given, none is negotiated.
    """

    def __init__(self, protocol: ServingProtocol, columns: Columns, layout_index: int | None = None):
        self.layout_index, self._layouts = layout_index, protocol.list_layouts(columns)
        self.caveats = [protocol.caveat] if protocol.caveat else []
        """Messages on why the model's inputs may differ from those that it was trained on."""
        self._protocol, self._columns = protocol, columns
        default_batch_size = max(1, min(MAX_BATCH_ROWS, MAX_BATCH_CELLS // len(columns)))
        self._batch_size = protocol.endpoint.batch_size or default_batch_size
        self._complete_row = {name: next(iter(column.drop_nulls().head(1)), None) for name, column in columns.items()}
        self._negotiated: tuple[BodyLayout, PredictionBatch] | None = None
        self._sends_nan = False

    def iter_predictions(self, sources: Sources) -> Iterator[PredictionBatch]:
        """Yield the predictions for each batch of the rows in ``sources``."""
        has_missing_values = any(column.has_nulls() for column in self._columns.values())
        # Reserve one row for ``_complete_row``.
        step = max(1, self._batch_size - 1) if has_missing_values else self._batch_size
        for start in range(0, len(next(iter(sources.values()))), step):
            batch = {
                name: column.gather(sources[name][start : start + step]).to_list()
                for name, column in self._columns.items()
            }
            if self._negotiated is None:
                self._negotiated = self._negotiate_layout(batch)
                self.layout_index, predictions = self._layouts.index(self._negotiated[0]), self._negotiated[1]
            else:
                predictions = self._send_batch(self._negotiated[0], batch, tentative=False)
            check_batch(predictions, first_batch=self._negotiated[1])
            yield predictions

    def _negotiate_layout(self, batch: Batch) -> tuple[BodyLayout, PredictionBatch]:
        """Return a layout and its predictions for ``batch``.

        Prefer a layout in which the model matches columns by name, then the most common accepted
        one.
        """
        if self.layout_index is not None and self.layout_index < len(self._layouts):
            layout = self._layouts[self.layout_index]
            return layout, self._send_batch(layout, batch, tentative=False)
        default_layout, *alternatives = self._layouts
        # Alternatives are not retried, so they are sent again after the default layout's retries.
        candidates = (
            [default_layout, *alternatives]
            if default_layout.has_names or default_layout.is_declared
            else [*alternatives, default_layout, *alternatives]
        )
        accepted: list[tuple[BodyLayout, PredictionBatch]] = []
        rejections: list[tuple[BodyLayout, BodyRejectedError]] = []
        for index, layout in enumerate(candidates):
            if accepted and index > candidates.index(default_layout):
                break
            try:
                predictions = self._send_batch(layout, batch, tentative=layout is not default_layout)
            except BodyRejectedError as rejection:
                if _ORDER_ERROR.search(str(rejection)):
                    raise
                rejections.append((layout, rejection))
                continue
            except InvalidResponseError as error:
                if layout is default_layout and not accepted:
                    raise
                if not isinstance(error, PredictionCountError):
                    message = error.format_message(self._protocol.connection.sanitize_text)
                    rejections.append((layout, BodyRejectedError(message)))
                continue
            if len(batch) == 1 or (layout.has_names and self._matches_by_name(layout, batch, predictions)):
                return layout, predictions
            accepted.append((layout, predictions))
        if not accepted:
            raise _merge_rejections(rejections)
        self.caveats.append(_build_order_caveat(list(batch), rejections))
        return accepted[-1]

    def _matches_by_name(self, layout: BodyLayout, batch: Batch, predictions: PredictionBatch) -> bool:
        """Return True if reordering the columns leaves the predictions unchanged or causes a name error."""
        if layout.is_declared:
            return True
        stride = math.ceil(len(predictions.rows) / _MAX_REORDERED_ROWS)
        first_name, *other_names = batch
        reordered_batch = {name: batch[name][::stride] for name in [*other_names, first_name]}
        try:
            reordered_predictions = self._send_batch(layout, reordered_batch, tentative=True)
            check_batch(reordered_predictions, first_batch=predictions)
            expected = replace(predictions, rows=predictions.rows[::stride])
            is_different = find_mismatches(to_scores([expected]), to_scores([reordered_predictions]), rounded=False)
        except BodyRejectedError as rejection:
            return _NAME_ERROR.search(str(rejection)) is not None
        except InvalidResponseError:
            return False
        rows = reordered_predictions.rows
        has_variation = len(rows) == 1 or any(row != rows[0] for row in rows)
        return has_variation and not is_different.any()

    def _send_batch(self, layout: BodyLayout, batch: Batch, *, tentative: bool) -> PredictionBatch:
        """Score ``batch``, trying both null and NaN for missing numbers: some servers accept only one."""
        if not any(None in batch[name] for name in self._list_numeric_columns()):
            return self._request_predictions(layout, batch, self._sends_nan, tentative)
        rejections = []
        for use_nan in (self._sends_nan, not self._sends_nan):
            try:
                predictions = self._request_predictions(layout, batch, use_nan, tentative=True)
                self._sends_nan = use_nan
                return predictions
            except BodyRejectedError as rejection:
                rejections.append((layout, rejection))
        if not tentative:
            with suppress(BodyRejectedError):
                return self._request_predictions(layout, batch, self._sends_nan, False)
        raise _merge_rejections(rejections)

    def _request_predictions(self, layout: BodyLayout, batch: Batch, use_nan: bool, tentative: bool) -> PredictionBatch:
        """Send ``batch`` in ``layout`` and return its predictions.

        Servers infer a column's type from its cells, so ``_complete_row`` is appended if a column
        has only missing values.
        """
        row_count = sent_row_count = len(next(iter(batch.values())))
        if row_count < self._batch_size and any(cells.count(None) == row_count for cells in batch.values()):
            batch = {name: [*cells, self._complete_row[name]] for name, cells in batch.items()}
            sent_row_count += 1
        if use_nan:
            batch = batch | {
                name: [math.nan if cell is None else cell for cell in batch[name]]
                for name in self._list_numeric_columns()
            }
        predictions = self._protocol.request_predictions(layout.build_body(batch), tentative=tentative)
        if len(predictions.rows) != sent_row_count:
            raise PredictionCountError(f"answered {len(predictions.rows):,} predictions for {sent_row_count:,} rows.")
        return replace(predictions, rows=predictions.rows[:row_count])

    def _list_numeric_columns(self) -> list[str]:
        return [name for name, column in self._columns.items() if column.dtype.is_numeric()]


def _merge_rejections(rejections: list[tuple[BodyLayout, BodyRejectedError]]) -> BodyRejectedError:
    """Merge one rejection with column names and one without. JSON syntax errors have the lowest priority."""
    messages: dict[bool, str] = {}
    for layout, rejection in sorted(rejections, key=lambda item: bool(_SYNTAX_ERROR.search(str(item[1])))):
        messages.setdefault(layout.has_names, str(rejection))
    if len(set(messages.values())) == 1:
        return BodyRejectedError(next(iter(messages.values())))
    return BodyRejectedError(f"{messages[True].rstrip('.')}. Without column names it {messages[False]}")


def _build_order_caveat(names: list[str], rejections: list[tuple[BodyLayout, BodyRejectedError]]) -> str:
    """Return the warning that the model may match the columns ``names`` by position."""
    caveat = (
        f"The model could not be shown to match columns by name. It received the order {format_list(names)}, "
        "which `model.columns` can change."
    )
    name_rejections = [item for item in rejections if item[0].has_names and _NAME_ERROR.search(str(item[1]))]
    if name_rejections:
        caveat += f" With names it {str(_merge_rejections(name_rejections)).rstrip('.')}."
    return caveat
