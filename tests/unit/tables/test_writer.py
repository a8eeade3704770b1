import csv
import io
import json
from datetime import date, datetime, time

import numpy as np
import pandas as pd
import polars as pl

from functree.tables import write_table
from tests.unit.tables.file_helpers import read_content

FORMULAS = ["=1+1", "+1", "-x", "@SUM(A1)", " =1", "\t=1", "\uff1d1"]


def parse_csv(content, encoding="utf-8"):
    return list(csv.reader(io.StringIO(content.decode(encoding), newline="")))


def test_spreadsheet_safe_csv_escapes_formulas_and_keeps_negative_numbers():
    frame = pl.DataFrame({"=name": [*FORMULAS, "a=b"], "x": [-1.5] * 8})
    content = write_table(frame, "csv", spreadsheet_safe=True)
    assert content.startswith(b"\xef\xbb\xbf")
    assert parse_csv(content, "utf-8-sig") == [
        ["'=name", "x"],
        *(["'" + formula, "-1.5"] for formula in FORMULAS),
        ["a=b", "-1.5"],
    ]


def test_exact_csv_changes_no_text():
    words = [*FORMULAS, 'a,"b"\nc', "a\rb"]
    assert parse_csv(write_table(pl.DataFrame({"=name": words}), "csv")) == [[cell] for cell in ["=name", *words]]


def test_exact_csv_round_trips_through_pandas():
    rng = np.random.default_rng(0)
    original = pd.DataFrame(
        {
            "x": rng.normal(size=200) * 10.0 ** rng.integers(-30, 30, 200),
            "whole": np.arange(200.0),
            "n": rng.integers(2**53, 2**62, 200),
            "flag": rng.random(200) < 0.5,
            "word": rng.choice(["a, b", "-c", None], 200),
        }
    )
    restored = pd.read_csv(io.BytesIO(write_table(pl.from_pandas(original), "csv")), converters={"x": float})
    pd.testing.assert_frame_equal(restored, original, check_exact=True)


def test_a_missing_value_in_a_single_column_is_not_an_empty_line():
    frame = pl.DataFrame({"x": [None, 1.5, None]})
    assert len(pd.read_csv(io.BytesIO(write_table(frame, "csv")))) == 3
    assert read_content(write_table(frame, "csv")).frame.equals(frame)


def test_json_has_columns_and_rows():
    row = [2**53 + 1, None, date(2024, 1, 31), datetime(2024, 1, 31, 13, 5), time(13, 5), True]
    names = ["*", "^a$", "c", "d", "e", "f"]
    frame = pl.DataFrame([pl.Series(name, [value]) for name, value in zip(names, row, strict=True)])
    assert json.loads(write_table(frame, "json")) == {
        "columns": names,
        "data": [[2**53 + 1, None, "2024-01-31", "2024-01-31T13:05:00", "13:05:00", True]],
    }


def test_json_of_many_rows_is_one_document():
    frame = pl.DataFrame({"x": range(60_000)})
    assert json.loads(write_table(frame, "json"))["data"] == [[x] for x in range(60_000)]
