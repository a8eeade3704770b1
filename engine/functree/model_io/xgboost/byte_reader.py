"""Sequential reads from untrusted bytes, for XGBoost's binary formats."""

import struct
from typing import Any

import numpy as np

from functree.model_io.source_model import require_valid


class ByteReader:
    """A cursor over ``content``. A read beyond its end raises a `damaged_model` error."""

    def __init__(self, content: bytes, position: int = 0):
        self._content, self._position = content, position

    def read_bytes(self, byte_count: int) -> bytes:
        self._position += byte_count
        require_valid(byte_count >= 0 and self._position <= len(self._content), "it is truncated")
        return self._content[self._position - byte_count : self._position]

    def read_struct(self, struct_format: str) -> tuple[Any, ...]:
        return struct.unpack(struct_format, self.read_bytes(struct.calcsize(struct_format)))

    def read_array(self, dtype: Any, item_count: int) -> Any:
        return np.frombuffer(self.read_bytes(item_count * np.dtype(dtype).itemsize), dtype)
