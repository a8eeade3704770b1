"""Conversion of a fitted object's record to a model over a table's columns."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import polars as pl

from functree.core.arrays import Floats
from functree.core.names import escape_control_characters
from functree.model_io.column_matching import resolve_input_columns
from functree.model_io.fitted_objects import ParsedObject, get_stored_inputs, read_object
from functree.model_io.format_versions import parse_version, report_newer_format
from functree.model_io.input_matrix import convert_series_to_array, to_arrays
from functree.model_io.level_matching import look_up_codes
from functree.model_io.pickles.records import Record, iter_records, report_malformed_records
from functree.model_io.sklearn.dtype_inference import get_column_type, infer_column_types, to_decimal
from functree.model_io.sklearn.pipeline_alignment import align_to_raw_columns
from functree.model_io.sklearn.step_columns import NOT_AVAILABLE, Columns, Container
from functree.model_io.sklearn.tabulation import KnownValues, PipelineEvaluator
from functree.model_io.source_model import ModelInput, SourceModel
from functree.preprocessing.reference import sample_rows
from functree.schemas.requests import ExplainRequest
from functree.tables.category_matching import rematch_categories
from functree.tables.table import Table
from functree_common.model_inspection import get_known_levels

_LATEST_TESTED_VERSION = [1, 10]
"""The latest release of scikit-learn whose records were tested."""
_SAMPLE_CELLS, _MIN_SAMPLE_ROWS, _MAX_SAMPLE_ROWS = 2**19, 256, 20_000
"""The size of the sample on which dtypes are inferred."""
_MISSING_VALUES = {"NaN": np.nan, "None": None}


def read_record(
    record: Record, signature: tuple[str, ...], table: Table, request: ExplainRequest
) -> tuple[SourceModel, Table, ExplainRequest]:
    """Read ``record`` as a model over the columns of ``table``.

    Also return ``table`` in the model's level spellings, and ``request`` with the model's columns.
    """
    versions = (getattr(part, "_sklearn_version", None) for part in iter_records(record))
    version = max((text[:20] for text in versions if isinstance(text, str)), key=parse_version, default="")
    writer = f"scikit-learn {escape_control_characters(version)}"
    is_newer = parse_version(version) > _LATEST_TESTED_VERSION
    with report_newer_format(writer, is_newer), report_malformed_records():
        get_rows = cache(lambda: _InputRows(record, signature, table, request))
        parsed_object = read_object(record, lambda: get_rows().to_columns(to_arrays(get_rows().frame)))
        source = parsed_object.source.apply_input_names(signature)
        if not parsed_object.is_direct:
            get_rows().infer_types(parsed_object)
            evaluator = _RecordEvaluator(parsed_object, get_rows())
            source = align_to_raw_columns(source, evaluator, get_rows().add_decimal_levels(parsed_object.known_values))
            table, inputs = get_rows().table, source.inputs
            request = request.model_copy(update={"model_columns": get_rows().frame.columns})
            scoring = source.scoring and source.scoring.compose_input(
                lambda x: parsed_object.to_matrix(evaluator.decode_rows(x, inputs)), len(parsed_object.source.inputs)
            )
            source = replace(source, scoring=scoring, notices=(*source.notices, *get_rows().notices))
    return replace(source, newer_release=writer) if is_newer else source, table, request


class _InputRows:
    """The table's columns in the model's order. A column that the steps drop may be absent."""

    def __init__(self, record: Record, signature: tuple[str, ...], table: Table, request: ExplainRequest):
        inputs = SourceModel("", "", "unknown", get_stored_inputs(record), ()).apply_input_names(signature)
        names, self.notices = resolve_input_columns(inputs, table, request)
        level_lists = [levels for nested_record in iter_records(record) for levels in get_known_levels(nested_record)]
        self.table = rematch_categories(table, dict.fromkeys(table.original_text, level_lists))
        self.frame = pl.DataFrame([self.table.frame.get_column(name) for name in names if name])

        def require_column(index: int) -> None:
            resolve_input_columns(replace(inputs, required_inputs=frozenset([index])), table, request)

        absent_indices = (index for index, name in enumerate(names) if name is None)
        self._absent_columns = {index: AbsentColumn(partial(require_column, index)) for index in absent_indices}
        self.source_types = [self.table.source_types.get(name or "") for name in names]
        self._types = list(map(get_column_type, self.source_types))
        libraries = {source.library for source in self.source_types if source}
        default_container: Container = "array" if "numpy" in libraries else "pandas"
        self._container: Container = "polars" if "polars" in libraries else default_container

    def to_columns(self, arrays: list[Any]) -> Columns:
        """Wrap ``arrays``, one per column of ``frame``, as the input of the first step."""
        for position, absent_column in self._absent_columns.items():
            arrays.insert(position, absent_column)
        return Columns(arrays, self._types, self._container).round_to_types()

    def infer_types(self, parsed_object: ParsedObject) -> None:
        """Choose a dtype for each column whose table does not determine one."""
        row_count = min(_SAMPLE_CELLS // len(parsed_object.source.inputs), _MAX_SAMPLE_ROWS)
        indices = sample_rows(self.frame.height, max(row_count, _MIN_SAMPLE_ROWS))
        columns = (series.alias("cells")[indices] for series in self.frame)
        # The kind of missing value is not chosen yet, and the steps may reject the wrong one.
        filled = (column.fill_null(strategy="forward").fill_null(strategy="backward") for column in columns)
        sample = self.to_columns(list(map(convert_series_to_array, filled)))
        self._types = infer_column_types(parsed_object.to_matrix, sample, self.source_types)

    def add_decimal_levels(self, known_values: KnownValues) -> KnownValues:
        """Return ``known_values`` with the decimal form of each float32 level added.

        A float32 level such as 0.10000000149 is written as 0.1 in a text table.
        """
        if all(self.source_types):
            return known_values
        float_lists = [levels for levels in known_values.levels if any(type(value) is float for value in levels)]
        decimal_lists = (
            [to_decimal(item) if type(item) is float else item for item in levels] for levels in float_lists
        )
        added_lists = [levels for levels in decimal_lists if levels not in float_lists]
        return known_values._replace(levels=[*known_values.levels, *added_lists])


class _RecordEvaluator(PipelineEvaluator):
    """An evaluator that passes ``Columns``, which retain the dtypes that a polars frame would lose."""

    def __init__(self, parsed_object: ParsedObject, rows: _InputRows):
        self._rows = rows
        super().__init__(parsed_object.to_matrix, rows.frame, parsed_object.source)

    def get_missing_values(self, column: int) -> list[Any]:
        source_type = self._rows.table.source_types.get(self.names[column])
        kinds = source_type.missing if source_type else ()
        return [_MISSING_VALUES.get(kind, NOT_AVAILABLE) for kind in kinds]

    def decode_rows(self, x: Floats, inputs: tuple[ModelInput, ...]) -> Columns:
        """Convert ``x``, which holds level indices for the categorical ``inputs``, to ``Columns``."""
        arrays = list(x.T)
        for index, model_input in enumerate(inputs):
            if model_input.levels:
                values = np.array([*model_input.levels, self.unseen_level[index], self.missing_value[index]], object)
                arrays[index] = look_up_codes(values, np.where(arrays[index] < 0, -2, arrays[index]))
            elif model_input.categorical:  # The steps give one result for all its values.
                arrays[index] = self._base_arrays[index].repeat(len(x))
        return self._rows.to_columns(arrays)

    @cached_property
    def _base_arrays(self) -> list[Any]:
        return to_arrays(self._base_row)

    def _get_base_row(self) -> Columns:
        return self._rows.to_columns(list(self._base_arrays))

    def _build_rows(self, column: int, values: Sequence[Any] | Floats) -> Columns:
        arrays = [array.repeat(len(values)) for array in self._base_arrays]
        is_float = isinstance(values, np.ndarray) or all(type(value) is float for value in values)
        arrays[column] = np.array(values, float if is_float else object)
        return self._rows.to_columns(arrays)


class AbsentColumn:
    """A placeholder for a column that the table lacks. It raises as soon as a step uses it."""

    def __init__(self, raise_error: Callable[[], object]):
        self._raise_error = raise_error

    def __getattr__(self, name: str) -> Any:
        self._raise_error()
        raise AttributeError(name)
