from datetime import date

import polars as pl
import pytest

from functree.core.errors import InputError
from functree.core.features import Feature
from functree.tables import Table, conform_table, read_json_table
from tests.unit.tables.file_helpers import get_columns, get_warnings, read_content

FEATURES = [
    Feature("country", "categorical", ("NA", "US")),
    Feature("code", "categorical", ("007", "120")),
    Feature("grade", "categorical", (1, 2)),
    Feature("member", "categorical", (False, True)),
    Feature("price", "numeric"),
    Feature("day", "date"),
]


def read_row(row, features=FEATURES):
    return get_columns(read_json_table([row], features=features))


def test_single_row_takes_feature_types_in_any_column_order_and_case():
    table = read_content("DAY,Price,code,country,member,grade\n2024-01-31,007,120,NA,1,2", features=FEATURES)
    assert table.frame.row(0, named=True) == {
        "day": date(2024, 1, 31),
        "price": 7,
        "code": "120",
        "country": "NA",
        "member": True,
        "grade": 2,
    }
    assert not table.notices


def test_json_values_take_feature_types():
    row = {"code": 120, "price": "1.5", "member": "TRUE", "country": "null", "day": None}
    expected = {"code": ["120"], "price": [1.5], "member": [True], "country": [None], "day": [None]}
    assert read_row(row) == expected
    assert read_row({"code": 120.0}) == {"code": ["120"]}


def test_training_levels_with_padding_or_missing_tokens_are_preserved():
    features = [Feature("work", "categorical", (" Private", "?"))]
    assert read_row({"work": " Private"}, features) == {"work": [" Private"]}
    assert read_row({"work": "?"}, features) == {"work": ["?"]}


def test_text_in_a_numeric_feature_is_rejected():
    with pytest.raises(InputError, match="'price' must hold numbers, but has 'cheap' on row 1"):
        read_row({"price": "cheap"})


def test_training_read_options_disambiguate_a_single_row():
    conventions = read_content("price;day\n1,5;31/01/2024\n").read_options.model_dump()
    table = read_content('price,day\n"1,234",01/02/2024\n', features=FEATURES, **conventions)
    assert table.frame.rows() == [(1.234, date(2024, 2, 1))]


def test_unambiguous_rows_override_training_read_options():
    conventions = read_content("price;day\n1,5;31/01/2024\n").read_options.model_dump()
    table = read_content("price,day,z\n1.234,01/31/2024,0.5\n", features=FEATURES, **conventions)
    assert table.frame.row(0)[:2] == (1.234, date(2024, 1, 31))
    assert "decimal_guessed" in get_warnings(read_content("price\n1.234\n", features=FEATURES, **conventions))


def test_rows_to_score_are_never_dropped_silently():
    table = read_content("price,code\n1,007\n,\n\n2,120\n", features=FEATURES)
    assert table.frame.rows() == [(1, "007"), (None, None), (2, "120")]
    assert "line 4" in get_warnings(table)["empty_rows"]
    assert read_json_table([{"price": 1}, {}, {"price": 2}], features=FEATURES).frame.height == 3


def test_stored_table_is_conformed_to_feature_types():
    stored = Table(pl.DataFrame({"Code": [120, None], "price": ["007", "1.5"], "other": ["NA"] * 2}))
    assert get_columns(conform_table(stored, FEATURES)) == {
        "code": ["120", None],
        "price": [7.0, 1.5],
        "other": ["NA", "NA"],
    }
