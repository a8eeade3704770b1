"""Generated tables round-trip through every supported format."""

import csv
import gzip
import io
import json
import random
from datetime import date, datetime

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from functree.core.errors import InputError
from functree.tables import write_table
from tests.unit.tables.file_helpers import build_arrow, build_parquet, build_workbook, get_columns, read_content

deterministic_settings = settings(max_examples=60, derandomize=True, deadline=None)

WORDS = st.text("abcéüß ,;|\"'\n=$*^", max_size=6).map(lambda text: f"w{text}z")
VALUE_STRATEGIES = [
    st.integers(-(10**12), 10**12),
    st.integers(-(10**9), 10**9).map(lambda cents: cents / 100),
    st.booleans(),
    WORDS,
    st.integers(0, 99).map(lambda number: f"{number:03}"),
    st.dates(date(1950, 1, 1), date(2100, 1, 1)),
    st.datetimes(datetime(1950, 1, 1), datetime(2100, 1, 1)).map(
        lambda moment: moment.replace(second=1, microsecond=0)
    ),
]


@st.composite
def generate_tables(draw):
    """Draw columns by name. The last is numeric and has no nulls, so no row is empty."""
    row_count = draw(st.integers(2, 8))
    table = {}
    for index, strategy in enumerate(draw(st.lists(st.sampled_from(VALUE_STRATEGIES), min_size=1, max_size=4))):
        remaining_values = draw(st.lists(st.none() | strategy, min_size=row_count - 1, max_size=row_count - 1))
        table[f"{draw(WORDS)}{index}".replace("\n", "")] = [draw(strategy), *remaining_values]
    amounts = st.integers(-(10**6), 10**6).map(lambda number: number + 0.25)
    return table | {"amount": draw(st.lists(amounts, min_size=row_count, max_size=row_count))}


STYLES = st.fixed_dictionaries(
    {
        "delimiter": st.sampled_from(",;\t|"),
        "marks": st.sampled_from([".", ".,", ",", ",.", ",\u00a0", ".'"]),
        "dates": st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y"]),
        "missing": st.sampled_from(["", " ", "NaN", "null", "?", "#N/A"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "end": st.sampled_from(["\n", "\r\n", "\r"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        **dict.fromkeys(["declared", "title", "empty rows", "trailing", "padded", "index", "gzip"], st.booleans()),
    }
)


def format_cell(value, style):
    if value is None:
        return style["missing"]
    if isinstance(value, date):
        return value.strftime(style["dates"] + " %H:%M:%S" * isinstance(value, datetime))
    if isinstance(value, str | bool):
        return str(value)
    decimal, thousands = style["marks"][0], style["marks"][1:]
    return f"{value:,}".translate(str.maketrans({".": decimal, ",": thousands}))


def serialize_csv(table, style):
    rows = [list(table), *([format_cell(value, style) for value in row] for row in zip(*table.values(), strict=True))]
    if style["index"]:
        rows = [[str(index - 1) if index else "", *row] for index, row in enumerate(rows)]
    rows = [[f" {cell} " if style["padded"] else cell for cell in row] for row in rows]
    rows = [row + ["", ""] * style["trailing"] for row in rows]
    if style["empty rows"]:
        rows = [*rows[:2], [], *rows[2:], [""] * len(rows[0])]
    if style["title"]:
        rows = [["Quarterly report"], [], *rows]
    buffer = io.StringIO()
    buffer.write(f"sep={style['delimiter']}\r\n" * style["declared"])
    csv.writer(buffer, delimiter=style["delimiter"], quoting=style["quoting"]).writerows(rows)
    content = buffer.getvalue().replace("\r\n", style["end"]).encode(style["encoding"])
    return gzip.compress(content) if style["gzip"] else content


@settings(deterministic_settings, max_examples=150)
@given(generate_tables(), STYLES)
@pytest.mark.slow
def test_csv_in_any_style_round_trips_or_warning_names_the_required_option(table, style):
    content = serialize_csv(table, style)
    result = read_content(content)
    if get_columns(result) != table:
        warning_codes = {notice.code for notice in result.notices}
        options = {}
        if "date_order_guessed" in warning_codes:
            options["date_order"] = "mdy" if style["dates"].startswith("%m") else "dmy"
        if "encoding_guessed" in warning_codes:
            options["encoding"] = style["encoding"]
        result = read_content(content, **options)
    assert get_columns(result) == table


def to_records(table):
    return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]


REJECTION_CODES = ("too_large", "unreadable_table", "invalid_input", "invalid_json")
SERIALIZERS = {
    "json columns": lambda table: json.dumps(table, default=str).encode(),
    "json records": lambda table: json.dumps(to_records(table), default=str, indent=1).encode(),
    "json lines": lambda t: "\n".join(json.dumps(r, default=str) for r in to_records(t)).encode(),
    "xlsx": lambda table: build_workbook({"Data": [list(table), *zip(*table.values(), strict=True)]}),
    "parquet": lambda table: build_parquet(pl.DataFrame(table).to_arrow()),
    "arrow file": lambda table: build_arrow(pl.DataFrame(table).to_arrow(), compression="zstd"),
    "arrow stream": lambda table: build_arrow(pl.DataFrame(table).to_arrow(), stream=True),
    "our csv": lambda table: write_table(pl.DataFrame(table), "csv"),
    "our json": lambda table: write_table(pl.DataFrame(table), "json"),
    "our parquet": lambda table: write_table(pl.DataFrame(table), "parquet"),
}


@settings(deterministic_settings, max_examples=20)
@given(generate_tables(), st.booleans())
@pytest.mark.slow
def test_other_formats_round_trip(table, is_compressed):
    for file_format, serialize in SERIALIZERS.items():
        content = gzip.compress(serialize(table)) if is_compressed else serialize(table)
        assert get_columns(read_content(content)) == table, file_format


@deterministic_settings
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=20))
def test_floats_round_trip_through_csv_exactly(values):
    frame = pl.DataFrame({"x": values, "y": values})
    assert read_content(write_table(frame, "csv")).frame.equals(frame)


@pytest.mark.parametrize("file_format", SERIALIZERS)
def test_corrupt_file_is_read_or_rejected_without_crashing(file_format):
    rng = random.Random(0)
    content = SERIALIZERS[file_format]({"a": ["x", None, "y"], "b": [1.5, 2.0, 3.0], "c": [date(2024, 1, 31)] * 3})
    outcomes = []
    for _ in range(30):
        corrupted = bytearray(content)
        for _ in range(rng.randint(1, 4)):
            corrupted[rng.randrange(len(corrupted))] = rng.randrange(256)
        try:
            outcomes.append(read_content(bytes(corrupted)).frame.height > 0)
        except InputError as error:
            outcomes.append(error.code in REJECTION_CODES)
    assert all(outcomes)
