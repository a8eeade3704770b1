"""Detection of the field delimiter of a text file.

``csv.Sniffer`` is not used: it chooses the comma for ``1,5;2,5``, and fails on a title row.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from functree.tables.numbers import is_number
from functree.tables.raw_table import ParseContext

# In order of preference: a comma is the most likely to occur inside a value.
_CANDIDATES = "\t;|,"
_ANY_DELIMITER = re.compile(f"[{_CANDIDATES}]")
_QUOTED = re.compile('"[^"]*"')
_MAX_SAMPLE_CELLS = 50


def guess_delimiter(lines: list[str], context: ParseContext) -> str:
    """Return the most likely delimiter of the sample ``lines``, and warn if it is ambiguous."""
    lines = [line for line in lines if line.strip() and not line.startswith("# ")] or lines
    if _is_single_numeric_column(lines):
        return ";"
    scores = {candidate: _score_split(list(split_lines(lines, candidate))) for candidate in _CANDIDATES}
    best, second_best, *_ = sorted(scores, key=lambda candidate: -scores[candidate])
    is_weak = best == "\t" or not any(best in _QUOTED.sub("", line) for line in lines)
    if (is_weak or not scores[best]) and _is_whitespace_delimited(lines):
        best = " "
    elif not scores[best]:
        _warn_of_single_column(lines, context)
        return ","
    if best == " " or scores[second_best] > 0.9 * scores[best]:
        context.add_warning(
            "delimiter_guessed",
            f"The delimiter was detected as {best!r}. If that is wrong, set the read option `delimiter`.",
        )
    return best


def split_lines(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Split ``lines`` into fields. A space as ``delimiter`` matches any run of spaces and tabs."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").rstrip(" \n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _score_split(rows: list[list[str]]) -> float:
    """Score ``rows``: high if their field counts agree and their cells contain no other delimiter."""
    width_counts = Counter(len(row) for row in rows if len(row) > 1)
    if not width_counts:
        return 0.0
    width, matching_count = width_counts.most_common(1)[0]
    if matching_count < len(rows) / 4 and len(rows[-1]) != width:
        return 0.0
    cells = [cell.strip() for row in rows if len(row) == width for cell in row[:_MAX_SAMPLE_CELLS]]
    clean_fraction = sum(not _ANY_DELIMITER.search(cell) or is_number(cell) for cell in cells) / len(cells)
    return matching_count / len(rows) * (1 + clean_fraction)


def _is_single_numeric_column(lines: list[str]) -> bool:
    """Return True if ``lines`` is one header above numbers whose commas are not delimiters."""
    if len(lines) < 2 or _ANY_DELIMITER.search(lines[0]):
        return False
    delimited_lines = [line.strip() for line in lines[1:] if _ANY_DELIMITER.search(line)]
    return bool(delimited_lines) and all(map(is_number, delimited_lines))


def _warn_of_single_column(lines: list[str], context: ParseContext) -> None:
    """Add the warning `delimiter_guessed` if all unsplit ``lines`` contain a possible delimiter."""
    for candidate in f"{_CANDIDATES} ":
        if all(candidate in line.strip() for line in lines):
            context.add_warning(
                "delimiter_guessed",
                f"Each line was read as one cell, although each holds {candidate!r}. If that "
                "separates cells, set the read option `delimiter`, and put no quotes around "
                "whole lines.",
            )
            return


def _is_whitespace_delimited(lines: list[str]) -> bool:
    """Return True if whitespace, and not tabs alone, splits ``lines`` into consistent numeric columns.

    Some columns may be text. The first line may lack a name for R's row labels.
    """
    if len(lines) < 2:
        return False
    first_row, *rows = split_lines(lines, " ")
    width, tab_split_rows = len(rows[-1]) if rows else 0, split_lines(lines[1:], "\t")
    lacks_label = len(first_row) == width - 1 > 1 and "\t" not in lines[0]
    if (len(first_row) != width and not lacks_label) or any(len(row) != width for row in rows):
        return False

    # Ignore tab-separated cells that already parse as numbers, such as 1 234.
    non_numeric_text = [" ".join(cell for cell in row if not is_number(cell.strip())) for row in tab_split_rows]
    number_count = sum(sum(map(is_number, text.split()[:_MAX_SAMPLE_CELLS])) for text in non_numeric_text)
    return number_count / len(non_numeric_text) >= max(1.5, min(width, _MAX_SAMPLE_CELLS) / 4)
