"""Encode new rows in the same way as the training rows."""

from collections.abc import Mapping, Sequence

import numpy as np

from functree.core.arrays import Bools, Floats
from functree.core.errors import InputError, Notice
from functree.core.features import Feature
from functree.core.names import find_matching_names, find_nearest_name, format_columns, format_list, quote_text
from functree.core.tree import UNSEEN
from functree.preprocessing.columns import Column, stack_columns, to_columns
from functree.preprocessing.one_hot import decode_indicators
from functree.tables import Table

NEUTRAL_VALUE_TEXT = "They get a neutral value, the average over"
"""Starts the last sentence of each notice, which is true only of a function tree."""


def encode_columns(features: Sequence[Feature], columns: Sequence[Column]) -> tuple[Floats, list[Notice]]:
    """Return the matrix for ``features``, and notices. ``columns`` may be a superset, in any order.

    A one-hot feature is read from its indicators, or from one column of its level names.
    """
    by_name = {column.name: column for column in columns}
    required_names = [_get_required_names(feature, by_name) for feature in features]
    matched = _match_required_columns([name for names in required_names for name in names], by_name)
    encoded, notices = [], []
    for feature, names in zip(features, required_names, strict=True):
        sources = [matched[name] for name in names]
        column = _merge_indicators(feature, sources) if names == feature.indicators else sources[0]
        codes, unseen = _encode_column(feature, column)
        encoded.append(codes)
        notices += _build_unseen_notices(feature, codes, unseen)
    x = stack_columns(encoded)
    check_accepted_values(features, x)
    return x, notices


def find_rejected_rows(features: Sequence[Feature], x: Floats) -> dict[str, Bools]:
    """Return, by feature, a mask of the rows of ``x`` for which the model has no prediction, if there are any."""
    masks = {
        feature.name: (np.isnan(codes) & feature.rejects_missing)
        | ((codes == UNSEEN) & feature.rejects_unseen)
        | (np.isinf(codes) & feature.rejects_infinite)
        for feature, codes in zip(features, x.T, strict=True)
        if feature.rejects_missing or feature.rejects_unseen or feature.rejects_infinite
    }
    return {name: mask for name, mask in masks.items() if mask.any()}


def check_accepted_values(features: Sequence[Feature], x: Floats) -> None:
    """Raise if ``x`` has a missing value or an unseen level for which the model has no prediction."""
    if masks := find_rejected_rows(features, x):
        name, mask = next(iter(masks.items()))
        code = x[mask.argmax(), [feature.name for feature in features].index(name)]
        description = (
            "a missing value" if np.isnan(code) else "an infinite value" if np.isinf(code) else "an unknown level"
        )
        raise InputError(
            f"The model has no prediction for {np.count_nonzero(np.any([*masks.values()], axis=0)):,} row(s). Row "
            f"{mask.argmax() + 1:,} has {description} of "
            f"{quote_text(name)}, which the model rejects. Correct or remove those rows.",
            "model_mismatch",
        )


def encode_table(features: Sequence[Feature], table: Table) -> tuple[Floats, list[Notice]]:
    categorical_names = [feature.name for feature in features if feature.levels]
    return encode_columns(features, to_columns(table, table.frame.columns, categorical_names))


def _get_required_names(feature: Feature, columns: Mapping[str, Column]) -> tuple[str, ...]:
    has_merged_column = feature.name in columns and not set(feature.indicators) <= columns.keys()
    return feature.indicators if feature.indicators and not has_merged_column else (feature.name,)


def _match_required_columns(names: list[str], columns: Mapping[str, Column]) -> dict[str, Column]:
    """Return the column that matches each of ``names``, or raise ``InputError`` with the missing names."""
    column_names = list(columns)
    matches = {name: [name] if name in columns else find_matching_names(name, column_names) for name in names}
    if missing_names := [name for name, matching in matches.items() if len(matching) != 1]:
        nearest = find_nearest_name(missing_names[0], sorted(set(column_names) - set(names)))
        hint = "" if nearest is None else f" The nearest is {quote_text(nearest)}."
        raise InputError(f"The rows lack {format_columns(missing_names)}, which the fit used.{hint}")
    return {name: columns[matching[0]] for name, matching in matches.items()}


def _merge_indicators(feature: Feature, columns: list[Column]) -> Column:
    codes = decode_indicators(feature.name, columns)
    return Column(feature.name, "categorical", codes, (*feature.levels, "no indicator set"))


def _encode_column(feature: Feature, column: Column) -> tuple[Floats, list[str]]:
    """Return the codes of ``column``, and its levels that ``feature`` does not have."""
    types = {feature.type, column.type}
    if "categorical" not in types and (len(types) == 1 or types == {"date", "datetime"}):
        return column.values, []
    column = column.to_categorical()
    if feature.type == "categorical":
        positions = [feature.find_level_index(level) for level in column.levels]
        lookup = np.array([UNSEEN if position is None else position for position in positions])
        unseen_levels = [str(column.levels[index]) for index in np.flatnonzero(lookup == UNSEEN)]
    else:
        lookup, unseen_levels = feature.encode(column.levels), []
    return np.append(lookup, np.nan)[np.nan_to_num(column.values, nan=-1).astype(np.intp)], unseen_levels


def _build_unseen_notices(feature: Feature, codes: Floats, unseen_levels: list[str]) -> list[Notice]:
    """Return warnings for ``unseen_levels``, and for missing values in a feature that had none in the fit."""
    name, notices = quote_text(feature.name), []
    if unseen_levels:
        message = (
            f"{np.count_nonzero(codes == UNSEEN):,} row(s) have a level of {name} that the fit "
            f"never saw: {format_list(unseen_levels)}. {NEUTRAL_VALUE_TEXT} its levels."
        )
        notices.append(Notice("unseen_category", message, (feature.name,)))
    if not feature.has_missing and (missing_count := np.count_nonzero(np.isnan(codes))):
        message = (
            f"{missing_count:,} row(s) lack {name}, which was never missing in the fit. "
            f"{NEUTRAL_VALUE_TEXT} the training rows."
        )
        notices.append(Notice("unseen_missing", message, (feature.name,)))
    return notices
