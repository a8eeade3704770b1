from datetime import datetime

import pytest

from functree.preprocessing.columns import to_columns
from tests.unit.tables.file_helpers import get_columns, get_rejection_detail, read_content

HEADER = r"""% A comment, with a comma
@RELATION 'small sample'

@attribute 'wage per hour' real
@ATTRIBUTE size{small, 'very, large', "it\'s"}
@attribute grade {3,1,2}
@attribute note string
@attribute seen date "yyyy-MM-dd HH:mm:ss"
@attribute n integer [0, 9]
@data
"""
ROWS = r"""1.5,'very, large',1,'?',"2024-01-31 08:30:00",4
% Another comment
?, small ,3,007,?,5
{1 "it\'s", 3 ' a ', 5 6}
"""


def test_names_types_and_levels_are_as_declared():
    table = read_content(HEADER + ROWS)
    assert get_columns(table) == {
        "wage per hour": [1.5, None, 0],
        "size": ["very, large", "small", "it's"],
        "grade": [1, 3, 3],
        "note": ["?", "007", " a "],
        "seen": [datetime(2024, 1, 31, 8, 30), None, None],
        "n": [4, 5, 6],
    }
    size, grade = to_columns(table, ["size", "grade"])
    assert (size.levels, grade.levels) == (("small", "very, large", "it's"), (3, 1))
    assert not table.notices


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (HEADER, "no rows"),
        (HEADER.replace("@data", ""), "no line `@data`"),
        (HEADER.replace("string", "relational") + ROWS, "Line 7"),
        (HEADER + "1,small\n", "Line 11 does not hold one value for each of the 6"),
        (HEADER + "{6 1}\n", "Line 11"),
        (HEADER + ROWS.replace("small", "tiny"), "'tiny' on line 13"),
        (HEADER + ROWS.replace("1.5", "much"), "'much' on line 11"),
    ],
)
def test_parse_error_reports_its_line(content, cause):
    assert cause in get_rejection_detail(content)
