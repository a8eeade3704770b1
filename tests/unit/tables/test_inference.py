from datetime import date, datetime, time

import polars as pl
import pytest

from functree.core.errors import InputError
from tests.unit.tables.file_helpers import get_columns, get_rejection_detail, get_warnings, read_content


def read_column(cells, delimiter=",", other_value="a", **options):
    """Read ``cells`` as the column x of a two-column file. Return its values and the warnings."""
    rows = "".join(f'"{cell}"{delimiter}"{other_value}"\n' for cell in cells)
    table = read_content(f"x{delimiter}other\n{rows}", **options)
    return get_columns(table)["x"], get_warnings(table)


@pytest.mark.parametrize(
    ("cells", "delimiter", "expected"),
    [
        (["1.234", "5.678"], ",", [1.234, 5.678]),
        (["1,234.5", "1,234", "12"], ",", [1234.5, 1234.0, 12.0]),
        (["1,234,567", "1,234", "1,23,456"], ",", [1234567, 1234, 123456]),
        (["1.234,5", "1.234", "12"], ";", [1234.5, 1234.0, 12.0]),
        (["1.234.567", "1.234"], ";", [1234567, 1234]),
        (["0,123", "1,234", "1,5E-3"], ";", [0.123, 1.234, 0.0015]),
        (["0.123", "1.234"], ";", [0.123, 1.234]),
        (["1\u202f234,5", "−2,5"], "\t", [1234.5, -2.5]),
        (["1'234.5", "+.5", "1e3"], ",", [1234.5, 0.5, 1000.0]),
    ],
)
def test_unambiguous_number_formats_parse_without_warnings(cells, delimiter, expected):
    assert read_column(cells, delimiter) == (expected, {})


@pytest.mark.parametrize(
    ("cells", "delimiter", "other_value", "expected_default", "decimal_option", "expected_with_option"),
    [
        (["1,234", "12"], ",", "a", [1234, 12], ",", [1.234, 12]),
        (["1,234", "12"], ";", "a", [1.234, 12], ".", [1234, 12]),
        (["1,234", "12"], ";", "0.5", [1234, 12], ",", [1.234, 12]),
        (["1.234", "12"], ";", "a", [1234, 12], ".", [1.234, 12]),
        (["1.234", "5.678"], ";", "a", [1.234, 5.678], ",", [1234, 5678]),
        (["1.234", "5.678"], "\t", "0,5", [1234, 5678], ".", [1.234, 5.678]),
    ],
)
def test_ambiguous_number_warning_names_the_decimal_option(
    cells, delimiter, other_value, expected_default, decimal_option, expected_with_option
):
    values, messages = read_column(cells, delimiter, other_value)
    assert values == expected_default
    assert f"`decimal` to {decimal_option!r}" in messages["decimal_guessed"]
    assert "line 2" in messages["decimal_guessed"]
    values, messages = read_column(cells, delimiter, other_value, decimal=decimal_option)
    assert values == expected_with_option
    assert "decimal_guessed" not in messages


def test_last_cell_determines_the_decimal_mark_of_the_column():
    assert read_column(["1.234"] * 300 + ["1.234,5"], ";")[0][0] == 1234


def test_money_and_percentages_are_numbers():
    values, messages = read_column(["$1,234.50", "-$2.00", "($3.25)", "4.5 €", "12.3%"])
    assert values == [1234.5, -2.0, -3.25, 4.5, 0.123]
    assert "`text`" in messages["formatted_numbers"]


def test_unit_suffix_is_stripped_only_from_high_cardinality_columns():
    values, messages = read_column([f"{number}.5 mm" for number in range(30)])
    assert values[:2] == [0.5, 1.5]
    assert "units_dropped" in messages
    assert read_column(["36 months", "60 months"] * 20)[0][:2] == ["36 months", "60 months"]


def test_integers_stay_exact_beyond_2_to_the_53():
    assert read_column([2**53 + 1, "NA", -(2**63)]) == ([2**53 + 1, None, -(2**63)], {})
    assert read_column([2**64 + 1, 2**64 + 2])[0] == [str(2**64 + 1), str(2**64 + 2)]


def test_codes_keep_leading_zeros_unless_numeric_is_requested():
    values, messages = read_column(["120"] * 300 + ["007"])
    assert values[-2:] == ["120", "007"]
    assert "`numeric`" in messages["codes_kept"]
    assert read_column(["007", "120"], numeric=["X"]) == ([7, 120], {})


@pytest.mark.parametrize("missing_token", ["", " ", "NA", "NaN", "nan", "null", "?", "#N/A", "None", "-"])
def test_missing_numbers_are_null_and_integers_stay_integers(missing_token):
    values, messages = read_column([1, missing_token, 3])
    assert (values, messages) == ([1, None, 3], {})
    assert type(values[0]) is int


def test_category_names_resembling_missing_tokens_are_preserved():
    categories = ["None", "Na", "Nan", "-", "Gold"]
    assert read_column(categories) == (categories, {})


@pytest.mark.parametrize("other_codes", [["US", "DE"], ["EMEA", "APAC"]])
def test_na_among_codes_is_a_category(other_codes):
    values, messages = read_column([*other_codes, "NA", "", "null"])
    assert values == [*other_codes, "NA", None, None]
    assert "`missing` to NA" in messages["na_kept"]
    assert read_column([*other_codes, "NA"], missing=["NA"]) == ([*other_codes, None], {})


def test_na_in_a_text_column_is_missing():
    values, messages = read_column(["MALE", "FEMALE", "NA"])
    assert values == ["MALE", "FEMALE", None]
    assert "`missing`" in messages["missing_spellings"]
    assert read_column(["MALE", "NA"], missing=[""]) == (["MALE", "NA"], {})


def test_numeric_missing_sentinel_becomes_null():
    assert read_column(["1.5", "-999", "-999.0"], missing=["-999"])[0] == [1.5, None, None]


def test_infinities_are_kept_and_reported():
    values, messages = read_column(["1.5", "inf", "-Infinity", "1e999"])
    assert values == [1.5, float("inf"), -float("inf"), float("inf")]
    assert "lines 3, 4 and 5" in messages["infinite_values"]


def test_booleans_are_case_insensitive_and_yes_no_stay_text():
    assert read_column(["TRUE", "false", "", "True"]) == ([True, False, None, True], {})
    assert read_column(["Yes", "No"])[0] == ["Yes", "No"]
    assert read_column(["true", "false", "true", "maybe"])[0][-1] == "maybe"


def test_invalid_cells_in_a_numeric_column_are_reported_by_line():
    cells = [*range(100), "tbd", *range(100), "see note"]
    values, messages = read_column(cells)
    assert values[99:102] == [99, None, 0]
    assert "'tbd', 'see note' on lines 102 and 203" in messages["stray_values"]
    assert read_column(cells, text=["x"])[0][100] == "tbd"


def test_low_cardinality_numbers_with_frequent_text_are_categorical():
    values, messages = read_column(["0", "1", "2", "3+"] * 10)
    assert values[:4] == ["0", "1", "2", "3+"]
    assert "`numeric`" in messages["mixed_values"]
    assert read_column(["0", "1", "2", "3+"] * 10, numeric=["x"])[0][:4] == [0, 1, 2, None]


def test_high_cardinality_numbers_mixed_with_text_produce_a_warning():
    values, messages = read_column([*range(40), *["unknown"] * 160])
    assert values[39:41] == [39, None]
    assert "stray_values" in messages
    assert "mixed_values" in read_column([*range(40), *"abcde" * 32])[1]


def test_unsatisfiable_type_options_are_rejected():
    assert "must hold numbers" in get_rejection_detail("x,y\na,1\nb,2\n", numeric=["x"])
    with pytest.raises(InputError, match="Did you mean 'price'"):
        read_content("price,y\n1,2\n", text=["prize"])
    with pytest.raises(InputError, match="only one"):
        read_content("x,y\n1,2\n", text=["x"], numeric=["x"])


def test_combining_accents_are_normalized_and_similar_categories_are_reported():
    assert read_column(["Ko\u0308ln", "Köln"]) == (["Köln", "Köln"], {})
    for variant in ("oslo", "Oslo.", "\uff2fslo"):
        values, messages = read_column([variant, *["Oslo", "Bern"] * 5])
        assert values[0] == variant
        assert repr(variant) in messages["similar_categories"]


@pytest.mark.parametrize(
    "cell",
    [
        *("2024-01-31", "2024/1/31", "31/01/2024", "1/31/2024", "31.01.2024", "31-01-2024"),
        *("31 Jan 2024", "31JAN2024", "January 31st, 2024", "Wed, 31 Jan 2024"),
    ],
)
def test_unambiguous_dates_parse_without_warnings(cell):
    assert read_column([cell, "NA"]) == ([date(2024, 1, 31), None], {})


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("2024-01-31T13:05:09.25", datetime(2024, 1, 31, 13, 5, 9, 250000)),
        ("2024-01-31 13:05:09Z", datetime(2024, 1, 31, 13, 5, 9)),
        ("1/31/2024 12:05 AM", datetime(2024, 1, 31, 0, 5)),
        ("31.01.2024, 13:05", datetime(2024, 1, 31, 13, 5)),
        ("13:05:09", time(13, 5, 9)),
        ("1:05 pm", time(13, 5)),
    ],
)
def test_times_are_read(cell, expected):
    assert read_column([cell]) == ([expected], {})


def test_offsets_are_converted_to_utc_and_reported():
    values, messages = read_column(["2024-01-31T01:00+02:00", "2024-01-31 01:00:00-0330", "2024-02-01"])
    assert values == [datetime(2024, 1, 30, 23), datetime(2024, 1, 31, 4, 30), datetime(2024, 2, 1)]
    assert "time_zone" in messages


def test_last_date_determines_the_date_order():
    values, messages = read_column(["01/02/2024"] * 300 + ["13/02/2024"])
    assert (values[0], messages) == (date(2024, 2, 1), {})


def test_ambiguous_date_warning_names_the_date_order_option():
    values, messages = read_column(["01/02/2024"])
    assert values == [date(2024, 1, 2)]
    assert "'01/02/2024' on line 2 is 2024-01-02" in messages["date_order_guessed"]
    assert "`date_order`" in messages["date_order_guessed"]
    assert read_column(["01/02/2024"], date_order="dmy") == ([date(2024, 2, 1)], {})
    assert read_column(["01.02.2024"])[0] == [date(2024, 2, 1)]
    assert read_column(["01/02/2024"], other_value="31/01/2024")[0] == [date(2024, 2, 1)]


def test_two_digit_years_produce_a_century_warning():
    values, messages = read_column(["31-Jan-24", "1-Feb-70"])
    assert values == [date(2024, 1, 31), date(1970, 2, 1)]
    assert "century_guessed" in messages
    assert read_column(["24/01/31"], date_order="ymd")[0] == [date(2024, 1, 31)]


def test_invalid_date_is_null_and_reported():
    values, messages = read_column(["2024-01-31"] * 9 + ["2024-02-30"])
    assert values[-1] is None
    assert "line 11" in messages["stray_values"]


def test_versions_are_not_dates_and_compact_dates_require_the_option():
    assert read_column(["1.2.10", "2.10.11"])[0] == ["1.2.10", "2.10.11"]
    assert read_column(["20240131"])[0] == [20240131]
    assert read_column(["20240131"], dates=["x"]) == ([date(2024, 1, 31)], {})


def test_warning_count_is_bounded_for_a_wide_table():
    rows = [["1,5"] * 300] * 9 + [["oops"] * 300]
    lines = [";".join(row) for row in [[f"x{index}" for index in range(300)], *rows]]
    table = read_content("\n".join(lines))
    assert table.frame.dtypes == [pl.Float64] * 300
    assert len(table.notices) == 11
    assert sum(len(notice.features) for notice in table.notices) == 300
