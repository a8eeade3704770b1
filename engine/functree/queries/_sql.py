"""Translation of a function tree into one SQL query that runs on both SQLite and DuckDB.

The inner query encodes each column as in the fit, so user-supplied names and levels appear there
once, quoted. The outer query contains only arithmetic.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from functree.core.arrays import Floats
from functree.core.errors import InputError
from functree.core.features import Feature, Level
from functree.core.links import IsotonicLink
from functree.core.names import format_list, quote_text
from functree.core.tree import UNSEEN, FunctionTree, NodeFunction

_DOUBLE = "DOUBLE PRECISION"
_DAYS_BEFORE_MONTH = (306, 337, 0, 31, 61, 92, 122, 153, 184, 214, 245, 275)
"""Days before each month in a year that starts in March, which puts the leap day last."""
_DAYS_BEFORE_1970 = 719_469


def build_tree_sql(tree: FunctionTree, features: Sequence[Feature], table: str, keep: Sequence[str] = ()) -> str:
    """Return a SELECT on ``table`` that gives the ``keep`` columns, followed by ``prediction``."""
    used_columns = sorted({node.feature for node in tree.nodes})
    _check_case_collisions([*keep, *(n for j in used_columns for n in features[j].indicators or [features[j].name])])
    inner_columns = [f"{_qualify_column(name)} AS k{n}" for n, name in enumerate(keep)]
    inner_columns += [f"{_build_encoding_sql(features[j])} AS x{j}" for j in used_columns]
    outer_columns = [f"k{n} AS {_quote_identifier(name)}" for n, name in enumerate(keep)]
    rejections = [f"WHEN x{j} IS NULL THEN NULL" for j in used_columns if features[j].rejects_missing]
    rejections += [f"WHEN x{j} = {UNSEEN:g} THEN NULL" for j in used_columns if features[j].rejects_unseen]
    prediction = _build_prediction_sql(tree)
    prediction = f"CASE {' '.join(rejections)} ELSE {prediction} END" if rejections else prediction
    outer_columns.append(f"{prediction} AS prediction")
    inner_query = "SELECT\n  " + ",\n  ".join(inner_columns or ["1"]) + f"\nFROM {_quote_identifier(table)} AS t"
    return f"SELECT {', '.join(outer_columns)}\nFROM (\n{inner_query}\n) AS encoded\n"


def add_calibration_sql(query: str, calibration: IsotonicLink) -> str:
    """Extend the result of ``build_tree_sql`` with ``probability``, the calibrated ``prediction``."""
    # The bound prevents an overflow in EXP.
    logistic = "1 / (1 + EXP(CASE WHEN prediction < -7e2 THEN 7e2 ELSE -prediction END))"
    thresholds, probabilities = np.array(calibration.thresholds), np.array(calibration.probabilities)
    cases = _build_segment_cases(thresholds, probabilities, "prediction" if calibration.input == "score" else logistic)
    probability = "\n".join(["CASE", *cases, "END"])
    comment = "-- prediction is the uncalibrated score, and probability is calibrated."
    # Without MATERIALIZED, SQLite evaluates the tree again for each reference to `prediction`.
    return f"{comment}\nWITH _scored AS MATERIALIZED (\n{query})\nSELECT *, {probability} AS probability FROM _scored\n"


def _check_case_collisions(names: Sequence[str]) -> None:
    """Raise ``InputError`` if two of ``names`` differ only in ASCII letter case."""
    names_by_lowercase = defaultdict(set)
    for name in names:
        names_by_lowercase[name.encode().lower()].add(name)
    for colliding_names in names_by_lowercase.values():
        if len(colliding_names) > 1:
            raise InputError(
                f"SQL cannot tell the columns {format_list(sorted(colliding_names))} apart, since "
                "it ignores letter case. Rename one and explain the rows again."
            )


def _build_prediction_sql(tree: FunctionTree) -> str:
    """Return the expression for the prediction of ``tree``.

    Each node's function is multiplied by one plus the sum of its children, so it appears only once.
    """
    child_terms: dict[int | None, list[str]] = defaultdict(list)
    for index, node in reversed(list(enumerate(tree.nodes))):
        term = _build_function_sql(node.function, f"x{node.feature}")
        if index in child_terms:
            term += f" * {_build_sum_sql(['1', *reversed(child_terms.pop(index))])}"
        child_terms[node.parent].append(f"\n{term}")
    return _build_sum_sql([_format_number(tree.intercept), *reversed(child_terms[None])])


def _build_sum_sql(terms: list[str]) -> str:
    """Return the sum of ``terms``, nested in groups because databases limit expression depth."""
    while len(terms) > 16:
        terms = [_build_sum_sql(terms[start : start + 16]) for start in range(0, len(terms), 16)]
    return f"({' + '.join(terms)})"


def _build_function_sql(function: NodeFunction, x: str) -> str:
    """Return a CASE expression that evaluates the node ``function`` on the column ``x``."""
    knots, values = function.knots, function.values
    if knots is None:
        cases = [f"WHEN {x} = {code} THEN {_format_number(value)}" for code, value in enumerate(values)]
        cases.append(f"ELSE {_format_number(function.neutral)}")
    else:
        cases = _build_segment_cases(knots, values, x, extrapolates=function.extrapolates)
    missing_case = f"WHEN {x} IS NULL THEN {_format_number(function.missing)}"
    return f"CASE {' '.join([missing_case, *cases])} END"


def _build_segment_cases(knots: Floats, values: Floats, x: str, *, extrapolates: bool = False) -> list[str]:
    """Return the WHEN and ELSE clauses that interpolate ``values`` linearly between ``knots``."""
    segments = []
    for k in np.flatnonzero(np.diff(knots) > 0):
        segment_sql = _format_number(values[k])
        if slope := (values[k + 1] - values[k]) / (knots[k + 1] - knots[k]):
            segment_sql += f" + {_format_number(slope)} * ({x} - {_format_number(knots[k])})"
        segments.append((knots[k + 1], segment_sql))
    if not extrapolates:
        segments = [(knots[0], _format_number(values[0])), *segments, (np.inf, _format_number(values[-1]))]
    return [*(f"WHEN {x} < {_format_number(end)} THEN {sql}" for end, sql in segments[:-1]), f"ELSE {segments[-1][1]}"]


def _build_encoding_sql(feature: Feature) -> str:
    """Return the expression that encodes the column of ``feature`` as a number."""
    if feature.indicators:
        return _build_indicator_sql(feature)
    column = _qualify_column(feature.name)
    if feature.type == "numeric":
        return _cast_to_double(column)
    if feature.type == "categorical":
        return _build_level_code_sql(feature, column)
    text = f"CAST({column} AS TEXT)"
    if feature.type == "time":
        return _build_hours_sql(text, 1)
    return f"{_build_days_sql(text)} + {_build_hours_sql(text, 12)} / 24"


def _build_indicator_sql(feature: Feature) -> str:
    """Return the expression that converts the one-hot columns of ``feature`` to a level code."""
    flags = [_cast_to_double(_qualify_column(name)) for name in feature.indicators]
    cases = [f"WHEN {flag} = 1 THEN {code}" for code, flag in enumerate(flags)]
    return f"CASE {' '.join(cases)} WHEN {_build_sum_sql(flags)} = 0 THEN {len(flags)} END"


def _build_level_code_sql(feature: Feature, column: str) -> str:
    """Return the expression that converts ``column`` to the level codes of ``feature``."""
    if any(isinstance(level, str) for level in feature.levels):
        column = f"CAST({column} AS TEXT)"
    cases = (f"WHEN {column} = {_format_literal(level)} THEN {code}" for code, level in enumerate(feature.levels))
    return f"CASE {' '.join(cases)} WHEN {column} IS NOT NULL THEN {UNSEEN:g} END"


def _build_days_sql(text: str) -> str:
    """Return the expression for days since 1970 in the ISO date ``text``.

    SQLite and DuckDB have no date function in common.
    """
    year, month, day = (_cast_substring_to_double(text, start, length) for start, length in ((1, 4), (6, 2), (9, 2)))
    year = f"CAST({year} - CASE WHEN {month} < 3 THEN 1 ELSE 0 END AS INTEGER)"
    leap_day_terms = (f"{sign} ({year} - {year} % {n}) / {n}" for sign, n in (("+", 4), ("-", 100), ("+", 400)))
    month_cases = " ".join(f"WHEN {n} THEN {days}" for n, days in enumerate(_DAYS_BEFORE_MONTH, 1))
    return f"365 * {year} {' '.join(leap_day_terms)} + CASE {month} {month_cases} END + {day} - {_DAYS_BEFORE_1970}"


def _build_hours_sql(text: str, start: int) -> str:
    """Return the expression for hours since midnight in the time at position ``start`` of ``text``.

    Omitted fields count as zero.
    """
    bounds = (start, 2), (start + 3, 2), (start + 6, 9)
    hour, minute, second = (f"COALESCE({_cast_substring_to_double(text, *bound)}, 0)" for bound in bounds)
    return f"CASE WHEN {text} IS NOT NULL THEN {hour} + {minute} / 6e1 + {second} / 3.6e3 END"


def _cast_substring_to_double(text: str, start: int, length: int) -> str:
    return f"CAST(NULLIF(substr({text}, {start}, {length}), '') AS {_DOUBLE})"


def _cast_to_double(column: str) -> str:
    """Cast ``column`` to a double, converting NaN to NULL."""
    return f"NULLIF(CAST({column} AS {_DOUBLE}), 'NaN')"


def _qualify_column(name: str) -> str:
    """Quote ``name`` and prefix the table alias. SQLite reads an unknown unqualified name as a string."""
    return f"t.{_quote_identifier(name)}"


def _quote_identifier(name: str) -> str:
    return _quote_text(name, '"')


def _format_literal(level: Level) -> str:
    if isinstance(level, str):
        return _quote_text(level, "'")
    return _format_number(level) if isinstance(level, float) else str(level).upper()


def _quote_text(text: str, quote_character: str) -> str:
    if "\0" in text:
        raise InputError(f"SQL cannot hold the null character in {quote_text(text)}.")
    return quote_character + text.replace(quote_character, 2 * quote_character) + quote_character


def _format_number(value: float) -> str:
    """Format ``value`` with an exponent, so that DuckDB does not read it as a fixed-width decimal."""
    text = repr(float(value))
    text = text if "e" in text else f"{text}e0"
    return f"({text})" if text.startswith("-") else text
