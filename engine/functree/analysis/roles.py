"""Resolution of the weights, exposure, entity and time columns of new rows, and weighted reference rows."""

from collections.abc import Callable, Sequence
from itertools import islice

import numpy as np

from functree.analysis.analysis import Analysis
from functree.core.arrays import Floats, Ints
from functree.core.errors import InputError, Notice
from functree.core.features import Feature
from functree.core.model import Model, Reference
from functree.core.names import find_matching_names, quote_text
from functree.ensembles.ensemble import Ensemble
from functree.ensembles.kernels.bitsets import LINE_ROWS
from functree.preprocessing.reference import MAX_REFERENCE_ROWS, choose_reference, sample_rows
from functree.preprocessing.roles import ROLES, get_weights_column
from functree.preprocessing.training_data import validate_weights
from functree.schemas.outcomes import RoleOptions
from functree.schemas.reports import Report
from functree.tables import Table
from functree.tables.reader import conform_table

_OPT_OUT_FIELDS = {"weights": "unweighted", "exposure": "unit_exposure"}
"""The roles that change the result, each with the request field that sets it to 1 in every row."""
_MAX_LEAF_ROW_PRODUCT = 2_500_000_000
_MIN_REFERENCE_ROWS = 2048


def resolve_role(role: str, table: Table, choices: RoleOptions, *reports: Report) -> str | None:
    """Return the column that ``choices`` names for ``role``, or else the first report's."""
    name: str | None = getattr(choices, role)
    opt_out = _OPT_OUT_FIELDS.get(role)
    if opt_out and getattr(choices, opt_out):
        if name:
            raise InputError(f"Give `{role}` or `{opt_out}`, not both.", "invalid_request")
        return None
    default = next(filter(None, (getattr(report, role) for report in reports)), None)
    if name or default is None or find_matching_names(default, table.frame.columns):
        return name or default
    if opt_out:
        raise InputError(
            f"{role}: There is no column {quote_text(default)}, which the explanation used as "
            f"`{role}`. Add it, name another column in `{role}`, or set `{opt_out}` to use 1 for "
            "every row."
        )
    return None


def resolve_roles(table: Table, choices: RoleOptions, *reports: Report) -> dict[str, str | None]:
    return {role: resolve_role(role, table, choices, *reports) for role in ROLES}


def find_optional_weights(table: Table, report: Report) -> tuple[str | None, list[Notice]]:
    """Return the weights column of ``report`` if ``table`` has it. Otherwise return None and a notice."""
    if not report.weights or find_matching_names(report.weights, table.frame.columns):
        return report.weights or None, []
    message = f"The weights column {quote_text(report.weights)} is absent, so all rows have equal weight."
    return None, [Notice("no_weights", message)]


def select_key_columns(
    table: Table,
    features: Sequence[Feature],
    max_count: int,
    required: Sequence[str] = (),
    is_candidate: Callable[[str], bool] = lambda name: True,
) -> list[str]:
    """Return the non-feature columns of ``table`` in which to look for an entity ID or a date.

    These are the ``required`` columns, then the first ``max_count`` that satisfy ``is_candidate``.
    """
    feature_columns = {name for feature in features for name in (feature.name, *feature.indicators)}
    candidates = (name for name in table.frame.columns if name not in feature_columns and is_candidate(name))
    return [name for name in dict.fromkeys([*required, *islice(candidates, max_count)]) if name not in feature_columns]


def encode_weighted_rows(analysis: Analysis, table: Table, weights: str | None) -> tuple[Reference, Ints, list[Notice]]:
    """Return the encoded rows of ``table`` that are nonzero in the column ``weights``, their indices, and notices."""
    x, notices = analysis.encode_table(table)
    if len(x) < 2:
        raise InputError(f"Effects are averages over at least 2 rows, and the dataset has {len(x)}.")
    if (column := get_weights_column(table, weights)) is None:
        return Reference(x, np.ones(len(x))), np.arange(len(x)), notices
    row_indices = np.flatnonzero(weight_values := validate_weights(column))
    return Reference(x[row_indices], weight_values[row_indices]), row_indices, notices


def read_reference(analysis: Analysis, table: Table, weights: str | None) -> tuple[Reference, list[Notice]]:
    """Sample reference rows from ``table``, weighted by the column ``weights`` or else equally."""
    real_rows = conform_table(table.drop_spliced_rows(), analysis.features)
    rows, _, notices = encode_weighted_rows(analysis, real_rows, weights)
    return sample_reference(analysis.model, rows.x, rows.weights, analysis.report.options.seed), notices


def count_leaves(model: Model) -> int:
    """Return the total leaf count of the ensembles in ``model``, or 0 if it has only function trees."""
    return sum(len(function.values) for function in model.trees.values() if isinstance(function, Ensemble))


def sample_reference(model: Model, x: Floats, weights: Floats | None, seed: int) -> Reference:
    """Sample reference rows from ``x``, with a lower row limit if ``model`` has very many leaves."""
    max_rows = _MAX_LEAF_ROW_PRODUCT // (count_leaves(model) + 1) // LINE_ROWS * LINE_ROWS
    if max_rows < MAX_REFERENCE_ROWS:
        row_indices = sample_rows(len(x), max(max_rows, _MIN_REFERENCE_ROWS), seed)
        x, weights = x[row_indices], None if weights is None else weights[row_indices]
    return choose_reference(x, weights, seed)
