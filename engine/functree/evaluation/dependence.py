"""Grouping dependent rows where no `group_by` or `time_order` is given."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from functree.analysis.roles import select_key_columns
from functree.core.arrays import Floats
from functree.core.errors import Notice
from functree.core.features import Feature
from functree.diagnostics.clusters import detect_clusters
from functree.evaluation.outcomes import Outcomes, ScoredOutput
from functree.preprocessing.columns import Column, to_columns

_MAX_OTHER_COLUMNS = 10


def group_dependent_rows(
    outcomes: Outcomes, features: Sequence[Feature], scored: list[ScoredOutput], *statistics: Floats
) -> tuple[list[ScoredOutput], list[Notice]]:
    """Return ``scored`` with the clusters in which residuals or ``statistics`` are correlated."""
    if scored[0].groups is not None:
        return scored, []
    keys = _read_key_columns(outcomes, features)
    x = np.column_stack([outcomes.x, *(key.values for key in keys)]) if keys else outcomes.x
    features = [*features, *(key.to_feature() for key in keys)]
    residuals = (output.y - output.expected for output in scored)
    clusters = detect_clusters(x, features, np.column_stack([*residuals, *statistics]))
    if clusters is None:
        return scored, []
    message = (
        f"The rows are not independent: {clusters.describe(features)}. Intervals and verdicts "
        f"treat them as {clusters.index.max() + 1:,} groups. To choose the groups, give "
        "`group_by` or `time_order`."
    )
    names = tuple(features[column].name for column in clusters.columns)
    grouped = [replace(output, groups=clusters.index) for output in scored]
    return grouped, [Notice("dependent_rows", message, names)]


def _read_key_columns(outcomes: Outcomes, features: Sequence[Feature]) -> list[Column]:
    """Return the columns that the model does not use and that may hold an id or a date."""
    table, used_names = outcomes.table, {*outcomes.target, *(column.name for column in outcomes.roles.values())}

    def is_candidate(name: str) -> bool:
        """Exclude a float column that rarely repeats, because a key has one value per entity or time."""
        cells = table.get_column(name)
        return name not in used_names and (not cells.dtype.is_float() or cells.n_unique() <= len(cells) / 2)

    names = select_key_columns(table, features, _MAX_OTHER_COLUMNS, is_candidate=is_candidate)
    return [column.take(outcomes.rows) for column in to_columns(table, names, names)]
