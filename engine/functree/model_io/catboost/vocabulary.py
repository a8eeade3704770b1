"""The levels of a CatBoost model's categorical inputs, which its file stores only as hashes."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from functree.core.errors import Notice
from functree.core.features import Level, format_level
from functree.core.level_hashes import hash_level, is_placeholder, list_hashes, make_placeholder
from functree.core.names import format_list, quote_text
from functree.model_io.catboost.splits import UNKNOWN_LEVEL_HASH, Split, Statistic, StatisticSplit
from functree.model_io.catboost.tree_expansion import MAX_COMBINATIONS
from functree.model_io.fields import Fields
from functree.model_io.source_model import Levels, ModelInput, make_mismatch_error
from functree.preprocessing.columns import Column
from functree.tables.missing import TEXT_MISSING_TOKENS

_MISSING_NAMES = {hash_level(name): name for name in (*TEXT_MISSING_TOKENS, "None", "")}
"""Usual spellings of a missing level, by hash. CatBoost rejects missing categorical values."""
_COMMON_CODES = range(-1, 10_000)
"""The integers that are hashed to recover the absent levels of an integer column."""


class Vocabulary:
    """The level hashes that the model stores for each categorical input."""

    def __init__(self, splits: list[Split], features: Fields):
        self._known_hashes: dict[int, set[int]] = {}
        self._complete_inputs: set[int] = set()
        self._level_names = [entry.get_string("value", "") for entry in features.get_objects("cat_features_hash", [])]
        statistics = dict.fromkeys(split.statistic for split in splits if isinstance(split, StatisticSplit))
        for statistic in sorted(statistics, key=lambda statistic: len(statistic.elements)):
            self._add_levels(statistic)
        for element in (element for split in splits for element in split.elements):
            if element.value is not None:
                self._known_hashes.setdefault(element.input, set()).add(element.value)

    def _add_levels(self, statistic: Statistic) -> None:
        """Recover the level hashes of the one unknown input of ``statistic``, if there is one.

        CatBoost extends a combination by one input, so shorter combinations cover all other inputs.
        """
        candidates = [
            self._known_hashes.get(element.input, set()) if element.edge is None and element.value is None else {0, 1}
            for element in statistic.elements
        ]
        unknown_indices = [index for index, values in enumerate(candidates) if not values]
        if len(unknown_indices) == 1 and math.prod(filter(None, map(len, candidates))) <= MAX_COMBINATIONS:
            position = statistic.elements[unknown_indices[0]].input
            self._known_hashes[position] = statistic.recover_levels(unknown_indices[0], candidates)
            self._complete_inputs.add(position)

    def find_levels(
        self,
        inputs: Sequence[ModelInput],
        parsed_columns: Sequence[Column | None],
        raw_columns: Sequence[Column | None],
    ) -> list[Levels | None]:
        """Return each input's table levels, parsed or raw, followed by the model's other levels."""
        input_levels: list[Levels | None] = [None] * len(inputs)
        for index, columns in enumerate(zip(parsed_columns, raw_columns, strict=True)):
            if inputs[index].categorical and columns[0]:
                level_lists = [column.to_categorical().levels for column in columns if column]
                candidate = max(level_lists, key=partial(self._count_known_levels, index))
                if index in self._complete_inputs and candidate and not self._count_known_levels(index, candidate):
                    raise make_mismatch_error(
                        "The model knows none of the levels "
                        f"{format_list(map(format_level, candidate))} of "
                        f"{quote_text(columns[0].name)}. Spell them as they were in training."
                    )
                input_levels[index] = self.complete_levels(index, candidate)
        return input_levels

    def _count_known_levels(self, position: int, levels: Levels) -> int:
        return len(self._known_hashes.get(position, set()).intersection(self.compute_hashes(position, levels)[2:]))

    def complete_levels(self, position: int, levels: Levels) -> Levels:
        """Append the trained levels that ``levels`` lacks, by name or else as placeholders."""
        absent_hashes = self._known_hashes.get(position, set()).difference(self.compute_hashes(position, levels)[2:])
        if not absent_hashes:
            return levels
        candidates: Sequence[Level] = self._level_names
        is_numeric = bool(levels) and not any(isinstance(level, str) for level in levels)
        if levels and all(isinstance(level, bool) for level in levels):
            candidates = [*candidates, False, True]
        elif is_numeric:
            candidates = [*candidates, *_COMMON_CODES]
        names = {key: level for level in candidates for key in list_hashes(level) if key in absent_hashes}
        if len(absent_hashes & _MISSING_NAMES.keys()) > 1:
            names |= _MISSING_NAMES
        added_levels = (names.get(key, make_placeholder(key, numeric=is_numeric)) for key in sorted(absent_hashes))
        return (*levels, *dict.fromkeys(added_levels))

    def compute_hashes(self, position: int, levels: Levels) -> Any:
        """Return the hashes of a missing value, of an unseen level, and of each of ``levels``."""
        known_hashes = self._known_hashes.get(position, set())
        hashes = [next((key for key in keys if key in known_hashes), keys[0]) for keys in map(list_hashes, levels)]
        named_hashes = (key for key, level in zip(hashes, levels, strict=True) if not is_placeholder(level))
        missing_hashes = known_hashes.intersection(_MISSING_NAMES).difference(named_hashes)
        missing_hash = missing_hashes.pop() if len(missing_hashes) == 1 else UNKNOWN_LEVEL_HASH
        return np.array([missing_hash, UNKNOWN_LEVEL_HASH, *hashes], np.int64)

    def iter_notices(self, position: int, levels: Levels, name: str) -> Iterator[Notice]:
        """Yield a notice if the input at ``position`` was not trained on some of ``levels``."""
        known_hashes = self._known_hashes.get(position, set())
        pairs = zip(levels, self.compute_hashes(position, levels)[2:], strict=True)
        unseen_levels = [format_level(level) for level, level_hash in pairs if level_hash not in known_hashes]
        if position in self._complete_inputs and unseen_levels:
            message = (
                f"The model does not know the levels {format_list(unseen_levels)} of {quote_text(name)}. They are "
                "routed as unseen levels."
            )
            yield Notice("unseen_category", message, (name,))
