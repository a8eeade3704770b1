import gzip
import io
import zipfile

import pytest

from functree.tables import read_table, text
from tests.unit.tables.file_helpers import get_columns, get_rejection_detail, get_warnings, read_content

CLEAN = "city,temp (°C)\nKöln,1.5\nSão Paulo,22.25\n"
EXPECTED = {"city": ["Köln", "São Paulo"], "temp (°C)": [1.5, 22.25]}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings_are_read_without_warnings(encoding):
    table = read_content(CLEAN.encode(encoding))
    assert get_columns(table) == EXPECTED
    assert not table.notices


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1252", ["Köln", "crème brûlée", "5 €"]),
        ("cp1250", ["Łódź", "Białystok", "Wrocław", "Elbląg"]),
        ("cp1251", ["Москва", "Нижний Новгород", "Екатеринбург"]),
        ("cp932", ["東京都の天気", "おおさか", "ラーメン"]),
    ],
)
def test_code_page_is_detected_and_reported(encoding, words):
    table = read_content(("name,n\n" + "".join(f"{word},1\n" for word in words)).encode(encoding))
    assert get_columns(table)["name"] == words
    assert encoding in get_warnings(table)["encoding_guessed"]
    assert "`encoding`" in get_warnings(table)["encoding_guessed"]


def test_encoding_option_overrides_detection():
    table = read_content("name,n\nDvořák,1\n".encode("cp1250"), encoding="cp1250")
    assert get_columns(table)["name"] == ["Dvořák"]
    assert not table.notices


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "cp1252"])
def test_encoding_is_detected_from_the_last_row_of_a_long_file(encoding):
    table = read_content(("city,n\n" + "Oslo,1\n" * 40_000 + "Köln,2\n").encode(encoding))
    assert table.get_column("city")[-1] == "Köln"


def test_ascii_text_is_never_decoded_as_an_escape_encoding():
    assert get_columns(read_content("a,b\n+AGE-,~{ab~}\n")) == {"a": ["+AGE-"], "b": ["~{ab~}"]}


def test_mixed_encodings_give_a_warning_or_an_error_with_the_line_number():
    utf8_rows, cp1252_row = "Köln,1\nZürich,2\n".encode(), "Genève,3\n".encode("cp1252")
    content = b"a,b\n" + utf8_rows + cp1252_row
    assert "encoding_guessed" in get_warnings(read_content(content))
    assert "Line 4 is not valid utf-8" in get_rejection_detail(content, encoding="utf-8")
    assert "Line 20002 is not valid utf-8" in get_rejection_detail(b"a,b\n" + utf8_rows * 10_000 + cp1252_row)


@pytest.mark.parametrize("line_ending", ["\r\n", "\r", "\r\r\n"])
def test_line_endings_are_normalized_across_chunk_boundaries(line_ending, monkeypatch):
    for chunk_bytes in (1, 2, 3, 7):
        monkeypatch.setattr(text, "CHUNK_BYTES", chunk_bytes)
        table = read_content(f"x{line_ending}é{line_ending}{line_ending}b{line_ending}{line_ending}")
        assert get_columns(table) == {"x": ["é", None, "b"]}


def test_trailing_zero_bytes_are_dropped_and_embedded_ones_are_rejected():
    rows = "Oslo,1\n" * 60
    assert get_columns(read_content(f"a,b\nBern\0\0,2\n{rows}"))["a"][0] == "Bern"
    assert "Line 2 holds a zero byte" in get_rejection_detail(f"a,b\nBe\0rn,2\n{rows}")


def test_gzip_and_a_zip_of_one_file_are_unpacked():
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data/rides.csv", CLEAN)
        archive.writestr("__MACOSX/._rides.csv", "")
    assert get_columns(read_content(buffer.getvalue())) == EXPECTED
    assert get_columns(read_content(gzip.compress(CLEAN.encode("utf-16")))) == EXPECTED


def test_decompressed_files_use_the_scratch_directory_and_are_removed(tmp_path):
    (path := tmp_path / "upload").write_bytes(gzip.compress(CLEAN.encode()))
    assert get_columns(read_table(path, scratch=tmp_path)) == EXPECTED
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(FileNotFoundError, match="absent"):
        read_table(path, scratch=tmp_path / "absent")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf \r\n", "empty"),
        (b",,\n,,\n", "empty"),
        (b"a,b\n", "no rows"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "corrupt or password-protected"),
        (b"\x80\x04\x95\x00", "pickle"),
        (b"<!DOCTYPE html>\n<html>Sign in</html>", "HTML"),
        (bytes(range(256)), "neither text"),
    ],
)
def test_non_table_content_is_rejected_with_its_cause(content, cause):
    assert cause in get_rejection_detail(content)
