"""Detect groups of one-hot columns, and merge each group into one categorical feature."""

import math
import re
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby

import numpy as np

from functree.core.arrays import Floats
from functree.core.errors import InputError, Notice
from functree.core.names import format_list, match_name, quote_text
from functree.preprocessing.columns import Column

Groups = dict[str, tuple[str, ...]]

NO_INDICATOR_LEVEL = "(none)"
"""The level of rows with no indicator set, such as the first level after ``drop_first``."""

_SEPARATOR = re.compile(r"[_=:. -]+")
_FLAG_PREFIXES = frozenset({"is", "has", "was", "had", "flag"})
"""Prefixes of unrelated flags, which do not indicate a common source column."""
_MAX_P_VALUE = 1e-4
"""The probability that independent flags are mutually exclusive must be below this."""


def choose_groups(
    columns: Sequence[Column], requested_groups: Mapping[str, Sequence[str]] | None
) -> tuple[Groups, list[Notice]]:
    """Return the validated ``requested_groups`` or, if that is None, the detected groups."""
    if requested_groups is not None:
        return _validate_groups(columns, requested_groups), []
    groups = _detect_groups(columns)
    return groups, [_build_detection_notice(name, members) for name, members in groups.items()]


def merge_groups(columns: Sequence[Column], groups: Groups) -> list[Column]:
    """Return ``columns`` with each group as one categorical column at its first member's position."""
    by_name = {column.name: column for column in columns}
    group_by_member = {member: name for name, members in groups.items() for member in members}
    names = dict.fromkeys(group_by_member.get(column.name, column.name) for column in columns)
    return [
        _merge_indicators(name, [by_name[member] for member in groups[name]]) if name in groups else by_name[name]
        for name in names
    ]


def decode_indicators(name: str, members: Sequence[Column]) -> Floats:
    """Return the index of each row's set member: ``len(members)`` if none, NaN if unknown."""
    codes = np.full(len(members[0].values), float(len(members)))
    counts = np.zeros(len(codes), dtype=np.intp)
    for index, member in enumerate(members):
        flags = _to_flags(member)
        if flags is None:
            raise InputError(
                f"The column {quote_text(member.name)} is an indicator of {quote_text(name)}, so "
                "it may hold only 0 and 1, or false and true."
            )
        codes[np.isnan(flags) & (counts == 0)] = np.nan
        codes[flags == 1] = index
        counts += flags == 1
    if (counts > 1).any():
        raise InputError(
            f"Row {np.argmax(counts > 1) + 1} has more than one indicator of {quote_text(name)} "
            "set. The columns of a `one_hot` group must be mutually exclusive."
        )
    return codes


def _merge_indicators(name: str, members: Sequence[Column]) -> Column:
    """Merge the one-hot ``members`` into the categorical column ``name``, with levels named by their suffixes."""
    codes = decode_indicators(name, members)
    indicators = tuple(member.name for member in members)
    prefix = re.compile(f"^{re.escape(name)}{_SEPARATOR.pattern[:-1]}(?=.)")
    levels = tuple(prefix.sub("", indicator) for indicator in indicators)
    if len(set(levels)) < len(levels):
        levels = indicators
    if (codes == len(members)).any():
        levels += (_make_unique_name(NO_INDICATOR_LEVEL, set(levels)),)
    return Column(name, "categorical", codes, levels, indicators)


def _to_flags(column: Column) -> Floats | None:
    """Return ``column`` as 0, 1 and NaN, or None if it holds any other value."""
    if column.type == "numeric":
        parts = column.values[:16], column.values
        is_binary = all(((part == 0) | (part == 1) | np.isnan(part)).all() for part in parts)
        return column.values if is_binary else None
    if column.type != "categorical" or not set(column.levels) <= {0, 1}:
        return None
    lookup = np.array([*column.levels, np.nan], dtype=float)
    return lookup[np.nan_to_num(column.values, nan=-1).astype(np.intp)]


def _validate_groups(columns: Sequence[Column], requested_groups: Mapping[str, Sequence[str]]) -> Groups:
    """Resolve the members of ``requested_groups`` to column names, and reject duplicates and name clashes."""
    column_names = [column.name for column in columns]
    groups: Groups = {}
    grouped_names: set[str] = set()
    for name, members in requested_groups.items():
        groups[name] = tuple(match_name(member, column_names, "feature column") for member in members)
        if name in column_names and name not in groups[name]:
            raise InputError(f"The `one_hot` group {quote_text(name)} has the name of another column.")
        for member in groups[name]:
            if member in grouped_names:
                raise InputError(f"The column {quote_text(member)} is listed twice in `one_hot`.")
            grouped_names.add(member)
    return groups


def _detect_groups(columns: Sequence[Column]) -> Groups:
    """Detect groups by a common name prefix, then adjacent flags of which exactly one is set."""
    flags = {
        column.name: (values == 1).astype(float) for column in columns if (values := _to_flags(column)) is not None
    }
    names = [column.name for column in columns]
    groups: Groups = {}
    for prefix, members in _group_by_prefix(list(flags)):
        is_ungrouped = all(member in flags for member in members)
        if is_ungrouped and _are_mutually_exclusive([flags[member] for member in members]):
            groups[_make_unique_name(prefix, {*names, *groups})] = members
            for member in members:
                del flags[member]
    for is_flag, run in groupby(names, key=flags.__contains__):
        for members in _iter_complete_runs(list(run), flags) if is_flag else ():
            groups[_make_unique_name(_build_group_name(members), {*names, *groups})] = members
    return groups


def _group_by_prefix(names: Sequence[str]) -> list[tuple[str, tuple[str, ...]]]:
    """Return the sets of ``names`` with a common prefix: largest first, then longest prefix first."""
    members = defaultdict(list)
    for name in names:
        for separator in _SEPARATOR.finditer(name, 1):
            members[name[: separator.start()]].append(name)
    prefixes = [
        prefix for prefix, group in members.items() if len(group) > 1 and prefix.casefold() not in _FLAG_PREFIXES
    ]
    prefixes.sort(key=lambda prefix: (-len(members[prefix]), -len(prefix)))
    return [(prefix, tuple(members[prefix])) for prefix in prefixes]


def _build_group_name(members: tuple[str, ...]) -> str:
    common_prefixes = [prefix for prefix, group in _group_by_prefix(members) if group == members]
    fallback_name = "|".join(members) if len(members) <= 3 else f"{members[0]}..{members[-1]}"
    return common_prefixes[0] if common_prefixes else fallback_name


def _iter_complete_runs(names: list[str], flags: dict[str, Floats]) -> Iterator[tuple[str, ...]]:
    """Yield runs of adjacent ``flags`` of which exactly one is set in every row.

    A sliding window drops its first flag whenever two are set in the same row.
    """
    window: deque[str] = deque()
    total = np.zeros_like(flags[names[0]])
    for name in names:
        window.append(name)
        total += flags[name]
        while window and (total.max() > 1 or not flags[window[0]].any()):
            total -= flags[window.popleft()]
        if total.all() and _are_mutually_exclusive([flags[member] for member in window]):
            yield tuple(window)
            window.clear()
            total[:] = 0


def _are_mutually_exclusive(flags: Sequence[Floats]) -> bool:
    """Return True if no row has two ``flags`` set and that is improbable under independence."""
    total = np.zeros(len(flags[0]))
    log_p_value = 0.0
    for flag in flags:
        row_count, unset_count, set_count = len(flag), len(flag) - total.sum(), flag.sum()
        total += flag
        if total.max() > 1:
            return False
        log_p_value += _compute_log_permutations(unset_count, set_count) - _compute_log_permutations(
            row_count, set_count
        )
    return log_p_value < math.log(_MAX_P_VALUE)


def _compute_log_permutations(item_count: float, draw_count: float) -> float:
    return math.lgamma(item_count + 1) - math.lgamma(item_count - draw_count + 1)


def _make_unique_name(name: str, used_names: set[str]) -> str:
    while name in used_names:
        name += "*"
    return name


def _build_detection_notice(name: str, members: tuple[str, ...]) -> Notice:
    """Return the `one_hot_detected` warning for the group ``name``."""
    message = (
        f"The columns {format_list(members)} are mutually exclusive, so they are treated as the levels "
        f"of one feature, {quote_text(name)}. Set `one_hot` to choose the groups, or to {{}} for "
        "none."
    )
    return Notice("one_hot_detected", message, (name,))
