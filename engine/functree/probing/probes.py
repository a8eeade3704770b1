"""Build a table of probes from a table of real rows."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from functree.core.arrays import Floats, Ints
from functree.core.errors import InputError, Notice
from functree.preprocessing.column_selection import is_identifier
from functree.preprocessing.columns import to_columns
from functree.preprocessing.one_hot import choose_groups, merge_groups
from functree.preprocessing.predictions import Scores
from functree.preprocessing.roles import (
    filter_one_hot_groups,
    get_row_groups,
    get_weights_column,
    resolve_feature_names,
)
from functree.preprocessing.training_data import validate_weights
from functree.probing.budget import allocate_fit_rows
from functree.probing.splicing import compute_probe_counts, plan_probes
from functree.schemas.requests import ColumnOptions, ExplainRequest, ProbesRequest
from functree.tables import Limits, Table

Sources = Mapping[str, Ints]
"""For each column, the table row that supplies its value to each probe."""
ProbeScorer = Callable[[Sources, Callable[[float], None]], Scores]
"""Scores probes of one table with a model, and reports the fraction completed."""


def build_probes(table: Table, request: ProbesRequest, limits: Limits | None = None) -> tuple[Table, Sources]:
    """Return a table of probes and their source rows.

    Every cell is copied from its column of ``table``, and a one-hot group is copied as a unit.
    """
    if table.splices is not None:
        raise InputError("This dataset already holds probes. Make probes from the real rows.")
    names = resolve_feature_names(table, request)
    if not names:
        raise InputError("No column is left to be a feature. Check `features` and `ignore`.")
    rows, weights = _select_weighted_rows(table, request)
    if request.rows is not None and request.probe_rows is not None:
        raise InputError("Give either `rows` or `probe_rows`, not both.")
    probe_count = request.rows or allocate_fit_rows(len(rows), request.probe_rows)
    _check_probe_size(sum(compute_probe_counts(len(rows), probe_count)), len(names), limits or Limits())
    columns = to_columns(table if weights is None else replace(table, frame=table.frame[rows]), names)
    groups, notices = choose_groups(columns, filter_one_hot_groups(table, request.one_hot, names))
    merged = merge_groups(columns, groups)
    entities = get_row_groups(table, request)
    values = [column.values for column in merged]
    identifier_columns = [j for j, c in enumerate(merged) if c.type == "categorical" and is_identifier(c)]
    entities = None if entities is None else entities[rows]
    plan = plan_probes(values, probe_count, request.seed, entities, identifier_columns)
    feature_by_column = {name: j for j, c in enumerate(merged) for name in c.indicators or (c.name,)}
    sources = {name: rows[plan.get_source_rows(feature_by_column[name])] for name in names}
    splices = replace(
        plan.splices,
        one_hot={name: list(members) for name, members in groups.items()},
        omitted=[name for name in table.frame.columns if name not in feature_by_column],
        weights=None if weights is None else plan.compute_weights(weights),
        weights_name=request.weights,
        group_by=request.group_by,
        time_order=request.time_order,
    )
    notices = [*table.notices, *notices, *_build_sampling_notices(splices.real_rows, len(rows))]
    categorical = tuple(name for name in table.categorical if name in feature_by_column)
    probes = replace(table, frame=gather_probe_frame(table, sources), splices=splices, original_text={}, utc_offsets={})
    return replace(probes, notices=tuple(notices), categorical=categorical), sources


def get_or_build_probes(table: Table, request: ExplainRequest, limits: Limits | None) -> tuple[Table, Sources]:
    """Return the rows for a model to score: ``table`` itself if it already holds probes."""
    if table.splices is not None:
        return table, build_identity_sources(table)
    choices = request.model_dump(include=set(ColumnOptions.model_fields))
    probes_request = ProbesRequest(**choices, probe_rows=request.probe_rows, seed=request.options.seed)
    return build_probes(table, probes_request, limits)


def build_identity_sources(table: Table) -> Sources:
    return dict.fromkeys(table.frame.columns, np.arange(table.frame.height))


def gather_probe_frame(table: Table, sources: Sources) -> pl.DataFrame:
    return pl.DataFrame({name: table.get_column(name).gather(rows) for name, rows in sources.items()})


def _select_weighted_rows(table: Table, choices: ColumnOptions) -> tuple[Ints, Floats | None]:
    """Return the rows with nonzero weight, and their weights."""
    column = get_weights_column(table, choices.weights)
    if column is None:
        return np.arange(table.frame.height), None
    weights = validate_weights(column)
    rows = np.flatnonzero(weights)
    return rows, weights[rows]


def _check_probe_size(row_count: int, column_count: int, limits: Limits) -> None:
    """Raise ``InputError`` if a probe table of this shape exceeds ``limits``."""
    max_rows = min(limits.max_rows, limits.max_cells // column_count)
    if row_count > max_rows:
        raise InputError(
            f"{row_count:,} probes of {column_count:,} columns exceed the table size limit. Set `rows` "
            f"to {max_rows:,} or fewer, or choose fewer `features`."
        )


def _build_sampling_notices(real_row_count: int, table_row_count: int) -> list[Notice]:
    message = f"The real rows among the probes are a sample: {real_row_count:,} of {table_row_count:,}."
    return [Notice("sampled_rows", message)] if real_row_count < table_row_count else []
