"""Decide which rows of a drift's two tables are dependent, from their roles or by detection."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from functree.analysis.analysis import Analysis
from functree.analysis.roles import select_key_columns
from functree.core.arrays import Floats, Ints
from functree.core.features import Feature, FeatureType
from functree.core.model import Reference
from functree.core.names import find_matching_names, quote_text
from functree.diagnostics.clusters import (
    Clusters,
    detect_clusters,
    detect_entities,
    detect_series,
    has_fixed_column,
    index_entities,
)
from functree.diagnostics.value_bins import Groups
from functree.preprocessing.columns import stack_columns, to_columns
from functree.preprocessing.row_groups import MIN_ENTITIES
from functree.schemas.reports import Report
from functree.scoring.scorer import ModelFunction
from functree.tables import Table

_MAX_OTHER_COLUMNS = 12
_MIN_DISPERSION, _DISPERSION_ERRORS, _MAX_SQUARED_SCORE = 1.2, 3.0, 4.0


class Sample(NamedTuple):
    """One table's rows. ``columns`` has its features, and other columns that may identify rows.

    If the model is called, ``model_rows`` holds its function and the rows in that function's encoding.
    """

    rows: Reference
    columns: dict[Feature, Floats]
    model_rows: tuple[ModelFunction, Floats] | None = None

    @classmethod
    def from_reference(cls, analysis: Analysis, rows: Reference) -> Self:
        function = analysis.model_function
        return cls(rows, dict(zip(analysis.features, rows.x.T, strict=True)), (function, rows.x) if function else None)

    def add_columns(self, table: Table, row_indices: Ints, report: Report, split_by: str | None) -> Self:
        """Return a copy with the role columns and a few other columns of ``table`` at
        ``row_indices``.

        Text is hashed, so that it matches across tables.
        """
        types, columns = table.get_feature_types(), dict(self.columns)
        entity_names, time_names, split_names = (
            find_matching_names(name, [*types]) if name else []
            for name in (report.group_by, report.time_order, split_by)
        )
        role_names = [*entity_names, *time_names, *split_names]
        for name in select_key_columns(table, list(columns), _MAX_OTHER_COLUMNS, role_names):
            labels = _encode_labels(table, name, types[name], name in time_names)
            columns[Feature(name, types[name])] = labels[row_indices]
        return self._replace(columns=columns)

    def get_column(self, name: str | None) -> Floats | None:
        """Return the values of the column that matches ``name``, or None."""
        columns = {feature.name: values for feature, values in self.columns.items()}
        matches = find_matching_names(name, [*columns]) if name else []
        return columns[matches[0]] if matches else None


@dataclass(frozen=True, eq=False)
class Dependence:
    """Each row's entity index, or its time if ``is_series``, in the new rows and the baseline.

    A side is None if its structure is unknown. If both are, the rows are independent.
    """

    new: Floats | None = None
    old: Floats | None = None
    is_series: bool = False
    description: str = ""

    @property
    def is_partial(self) -> bool:
        """Whether only one side's structure is known."""
        return (self.new is None) != (self.old is None)

    def select_rows(self, new_rows: Ints | slice, old_rows: Ints | slice = slice(None)) -> Self:
        new = None if self.new is None else self.new[new_rows]
        return replace(self, new=new, old=None if self.old is None else self.old[old_rows])


def find_dependence(analysis: Analysis, new: Sample, old: Sample, groups: Groups) -> Dependence:
    """Determine the dependence structure of ``new`` and ``old``.

    The explanation's `group_by` takes precedence, then detected entities, then time order.
    """
    report, samples = analysis.report, (new, old)
    labels = [sample.get_column(report.group_by) for sample in samples]
    times = [sample.get_column(report.time_order) for sample in samples]
    has_times = any(values is not None for values in times)
    if any(values is not None for values in labels):
        declared = _label_by_role(labels, samples, f"they are grouped by {quote_text(report.group_by or '')}")
        counts = [len(np.unique(side)) for side in (declared.new, declared.old) if side is not None]
        if not _is_split_by_entity(declared, groups) and (max(counts) >= MIN_ENTITIES or not has_times):
            return declared
    detected = [detect_clusters(_stack_columns(sample), [*sample.columns]) for sample in samples]
    for entities in _iter_entity_candidates(samples, detected):
        if not _is_split_by_entity(entities, groups) and _are_entities_distinct(entities):
            return entities
    description = f"they are ordered by {quote_text(report.time_order or '')}" * has_times
    for side, (sample, clusters) in enumerate(zip(samples, detected, strict=True)):
        features = list(sample.columns)
        if clusters is not None and not clusters.is_series:
            clusters = detect_series(_stack_columns(sample), features)
        if times[side] is None and clusters is not None:
            description = description or clusters.describe(features)
            dates = [sample.columns[features[column]] for column in clusters.columns]
            times[side] = dates[0] if dates else np.arange(len(sample.rows.x), dtype=float)
    return Dependence(times[0], times[1], bool(description), description)


def _encode_labels(table: Table, name: str, feature_type: FeatureType, is_ordered: bool) -> Floats:
    """Encode column ``name`` as floats, hashing unordered categories and integers above 2**53."""
    cells = table.get_column(name)
    is_long_integer = cells.dtype.is_integer() and (cells.cast(pl.Float64).abs() > 2.0**53).any()
    if is_ordered or (feature_type != "categorical" and not is_long_integer):
        return to_columns(table, [name])[0].values
    hashes = cells.cast(pl.String).hash().to_numpy() >> np.uint64(11)
    return np.where(cells.is_null().to_numpy(), np.nan, hashes)


def _stack_columns(sample: Sample) -> Floats:
    has_others = len(sample.columns) > sample.rows.x.shape[1]
    return stack_columns(list(sample.columns.values())) if has_others else sample.rows.x


def _label_by_role(labels: list[Floats | None], samples: tuple[Sample, Sample], description: str) -> Dependence:
    """Index the entities in ``labels``, using detected entities for a side without the column.

    The reference rows are such a side. Detected entities under half the size of the known ones are
    discarded as fragments, which would hide the dependence.
    """
    known_labels = np.concatenate([values for values in labels if values is not None])
    index = np.unique(known_labels, return_inverse=True, equal_nan=False)[1].astype(float)
    mean_entity_size = len(index) / (index.max() + 1)
    sides: list[Floats | None] = []
    for values, sample in zip(labels, samples, strict=True):
        if values is not None:
            sides.append(index[: len(values)])
            index = index[len(values) :]
            continue
        clusters = detect_entities(x := _stack_columns(sample))
        if clusters and has_fixed_column(clusters, x) and np.ptp(clusters.index) < 2 * len(x) / mean_entity_size:
            sides.append(clusters.index.astype(float) + len(known_labels))
        else:
            sides.append(None)
    return Dependence(sides[0], sides[1], False, description)


def _iter_entity_candidates(samples: tuple[Sample, Sample], detected: list[Clusters | None]) -> Iterator[Dependence]:
    """Yield a dependence for each detected entity key.

    Each key is applied to both tables, since one may be too small to reveal it.
    """
    for side, clusters in enumerate(detected):
        if clusters is None or clusters.is_series:
            continue
        features = list(samples[side].columns)
        key, description = [features[j] for j in clusters.columns], clusters.describe(features)
        if all(feature in sample.columns for feature in key for sample in samples):
            keys = np.vstack([stack_columns([sample.columns[feature] for feature in key]) for sample in samples])
            new, old = np.split(index_entities(keys).astype(float), [len(samples[0].rows.x)])
            yield Dependence(new, old, False, description)
        else:
            labels: list[Floats | None] = [None, None]
            labels[side] = clusters.index.astype(float)
            yield _label_by_role(labels, samples, description)


def _is_split_by_entity(entities: Dependence, groups: Groups) -> bool:
    """Return True if each of ``groups`` is one entity, which is then the subject and not a random draw."""
    labels = entities.new
    return labels is not None and len(groups) > 1 and not any(np.ptp(labels[rows]) for _, rows in groups)


def _are_entities_distinct(entities: Dependence) -> bool:
    """Return False if each entity's rows are divided between the tables as by independent draws.

    Both tables then sample the same entities, such as a chain's stores, and a test of independent
    rows is valid.
    """
    if entities.new is None or entities.old is None:
        return True
    small, large = sorted((entities.new.astype(np.intp), entities.old.astype(np.intp)), key=len)
    sizes = np.bincount(np.concatenate([small, large]))
    counts, share = np.bincount(small, minlength=len(sizes)), len(small) / sizes.sum()
    counts, sizes = counts[sizes > 1], sizes[sizes > 1]
    if not counts.any():
        return True
    same_table_rate = np.average((counts - 1) / (sizes - 1), weights=counts)
    squared_scores = (counts - share * sizes) ** 2 / (sizes * share * (1 - share))
    dispersion = squared_scores.clip(max=_MAX_SQUARED_SCORE).mean()
    max_dispersion = _MIN_DISPERSION + _DISPERSION_ERRORS / np.sqrt(len(sizes))
    return bool(same_table_rate > (1 + share) / 2 or dispersion > max_dispersion)
