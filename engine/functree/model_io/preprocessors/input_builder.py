"""Execution of separate transformers, as objects or records, on the columns that each was fitted on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from functree.core.errors import InputError
from functree.model_io.input_matrix import convert_series_to_array
from functree.model_io.pickles.records import Record, get_class_name
from functree.model_io.preprocessors.level_encoders import LevelEncoder
from functree.model_io.sklearn.dtype_inference import get_column_type
from functree.model_io.sklearn.step_columns import OBJECT, Columns, ColumnType, to_float_dtype, to_matrix
from functree.model_io.sklearn.tabulation import is_pandas
from functree.model_io.sklearn.transformers import apply_transformer
from functree.model_io.source_model import make_mismatch_error
from functree_common.columns import get_source_type
from functree_common.frames import Frame, is_frame

_PANDAS_COLUMNS = Columns([], [], "pandas")


class Cells(NamedTuple):
    """One column. ``series`` is the frame column that it came from, which retains its categories.

    ``is_sparse`` means that a step returned it in a sparse matrix.
    """

    array: Any
    type: ColumnType
    series: Any = None
    is_sparse: bool = False


class Operation(NamedTuple):
    """A ``transformer`` that reads the columns with the ids ``inputs`` and writes those in ``outputs``.

    An object receives a frame with ``input_names``, or an array if that is None.
    """

    transformer: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    input_names: Sequence[str] | None


@dataclass(frozen=True, eq=False)
class InputBuilder:
    """A pipeline step that converts the table columns ``feature_names_in_`` to a model's input.

    ``inputs`` and ``outputs`` hold the column ids that ``operations`` refer to. ``categories_``
    lists the levels that any of them knows.
    """

    feature_names_in_: list[str]
    inputs: Sequence[int]
    operations: Sequence[Operation]
    outputs: Sequence[int]
    output_names: Sequence[str] | None
    categories_: list[list[Any]]
    is_sparse: bool = False
    returns_columns: bool = False

    @property
    def n_features_in_(self) -> int:
        return len(self.inputs)

    @property
    def steps(self) -> list[Any]:
        return [operation.transformer for operation in self.operations]

    def transform(self, data: Any) -> Any:
        """Return the model's input: ``Columns`` if ``returns_columns``, and otherwise a frame or a matrix."""
        columns = dict(zip(self.inputs, split_columns(data), strict=True))
        for transformer, inputs, outputs, names in self.operations:
            results = transform_columns(transformer, [columns[index] for index in inputs], names, data)
            columns.update(zip(outputs, results, strict=True))
        cells = [columns[index] for index in self.outputs]
        if self.returns_columns:
            result = to_columns(cells, data)
            return result.replace_values(result.arrays, result.get_numeric_dtype(), True) if self.is_sparse else result
        frame = _join_columns(cells, self.output_names, data)
        return sparse.csr_matrix(frame) if self.is_sparse else frame


def transform_columns(transformer: Any, cells: list[Cells], names: Sequence[str] | None, data: Any) -> list[Cells]:
    """Apply ``transformer`` to ``cells``, which derive from the frame, array or ``Columns`` ``data``."""
    if isinstance(transformer, LevelEncoder):
        column_type = ColumnType(np.dtype(np.uint8 if transformer.is_one_hot else np.int64))
        return [Cells(array, column_type) for array in transformer.encode_cells(cells[0].array.ravel())]
    if isinstance(transformer, Record):
        return split_columns(apply_transformer(transformer, to_columns(cells, data)))
    return split_columns(call_transformer(transformer, cells, names, data))


def call_transformer(transformer: Any, cells: list[Cells], names: Sequence[str] | None, data: Any) -> Any:
    """Return the result of the object ``transformer`` for ``cells``."""
    try:
        return transformer.transform(_join_columns(cells, names, data))
    except InputError:
        raise
    except Exception as error:  # The transformer is the caller's, and may raise anything.
        cause = f"{type(error).__name__}: {error!s:.300}"
        raise make_mismatch_error(f"The preprocessor's {get_class_name(transformer)} failed ({cause}).") from error


def split_columns(data: Any) -> list[Cells]:
    """Return the columns of a frame, a dense or sparse matrix, or ``Columns``."""
    if isinstance(data, Columns):
        data, is_sparse = data.resolve_container(False), data.container == "sparse"
        pairs = zip(data.arrays, data.types, strict=True)
        return [Cells(array + 0.0 if is_sparse else array, kind, None, is_sparse) for array, kind in pairs]
    if is_frame(data):
        columns = [series for _, series in data.items()] if is_pandas(data) else data.get_columns()
        return [Cells(_to_array(series), get_column_type(get_source_type(series)), series) for series in columns]
    matrix = data.toarray() if sparse.issparse(data) else np.asarray(data)
    is_numeric = matrix.dtype.kind in "biuf"
    arrays = matrix.reshape(len(matrix), -1).T.astype(float if is_numeric else object)
    column_type = ColumnType(matrix.dtype if is_numeric else OBJECT)
    return [Cells(array, column_type, None, sparse.issparse(data)) for array in arrays]


def to_columns(cells: Sequence[Cells], data: Any = None) -> Columns:
    """Return ``cells`` as the input of a stored step, with the container and trace of ``data``."""
    template = data if isinstance(data, Columns) else _PANDAS_COLUMNS
    return replace(template, arrays=[item.array for item in cells], types=[item.type for item in cells])


def _to_array(series: Any) -> Any:
    if isinstance(series, pl.Series):
        return convert_series_to_array(series.alias("cells"))
    if series.dtype.kind in "iuf":
        return series.to_numpy(float, na_value=np.nan)
    return series.to_numpy() if series.dtype == object else series.astype(object).to_numpy(na_value=np.nan)


def _restore_dtype(cells: Cells) -> Any:
    """Return the array of ``cells`` in its declared dtype, unless that would change a value."""
    array, dtype = cells.array.ravel(), cells.type.dtype
    if dtype == OBJECT or (array.dtype == OBJECT and any(isinstance(cell, str) for cell in array)):
        return array
    array = to_matrix([array])[:, 0]
    with np.errstate(invalid="ignore"):
        converted = array.astype(dtype)
    return converted if dtype.kind == "f" or (converted == array).all() else array


def _join_columns(cells: Sequence[Cells], names: Sequence[str] | None, data: Any) -> Frame:
    """Return a frame with the column ``names``, or a matrix if that is None."""
    if names is None:
        arrays = list(map(_restore_dtype, cells))
        dtype = np.result_type(*{array.dtype for array in arrays})
        return np.array(arrays, OBJECT if dtype == OBJECT else to_float_dtype(dtype)).T
    columns: dict[str, Any] = {}
    is_polars = isinstance(data, pl.DataFrame) or not find_spec("pandas")
    for name, item in zip(names, cells, strict=True):
        if item.series is not None and isinstance(item.series, pl.Series) == is_polars:
            columns[name] = item.series if is_polars else item.series.reset_index(drop=True)
        elif (array := _restore_dtype(item)).dtype == OBJECT and is_polars:
            columns[name] = [None if cell != cell else cell for cell in array]
        else:
            columns[name] = array
    return pl.DataFrame(columns) if is_polars else import_module("pandas").DataFrame(columns)
