"""Chunked reading of large files, compared with the path for small files."""

import json
import random
import tracemalloc

import numpy as np
import polars as pl
import pytest

from functree.core.errors import InputError
from functree.tables import (
    Limits,
    blocks,
    delimited,
    json_parser,
    lazy_json,
    parse_json,
    read_json_table,
    values,
    write_table,
)
from tests.unit.tables.file_helpers import read_content

RNG = np.random.default_rng(0)
CELLS = {
    "digit": RNG.integers(0, 3, 400).tolist(),
    "missing values": RNG.choice(["1.5", "NA", ""], 400).tolist(),
    "late float": [1] * 390 + [2.5] * 10,
    "late word": [*[1] * 399, "oops"],
    "late start": [None] * 300 + [True] * 100,
    "varied": RNG.normal(size=400).tolist(),
    "word": RNG.choice(["a", "b ", 'c"]},'], 400).tolist(),
    "day": RNG.choice(["31/01/2024", "01/02/2024"], 400).tolist(),
}
ROWS = list(zip(*CELLS.values(), strict=True))
RECORDS = [{k: v for k, v in zip(CELLS, row, strict=True) if v is not None} for row in ROWS]
CSV = write_table(pl.DataFrame(CELLS, strict=False), "csv").decode()
FILES = {
    "csv": CSV,
    "csv with title and footer": f"A title\n\n{CSV}{CSV}\nTotal,5\n",
    "columns": json.dumps(CELLS),
    "records": json.dumps({"rows": RECORDS}, indent=1),
    "split": json.dumps({"data": ROWS, "columns": list(CELLS)}),
    "rows": json.dumps([list(CELLS), *ROWS]),
    "indexed": json.dumps({name: dict(enumerate(cells)) for name, cells in CELLS.items()}),
    "lines": "\n".join(map(json.dumps, RECORDS)),
}


def shrink_chunk_sizes(monkeypatch, json_bytes=500):
    monkeypatch.setattr(lazy_json, "JSON_CHUNK_BYTES", json_bytes)
    monkeypatch.setattr(values, "_BATCH_ROWS", 90)
    monkeypatch.setattr(values, "_BATCH_CELLS", 150)
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 4000)
    monkeypatch.setattr(delimited, "_BATCH_CELLS", 900)
    monkeypatch.setattr(blocks, "_MAX_UNENCODED_CELLS", 0)
    monkeypatch.setattr(blocks, "_GROUP_CELLS", 900)


@pytest.mark.parametrize("file_format", FILES)
def test_chunked_read_equals_unchunked_read(file_format, monkeypatch):
    expected = read_content(FILES[file_format], text=["digit"])
    shrink_chunk_sizes(monkeypatch)
    chunked = read_content(FILES[file_format], text=["digit"])
    assert chunked.frame.schema == expected.frame.schema
    assert chunked.frame.equals(expected.frame)
    assert chunked.notices == expected.notices


def test_only_the_table_of_a_request_is_left_unparsed(monkeypatch):
    shrink_chunk_sizes(monkeypatch)
    body = parse_json(json.dumps({"data": CELLS, "predictions": ROWS}).encode(), Limits(), "data")
    assert body["predictions"] == [list(row) for row in ROWS]
    assert not isinstance(body["data"]["digit"], list)
    assert read_json_table(body["data"]).frame.equals(read_json_table(CELLS).frame)


@pytest.mark.parametrize("chunk_bytes", [1, 12, 2**20])
def test_corrupt_json_is_accepted_or_rejected_like_the_standard_parser(chunk_bytes, monkeypatch):
    shrink_chunk_sizes(monkeypatch, chunk_bytes)
    rng = random.Random(0)
    text = json.dumps({"a": [1, [], {}, 'x"],', [[[[[[None]]]]]]], "bb": {"ccc": -1.5, "dddd": []}})
    for _ in range(1500):
        index, deleted_count = rng.randrange(len(text)), rng.randrange(2)
        corrupted = text[:index] + rng.choice(["", *'[]{},:" \\1']) + text[index + deleted_count :]
        try:
            expected = json.loads(corrupted)
        except ValueError:
            with pytest.raises(InputError):
                parse_json(corrupted.encode(), Limits())
        else:
            assert parse_json(corrupted.encode(), Limits()) == expected


def test_repeated_text_is_stored_as_enum_codes(monkeypatch):
    shrink_chunk_sizes(monkeypatch)
    digits = pl.DataFrame(RNG.integers(0, 10, (20_000, 5))).cast(pl.String)
    concatenated = blocks.concat_blocks(digits.iter_slices(5000))
    assert blocks.decode_enums(concatenated).equals(digits)
    assert {column.to_physical().dtype for column in concatenated} <= {pl.UInt8, pl.UInt32}


@pytest.mark.parametrize("layout", ["split", "records"])
def test_json_table_is_never_materialized_as_python_objects(layout, monkeypatch):
    """Python objects would take over ten times the size of the text."""
    shrink_chunk_sizes(monkeypatch, 5000)
    frame = pl.DataFrame(RNG.integers(1000, 9999, (10_000, 5)), schema=list("abcde"))
    content = write_table(frame, "json") if layout == "split" else frame.write_json().encode()
    ((_, document),) = json_parser.iter_json_documents(content, Limits())
    tracemalloc.start()
    try:
        table = read_json_table(document)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert table.frame.equals(frame)
    assert not isinstance(document["data"] if layout == "split" else document, list)
    assert peak < 2 * len(content)
