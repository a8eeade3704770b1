"""The attributions query: Shapley values and named reasons for new rows."""

import numpy as np
import polars as pl
from pydantic import Field

from functree.analysis.analysis import Analysis
from functree.analysis.new_rows import NewRows, RowEncoder
from functree.core.errors import Notice
from functree.core.features import Feature
from functree.queries._reasons import AttributionMetadata, Attributor, InteractionTerm, Reason, ReasonsRequest
from functree.queries.query import TABLE_FORMATS, QueryContext
from functree.schemas.grids import Matrix, Value, Vector
from functree.tables.limits import JSON_NUMBER_BYTES
from functree.tables.writer import to_json_values
from functree_common.fields import Json

_ITEM_BYTES = 60
"""The JSON size of a reason or interaction term, excluding its names and levels."""


class Attributions(AttributionMetadata):
    """Shapley values: `base` plus a row's `values` is that row's prediction."""

    values: Matrix = Field(description="For each row, a number for each of `features`.")
    standard_errors: Matrix | None = Field(
        None,
        exclude_if=lambda value: value is None,
        description="Of `values`, if `basis` is `model`. A value ± 1.96 of them is a 95% interval.",
    )
    predictions: Vector = Field(description="For each row, the prediction in `units`.")
    reasons: list[list[Reason]] | None = Field(None, description="Each row's `top`, largest first.")
    interactions: list[list[InteractionTerm]] | None = None
    kept: dict[str, list[Value]] = Field({}, description="The values of each column in `keep`.")
    warnings: list[Notice]

    def to_python(self) -> Json:
        """Return the reply as a dict that keeps its arrays. Serializing them is slower than computing them."""
        arrays = {name: value for name, value in self if isinstance(value, np.ndarray)}
        return self.model_dump(mode="json", exclude=set(arrays)) | arrays


class AttributionRequest(ReasonsRequest):
    """Interventional Shapley values of each row, against the reference rows or others."""

    formats = TABLE_FORMATS

    def execute(self, analysis: Analysis, context: QueryContext) -> Attributions:
        attributor = Attributor(analysis, self, context)
        rows = self._read_rows(attributor.row_encoder, context)
        metadata, arrays = attributor.compute_values(rows)
        values, errors = arrays["values"], arrays["standard_errors"]
        return Attributions(
            **metadata,
            **arrays,
            reasons=None if context.for_data_frame else attributor.select_reasons(rows, values, errors),
            interactions=attributor.compute_interactions(rows.x),
            kept={
                name: column if isinstance(column, list) else to_json_values(column)
                for name, column in rows.copied_columns.items()
            },
            warnings=[*rows.notices, *attributor.notices],
        )

    def to_table(self, analysis: Analysis, context: QueryContext) -> tuple[pl.DataFrame, list[Notice]]:
        attributor = Attributor(analysis, self, context)
        rows = self._read_rows(attributor.row_encoder, context, typed=True)
        return attributor.build_table(rows)[1], [*rows.notices, *attributor.notices]

    def _read_rows(self, encoder: RowEncoder, context: QueryContext, *, typed: bool = False) -> NewRows:
        """Read the ``data`` rows and check that their reply fits the size limit."""
        rows = encoder.read_scoring_rows(context.lazy_tables["data"], typed=typed)
        context.limits.check_reply_size(len(rows.x), _estimate_row_bytes(encoder, self))
        return rows


def _estimate_row_bytes(encoder: RowEncoder, options: AttributionRequest) -> int:
    """Estimate the JSON size of one row. Interaction terms repeat feature names, and reasons also levels."""
    features = encoder.model.features
    error_count = len(features) + 2 * (options.top or 0) if encoder.model_function else 0
    byte_count = JSON_NUMBER_BYTES * (1 + len(features) + error_count + len(options.keep))
    if options.interactions:
        name_sizes = sorted(len(feature.name.encode()) for feature in features)
        byte_count += options.interactions * (_ITEM_BYTES + sum(name_sizes[-4:]))
    if options.top:
        reason_sizes = sorted(map(_estimate_reason_bytes, features))
        byte_count += sum(reason_sizes if options.by == "group" else reason_sizes[-options.top :])
    return byte_count


def _estimate_reason_bytes(feature: Feature) -> int:
    max_level_bytes = max((len(str(level).encode()) for level in feature.levels or ()), default=0)
    return _ITEM_BYTES + 2 * len(feature.name.encode()) + max_level_bytes


QUERY = AttributionRequest
