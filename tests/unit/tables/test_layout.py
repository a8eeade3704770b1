import pytest

from tests.unit.tables.file_helpers import get_columns, get_warnings, read_content

BODY = "Oslo,1.5,3\nBern,2.5,4\nRome,3.5,5\n"
CLEAN = "city,x,y\n" + BODY
EXPECTED = {"city": ["Oslo", "Bern", "Rome"], "x": [1.5, 2.5, 3.5], "y": [3, 4, 5]}


@pytest.mark.parametrize(
    "title",
    [
        "Sales report\n",
        "Sales report,,\n,,\n",
        "Sales, by city\n\n",
        "Exported:,2024-01-31\nRows:,3\n\n",
        "Exported:,2024-01-31\n",
        "# made by a tool, with options a, b, c\n# more\n",
        ",Measures,\n",
        "```csv\n",
    ],
)
def test_title_rows_are_skipped_and_reported(title):
    table = read_content(title + CLEAN)
    assert get_columns(table) == EXPECTED
    assert "`skip_rows`" in get_warnings(table)["rows_skipped"]


@pytest.mark.parametrize(
    "footer", ["Total,7.5,12\n", "\nSource: a survey\n", "(3 rows)\n", "```\n", "Total,,12\n\nA note,,"]
)
def test_footer_rows_are_skipped_and_reported(footer):
    table = read_content(CLEAN + footer)
    assert get_columns(table) == EXPECTED
    assert "`skip_footer` to 0" in get_warnings(table)["footer_skipped"]


def test_a_row_of_units_is_skipped_and_reported():
    table = read_content("city,x,y\n,mm,kg\n" + BODY)
    assert get_columns(table) == EXPECTED
    assert "line 2" in get_warnings(table)["rows_skipped"]


def test_skip_rows_and_skip_footer_override_detection():
    table = read_content("a,b,c\n\n" + CLEAN + "d,1,2\n\ne,3,4\n", skip_rows=2, skip_footer=2)
    assert get_columns(table) == EXPECTED
    assert not table.notices
    assert read_content(CLEAN + "Total,7.5,12\n", skip_footer=0).frame.height == 4


@pytest.mark.parametrize("row", ["New York,,\n", "Lima,,\n", ",,7\n"])
def test_first_or_last_row_with_missing_values_is_data(row):
    for content in (CLEAN + row, "city,x,y\n" + row + BODY):
        table = read_content(content)
        assert table.frame.height == 4
        assert not table.notices


def test_category_named_total_is_not_a_footer():
    assert read_content("kind,x\nTotal,1\nPart,2\nTotal,3\n").frame.height == 3


def test_repeated_header_is_dropped():
    table = read_content(CLEAN + "\ufeff" + CLEAN)
    assert get_columns(table)["y"] == [3, 4, 5] * 2
    assert "line 5" in get_warnings(table)["header_repeated"]


@pytest.mark.parametrize("content", [BODY, "?,1,2\nb,3,4\nc,5,6\n", "a,x,u\nb,x,u\na,y,v\n", "0,1,2\n1,1,0\n2,0,1\n"])
def test_a_first_row_of_data_is_kept_as_data(content):
    table = read_content(content)
    assert table.frame.shape == (3, 3)
    assert table.frame.columns == ["column_1", "column_2", "column_3"]
    assert "`header` to true" in get_warnings(table)["no_header"]


@pytest.mark.parametrize("header", ["0,1,2", "city,2023,2024", "id,400,410"])
def test_numeric_header_is_detected_with_a_warning(header):
    table = read_content(f"{header}\n7.5,1.5,3.5\n8.5,2.5,4.5\n")
    assert table.frame.columns == header.split(",")
    assert "`header` to false" in get_warnings(table)["header_guessed"]


def test_header_option_overrides_detection():
    assert read_content("1,5\n2,3\n", header=True).frame.columns == ["1", "5"]
    assert read_content("a,b\nc,d\n", header=False).frame.height == 2


def test_duplicate_and_empty_names_are_made_unique():
    table = read_content("x,x,,x_2,x\n1,2,3,4,5\n")
    assert get_columns(table) == {"x": [1], "x_3": [2], "column_3": [3], "x_2": [4], "x_4": [5]}
    assert "'x_3'" in get_warnings(table)["columns_renamed"]


def test_names_are_never_patterns():
    assert get_columns(read_content("*,^a.*$,ab\n1,x,3\n")) == {"*": [1], "^a.*$": ["x"], "ab": [3]}


@pytest.mark.parametrize("content", [",x\n0,1.5\n1,2.5\n", "Unnamed: 0,x\n7,1.5\n7,2.5\n", ",x\na,1.5\nb,2.5\n"])
def test_pandas_index_is_dropped_unless_keep_index_is_set(content):
    assert get_columns(read_content(content)) == {"x": [1.5, 2.5]}
    assert "`keep_index`" in get_warnings(read_content(content))["index_dropped"]
    assert read_content(content, keep_index=True).frame.width == 2


def test_the_row_names_of_r_do_not_shift_the_columns():
    table = read_content('"x"\t"y"\n"1"\t1.5\t3\n"2"\t2.5\t4\n')
    assert get_columns(table) == {"x": [1.5, 2.5], "y": [3, 4]}


def test_in_one_column_an_empty_line_is_a_missing_value():
    table = read_content('p\n\n0.1\n\n0.3\n""\n\n\n')
    assert get_columns(table) == {"p": [None, 0.1, None, 0.3, None]}
    assert "lines 2, 4 and 6" in get_warnings(table)["empty_rows"]


def test_a_named_column_without_values_is_kept():
    assert get_columns(read_content("a,b,c\n1,,\n2,,\n")) == {"a": [1, 2], "b": [None] * 2, "c": [None] * 2}
