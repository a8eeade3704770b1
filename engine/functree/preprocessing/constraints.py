"""Convert fit options, which name features, to constraints on column indexes."""

from collections.abc import Collection, Mapping, Sequence
from typing import get_args

from functree.core.errors import InputError
from functree.core.features import Feature
from functree.core.names import format_list, match_name
from functree.fitting.problem import Constraints
from functree.schemas.requests import FitOptions, Smoother


def resolve_constraints(
    options: FitOptions, features: Sequence[Feature], excluded_names: Collection[str] = ()
) -> Constraints:
    """Return the constraints in ``options`` by column index.

    An indicator's name refers to its one-hot feature. A constraint on one of ``excluded_names`` is
    trivially satisfied.
    """
    columns: dict[str, int | None] = dict.fromkeys(excluded_names)
    for column, feature in enumerate(features):
        columns |= dict.fromkeys((feature.name, *feature.indicators), column)
    forbid = tuple(column_set for names in options.forbid if (column_set := _resolve_forbidden_set(names, columns)))
    smoothers = _resolve_smoothers(options.smoother, columns)
    return Constraints(options.max_order, options.max_nodes, forbid, smoothers, options.seed, options.trees)


def _resolve_smoothers(
    option: Smoother | Mapping[str, Smoother], columns: Mapping[str, int | None]
) -> dict[int, Smoother]:
    """Return the smoother for each column index for which ``option`` is not "auto"."""
    by_name = dict.fromkeys(columns, option) if isinstance(option, str) else option
    smoothers: dict[int, Smoother] = {}
    for name, smoother in by_name.items():
        if smoother not in get_args(Smoother):
            raise InputError(f"The smoother must be one of {format_list(get_args(Smoother))}.")
        column = columns[name if name in columns else match_name(name, columns, "feature")]
        if column is not None and smoother != "auto":
            smoothers[column] = smoother
    return smoothers


def _resolve_forbidden_set(names: Sequence[str], columns: Mapping[str, int | None]) -> frozenset[int] | None:
    """Return the column indices of ``names``, or None if one of them is not a feature of the fit."""
    indexes = [columns[match_name(name, columns, "feature")] for name in names]
    if None in indexes:
        return None
    if len(set(indexes)) < 2:
        raise InputError(f"A set in `forbid` needs two or more features, not just {format_list(names)}.")
    return frozenset(column for column in indexes if column is not None)
