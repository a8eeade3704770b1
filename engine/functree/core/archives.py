"""Decompress and extract untrusted files, detecting the format from their content."""

import bz2
import gzip
import io
import lzma
import posixpath
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from functree.core.errors import InputError, LimitError
from functree.core.names import quote_text
from functree_common.s3 import MAX_FILES

CHUNK_BYTES = 2**22
ARCHIVE_ERRORS = (
    zipfile.BadZipFile,
    gzip.BadGzipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    NotImplementedError,
    RuntimeError,  # Raised by zipfile for an encrypted member.
    UnicodeDecodeError,
)

_MAX_LAYERS = 4
_MAX_INDEX_BYTES = 2**25
_TAR = re.compile(rb".{257}ustar(\0|  \0)", re.DOTALL)

Members = dict[str, Path]
ChunkReader = Callable[[Path], Iterator[bytes]]


def _iter_chunks(opener: Callable[[Any], Any], source: Any) -> Iterator[bytes]:
    """Yield the content of ``opener(source)`` in chunks of up to ``CHUNK_BYTES``."""
    with opener(source) as stream:
        yield from iter(partial(stream.read, CHUNK_BYTES), b"")


def _iter_zlib_chunks(path: Path) -> Iterator[bytes]:
    """Yield the decompressed content of the zlib file at ``path`` in chunks."""
    decompressor = zlib.decompressobj()
    with path.open("rb") as file:
        while not decompressor.eof:
            compressed = decompressor.unconsumed_tail or file.read(CHUNK_BYTES)
            yield (chunk := decompressor.decompress(compressed, CHUNK_BYTES))
            if not (compressed or chunk or decompressor.eof):
                raise EOFError("it ends before its end-of-stream marker")


COMPRESSIONS: dict[bytes, ChunkReader] = {
    rb"\x1f\x8b": partial(_iter_chunks, gzip.open),
    rb"BZh[1-9]1AY": partial(_iter_chunks, bz2.open),
    rb"\xfd7zXZ": partial(_iter_chunks, lzma.open),
    rb"\x28\xb5\x2f\xfd": partial(_iter_chunks, partial(pa.input_stream, compression="zstd")),
    rb"\x04\x22M\x18": partial(_iter_chunks, partial(pa.input_stream, compression="lz4")),
}
"""Decompressors, keyed by the regular expression that matches a file's magic bytes."""
JOBLIB_COMPRESSIONS: dict[bytes, ChunkReader] = {
    rb"x[\x01^\x9c\xda]": _iter_zlib_chunks,
    rb"\]\0\0": partial(_iter_chunks, lzma.open),
}
"""Separate from ``COMPRESSIONS``, because a table's header may start with the zlib magic ``x^``."""


class Unpacker:
    """An extractor that writes numbered files to ``scratch_directory``, never using member names.

    ``check_size`` is called with the number of unpacked bytes, and ``make_error`` builds an
    exception from a message. A zip file that contains ``marker_member`` is a file format in itself,
    and is not extracted.
    """

    def __init__(
        self,
        scratch_directory: Path,
        check_size: Callable[[int], None],
        make_error: Callable[[str], InputError],
        compressions: dict[bytes, ChunkReader] = COMPRESSIONS,
        marker_member: str | None = None,
    ):
        self._scratch, self._check_size, self._make_error = scratch_directory, check_size, make_error
        self._compressions, self._marker_member = compressions, marker_member
        self._sizes: dict[Path, int] = {}
        self._unpacked_bytes = self._file_count = 0

    def unpack(self, path: Path) -> Path | Members:
        """Decompress ``path``. Return the resulting file or, for an archive, its files by member name."""
        for _ in range(_MAX_LAYERS):
            self._check_size(path.stat().st_size)
            with path.open("rb") as file:
                header = file.read(512)
            if header.startswith(b"PK\x03\x04"):
                return self._extract_zip(path)
            if _TAR.match(header):
                return self._extract_tar(path)
            matching_readers = (reader for magic, reader in self._compressions.items() if re.match(magic, header))
            if (read_chunks := next(matching_readers, None)) is None:
                return path
            with self._discard_layer(path):
                path = self._write_chunks(read_chunks(path))
        raise self._make_error(f"The file is compressed many times over: the limit is {_MAX_LAYERS - 1} layers.")

    def _extract_zip(self, path: Path) -> Path | Members:
        """Extract the zip file at ``path``, or return ``path`` if it contains the marker member."""
        with _ArchiveFile(path) as file:
            with self._translate_archive_errors():
                archive = zipfile.ZipFile(file)
            members = [member for member in archive.infolist() if not member.filename.endswith("/")]
            self._check_size(sum(member.file_size for member in members))
            if {member.compress_type for member in members} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
                raise self._make_error(
                    "The zip file uses an unusual compression method; only stored and deflate are supported."
                )
            if self._marker_member in archive.namelist():
                return path
            return self._extract_members(file, {member.filename: member for member in members}, archive.open)

    def _extract_tar(self, path: Path) -> Members:
        """Extract the tar file at ``path``, rejecting members that are not regular files."""
        with _ArchiveFile(path) as file:
            with self._translate_archive_errors():
                archive = tarfile.TarFile(fileobj=file)
                members = {member.name: member for member in archive if not member.isdir()}
                file.seek(archive.offset)
                # tarfile treats a corrupt header as the end of the archive.
                if file.read(512) != bytes(512):
                    raise EOFError("it has no end marker")
            self._check_size(sum(member.size for member in members.values()))
            if links := [name for name, member in members.items() if not member.isreg()]:
                raise self._make_error(
                    f"In the archive, {quote_text(links[0])} is a link or device, not a regular file."
                )
            return self._extract_members(file, members, archive.extractfile)

    def _extract_members(self, file: _ArchiveFile, members: dict[str, Any], opener: Callable[[Any], Any]) -> Members:
        """Write each of ``members`` to a scratch file, and return the paths by normalized name."""
        file.is_listed = True
        if self._file_count + len(members) > MAX_FILES:
            raise _make_member_limit_error()
        with self._discard_layer(Path(str(file.name))):
            paths = {name: self._write_chunks(_iter_chunks(opener, member)) for name, member in members.items()}
        return {posixpath.normpath(name).encode(errors="replace").decode(): path for name, path in paths.items()}

    def _write_chunks(self, chunks: Iterator[bytes]) -> Path:
        """Write ``chunks`` to a new scratch file, checking the size limit, and return its path."""
        self._file_count += 1
        with (path := self._scratch / f"unpacked-{self._file_count}").open("wb") as file:
            while True:
                with self._translate_archive_errors():
                    chunk = next(chunks, None)
                if chunk is None:
                    self._sizes[path] = file.tell()
                    return path
                self._unpacked_bytes += len(chunk)
                self._check_size(self._unpacked_bytes)
                file.write(chunk)

    @contextmanager
    def _discard_layer(self, path: Path) -> Iterator[None]:
        """If ``path`` is a scratch file, exclude it from the size total and delete it after the block."""
        is_scratch_file = path in self._sizes
        self._unpacked_bytes -= self._sizes.pop(path, 0)
        yield
        if is_scratch_file:
            path.unlink()

    @contextmanager
    def _translate_archive_errors(self) -> Iterator[None]:
        """Convert decompression and archive errors in the block to ``InputError``."""
        try:
            yield
        except InputError:
            raise
        except (*ARCHIVE_ERRORS, tarfile.TarError, OSError, ValueError, OverflowError) as error:
            cause = str(error).partition("\n")[0][:200]
            raise self._make_error(f"The compressed file is damaged or cut short ({cause}).") from None


class _ArchiveFile(io.FileIO):
    """A file that limits the bytes read to list members, because the listing is held in memory."""

    is_listed, _index_bytes = False, 0

    def read(self, size: int | None = -1) -> bytes:
        if not self.is_listed:
            remaining_bytes = Path(str(self.name)).stat().st_size - self.tell()
            self._index_bytes += (size := remaining_bytes if size is None or size < 0 else min(size, remaining_bytes))
            if self._index_bytes > _MAX_INDEX_BYTES:
                raise _make_member_limit_error()
        return super().read(size)


def _make_member_limit_error() -> LimitError:
    return LimitError(f"The archive has more than {MAX_FILES:,} files, or {_MAX_INDEX_BYTES:,} bytes of headers.")
