"""Size checks on an Arrow file before it is decompressed.

Arrow's reader decompresses a whole batch at once without reporting its size first. Each compressed
buffer starts with that size, and the batch's FlatBuffers header gives the buffer offsets.
"""

import struct
from collections.abc import Iterator

import pyarrow as pa

from functree.tables.limits import Limits
from functree.tables.raw_table import make_unreadable_error

# Field indices in the tables of Arrow's Message.fbs and File.fbs.
_MESSAGE_HEADER = 2
_DICTIONARY_DATA = 1
_BATCH_LENGTH, _BATCH_BUFFERS, _BATCH_COMPRESSION = 0, 2, 3
_FOOTER_BLOCKS = (2, 3)  # dictionaries and record batches


def check_arrow_size(source: pa.NativeFile, is_file: bool, limits: Limits) -> None:
    """Raise ``LimitError`` if the Arrow file or stream ``source`` exceeds ``limits`` when decompressed."""
    total_bytes = 0
    try:
        for message in _iter_file_messages(source) if is_file else _iter_stream_messages(source):
            if message.type in ("record batch", "dictionary"):
                total_bytes += _get_uncompressed_size(message, limits)
                limits.check_bytes(total_bytes)
    except (struct.error, EOFError, TypeError) as error:
        raise make_unreadable_error("The Arrow file is corrupt or truncated.") from error


def _iter_stream_messages(source: pa.NativeFile) -> Iterator[pa.Message]:
    source.seek(0)
    yield from pa.ipc.MessageReader.open_stream(source)


def _iter_file_messages(source: pa.NativeFile) -> Iterator[pa.Message]:
    """Yield the messages that the footer of ``source`` lists, which are the ones a reader loads."""
    footer_end = source.size() - 10
    (footer_size,) = struct.unpack("<I", source.read_at(4, max(0, footer_end)))
    if footer_size > footer_end:
        raise EOFError
    footer = source.read_at(footer_size, footer_end - footer_size)
    for field in _FOOTER_BLOCKS:
        for offset, _, _ in _iter_vector(footer, _dereference_offset(footer, 0), field, "<qqq"):
            source.seek(offset)
            yield pa.ipc.read_message(source)


def _get_uncompressed_size(message: pa.Message, limits: Limits) -> int:
    """Return the uncompressed bytes of ``message``, and check its row count against ``limits``."""
    header = message.metadata.to_pybytes()
    batch_offset = _dereference_offset(header, _find_field(header, _dereference_offset(header, 0), _MESSAGE_HEADER))
    if message.type == "dictionary":
        batch_offset = _dereference_offset(header, _find_field(header, batch_offset, _DICTIONARY_DATA))
    if length_offset := _find_field(header, batch_offset, _BATCH_LENGTH):
        limits.check_shape(struct.unpack_from("<q", header, length_offset)[0], 1)
    buffers = [(offset, size) for offset, size in _iter_vector(header, batch_offset, _BATCH_BUFFERS, "<qq") if size > 0]
    if not _find_field(header, batch_offset, _BATCH_COMPRESSION):
        return sum(size for _, size in buffers)
    body = message.body
    return sum(max(size, struct.unpack_from("<q", body, offset)[0]) for offset, size in buffers)


def _dereference_offset(data: bytes, position: int) -> int:
    """Return the position that the relative offset at ``position`` in ``data`` points to."""
    return position + int(struct.unpack_from("<I", data, position)[0])


def _find_field(data: bytes, table_offset: int, field_index: int) -> int:
    """Return the position of field ``field_index`` of the table at ``table_offset``, or 0 if absent."""
    vtable_offset = table_offset - struct.unpack_from("<i", data, table_offset)[0]
    slot = 4 + 2 * field_index
    if slot >= struct.unpack_from("<H", data, vtable_offset)[0]:
        return 0
    offset = int(struct.unpack_from("<H", data, vtable_offset + slot)[0])
    return offset and table_offset + offset


def _iter_vector(data: bytes, table_offset: int, field_index: int, item_format: str) -> Iterator[tuple[int, ...]]:
    """Yield the elements of the vector field ``field_index``, unpacked with ``item_format``."""
    if position := _find_field(data, table_offset, field_index):
        start = _dereference_offset(data, position) + 4
        size = struct.unpack_from("<I", data, start - 4)[0] * struct.calcsize(item_format)
        yield from struct.iter_unpack(item_format, data[start : start + size])
