"""Resolve which table columns a request uses as features, and which as row metadata."""

from collections.abc import Collection, Iterable

from functree.core.arrays import Ints
from functree.core.errors import InputError
from functree.core.names import match_name, quote_text
from functree.preprocessing.columns import Column, to_columns
from functree.preprocessing.row_groups import assign_row_groups
from functree.schemas.requests import ColumnOptions, ExplainRequest
from functree.tables import Table
from functree_common.arguments import RoleArguments
from functree_common.fields import to_name_list

ROLES = RoleArguments._fields
"""The request and report fields that name a column which is not a feature by default."""
_NON_FEATURE_ROLES = ("group_by", "exposure")


def match_columns(table: Table, names: Iterable[str], field: str) -> list[str]:
    """Return the table's spelling of each of ``names``. An error names the request's ``field``."""
    column_names = dict.fromkeys(table.frame.columns)
    try:
        return [name if name in column_names else match_name(name, column_names) for name in names]
    except InputError as error:
        raise InputError(f"{field}: {error}") from None


def resolve_prediction_columns(table: Table, request: ExplainRequest) -> list[str]:
    return match_columns(table, to_name_list(request.prediction_column) or [], "prediction_column")


def get_weights_column(table: Table, name: str | None) -> Column | None:
    return None if name is None else to_columns(table, match_columns(table, [name], "weights"))[0]


def resolve_role_names(table: Table, choices: ColumnOptions) -> dict[str, str]:
    """Return the column name for each of the ``ROLES`` that ``choices`` sets."""
    requested_names = {role: getattr(choices, role, None) for role in ROLES}
    return {role: match_columns(table, [name], role)[0] for role, name in requested_names.items() if name is not None}


def get_role_columns(table: Table, choices: ColumnOptions) -> dict[str, Column]:
    """Return each role's column. `group_by` is categorical, since floats can merge long IDs."""
    return {
        role: to_columns(table, [name], [name] if role == "group_by" else [])[0]
        for role, name in resolve_role_names(table, choices).items()
    }


def get_row_groups(table: Table, choices: ColumnOptions) -> Ints | None:
    """Return each row's entity or time block, or None if ``choices`` names neither."""
    columns = get_role_columns(table, choices)
    return assign_row_groups(columns.get("group_by"), columns.get("time_order"))


def resolve_feature_names(table: Table, choices: ColumnOptions, outcome_names: Collection[str] = ()) -> list[str]:
    """Return the feature columns in table order. A `one_hot` name expands to its indicators."""
    roles = resolve_role_names(table, choices)
    for role, name in roles.items():
        if name in outcome_names:
            role_text = "the weights" if role == "weights" else f"`{role}`"
            raise InputError(f"{quote_text(name)} cannot be both the outcome and {role_text}.")
    excluded_names = {*outcome_names, *_expand_one_hot_names(table, choices, choices.ignore, "ignore")}
    if choices.features is None:
        excluded_names.update(roles.values())
        return [name for name in table.frame.columns if name not in excluded_names]
    requested_names = set(_expand_one_hot_names(table, choices, choices.features, "features"))
    if conflicts := requested_names & set(outcome_names):
        raise InputError(f"{quote_text(min(conflicts))} cannot be both the outcome and a feature.")
    excluded_names.update(name for role, name in roles.items() if role in _NON_FEATURE_ROLES)
    return [name for name in table.frame.columns if name in requested_names and name not in excluded_names]


def filter_one_hot_groups(
    table: Table, groups: dict[str, list[str]] | None, names: Collection[str]
) -> dict[str, list[str]] | None:
    """Return the one-hot ``groups``, restricted to the columns in ``names``."""
    if groups is None:
        return None
    matched = {name: match_columns(table, members, "one_hot") for name, members in groups.items()}
    name_set = set(names)
    filtered_groups = {name: [m for m in members if m in name_set] for name, members in matched.items()}
    return {name: members for name, members in filtered_groups.items() if members}


def _expand_one_hot_names(table: Table, choices: ColumnOptions, names: list[str], field: str) -> list[str]:
    groups = choices.one_hot or {}
    return match_columns(table, (m for name in names for m in groups.get(name, [name])), field)
