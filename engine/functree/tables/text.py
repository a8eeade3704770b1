"""Transcoding of a text file to UTF-8 with LF line endings."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import chardet

from functree.core.archives import CHUNK_BYTES
from functree.core.names import quote_text
from functree.tables.formats import ACCEPTED_FORMATS_HINT
from functree.tables.raw_table import ParseContext, make_unreadable_error

_ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "mac-roman", "cp874", "cp932"),
    *("cp949", "gb18030", "big5", "cp1250", "cp1251", "cp1252", "cp1253", "cp1254", "cp1255", "cp1256"),
)
"""Each further candidate causes misreads: with all of chardet's, "°C" is Urdu and "Tromsø" is Baltic."""
_SAMPLE_BYTES = 2**16
_ASCII_RUN = re.compile(rb"([\0-\x7f]{32})(?:[\0-\x7f]{32})+(?=[\0-\x7f]{16})")
"""The middle of a long run has an even length, so removing it keeps UTF-16 aligned."""
_LINE_END = re.compile("\r\r\n|\r\n|\r")
_PADDING_ZEROS = re.compile(rb'(?<!\0)\0++([,;|"\t\n]|$)')  # from fixed-width exports
_TRAILING_BYTES = b" \t\n\x1a"  # DOS programs end a file with Ctrl-Z


@dataclass(frozen=True)
class TextFile:
    """A UTF-8 file whose last nonempty line is followed by exactly one empty line."""

    path: Path
    line_count: int = 0
    """Excludes the final empty line."""
    max_line_bytes: int = 0
    """Only lines longer than a chunk are guaranteed to be measured."""
    has_quotes: bool = False

    def read_prefix(self, byte_count: int) -> str:
        with self.path.open("rb") as file:
            return file.read(byte_count).decode(errors="ignore")


def transcode_file(path: Path, output_path: Path, context: ParseContext) -> TextFile:
    """Write ``path`` as UTF-8 to ``output_path`` in bounded memory.

    Raise ``InputError`` with the line number of a decoding error.
    """
    encoding = context.options.encoding or _detect_encoding(path, context)
    try:
        return _write_utf8(encoding, path, output_path)
    except UnicodeError as error:
        line_number = 1 + sum(chunk.count(b"\n") for chunk in _iter_file_chunks(output_path, CHUNK_BYTES))
        if isinstance(error, UnicodeDecodeError):
            line_number += error.object[: error.start].count(b"\n")
        raise make_unreadable_error(
            f"Line {line_number} is not valid {encoding.removesuffix('-sig')} text. Save the file "
            "as UTF-8, or set the read option `encoding`."
        ) from error


def _detect_encoding(path: Path, context: ParseContext) -> str:
    """Return the encoding that chardet reports for ``path``, and warn if it is a code page."""
    sample = _read_sample(path)
    detection = chardet.detect(sample, max_bytes=_SAMPLE_BYTES, include_encodings=_ENCODINGS, compat_names=False)
    if (encoding := detection["encoding"]) is None:
        raise make_unreadable_error(f"The file is neither text nor a supported table format. {ACCEPTED_FORMATS_HINT}")
    if not encoding.startswith(("ascii", "utf")):
        cells = re.split(r'[,;|"\t\r\n]', sample.decode(encoding, "replace"))
        example = next((cell for cell in cells if not cell.isascii()), cells[0])
        context.add_warning(
            "encoding_guessed",
            f"The text is not UTF-8 and was read as {encoding}, which gives {quote_text(example)}. If that "
            "is wrong, set the read option `encoding`.",
        )
    return encoding


def _read_sample(path: Path) -> bytes:
    """Return the start of ``path`` without long ASCII runs: the first non-ASCII byte may be in the last row."""
    sample = b""
    for chunk in _iter_file_chunks(path, _SAMPLE_BYTES):
        if not sample or not chunk.isascii():
            sample += _ASCII_RUN.sub(rb"\1", chunk)
        if len(sample) > _SAMPLE_BYTES:
            break
    return sample


def _iter_file_chunks(path: Path, chunk_bytes: int) -> Iterator[bytes]:
    with path.open("rb") as file:
        while chunk := file.read(chunk_bytes):
            yield chunk


def _write_utf8(encoding: str, path: Path, output_path: Path) -> TextFile:
    """Write ``path`` as UTF-8 to ``output_path``, without trailing blank lines, and measure its lines."""
    line_count = content_line_count = content_bytes = max_line_bytes = current_line_bytes = 0
    has_quotes = False
    with output_path.open("wb") as file:
        for chunk in _iter_normalized_chunks(encoding, path):
            chunk = _PADDING_ZEROS.sub(rb"\1", chunk) if b"\0" in chunk else chunk
            if b"\0" in chunk:
                line_number = 1 + line_count + chunk.count(b"\n", 0, chunk.index(b"\0"))
                raise make_unreadable_error(
                    f"Line {line_number} holds a zero byte, so this is not plain text, or "
                    f"`encoding` must be set. {ACCEPTED_FORMATS_HINT}"
                )
            newline_count = chunk.count(b"\n")
            if end := len(chunk.rstrip(_TRAILING_BYTES)):
                # Tabs after the last value are empty cells of its row.
                end = len(chunk) - len(chunk[end:].lstrip(b" \t"))
                content_bytes = file.tell() + end
                content_line_count = 1 + line_count + newline_count - chunk.count(b"\n", end)
            current_line_bytes += chunk.index(b"\n") if newline_count else len(chunk)
            max_line_bytes = max(max_line_bytes, current_line_bytes)
            if newline_count:
                current_line_bytes = len(chunk) - chunk.rindex(b"\n") - 1
            line_count += newline_count
            has_quotes = has_quotes or b'"' in chunk
            file.write(chunk)
        file.seek(content_bytes)
        file.truncate()
        file.write(b"\n\n")
    return TextFile(output_path, content_line_count, max_line_bytes, has_quotes)


def _iter_normalized_chunks(encoding: str, path: Path) -> Iterator[bytes]:
    """Yield the content of ``path`` as UTF-8 chunks with LF line endings and no byte-order marks."""
    decoder = codecs.getincrementaldecoder(encoding)()
    pending = ""
    for chunk in _iter_file_chunks(path, CHUNK_BYTES):
        text = pending + decoder.decode(chunk)
        # A line ending may span two chunks.
        split_index = max(len(text.rstrip("\r")), len(text) - 2)
        text, pending = text[:split_index].replace("\ufeff", ""), text[split_index:]
        yield (_LINE_END.sub("\n", text) if "\r" in text else text).encode()
    decoder.decode(b"", final=True)
