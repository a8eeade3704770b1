"""Conversion of a table to the frame that a fitted object expects, with its levels and dtypes."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from functree.core.names import quote_text
from functree.model_io.binding import resolve_input_levels
from functree.model_io.fitted_objects import read_booster_inputs
from functree.model_io.level_matching import find_level_indices, look_up_codes
from functree.model_io.sklearn.step_columns import parse_dtype
from functree.model_io.sklearn.tabulation import is_pandas
from functree.model_io.source_model import Levels, make_mismatch_error
from functree.preprocessing.columns import to_columns
from functree.schemas.requests import ExplainRequest
from functree.tables.category_matching import rematch_categories
from functree.tables.table import Table
from functree_common.columns import SourceType
from functree_common.frames import Frame
from functree_common.model_inspection import get_known_levels, iter_model_components, match_input_columns


def build_model_input(model: Any, table: Table, request: ExplainRequest) -> tuple[Table, Frame]:
    """Return ``table`` reparsed with the levels that ``model`` knows, and its rows as a frame."""
    booster_levels = _find_booster_levels(model, table, request)
    level_lists = dict.fromkeys(table.original_text, training_levels := get_known_levels(model))
    table = rematch_categories(table, level_lists | {name: [levels] for name, levels in booster_levels.items()})
    frame = _to_frame(table)
    for name in frame.columns if is_pandas(frame) else ():
        frame[name] = _restore_dtype(frame[name], table.source_types.get(name), training_levels)
    for column in to_columns(table, booster_levels) if is_pandas(frame) else ():
        column, model_levels = column.to_categorical(), booster_levels[column.name]
        level_matches = zip(column.levels, find_level_indices(column.levels, model_levels), strict=True)
        labels = [level if index is None else model_levels[index] for level, index in level_matches]
        cells = look_up_codes(np.array([*labels, None], object), column.values)
        categories = list(dict.fromkeys([*model_levels, *labels]))
        frame[column.name] = import_module("pandas").Categorical(cells, categories)
    return table, frame


def _restore_dtype(column: Any, source_type: SourceType | None, training_levels: list[list[Any]]) -> Any:
    """Return the pandas ``column`` in the dtype that ``source_type`` declares.

    An encoder distinguishes None from NaN. Missing values become None if the list in
    ``training_levels`` that overlaps the column most contains None.
    """
    if source_type and column.dtype.kind in "iuf" and parse_dtype(source_type.dtype.lower()).kind in "iuf":
        if source_type.dtype.islower() and (source_type.dtype.startswith("float") or not column.hasnans):
            return column.astype(source_type.dtype)
        if not source_type.dtype.islower():
            return column.astype(source_type.dtype.replace("Uint", "UInt"))
    if not column.hasnans or hasattr(column.dtype, "categories"):
        return column
    values = set(column.dropna().unique())
    overlaps = [(len(values.intersection(levels)), None in levels) for levels in training_levels]
    if 2 * (best_overlap := max(overlaps, default=(0, False)))[0] > len(values) and best_overlap[1]:
        return column.astype(object).where(column.notna(), None)
    return column.where(column.notna()) if column.dtype == object else column


def _find_booster_levels(model: Any, table: Table, request: ExplainRequest) -> dict[str, Levels]:
    """Return the categories, by column, of the first XGBoost or LightGBM model that fits ``table``."""
    is_known_library = type(model).__module__.startswith(("xgboost", "lightgbm", "sklearn"))
    has_no_pipeline = is_known_library and not any(hasattr(part, "steps") for part in iter_model_components(model))
    for part in iter_model_components(model):
        if (names := match_input_columns(part, table.frame.columns)) and (source := read_booster_inputs(part)):
            levels_by_column = dict(zip(names, resolve_input_levels(source, names, table, request), strict=True))
            for name, model_input in zip(names, source.inputs, strict=True):
                is_text = not table.get_column(name).dtype.is_numeric() and name not in table.orders
                if model_input.categorical and is_text and not levels_by_column[name] and has_no_pipeline:
                    raise make_mismatch_error(
                        f"The model does not store the level names of {quote_text(name)}. Pass them in "
                        "`model_levels`, in code order."
                    )
            return {name: levels for name, levels in levels_by_column.items() if levels}
    return {}


def _to_frame(table: Table) -> Frame:
    """Return ``table`` as a pandas frame with its declared categories, or polars without pandas."""
    if not find_spec("pandas"):
        return table.frame
    frame, categorical_dtype = table.frame.to_pandas(), import_module("pandas").CategoricalDtype
    ordered_dtypes = {name: categorical_dtype(levels, ordered=True) for name, levels in table.orders.items()}
    return frame.astype(dict.fromkeys(table.categorical, "category") | ordered_dtypes)
