"""Encoders of one column: a `LabelEncoder`, and the indicators of `pandas.get_dummies`."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from functree.core.arrays import Floats
from functree.core.errors import Notice
from functree.core.features import Level, format_level
from functree.core.names import format_list, quote_text
from functree.model_io.level_matching import LevelCodes, find_level_indices, to_builtin_level
from functree.model_io.sklearn.tabulation import is_missing
from functree.model_io.source_model import make_mismatch_error

_MISSING_SPELLINGS = ("nan", "<NA>", "NaT", "None")
"""How `dummy_na` and `astype(str)` write a missing value."""
_PUNCTUATION = re.compile(r"[\W_]+")


@dataclass(frozen=True, eq=False)
class LevelEncoder:
    """Encodes ``column`` as the index in ``levels``, or else with one indicator per level.

    A level that is None represents a missing value.
    """

    column: str
    levels: Sequence[Level | None]
    is_one_hot: bool

    def encode_cells(self, cells: Any) -> list[Floats]:
        """Return the output columns. A missing value without a level has no indicator and no code."""
        is_absent = np.fromiter(map(is_missing, cells), bool, len(cells))
        codes = LevelCodes(self.levels, unseen=-1).encode_cells(np.where(is_absent, np.nan, cells))
        if self.is_one_hot:
            return list((np.arange(len(self.levels))[:, None] == codes).astype(float))
        if (codes < 0).any():
            level = quote_text(format_level(cells[codes < 0][0]))
            raise make_mismatch_error(f"The `LabelEncoder` of {quote_text(self.column)} rejects the level {level}.")
        return [codes]


def list_levels(cells: Any) -> list[Level]:
    """Return the distinct values of the array ``cells`` that are not missing."""
    return [to_builtin_level(cell) for cell in dict.fromkeys(cells.tolist()) if not is_missing(cell)]


def respell_levels(levels: Sequence[Any], table_levels: Sequence[Level]) -> list[Level | None]:
    """Return a model's ``levels`` as the table spells them, with None for a missing value.

    LightGBM replaces the spaces in an indicator's name with underscores.
    """
    builtin_levels = ["nan" if is_missing(level) else to_builtin_level(level) for level in levels]
    renamed = {level.replace(" ", "_"): level for level in table_levels if isinstance(level, str)}
    indices = find_level_indices(builtin_levels, table_levels)
    claimed = {table_levels[index] for index in indices if index is not None}
    are_numbers = bool(table_levels) and not any(isinstance(level, str) for level in table_levels)
    missing_spelling = next((text for text in _MISSING_SPELLINGS if text in builtin_levels), None)

    def respell_absent(level: Level) -> Level | None:
        if isinstance(level, str):
            matches = [renamed[text] for text in (level, level.strip("_")) if text in renamed]
            if matches and matches[0] not in claimed:
                return matches[0]
            if level == missing_spelling:
                return None
            if are_numbers:
                return _parse_scalar(level)
        return level

    pairs = zip(builtin_levels, indices, strict=True)
    return [respell_absent(level) if index is None else table_levels[index] for level, index in pairs]


def list_prefixes(name: str, columns: Collection[str]) -> list[tuple[str, str]]:
    """Return each (column, level) for which `get_dummies` would name an indicator ``name``."""
    splits = [(name[: match.start()], name[match.end() :]) for match in re.finditer("_", name[:1000])]
    renamed = {column.replace(" ", "_"): column for column in columns} if splits else {}
    return [
        (prefix if prefix in columns else renamed[prefix], level)
        for prefix, level in splits
        if prefix in columns or prefix in renamed
    ]


def match_dummies(names: Sequence[str], columns: Mapping[str, Any]) -> list[tuple[LevelEncoder, list[str]]]:
    """Return an encoder, and the names of its outputs, for each of ``columns`` that has indicators in ``names``.

    ``columns`` maps a name to its cells. A column counts only if its values confirm it, so that
    `age_squared` is not taken for a level of `age`.
    """
    options = {name: list_prefixes(name, columns) for name in names}
    suffixes = defaultdict[str, list[str]](list)
    for column, suffix in (option for name_options in options.values() for option in name_options):
        suffixes[column].append(suffix)
    levels: dict[tuple[str, str], Level | None] = {}
    confirmed: set[tuple[str, str]] = set()
    for column, texts in suffixes.items():
        table_levels = list_levels(columns[column])
        respelled = dict(zip(texts, respell_levels(texts, table_levels), strict=True))
        if _is_dummy_source(table_levels, list(respelled.values())):
            is_text, present = any(isinstance(level, str) for level in table_levels), set(table_levels)
            levels |= {(column, text): item for text, item in respelled.items() if is_text or not isinstance(item, str)}
            confirmed |= {(column, text) for text, level in respelled.items() if level in present or level is None}
    groups = defaultdict[str, dict[str, Level | None]](dict)
    for name, name_options in options.items():
        matches = [option for option in name_options if option in confirmed]
        matches = matches or [option for option in name_options if option in levels]
        if len(matches) > 1:
            choices = " or ".join(f"the level {quote_text(text)} of {quote_text(column)}" for column, text in matches)
            raise make_mismatch_error(
                f"The model's input {quote_text(name)} is ambiguous: it may be the indicator of {choices}. If no row "
                "has that level, add one that has. Otherwise pass the table that `get_dummies` returned."
            )
        if matches:
            groups[matches[0][0]][name] = levels[matches[0]]
    return [(LevelEncoder(column, list(group.values()), True), list(group)) for column, group in groups.items()]


def check_dummy_levels(encoder: LevelEncoder, cells: Any) -> list[Notice]:
    """Raise if a level of ``cells`` is misspelled. Return a notice for those without indicator, except the first."""
    table_levels, name = list_levels(cells), quote_text(encoder.column)
    unmatched = [level for level in table_levels if level not in encoder.levels]
    absent = {_simplify_level(level): level for level in encoder.levels if level not in (None, *table_levels)}
    for level in unmatched:
        if isinstance(level, str) and (key := _simplify_level(level)) and key in absent:
            raise make_mismatch_error(
                f"The model has an indicator for the level {quote_text(format_level(absent[key]))} of {name}, and the "
                f"table has {quote_text(level)}. Use the model's spelling."
            )
    if not unmatched or (len(unmatched) == 1 and _sorts_first(unmatched[0], encoder.levels)):
        return []
    message = (
        f"The model has no indicator for the levels {format_list(map(format_level, unmatched))} of {name}, so all its "
        "indicators are 0 for them. That is right for a level that was dropped or unseen in training, and wrong for "
        "one that was renamed."
    )
    return [Notice("unseen_category", message, (encoder.column,))]


def _is_dummy_source(table_levels: Sequence[Level], levels: Sequence[Level | None]) -> bool:
    """Return whether a column with ``table_levels`` can be the source of indicators for ``levels``."""
    match_count = len(set(table_levels).intersection(levels))
    if not match_count:  # Every row may have the level that `drop_first` dropped.
        return len(table_levels) == 1 and _sorts_first(table_levels[0], levels)
    return any(isinstance(level, str) for level in table_levels) or 2 * match_count >= len(table_levels)


def _sorts_first(level: Any, others: Sequence[Level | None]) -> bool:
    items: list[Any] = [item for item in (level, *others) if item is not None]
    first, *rest = (item.strip() if isinstance(item, str) else item for item in items)
    return all(isinstance(other, str) == isinstance(first, str) and first < other for other in rest)


def _parse_scalar(text: str) -> Level:
    """Return the boolean or number that ``text`` spells, or else ``text``."""
    if text in ("True", "False"):
        return text == "True"
    if re.fullmatch(r"-?\d{1,18}(\.\d{1,20})?", text):
        return float(text) if "." in text else int(text)
    return text


def _simplify_level(level: Level | None) -> str:
    return _PUNCTUATION.sub("", format_level(level)).casefold()
