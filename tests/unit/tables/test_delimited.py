import csv
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from functree.tables import Limits, ReadOptions, delimited
from functree.tables.raw_table import ParseContext
from functree.tables.text import transcode_file
from tests.unit.tables.file_helpers import get_columns, get_rejection_detail, get_warnings, read_content

EXPECTED = {"name": ["a, b", "c"], "x": [1, 2]}


@pytest.mark.parametrize(
    "content",
    [
        'name,x\n"a, b",1\nc,2',
        "name;x\na, b;1\nc;2\n",
        "name\tx\na, b\t1\nc\t2\n",
        "name|x\na, b|1\nc|2\n",
        "sep=;\nname;x\na, b;1\nc;2\n",
        '"sep=^"\nname^x\na, b^1\nc^2\n',
        ' name , x \n "a, b" , 1 \n c ,\u00a02\n',
        '"name","x"\n"a, b","1"\n"c","2"\n',
        'name,x,,\n"a, b",1,,\n,,,\n\n  \nc,2,,\n,,,\n\x1a',
        'name,x\n"a, b",1,\nc,2,\n',
        'name,x,\n"a, b",1\nc,2\n',
    ],
)
def test_common_dialects_parse_identically_without_warnings(content):
    table = read_content(content)
    assert get_columns(table) == EXPECTED
    assert not table.notices


def test_semicolon_delimiter_is_preferred_to_decimal_commas_without_a_header():
    assert read_content("1,5;2,5\n3,5;4,5\n").frame.rows() == [(1.5, 2.5), (3.5, 4.5)]


def test_a_list_inside_a_cell_does_not_become_the_delimiter():
    assert get_columns(read_content("tags,x\na;b,1\nc;d,2\ne;f,3\n"))["tags"] == ["a;b", "c;d", "e;f"]


def test_one_column_of_decimal_commas_stays_one_column():
    assert get_columns(read_content("price\n1,5\n2\n3,25\n")) == {"price": [1.5, 2.0, 3.25]}


def test_space_delimited_matrix_is_read_with_a_warning():
    table = read_content("1.5e+00  2.5e+00\n3.5e+00 4.5e+00\n")
    assert table.frame.rows() == [(1.5, 2.5), (3.5, 4.5)]
    assert "`delimiter`" in get_warnings(table)["delimiter_guessed"]


def test_the_commented_header_of_numpy_does_not_shift_the_names():
    assert get_columns(read_content("# x y\n1.5 2.5\n3.5 4.5\n")) == {"x": [1.5, 3.5], "y": [2.5, 4.5]}


@pytest.mark.parametrize("content", ['"a,b"\n"1,2"\n"3,x"\n', "a b\nx 1\ny 2\n"])
def test_lines_that_were_not_split_are_reported(content):
    messages = get_warnings(read_content(content))
    assert "`delimiter`" in messages["delimiter_guessed"]
    assert "decimal_comma" not in messages


def test_the_delimiter_can_be_given_by_name():
    assert read_content("a;b,c\n1;2,3\n", delimiter="comma").frame.columns == ["a;b", "c"]
    assert "delimiter_guessed" in get_warnings(read_content("a;b,c\nx;y,z\n"))


def test_line_numbers_refer_to_the_original_file():
    rows = "".join(f"plain,{number}\n" for number in range(10))
    table = read_content(f'sep=,\nA title\n\nnote,x\n"two\n\nlines",1\n\n{rows}last,oops\n')
    assert get_columns(table)["note"][0] == "two\n\nlines"
    assert "'oops' on line 19" in get_warnings(table)["stray_values"]


def test_quote_inside_a_cell_is_literal():
    assert get_columns(read_content('size,x\n5" pipe,1\n7" pipe,2\n'))["size"] == ['5" pipe', '7" pipe']


@pytest.mark.parametrize("remaining_lines", ['3,c\n4,"d"\n5,e\n', "3,c\n", ""])
def test_unclosed_quote_is_rejected_with_its_line_number(remaining_lines):
    assert "line 3" in get_rejection_detail(f'x,name\n1,a\n2,"b\n{remaining_lines}')


def test_late_row_with_too_many_cells_is_rejected_with_its_line_number():
    rows = "a,1\n" * 500
    assert "line 502" in get_rejection_detail(f"name,x\n{rows}Smith, John,3\n{rows}")


def test_unquoted_decimal_commas_are_rejected():
    assert "more cells" in get_rejection_detail("a,b\n1,5,2,5\n3,5,4,5\n7,1,8,2\n")


def test_a_short_row_is_padded_and_reported():
    table = read_content("a,b,c\n1,2,3\n4,5\n7,8,9\n")
    assert get_columns(table)["c"] == [3, None, 9]
    assert "line 3" in get_warnings(table)["short_rows"]


def test_rows_are_preserved_across_block_and_batch_boundaries(monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 64)
    monkeypatch.setattr(delimited, "_BATCH_CELLS", 14)
    rows = "".join(f'{number},"n, {number}"\n' for number in range(50))
    for title in ("", "Title\n"):
        assert get_columns(read_content(f"{title}x,name\n{rows}"))["x"] == list(range(50))


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.lists(st.lists(st.text('ab ,"\n', max_size=3), min_size=2, max_size=2), min_size=1), st.booleans())
def test_regular_parser_matches_irregular_parser_or_returns_none(tmp_path_factory, rows, quoted):
    buffer = io.StringIO()
    if quoted:
        csv.writer(buffer).writerows(rows)
    else:
        buffer.writelines(",".join(row) + "\n" for row in rows)
    directory = tmp_path_factory.getbasetemp()
    (directory / "given.csv").write_text("x,y\n" + buffer.getvalue(), newline="")
    context = ParseContext(ReadOptions(), Limits())
    text = transcode_file(directory / "given.csv", directory / "decoded.csv", context)
    regular_result = delimited.parse_regular_csv(text, ",", 0, 2)
    if regular_result is not None:
        irregular_result = delimited.parse_irregular_csv(text, ",", 0, context)
        assert regular_result.frame.rows() == irregular_result.frame.rows()
        assert regular_result.row_numbers.to_list() == irregular_result.row_numbers.to_list()
    else:
        assert not quoted or any("\n" in cell or ' "' in cell for row in rows for cell in row)
