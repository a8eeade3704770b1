"""Matching of table columns to a model's inputs, and of their levels to the model's codes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from functree.core.arrays import Floats
from functree.core.errors import Notice
from functree.core.features import Level, format_level
from functree.core.level_hashes import make_placeholder, parse_placeholder
from functree.core.names import find_matching_names, find_nearest_name, format_columns, format_list, quote_text
from functree.model_io.level_matching import (
    convert_to_numeric,
    find_absent_levels,
    find_ambiguous_levels,
    find_level_indices,
    look_up_codes,
)
from functree.model_io.source_model import Levels, SourceModel, make_mismatch_error
from functree.preprocessing.columns import Column
from functree.preprocessing.roles import (
    match_columns,
    resolve_feature_names,
    resolve_prediction_columns,
    resolve_role_names,
)
from functree.schemas.requests import ExplainRequest
from functree.tables.missing import TEXT_MISSING_TOKENS
from functree.tables.table import Table

_MAX_ADDED_CODES = 10_000
_INDEX_COLUMN_NAMES = ("Unnamed: 0", "Unnamed:_0")


@dataclass(frozen=True, eq=False)
class MatchedColumn:
    """A table column that is matched to a model input.

    For a categorical ``column``, ``values`` holds the model's input for a missing value, an unseen
    level, and each level. ``is_input`` is False for a named text or date column that the model
    cannot read, such as an identifier that a pipeline drops. Such a column does not become a
    feature.
    """

    column: Column
    values: Floats | None = None
    notices: tuple[Notice, ...] = ()
    is_input: bool = True

    def get_indicator_values(self) -> tuple[float, float]:
        """Return the model's input values for an unset and for a set indicator."""
        if self.values is None:
            return 0.0, 1.0
        unset_value, set_value = (
            self.values[1 if index is None else index + 2] for index in find_level_indices((0, 1), self.column.levels)
        )
        return unset_value, set_value


def resolve_input_columns(
    source: SourceModel, table: Table, request: ExplainRequest
) -> tuple[list[str | None], list[Notice]]:
    """Return the column name for each input of ``source``, and notices.

    An input that no split uses may have no column, and then gets None.
    """
    candidate_names, notices = resolve_feature_names(table, request, resolve_prediction_columns(table, request)), []
    names: list[str | None]
    if request.model_columns is not None:
        names = list(match_columns(table, request.model_columns, "model_columns"))
        if len(names) != len(source.inputs):
            raise make_mismatch_error(
                f"The model has {len(source.inputs):,} inputs, but `model_columns` names {len(names):,}."
            )
    elif all(model_input.name is None for model_input in source.inputs):
        names, notices = list(candidate_names), [_check_positional_match(source, candidate_names)]
    else:
        names = [find_column_name(model_input.name or "", table.frame.columns) for model_input in source.inputs]
        _check_required_columns(source, names, table)
    if len(set(names) - {None}) < len(names) - names.count(None):
        raise make_mismatch_error("Two inputs of the model are matched to one column. Set `model_columns`.")
    # A column that also has a role, such as the weights, is still an input.
    allowed_names = {*candidate_names, *resolve_role_names(table, request).values()}
    if excluded_names := [names[index] for index in sorted(source.used_inputs) if names[index] not in allowed_names]:
        raise make_mismatch_error(
            f"The model reads {format_list(map(str, excluded_names))}, which the request excludes from the features. "
            "Every column that the model uses must be a feature."
        )
    if not allowed_names.intersection(names):
        raise make_mismatch_error("No column of the table is an input of the model.")
    return [name if name in allowed_names else None for name in names], notices


def match_column_values(
    source: SourceModel, position: int, column: Column, levels: Levels | None, as_codes: bool
) -> MatchedColumn:
    """Return ``column`` as the feature for input ``position``, with every level of the model."""
    model_input, name, is_used = source.inputs[position], quote_text(column.name), position in source.used_inputs
    if levels:
        return _match_levels_by_name(column.to_categorical(), levels, model_input.unseen, is_used)
    # Digits with leading zeros are parsed as text, but a numeric input received them as numbers.
    if is_used and column.levels and all(isinstance(level, str) and level.isdecimal() for level in column.levels):
        column = convert_to_numeric(column)
    is_text = any(isinstance(level, str) for level in column.levels)
    if is_text or column.type not in ("numeric", "categorical"):
        if not is_used:
            return MatchedColumn(column, is_input=model_input.name is None)
        raise make_mismatch_error(
            f"The column {name} holds {'text' if is_text else f'{column.type} values'}, but the model expects numbers "
            "and does not store their encoding. Pass the levels in `model_levels`, in code order, or pass the codes."
        )
    if model_input.categorical:
        return _match_levels_by_code(source, position, column.to_categorical())
    if column.type == "numeric" and not as_codes:
        return MatchedColumn(column)
    column = column.to_categorical()
    if column.levels and all(isinstance(level, bool) for level in column.levels):
        column = _add_levels(column, (False, True))
    return MatchedColumn(column, np.array([np.nan, np.nan, *column.levels], float))


def _check_positional_match(source: SourceModel, candidate_names: list[str]) -> Notice:
    """Return the notice for matching by position. Raise if the column and input counts differ."""
    if len(candidate_names) != len(source.inputs):
        raise make_mismatch_error(
            f"The model has {len(source.inputs):,} inputs and no feature names, and the table has "
            f"{len(candidate_names):,} candidate columns: {format_list(candidate_names)}. List the model's columns in "
            "`model_columns`, in training order, or exclude the others with `ignore`."
        )
    message = (
        "The model has no feature names, so its inputs are matched in the table's order: "
        f"{format_list(candidate_names)}. If it was trained on another column order, pass that in `model_columns`."
    )
    return Notice("columns_by_position", message)


def find_column_name(name: str, columns: list[str]) -> str | None:
    """Return the only item of ``columns`` that matches the input ``name``, or None.

    LightGBM replaces spaces in a name with underscores, and pandas names an empty header.
    """
    if name in _INDEX_COLUMN_NAMES and "column_1" in columns:
        return "column_1"
    matches = find_matching_names(name, columns) or [column for column in columns if column.replace(" ", "_") == name]
    return matches[0] if len(matches) == 1 else None


def _check_required_columns(source: SourceModel, names: Sequence[str | None], table: Table) -> None:
    """Raise if an input that ``source`` uses has no column in ``names``."""
    absent_names = [source.inputs[index].name or "" for index in sorted(source.used_inputs) if names[index] is None]
    if absent_names:
        nearest = find_nearest_name(absent_names[0], sorted(set(table.frame.columns) - set(names)))
        hint = "" if nearest is None else f" The closest name is {quote_text(nearest)}."
        if absent_names[0] in _INDEX_COLUMN_NAMES:
            hint = " To keep a file's row labels, set the read option `keep_index`."
        raise make_mismatch_error(
            f"The model reads {format_columns(absent_names)}, which the table lacks.{hint} If the table uses other "
            "names, list the model's columns in `model_columns`."
        )


def _match_levels_by_name(column: Column, levels: Levels, unseen: float, is_used: bool) -> MatchedColumn:
    """Match the levels of ``column`` to the model's ``levels``, and append those that it lacks."""
    positions, name = find_level_indices(column.levels, levels), quote_text(column.name)
    pairs = zip(column.levels, positions, strict=True)
    unseen_levels = [format_level(level) for level, index in pairs if index is None]
    are_non_text = not any(isinstance(level, str) for level in column.levels)
    if is_used and are_non_text and (ambiguous_levels := find_ambiguous_levels(levels)):
        raise make_mismatch_error(
            f"The model distinguishes the levels {format_list(map(format_level, ambiguous_levels))} of {name}, but "
            "the table holds them as numbers. Name the column in the read option `text`."
        )
    if is_used and unseen_levels and len(unseen_levels) == len(positions):
        raise make_mismatch_error(
            f"The model knows the levels {format_list(map(format_level, levels))} of {name}, and the table has none "
            f"of them, only {format_list(unseen_levels)}. Use the model's spellings, or pass the table's spellings in "
            "`model_levels`, in the model's order."
        )
    matched_indices, table_spellings = set(positions), set(map(format_level, column.levels))
    absent_levels = {format_level(level): index for index, level in enumerate(levels) if index not in matched_indices}
    added_indices = [index for key, index in absent_levels.items() if key not in table_spellings]
    notices = []
    if unseen_levels and is_used:
        message = (
            f"The model does not know the levels {format_list(unseen_levels)} of {name}. They are routed as unseen "
            "levels. If they differ only in spelling, set `model_levels`."
        )
        notices.append(Notice("unseen_category", message, (column.name,)))
    if (missing_like_levels := sorted(absent_levels.keys() & TEXT_MISSING_TOKENS)) and np.isnan(column.values).any():
        message = (
            f"The model knows {format_list(missing_like_levels)} as a level of {name}, and the "
            "table may have been read with that as a missing value. If so, set the read option "
            "`missing`."
        )
        notices.append(Notice("level_read_as_missing", message, (column.name,)))
    codes = [unseen if index is None else index for index in (*positions, *added_indices)]
    column = replace(column, levels=(*column.levels, *(_format_placeholder(levels[index]) for index in added_indices)))
    values = np.array(codes, float)
    if column.ordered and added_indices:
        column, values = _sort_levels(column, values, len(positions))
    return MatchedColumn(column, np.append([np.nan, unseen], values), tuple(notices))


def _format_placeholder(level: Level) -> Level:
    """Convert a numeric placeholder ``level`` to text, so that no reply shows it as a real code."""
    level_hash = parse_placeholder(level)
    return level if level_hash is None else make_placeholder(level_hash)


def _sort_levels(column: Column, codes: Floats, table_level_count: int) -> tuple[Column, Floats]:
    """Sort the levels of ``column`` by ``codes``.

    If the first ``table_level_count`` levels are not in the model's order, mark it unordered
    instead.
    """
    if not (np.diff(codes[:table_level_count], prepend=-1) > 0).all():
        return replace(column, ordered=False), codes
    order = np.argsort(codes)
    values = look_up_codes(np.append(np.argsort(order), np.nan), column.values)
    return replace(column, values=values, levels=tuple(column.levels[index] for index in order)), codes[order]


def _match_levels_by_code(source: SourceModel, position: int, column: Column) -> MatchedColumn:
    """Match a ``column`` that holds level codes, and add the codes that the splits use as levels."""
    codes = np.array(column.levels, float)
    if (codes != np.floor(codes)).any():
        raise make_mismatch_error(
            f"The model expects level codes in {quote_text(column.name)}, but it holds non-integers. Pass its levels "
            "in `model_levels`, in code order."
        )
    conditions = source.concatenate_conditions()
    edges = conditions.edges[np.repeat(conditions.features, conditions.edge_counts) == position]
    max_code = int(edges[np.isfinite(edges)].max(initial=-1).clip(-1, 2**31))
    if len(codes) > 1 and 0 <= max_code < codes.min() - 1:
        raise make_mismatch_error(
            f"The model splits {quote_text(column.name)} on the level codes 0 to {max_code}, but "
            f"the column holds {format_list(map(format_level, column.levels))}. Give its levels in "
            "`model_levels`, in the order of their codes."
        )
    if max_code < _MAX_ADDED_CODES:
        column = _add_levels(column, range(max_code + 1))
    message = (
        f"The model does not store the level names of {quote_text(column.name)}, so its values are treated as level "
        "codes. If the model was trained on a pandas category, give its categories in `model_levels`."
    )
    notices = (Notice("levels_as_codes", message, (column.name,)),) if len(edges) else ()
    values = np.array([np.nan, source.inputs[position].unseen, *column.levels], float)
    return MatchedColumn(column, values, notices)


def _add_levels(column: Column, levels: Sequence[Level]) -> Column:
    """Return ``column`` with those of ``levels`` appended that it lacks."""
    added_levels = find_absent_levels(levels, column.levels)
    return replace(column, levels=(*column.levels, *added_levels), ordered=column.ordered and not added_levels)
