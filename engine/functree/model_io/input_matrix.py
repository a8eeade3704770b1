"""Conversion of a pipeline's output to the numeric matrix that its trees read."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from functree.core.arrays import Floats
from functree.model_io.level_matching import LevelCodes, to_builtin_level
from functree.model_io.sklearn.step_columns import Columns, to_matrix
from functree.model_io.sklearn.tabulation import is_missing, is_pandas
from functree.model_io.source_model import Levels, SourceModel
from functree.preprocessing.columns import Column
from functree_common.frames import Frame, is_frame


def build_matrix_converter(
    source: SourceModel, get_rows: Callable[[], Any]
) -> tuple[SourceModel, Callable[[Any], Floats], list[Levels]]:
    """Resolve the levels of ``source`` on the rows from ``get_rows``.

    Return the resolved model, a function that converts data to its input matrix, and the level
    lists.
    """
    codes: dict[int, LevelCodes] = {}
    if source.find_levels or any(item.categorical for item in source.inputs):
        data = get_rows()
        declared_levels = get_frame_levels(data)
        columns = [_build_column(index, item, declared_levels.get(index)) for index, item in enumerate(to_arrays(data))]
        model_levels = (
            source.find_levels(columns, columns) if source.find_levels else [item.levels for item in source.inputs]
        )
        levels = [item or declared_levels.get(index) for index, item in enumerate(model_levels)]
        source = source.apply_levels(levels, [item.name for item in source.inputs])
        codes = {index: LevelCodes(item, source.inputs[index].unseen) for index, item in enumerate(levels) if item}

    def convert_to_matrix(data: Any) -> Floats:
        """Convert ``data`` to floats. XGBoost treats implicit sparse zeros as missing."""
        is_xgboost = source.kind == "XGBoost"
        if sparse.issparse(data):
            cells = data.tocoo()
            matrix = np.full(cells.shape, np.nan if is_xgboost else 0.0)
            matrix[cells.row, cells.col] = cells.data
        elif isinstance(data, np.ndarray) and not codes:
            matrix = np.asarray(data, float)
        else:
            arrays = to_arrays(data)
            matrix = to_matrix(
                [codes[j].encode_cells(array) if j in codes else array for j, array in enumerate(arrays)]
            )
        if isinstance(data, Columns) and is_xgboost:
            if data.container == "sparse":
                matrix[(matrix == 0) & ~np.signbit(matrix)] = np.nan
            if data.trace is not None:
                data.trace.append((source, matrix))
        return matrix

    return replace(source, find_levels=None), convert_to_matrix, [item.levels for item in codes.values()]


def convert_to_dense(data: Any) -> Floats:
    """Convert the numeric output of a step to a matrix of floats."""
    return np.asarray(data, float) if isinstance(data, np.ndarray) else to_matrix(to_arrays(data))


def get_frame_levels(frame: Frame) -> dict[int, Levels]:
    """Return the categories of each column of a pandas ``frame``, by position."""
    dtypes = enumerate(frame.dtypes) if is_pandas(frame) else ()
    categories = {position: dtype.categories for position, dtype in dtypes if hasattr(dtype, "categories")}
    return {position: tuple(map(to_builtin_level, levels.tolist())) for position, levels in categories.items()}


def convert_series_to_array(series: Any) -> Any:
    """Convert a polars ``series`` to a float or object array, with NaN for missing values."""
    if series.dtype.is_numeric() and not (series.dtype.is_integer() and (series.cast(float).abs() >= 2**53).any()):
        return series.cast(float).to_numpy()
    return np.array([np.nan if cell is None else cell for cell in series.to_list()], object)


def to_arrays(data: Any) -> list[Any]:
    """Return one array for each column of ``data``."""
    if isinstance(data, Columns):
        return list(data.arrays)
    if is_pandas(data):
        target_dtypes = [float if dtype.kind in "fb" else object for dtype in data.dtypes]
        pairs = zip(data.items(), target_dtypes, strict=True)
        return [series.astype(dtype).to_numpy(na_value=np.nan) for (_, series), dtype in pairs]
    if is_frame(data):
        return [convert_series_to_array(series.alias("cells")) for series in data]
    return list((data.toarray() if sparse.issparse(data) else np.asarray(data)).T)


def _build_column(position: int, cells: Any, declared_levels: Levels | None) -> Column:
    """Return the column for input ``position``: its ``declared_levels`` if it has any, else ``cells``."""
    name = str(position)
    if declared_levels:
        return Column(name, "categorical", np.arange(len(declared_levels), dtype=float), declared_levels)
    if cells.dtype.kind == "f":
        return Column(name, "numeric", cells)
    labels = [None if is_missing(cell) else to_builtin_level(cell) for cell in cells.tolist()]
    if any(isinstance(label, str | bool) for label in labels):
        return Column.from_labels(name, labels)
    return Column(name, "numeric", np.array(labels, float))
