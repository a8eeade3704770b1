import json
import math

import pandas as pd
import pytest

from functree.core.errors import InputError
from functree.tables import Limits, parse_json, read_json_table
from tests.unit.tables.file_helpers import get_columns, get_rejection_detail, get_warnings, read_content

EXPECTED = {"name": ["a", "b"], "x": [1.5, None]}


@pytest.mark.parametrize("orient", ["records", "split", "columns", "index", "table"])
def test_every_pandas_orient_is_read(orient):
    options = {"index": False} if orient == "table" else {}
    table = read_content(pd.DataFrame(EXPECTED).to_json(orient=orient, **options))
    assert get_columns(table) == EXPECTED
    assert not table.notices


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(EXPECTED),
        json.dumps({"data": EXPECTED}),
        '{"data": {"columns": ["name", "x"], "data": [["a", 1.5], ["b", null]]}}',
        '{"count": 2, "rows": [{"name": "a", "x": 1.5}, {"name": "b"}]}',
        '{"name": "a", "x": 1.5}\r\n\r\n{"x": NaN, "name": "b"}\r\n',
        '[["name", "x"], ["a", 1.5], ["b", null]]',
        '[{" name ": " a", "x": "1.5"}, {" name ": "b", "x": "N/A"}]',
    ],
)
def test_other_json_layouts_are_read(content):
    assert get_columns(read_content(content)) == EXPECTED
    assert get_columns(read_content(content.encode("utf-16"))) == EXPECTED


def test_columns_may_be_called_columns_and_data():
    value = {"columns": [1, 2], "data": [3, 4]}
    assert get_columns(read_json_table(value)) == value


def test_a_header_in_brackets_is_not_json():
    assert read_content("[id],[name]\n1,a\n").frame.columns == ["[id]", "[name]"]


def test_json_decimal_point_is_never_a_thousands_separator():
    table = read_json_table({"x": [1.234, "n/a"], "y": ["1,5", "2,5"]})
    assert get_columns(table) == {"x": [1.234, None], "y": [1.5, 2.5]}


def test_large_integers_stay_exact():
    table = read_json_table({"x": [2**53 + 1, None], "y": [2**200, 1], "z": [10**400, 0.5]})
    assert get_columns(table) == {"x": [2**53 + 1, None], "y": [str(2**200), "1"], "z": [math.inf, 0.5]}


def test_json_lines_are_reported_by_line():
    table = read_content('{"x": 1}\n\n' * 9 + '{"x": "oops"}\n')
    assert "line 19" in get_warnings(table)["stray_values"]


def test_nested_columns_are_skipped_and_reported():
    table = read_json_table([{"x": 1, "tags": ["a"], "more": {"b": 1}}])
    assert get_columns(table) == {"x": [1]}
    assert "'tags', 'more'" in get_warnings(table)["columns_skipped"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("[]", "no rows"),
        ("[{}]", "no columns"),
        ('{"columns": ["a"], "data": []}', "no rows"),
        ('{"columns": ["a", "b"], "data": [[1, 2], [3]]}', "Row 2 has 1 values"),
        ('{"columns": ["a", "b"], "data": [1, 2, 3]}', "must be a list"),
        ('{"columns": [null], "data": [[1]]}', "must be a name"),
        ('{"a": [1, 2], "b": [1]}', "'b' has 1 values"),
        ('[{"a": 1}, 2]', "Row 2 has a different JSON type"),
        ('[{"a": 1, "a": 2}]', "'a' twice"),
        ('[{"a": [1]}]', "not scalars"),
        ('[{"a": "\\ud800"}]', "surrogate"),
        ('[{"a": 1},\n{"a": 2},]', "a comma follows the last item at line 2"),
        ('// note\n[{"a": 1}]', "comment"),
        ('```json\n[{"a": 1}]\n```', "code fence"),
        ('[{"a": 1},\n{"a": ', "line"),
        ("[" + "1" * 5000 + "]", "digits"),
    ],
)
def test_invalid_json_is_rejected_with_its_cause(content, cause):
    assert cause in get_rejection_detail(content)


def test_depth_is_measured_outside_strings_only():
    limits = Limits(max_json_depth=2)
    value = {"a\\": ['[[[{"', "]]"]}
    assert parse_json(json.dumps(value).encode("utf-8-sig"), limits) == value
    for nested_json in (b'["]]\\\\", [[1]]]', b"[" * 100_000):
        with pytest.raises(InputError, match="more than 2 levels"):
            parse_json(nested_json, limits)


@pytest.mark.parametrize("body", [b"", b"{} {}", b"\xff{}", b"\xff\xfe{"])
def test_a_body_is_exactly_one_document(body):
    with pytest.raises(InputError, match="The JSON cannot be read"):
        parse_json(body, Limits())
