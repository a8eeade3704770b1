"""A fast path that encodes a few records without the table reader.

It handles only values that the reader would accept unchanged and without a warning.
"""

import math
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from functree.core.arrays import Floats
from functree.core.features import Feature
from functree_common.frames import Records

_MAX_EXACT_INTEGER = 2**53
_IS_SET = {0: False, 1: True}


class RecordEncoder:
    """Encodes records for ``features``. ``missing`` is the read option of that name.

    With ``warn_on_missing``, a missing value in a feature that had none needs a warning, so it is
    left to the reader.
    """

    def __init__(self, features: Sequence[Feature], missing: Collection[str], warn_on_missing: bool):
        self._missing: set[Any] = set(missing)
        for token in missing:
            with suppress(ValueError):
                self._missing.add(float(token))
        self._features = [(feature, self._build_code_map(feature, warn_on_missing)) for feature in features]

    def encode(self, records: Records) -> Floats | None:
        """Return the encoded ``records``, or None if they need the table reader."""
        try:
            return np.array([[self._encode_cell(row, *entry) for entry in self._features] for row in records])
        except LookupError:
            return None

    def _build_code_map(self, feature: Feature, warn_on_missing: bool) -> dict[Any, float]:
        """Map each level and None to its code. A one-hot feature is keyed by its set indicators."""
        levels: Sequence[Any] = feature.levels
        if feature.indicators:
            levels = [*((name,) for name in feature.indicators), ()][: len(levels)]
            levels = levels if self._missing.isdisjoint((0, 1)) else []
        codes = {level: float(n) for n, level in enumerate(levels) if level not in self._missing}
        return (
            codes
            if feature.rejects_missing or (warn_on_missing and not feature.has_missing)
            else codes | {None: math.nan}
        )

    def _encode_cell(self, row: dict[str, Any], feature: Feature, codes: dict[Any, float]) -> float:
        """Return the code of ``feature`` in ``row``. Raise ``KeyError`` if ``codes`` lacks the value."""
        if feature.indicators:
            return codes[tuple(name for name in feature.indicators if _IS_SET[row[name]])]
        value = row[feature.name]
        is_number = type(value) in (int, float) and abs(value) < _MAX_EXACT_INTEGER
        if feature.type == "numeric" and is_number and value not in self._missing:
            return float(value)
        return codes[value]
