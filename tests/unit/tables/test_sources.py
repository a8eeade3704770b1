from functree.core.features import Feature
from functree.tables import ReadOptions, sources
from functree.tables.sources import TableSource


def read_parts(path, content, features):
    path.write_text(content)
    return [table for table, _ in TableSource(path).iter_parts(ReadOptions(), features)]


def test_csv_that_starts_like_parquet_is_read_as_csv(tmp_path):
    (table,) = read_parts(tmp_path / "rows", "PAR1,PAR2\n1,2\n", [Feature("PAR1", "numeric")])
    assert table.frame.rows() == [(1, 2)]


def test_each_part_has_the_utc_offsets_and_original_text_of_its_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "_MAX_PART_ROWS", 1)
    cells = ["2026-03-01T00:30+01:00", "2026-03-01T00:30+02:00"]
    parts = read_parts(tmp_path / "rows", "\n".join(["at", *cells]), [Feature("at", "datetime")])
    assert [part.utc_offsets["at"].to_list() for part in parts] == [[3600], [7200]]
    assert [part.original_text["at"].item() for part in parts] == cells
