"""A multi-file table reads the same as a single file."""

import gzip
import shutil

import polars as pl
import pyarrow.parquet
import pytest

from functree.core.errors import InputError, LimitError
from functree.tables import Limits, read_table
from tests.support.explanations import read_rows

ROWS = pl.DataFrame(
    {
        "n": range(24),
        "pay": [None if n < 6 else n / 2 for n in range(24)],
        "town": ["Ely", "York"] * 12,
        "year": [2025] * 12 + [2026] * 12,
        "desk": (["a/b c"] * 6 + [None] * 6) * 2,
    }
)


@pytest.fixture
def dataset_directory(tmp_path):
    """A partitioned dataset with Spark's marker files and an empty part."""
    directory = tmp_path / "_rows"
    pyarrow.parquet.write_to_dataset(ROWS.to_arrow(), directory, partition_cols=["year", "desk"])
    (directory / "_temporary").mkdir()
    ROWS.write_parquet(directory / "_temporary" / "part-0.parquet")
    ROWS[:0, :3].write_parquet(directory / "part-0.parquet")
    for name in ("_SUCCESS", "_committed_1", "year=2025/.part-0.parquet.crc"):
        (directory / name).write_text("{}")
    return directory


def assert_rows(data, expected=ROWS):
    assert read_rows(data).frame.sort("n").equals(expected)


def test_directory_partitions_become_columns_and_marker_files_are_ignored(dataset_directory):
    assert_rows(dataset_directory)


def test_a_glob_and_a_list_keep_the_partitions_that_all_their_files_share(dataset_directory):
    assert_rows(f"{dataset_directory}/**/*.parquet")
    assert_rows(f"{dataset_directory}/year=2026/*", ROWS[12:])
    assert_rows(list(dataset_directory.glob("year=2025/*/*.parquet")), ROWS[:12])


@pytest.mark.parametrize("format", ["zip", "tar", "gztar", "xztar"])
def test_archive_of_parts_reads_like_its_directory(dataset_directory, format, tmp_path):
    assert_rows(shutil.make_archive(tmp_path / "packed", format, dataset_directory))


@pytest.mark.parametrize("has_header", [True, False])
def test_text_parts_are_typed_together_and_kept_in_order(has_header, tmp_path):
    rows = ROWS.with_columns(code=pl.Series([*map(str, range(20)), "A", "B", "C", "D"]))
    for index, part in enumerate(rows.iter_slices(2)):
        content = part.write_csv(include_header=has_header).encode()
        (tmp_path / f"part-{index}.csv.gz").write_bytes(gzip.compress(content))
    (tmp_path / "part-12.csv").touch()
    assert read_rows(tmp_path).frame.rows() == rows.rows()


def test_file_list_order_is_preserved_and_column_order_may_differ(tmp_path):
    ROWS[:12].write_parquet(tmp_path / "_z.parquet")
    ROWS[12:, ::-1].cast({"n": pl.Float32}).write_parquet(tmp_path / "a.parquet")
    assert read_rows([tmp_path / "_z.parquet", str(tmp_path / "a.parquet")]).frame.rows() == ROWS.rows()


@pytest.mark.parametrize(
    ("second_part", "cause"),
    [
        (ROWS.rename({"pay": "wage"}), "compared with 'a', 'b' lacks 'pay' and has 'wage'"),
        (ROWS.cast({"n": pl.String}), "'n' is of type Int64 in the part 'a', and String in 'b'"),
        (b"PAR1\x15cut", "In the part 'b': The Parquet file is corrupt"),
        (ROWS.write_csv().encode(), "'a' and 'b' differ in format"),
    ],
)
def test_incompatible_parts_are_named_in_the_error(second_part, cause, tmp_path):
    ROWS.write_parquet(tmp_path / "a")
    second_part.write_parquet(tmp_path / "b") if hasattr(second_part, "rows") else (tmp_path / "b").write_bytes(
        second_part
    )
    with pytest.raises(InputError, match=cause):
        read_rows(tmp_path)


def test_empty_oversized_and_delta_lake_sources_are_rejected(dataset_directory, tmp_path):
    with pytest.raises(InputError, match="No file matches"):
        read_rows(f"{dataset_directory}/*.csv")
    with pytest.raises(LimitError, match="more than 20 rows"):
        read_table(dataset_directory, limits=Limits(max_rows=20))
    (tmp_path / "empty").mkdir()
    with pytest.raises(InputError, match="has any rows"):
        read_rows(tmp_path / "empty")
    (dataset_directory / "_delta_log").mkdir()
    (dataset_directory / "_delta_log" / "0.json").touch()
    with pytest.raises(InputError, match="Delta Lake"):
        read_rows(dataset_directory)
