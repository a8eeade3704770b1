import numpy as np
import pytest

from functree.core.errors import InputError
from functree.preprocessing.columns import Column
from functree.preprocessing.one_hot import choose_groups, merge_groups
from tests.support.explanations import make_numeric_columns

LEVEL = np.arange(240) % 4
OTHER_LEVEL = np.arange(240) // 4 % 3


def build_indicators(names, level=LEVEL):
    return {name: level == code for code, name in enumerate(names)}


def detect_groups(columns):
    return choose_groups(make_numeric_columns(columns), None)[0]


def merge_columns(columns, **groups):
    columns = make_numeric_columns(columns)
    return merge_groups(columns, choose_groups(columns, groups)[0])


def test_groups_are_detected_by_their_longest_common_prefix():
    city = build_indicators(["cat__city_New_York", "cat__city_New_Haven", "cat__city_Rome", "cat__city_Oslo"])
    size = build_indicators(["cat__size=S", "cat__size=M", "cat__size=L"], OTHER_LEVEL)
    assert detect_groups(city | size) == {"cat__city": tuple(city), "cat__size": tuple(size)}


def test_a_drop_first_group_is_detected_and_gets_a_none_level():
    columns = build_indicators(["day_Tue", "day_Wed", "day_Thu"])
    (day,) = merge_columns(columns, **detect_groups(columns))
    assert day.levels == ("Tue", "Wed", "Thu", "(none)")
    assert np.array_equal(day.values, LEVEL)


def test_a_group_is_detected_despite_rows_with_all_indicators_missing():
    columns = build_indicators(["day_Tue", "day_Wed", "day_Thu"])
    columns = {name: np.where(LEVEL == 3, np.nan, flag) for name, flag in columns.items()}
    (day,) = merge_columns(columns, **detect_groups(columns))
    assert day.levels == ("Tue", "Wed", "Thu")
    assert np.array_equal(np.isnan(day.values), LEVEL == 3)


def test_adjacent_flags_without_a_prefix_are_a_group_only_if_one_is_always_set():
    assert detect_groups({"sale": LEVEL < 2} | build_indicators(["red", "green", "blue"], OTHER_LEVEL)) == {
        "red|green|blue": ("red", "green", "blue")
    }
    assert detect_groups(build_indicators(["holiday", "workday"])) == {}
    assert detect_groups(build_indicators(["is_holiday", "is_workday"])) == {}


def test_rare_independent_flags_are_not_grouped():
    assert detect_groups(build_indicators(["alarm_fire", "alarm_flood"], np.arange(240) // 5)) == {}


def test_overlapping_flags_are_not_grouped():
    assert detect_groups({"tag_a": LEVEL < 2, "tag_b": OTHER_LEVEL == 0}) == {}


def test_a_group_is_detected_despite_an_unrelated_flag_with_its_prefix():
    group = build_indicators(["job_a", "job_b", "job_c", "job_d"])
    assert detect_groups(group | {"job_remote": OTHER_LEVEL == 0}) == {"job": tuple(group)}


def test_boolean_columns_are_detected_as_indicators():
    columns = [Column.from_labels(f"c_{k}", (k == OTHER_LEVEL).tolist()) for k in range(3)]
    (column,) = merge_groups(columns, choose_groups(columns, None)[0])
    assert np.array_equal(column.values, OTHER_LEVEL)


def test_an_empty_one_hot_mapping_disables_detection():
    assert choose_groups(make_numeric_columns(build_indicators(["c_a", "c_b", "c_c"])), {}) == ({}, [])


def test_a_detected_group_never_takes_the_name_of_a_column():
    assert list(detect_groups({"c": LEVEL} | build_indicators(["c_a", "c_b", "c_c"]))) == ["c*"]


def test_a_row_is_missing_only_if_its_indicators_are_ambiguous():
    (column,) = merge_columns({"a": [1, np.nan, np.nan], "b": [np.nan, 1, 0]}, g=["a", "b"])
    assert np.array_equal(column.values, [0, 1, np.nan], equal_nan=True)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ({"g": ["a", "n"]}, "only 0 and 1"),
        ({"g": ["a"], "h": ["a", "b"]}, "listed twice"),
        ({"n": ["a", "b"]}, "name of another column"),
    ],
)
def test_an_invalid_group_is_rejected(groups, message):
    with pytest.raises(InputError, match=message):
        merge_columns(build_indicators("ab") | {"n": LEVEL}, **groups)
