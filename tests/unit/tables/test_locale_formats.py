"""File formats of instruments, accounting systems and non-US locales."""

from datetime import date, datetime, time

import pytest

from functree.core.features import Feature
from tests.unit.tables.file_helpers import get_columns, get_warnings, read_content


@pytest.mark.parametrize("separator", ["\t", "  "])
@pytest.mark.parametrize("header", ["", "mpg  cylinders weight\tname\n"])
def test_aligned_numbers_with_a_quoted_name_keep_all_columns_and_rows(header, separator):
    lines = [' 18.0   8   3504.{}"red car"', '  9.5   4   ?    {}"van, long" ', '21.0 6  2100.{}"cab"']
    table = read_content(header + "\n".join(line.format(separator) for line in lines))
    expected = [(18, 8, 3504, "red car"), (9.5, 4, None, "van, long"), (21, 6, 2100, "cab")]
    assert table.frame.rows() == expected
    assert "`delimiter`" in get_warnings(table)["delimiter_guessed"]


@pytest.mark.parametrize(
    ("content", "expected_rows"),
    [
        ('"a" "b" "c"\n"1" 1.5 2 "x y"\n"2" 2.5 3 "z"\n', [(1.5, 2, "x y"), (2.5, 3, "z")]),
        ("A1 6 B2 1169\nA2 48 B2 5951\n", [("A1", 6, "B2", 1169), ("A2", 48, "B2", 5951)]),
        ("1 234\t2 345\n3 456\t4 567\n", [(1234, 2345), (3456, 4567)]),
        ("full name\tage\nAnn Lee\t31\nBo Ek\t42\n", [("Ann Lee", 31), ("Bo Ek", 42)]),
        ("id\tposition\n1\t59.9 10.7\n2\t60.4 5.3\n", [(1, "59.9 10.7"), (2, "60.4 5.3")]),
    ],
)
def test_spaces_are_delimiters_only_if_they_produce_numeric_columns(content, expected_rows):
    assert read_content(content).frame.rows() == expected_rows


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["18.00.00", "9.30.00", "10.10.10"], [time(18), time(9, 30), time(10, 10, 10)]),
        (["18.03.04", "10.10.10"], [date(2004, 3, 18), date(2010, 10, 10)]),
        (["31/03/2004 18.00.30"] * 2, [datetime(2004, 3, 31, 18, 0, 30)] * 2),
        (["1.10.12", "2.45.03"], ["1.10.12", "2.45.03"]),
        (["12.5-", "3", "1,200.25-"], [-12.5, 3, -1200.25]),
        (["12,5-", "3,25", "7-"], [-12.5, 3.25, -7]),
        (["2-", "2+", "1", "3+"], ["2-", "2+", "1", "3+"]),
    ],
)
def test_dotted_times_and_trailing_minus_signs_are_read(cells, expected):
    assert get_columns(read_content("n;x\n" + "".join(f"1;{cell}\n" for cell in cells)))["x"] == expected


def test_dotted_value_is_parsed_as_time_for_a_time_feature():
    table = read_content("at,n\n10.10.10,1\n", features=[Feature("at", "time")])
    assert get_columns(table)["at"] == [time(10, 10, 10)]


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("gbk", ["年龄", "收入", "是否违约"]),
        ("gbk", ["温度", "湿度"]),
        ("gbk", ["城市名称", "Zürich"]),
        ("cp932", ["年齢", "収入", "ローン"]),
        ("cp932", ["気温", "売上"]),
        ("cp949", ["나이", "소득"]),
        ("cp950", ["年齡", "收入", "是否違約"]),
        ("cp1251", ["Возраст", "Доход"]),
        ("cp1252", ["Ärger", "Größe", "Owner’s"]),
    ],
)
def test_encoding_is_detected_from_the_header_only(encoding, names):
    table = read_content((",".join(names) + "\n" + ",".join("1" * len(names))).encode(encoding))
    assert table.frame.columns == names
    assert "`encoding`" in get_warnings(table)["encoding_guessed"]
