"""Encoding of new rows for an explained model, and notices about their differences from the reference rows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy.special import bdtrc

from functree.core.arrays import Floats
from functree.core.errors import Notice
from functree.core.features import Feature, format_level
from functree.core.model import Model, Reference
from functree.core.names import format_list, quote_text
from functree.effects.feature_alignment import get_used_features
from functree.preprocessing.records import RecordEncoder
from functree.preprocessing.roles import match_columns
from functree.preprocessing.row_encoding import NEUTRAL_VALUE_TEXT, encode_table
from functree.schemas.read_options import ReadOptions
from functree.scoring.scorer import ModelFunction
from functree.tables import Table
from functree.tables.sources import Span, TableSource
from functree_common.scalars import to_json_scalar

NOTABLE_SHARE = 0.02
"""Any new sample has a few rows outside the reference range. A larger share gets a notice."""
RANGE_MARGIN = 0.05
"""A fraction of a feature's range. Values this close to the range count only if they are frequent."""
_MIN_OUTSIDE_ROWS, _LARGE_SHARE = 10, 0.25
_MAX_P_VALUE = 1e-3


class NewRows(NamedTuple):
    """Encoded rows, the columns to copy to the result, and all notices.

    If the model is called, ``model_rows`` holds its function and the same rows in that function's encoding.
    """

    x: Floats
    copied_columns: Mapping[str, pl.Series | list[Any]]
    notices: list[Notice]
    model_rows: tuple[ModelFunction, Floats] | None = None


@dataclass(frozen=True, eq=False)
class RowEncoder:
    """Reads and encodes rows for ``model``. Infinities in the columns ``infinite_as_missing`` become missing."""

    model: Model
    reference: Reference
    read_options: ReadOptions
    infinite_as_missing: list[str]
    model_function: ModelFunction | None = None

    def encode_table(self, table: Table) -> tuple[Floats, list[Notice]]:
        """Return ``table`` as the model's input matrix, with notices. Column order is irrelevant."""
        table = _replace_infinities_with_nulls(table, self.infinite_as_missing)
        x, notices = encode_table(self.model.features, table)
        if self.model_function:
            return x, [_adapt_notice_to_called_model(notice, self.model) for notice in notices]
        return x, _adapt_notices_to_exact_model(notices) if self.model.exact else notices

    def encode_for_scoring(self, table: Table) -> tuple[Floats, list[Notice]]:
        """Encode ``table`` like ``encode_table``, adding its reading notices and range notices."""
        x, notices = self.encode_table(table)
        return x, [*table.notices, *notices, *self._ranges.build_notices(x, notices)]

    def read_scoring_rows(self, source: TableSource, *, typed: bool = False) -> NewRows:
        """Read and encode the rows of ``source``.

        A few simple records bypass the table reader, unless the copied columns must be ``typed``.
        """
        records, copied_names = (
            None if typed or self.model_function else source.to_records(),
            source.passthrough_columns,
        )
        if records and all(name in row for row in records for name in copied_names):
            x = self._record_encoder.encode(records)
            if x is not None:
                copied_columns = {name: [to_json_scalar(row[name]) for row in records] for name in copied_names}
                return NewRows(x, copied_columns, self._ranges.build_notices(x, []))
        return self._build_new_rows(source.read(self.read_options, self.model.features), source)

    def iter_scoring_chunks(self, source: TableSource) -> Iterator[tuple[NewRows, Span]]:
        """Yield the encoded rows of each chunk of ``source``, with the chunk's progress span."""
        for table, span in source.iter_parts(self.read_options, self.model.features):
            yield self._build_new_rows(table, source), span

    def _build_new_rows(self, table: Table, source: TableSource) -> NewRows:
        """Encode ``table`` and attach the columns listed in ``source.passthrough_columns``."""
        names = match_columns(table, source.passthrough_columns, "keep")
        x, notices = self.encode_for_scoring(table)
        model_rows = self.model_function.encode_table(table) if self.model_function else None
        return NewRows(x, {name: table.get_column(name) for name in names}, notices, model_rows)

    @cached_property
    def _record_encoder(self) -> RecordEncoder:
        return RecordEncoder(self.model.features, self.read_options.missing or (), not self.model.exact)

    @cached_property
    def _ranges(self) -> ReferenceRanges:
        return ReferenceRanges(self.model, self.reference, is_model_called=self.model_function is not None)


class ReferenceRanges:
    """The minimum, maximum and missing share of each feature in the reference rows."""

    def __init__(self, model: Model, reference: Reference, *, is_model_called: bool = False):
        x, used_names = reference.x, get_used_features(model)
        self._features, self._is_exact = model.features, model.exact or is_model_called
        self._is_used = np.array([is_model_called or feature.name in used_names for feature in model.features])
        self._is_numeric = np.array([model_feature.type != "categorical" for model_feature in model.features])
        self._low, self._high = np.fmin.reduce(x), np.fmax.reduce(x)
        self._missing_shares = np.isnan(x).mean(axis=0)

    def build_notices(self, x: Floats, encoding_notices: list[Notice]) -> list[Notice]:
        """Return notices for used features that are out of range or unusually often missing in
        ``x``.

        Missing values that ``encoding_notices`` already reports are not reported again.
        """
        if ((x >= self._low) & (x <= self._high)).all():
            return []
        row_count, margin = len(x), RANGE_MARGIN * (self._high - self._low)
        outside_counts = np.count_nonzero((x < self._low) | (x > self._high), axis=0)
        is_out_of_range = outside_counts >= max(_MIN_OUTSIDE_ROWS, _LARGE_SHARE * row_count)
        is_far_outside = (x < self._low - margin) | (x > self._high + margin)
        is_out_of_range |= np.count_nonzero(is_far_outside, axis=0) > NOTABLE_SHARE * row_count
        missing_counts = np.isnan(x).sum(axis=0)
        has_excess_missing = missing_counts > (self._missing_shares + _LARGE_SHARE) * row_count
        has_excess_missing &= bdtrc(missing_counts - 1, row_count, self._missing_shares) < _MAX_P_VALUE
        reported_names = {
            name for notice in encoding_notices if notice.code == "unseen_missing" for name in notice.features
        }
        return [
            self._build_range_notice(j, x[:, j], outside_counts[j])
            for j in np.flatnonzero(is_out_of_range & self._is_used & self._is_numeric).tolist()
        ] + [
            _build_missing_notice(self._features[j], missing_counts[j], row_count, self._missing_shares[j])
            for j in np.flatnonzero(has_excess_missing & self._is_used)
            if self._features[j].name not in reported_names
        ]

    def _build_range_notice(self, column: int, values: Floats, outside_count: int) -> Notice:
        """Return the ``extrapolation`` notice for ``outside_count`` of the ``values`` of ``column``."""
        feature = self._features[column]
        observed_range = format_value_range(feature, np.nanmin(values), np.nanmax(values))
        message = (
            f"{outside_count:,} of {len(values):,} row(s) have a value of "
            f"{quote_text(feature.name)} outside the range of the reference rows: it is "
            f"{observed_range} here, and was "
            f"{format_value_range(feature, self._low[column], self._high[column])}. Check its unit."
        )
        surrogate_note = "" if self._is_exact else " The function tree is flat there, even if the model is not."
        return Notice("extrapolation", message + surrogate_note, (feature.name,))


def format_value_range(feature: Feature, low: float, high: float) -> str:
    """Format the codes ``low`` and ``high`` of ``feature`` as "low to high", to four significant
    digits.
    """
    bounds = feature.decode(np.unique([low, high]).clip(-1e300, 1e300))
    bounds = [f"{bound:.4g}" if isinstance(bound, int | float) and abs(bound) > 1e15 else bound for bound in bounds]
    rounded = (float(f"{bound:.4g}") if isinstance(bound, float) else bound for bound in bounds)
    return " to ".join(map(format_level, rounded))


def _build_missing_notice(feature: Feature, missing_count: int, row_count: int, reference_share: float) -> Notice:
    message = (
        f"{quote_text(feature.name)} is missing in {missing_count:,} of {row_count:,} row(s), and "
        f"in {reference_share:.0%} of the reference rows."
    )
    return Notice("more_missing", message, (feature.name,))


def _replace_infinities_with_nulls(table: Table, column_names: list[str]) -> Table:
    """Return ``table`` with infinities in ``column_names`` replaced by nulls, as in the fit."""
    frame = table.frame.clone()
    for index, name in enumerate(frame.columns):
        if name in column_names and (cells := table.get_column(name)).dtype.is_float():
            finite = cells.set(cells.is_infinite().fill_null(False), None)
            frame.replace_column(index, finite.alias(name))
    return replace(table, frame=frame)


def _adapt_notice_to_called_model(notice: Notice, model: Model) -> Notice:
    """Adapt an encoding ``notice`` to a model that receives unseen levels and missing values."""
    is_one_hot = any(feature.indicators for feature in model.features if feature.name in notice.features)
    received = "them with no indicator set" if is_one_hot and notice.code == "unseen_category" else "them unchanged"
    return replace(notice, message=f"{notice.message.rpartition(NEUTRAL_VALUE_TEXT)[0]}The model receives {received}.")


def _adapt_notices_to_exact_model(notices: list[Notice]) -> list[Notice]:
    """Adapt encoding ``notices`` to an exact model.

    Its trees route missing values and unseen levels, so no neutral value applies.
    """

    def reword_notice(notice: Notice) -> Notice:
        message = (
            f"Some rows have a level of {format_list(notice.features)} that is new to this "
            "explanation. They are treated as the model treats an unknown level."
        )
        return replace(notice, message=message) if notice.code == "unseen_category" else notice

    return [reword_notice(notice) for notice in notices if notice.code != "unseen_missing"]
