"""CatBoost's split conditions: on a number, on a level, or on a category statistic.

A model identifies a level only by the hash of its text. A statistic is looked up by a combined hash
of one or more levels and the results of other conditions, so it may depend on several columns.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from functree.core.arrays import Bools
from functree.core.level_hashes import to_int32
from functree.model_io.fields import Fields
from functree.model_io.format_versions import UnknownValueError
from functree.model_io.source_model import make_damaged_error, require_valid
from functree.model_io.tree_assembly import compute_float32_le_edges

_HASH_MULTIPLIER = np.uint64(0x4906BA494954CB65)
NAN_TREATMENTS = ("AsIs", "AsFalse", "AsTrue")
UNKNOWN_LEVEL_HASH = 2**40
"""A value that differs from every level hash, since those have 32 bits."""

InputValues = Mapping[int, Any]
"""Broadcastable arrays of numbers or level hashes, by input index."""


class Element(NamedTuple):
    """A term of a split: the test `number > edge`, the test `level == value`, or the level itself."""

    input: int
    edge: float | None = None
    missing_above: bool = False
    value: int | None = None

    @property
    def elements(self) -> tuple[Element, ...]:
        return (self,)

    def evaluate(self, x: InputValues, _: object = None) -> Any:
        """Return the value of this element for the inputs ``x``."""
        input_values = x[self.input]
        if self.edge is not None:
            return ~(input_values <= self.edge) if self.missing_above else input_values > self.edge
        return input_values if self.value is None else input_values == self.value


@dataclass(frozen=True, eq=False)
class Statistic:
    """A lookup table. ``values`` has one entry per sorted hash in ``hashes``, then the default."""

    elements: tuple[Element, ...]
    hashes: Any
    values: Any

    def look_up_values(self, x: InputValues) -> Any:
        """Return the statistic for each row of the inputs ``x``."""
        combined_hash = np.zeros(1, np.uint64)
        for element in self.elements:
            term = element.evaluate(x).astype(np.int64).view(np.uint64)
            combined_hash = _HASH_MULTIPLIER * (combined_hash + _HASH_MULTIPLIER * term)
        rows = self.hashes.searchsorted(combined_hash).clip(max=len(self.hashes) - 1)
        return self.values[np.where(self.hashes[rows] == combined_hash, rows, -1)]

    def recover_levels(self, index: int, candidates: Sequence[Collection[int]]) -> set[int]:
        """Return the hash of every training level of ``elements[index]``.

        ``candidates`` holds the possible values of each element, and is ignored at ``index``. A key
        is linear in those values modulo 2**64. After division by this element's coefficient, it is
        within 2**31 of the other elements' sum, and the difference is the level's hash.
        """
        sums = np.zeros(1, np.uint64)
        for other_index, values in enumerate(candidates):
            if other_index != index:
                terms = np.array(list(values), np.int64).view(np.uint64)
                terms *= _compute_multiplier_power(index - other_index)
                sums = np.add.outer(sums, terms).ravel()
        sums.sort()
        keys = self.hashes * _compute_multiplier_power(index - len(self.elements) - 1)
        neighbors = (sums.searchsorted(keys) + np.array([[-1], [0]])) % len(sums)
        hashes = (keys - sums[neighbors]).view(np.int64)
        return set(hashes[(hashes >= -(2**31)) & (hashes < 2**31)].tolist())


def _compute_multiplier_power(exponent: int) -> np.uint64:
    """Return ``_HASH_MULTIPLIER`` to the power ``exponent``, modulo 2**64."""
    return np.uint64(pow(int(_HASH_MULTIPLIER), exponent, 2**64))


class StatisticSplit(NamedTuple):
    """The split `statistic > border`."""

    statistic: Statistic
    border: np.float32

    @property
    def elements(self) -> tuple[Element, ...]:
        return self.statistic.elements

    def evaluate(self, x: InputValues, statistic_cache: dict[Statistic, Any]) -> Bools:
        """Return whether the statistic exceeds ``border`` for each row of ``x``."""
        if self.statistic not in statistic_cache:
            statistic_cache[self.statistic] = self.statistic.look_up_values(x)
        return np.asarray(statistic_cache[self.statistic] > self.border)


Split = Element | StatisticSplit


def read_splits(root: Fields) -> list[Split]:
    """Return all splits of the model in ``root``, in the order in which the trees index them."""
    features_info = root.get_object("features_info")
    float_features, categorical_features = (
        {fields.get_count("feature_index"): fields for fields in features_info.get_objects(name, [])}
        for name in ("float_features", "categorical_features")
    )

    def build_element(features: dict[int, Fields], feature_index: int, **condition: Any) -> Element:
        require_valid(feature_index in features, "a split is on a feature that does not exist")
        if (treatment := features[feature_index].get_string("nan_value_treatment", "AsIs")) not in NAN_TREATMENTS:
            raise UnknownValueError("nan_value_treatment", treatment)
        position = features[feature_index].get_count("flat_feature_index")
        return Element(position, missing_above=treatment == "AsTrue", **condition)

    def read_element(fields: Fields) -> Element:
        if "border" in fields:
            (edge,) = _convert_borders([fields.get_float("border")])
            return build_element(float_features, fields.get_count("float_feature_index"), edge=edge)
        value = None
        if "value" in fields:
            value = to_int32(*Fields({"value": [fields.get_raw("value")]}, "elements").get_integers("value"))
        return build_element(categorical_features, fields.get_count("cat_feature_index"), value=value)

    splits: list[Split] = []
    for feature_index, fields in float_features.items():
        edges = _convert_borders(fields.get_floats("borders", []))
        splits += (build_element(float_features, feature_index, edge=edge) for edge in edges)
    for feature_index, fields in categorical_features.items():
        level_hashes = map(to_int32, fields.get_integers("values", []))
        splits += (build_element(categorical_features, feature_index, value=value) for value in level_hashes)
    tables: dict[str, tuple[Any, Any]] = {}
    for ctr in features_info.get_objects("ctrs", []):
        table = root.get_object("ctr_data").get_object(name := ctr.get_string("identifier"))
        hashes, counts = tables[name] = tables.get(name) or _read_counts(table)
        elements = tuple(map(read_element, ctr.get_objects("elements")))
        require_valid(elements, "a statistic has no features")
        values = _compute_ctr_values(ctr, counts, table.get_count("counter_denominator", 0))
        statistic = Statistic(elements, hashes, values)
        splits += (StatisticSplit(statistic, border) for border in ctr.get_floats("borders").astype(np.float32))
    return splits


def _convert_borders(borders: Any) -> list[float]:
    """Return the float64 edges that are equivalent to the float32 ``borders``."""
    require_valid(not np.isnan(borders).any(), "a threshold is not a number")
    return list(compute_float32_le_edges(np.array(borders, np.float32).astype(float)).tolist())


def _read_counts(table: Fields) -> tuple[Any, Any]:
    """Return the sorted hashes of ``table`` and their count rows, with a final row of zeros."""
    try:
        if "hashes" in table:
            hashes, counts = np.array(table.get_raw("hashes"), np.uint64), table.get_raw("counts")
        else:
            rows = np.array(table.get_raw("hash_map"), object).reshape(-1, table.get_count("hash_stride"))
            hashes, counts = np.array(list(map(int, rows[:, 0])), np.uint64), rows[:, 1:]
        order, counts = np.argsort(hashes), np.array(counts, float)
        require_valid(len(hashes) and counts.ndim == 2 and counts.size, "a table of statistics is empty")
        return hashes[order], np.vstack([counts[order], np.zeros(counts.shape[1])])
    except ValueError, TypeError, OverflowError, IndexError:
        raise make_damaged_error("a statistics table is not numeric") from None


def _compute_ctr_values(ctr: Fields, counts: Any, denominator: int) -> Any:
    """Compute the statistic ``ctr`` for each row of ``counts``, in float32 as CatBoost does."""
    ctr_type, target_index = ctr.get_string("ctr_type"), ctr.get_count("target_border_idx", 0)
    if ctr_type in ("Borders", "Buckets"):
        classes = slice(target_index + 1, None) if ctr_type == "Borders" else slice(target_index, target_index + 1)
        positive_counts, total_counts = counts[:, classes].sum(axis=1), counts.sum(axis=1)
    elif ctr_type in ("Counter", "FeatureFreq"):
        positive_counts, total_counts = counts[:, 0], np.full(len(counts), denominator)
    elif ctr_type in ("BinarizedTargetMeanValue", "FloatTargetMeanValue"):
        positive_counts, total_counts = counts[:, 0], counts[:, -1]
    else:
        raise UnknownValueError("ctr_type", ctr_type)
    names = ("prior_numerator", "prior_denomerator", "shift", "scale")
    prior_numerator, prior_denominator, shift, scale = np.array([ctr.get_float(name) for name in names], np.float32)
    numerators = positive_counts.astype(np.float32) + prior_numerator
    return (numerators / (total_counts.astype(np.float32) + prior_denominator) + shift) * scale
