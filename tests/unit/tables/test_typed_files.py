from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from functree.core.errors import InputError
from tests.unit.tables.file_helpers import (
    build_arrow,
    build_parquet,
    build_workbook,
    get_columns,
    get_rejection_detail,
    get_warnings,
    read_content,
)

ROWS = [["name", "x"], ["a", 1.5], ["b", 2.5]]
EXPECTED = {"name": ["a", "b"], "x": [1.5, 2.5]}
parametrize_format = pytest.mark.parametrize("write", [build_parquet, build_arrow])


@parametrize_format
@pytest.mark.parametrize(
    ("array", "expected"),
    [
        (pa.array([1, None], pa.uint8()), [1, None]),
        (pa.array([2**64 - 1], pa.uint64()), [str(2**64 - 1)]),
        (pa.array([0.1, np.nan], pa.float32()), [float(np.float32(0.1)), None]),
        (pa.array(np.array([1.5], np.float16)), [1.5]),
        (pa.array([Decimal("0.10")]), [0.1]),
        (pa.array([Decimal("0.10")], pa.decimal256(50, 2)), [0.1]),
        (pa.array([timedelta(minutes=1.5)]), [90.0]),
        (pa.array([date(2024, 1, 31)], pa.date64()), [date(2024, 1, 31)]),
        (pa.array([1_000_000_001], pa.timestamp("ns")), [datetime(1970, 1, 1, 0, 0, 1)]),
        (pa.array([time(13, 5)], pa.time32("s")), [time(13, 5)]),
        (pa.array([None, None]), [None, None]),
        (pa.array(["b", None, "a"]).dictionary_encode(), ["b", None, "a"]),
        (pa.array([None], pa.string()).dictionary_encode(), [None]),
        (pa.array([" a", "NA", "", "007"], pa.string_view()), [" a", "NA", "", "007"]),
    ],
)
def test_declared_types_keep_their_values(write, array, expected):
    if write is build_parquet and array.type == pa.string_view():
        array = pa.array(array.to_pylist())  # Older releases of pyarrow cannot write views.
    table = read_content(write(pa.table({"^x$": array})))
    assert get_columns(table) == {"^x$": expected}
    assert not table.notices


@parametrize_format
def test_zoned_timestamp_is_converted_to_utc(write):
    timestamps = pa.array([datetime(2024, 1, 31, 12, tzinfo=UTC)], pa.timestamp("s", "Asia/Tokyo"))
    table = read_content(write(pa.table({"at": timestamps})))
    assert get_columns(table) == {"at": [datetime(2024, 1, 31, 12)]}


@parametrize_format
def test_nested_and_binary_columns_are_skipped_and_reported(write):
    table = read_content(write(pa.table({"list": [[1]], "x": [1], "struct": [{"a": 1}], "bytes": [b"a"]})))
    assert get_columns(table) == {"x": [1]}
    assert "'list', 'struct', 'bytes'" in get_warnings(table)["columns_skipped"]


@parametrize_format
def test_a_pandas_categorical_of_integers_is_categorical(write):
    frame = pd.DataFrame({"grade": pd.Categorical([3, 1, None]), "n": [1, 2, 3]}, index=[5, 9, 6])
    table = read_content(write(pa.Table.from_pandas(frame)))
    assert get_columns(table) == {"grade": [3, 1, None], "n": [1, 2, 3]}
    assert table.get_feature_types() == {"grade": "categorical", "n": "numeric"}


def test_a_typed_file_keeps_every_row_and_column():
    expected = {"Unnamed: 0": [0, None], " a ": [None, None], "b": ["Total", None]}
    assert get_columns(read_content(build_parquet(pa.table(expected)))) == expected


def test_duplicate_names_in_a_typed_file_are_made_unique():
    arrays = [pa.array(values) for values in (["a"], [1], [2], [[3]])]
    table = pa.table(arrays, names=["x", "y.z", "x", "y"])
    for content in (build_arrow(table), build_parquet(table.drop_columns("y"))):
        assert get_columns(read_content(content)) == {"x": ["a"], "y.z": [1], "x_2": [2]}
    assert "repeats a column name" in get_rejection_detail(build_parquet(table))


@pytest.mark.parametrize("encoding", ["DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY", "PLAIN"])
def test_every_parquet_encoding_of_text_is_read(encoding):
    words = [f"w{number}" for number in range(600)]
    content = build_parquet(pa.table({"x": words}), use_dictionary=False, column_encoding=encoding)
    assert get_columns(read_content(content)) == {"x": words}


def test_numbers_declared_as_text_stay_text_with_a_warning():
    content = build_parquet(pa.table({"x": [f"{number}.5" for number in range(99)] + [" "]}))
    assert "`numeric`" in get_warnings(read_content(content))["values_as_text"]
    assert get_columns(read_content(content, numeric=["x"]))["x"][-2:] == [98.5, None]


@parametrize_format
def test_truncated_or_empty_typed_file_is_rejected(write):
    assert "truncated" in get_rejection_detail(write(pa.table(EXPECTED))[:-20])
    assert "no rows" in get_rejection_detail(write(pa.table(EXPECTED).slice(0, 0)))


def test_workbook_preserves_float_precision_in_columns_with_text():
    rows = [[0.1234567890123456, 1.234, "1,5"], [1e-12, 5.678, "2,5"], ["n/a", 9.123, "3,5"]]
    table = read_content(build_workbook({"Data": [["x", "y", "z"], *rows]}))
    assert table.frame.rows() == [(rows[0][0], 1.234, 1.5), (1e-12, 5.678, 2.5), (None, 9.123, 3.5)]


def test_a_workbook_keeps_dates_booleans_and_codes():
    row = [date(2024, 1, 31), datetime(2024, 1, 31, 13, 5), time(13, 5), True, "007", 3]
    assert read_content(build_workbook({"Data": [list("abcdef"), row]})).frame.rows() == [tuple(row)]


def test_a_table_is_found_anywhere_on_its_sheet_and_rows_keep_their_numbers():
    rows = [["Report"], [], *ROWS, *ROWS[1:], ["c", "oops"]]
    table = read_content(build_workbook({"Data": rows}, first_row=3, first_column=2))
    assert table.frame.columns == ["name", "x"]
    assert "'oops' on row 11" in get_warnings(table)["stray_values"]
    assert read_content(build_workbook({"Data": rows}, first_row=3), skip_rows=5).frame.height == 5


def test_the_largest_sheet_is_read_unless_one_is_named():
    content = build_workbook({"Notes": [["note"], ["hello"]], "Data": ROWS, "Blank": []})
    assert get_columns(read_content(content)) == EXPECTED
    assert "`sheet`" in get_warnings(read_content(content))["sheet_guessed"]
    assert get_columns(read_content(content, sheet="notes")) == {"note": ["hello"]}
    assert "is empty" in get_rejection_detail(content, sheet="Blank")
    with pytest.raises(InputError, match="Did you mean 'Data'"):
        read_content(content, sheet="Date")


def test_parquet_whose_statistics_contradict_its_schema_does_not_abort_the_process():
    content = build_parquet(pa.table({"x": [1, None]}))
    optional, required = b"\x25\x02\x18\x01x", b"\x25\x00\x18\x01x"
    assert optional in content
    assert "corrupt" in get_rejection_detail(content.replace(optional, required))
