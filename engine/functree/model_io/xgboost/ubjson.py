"""Decoder for Universal Binary JSON, XGBoost's default model format."""

from typing import Any

from functree.model_io.source_model import make_damaged_error, require_valid
from functree.model_io.xgboost.byte_reader import ByteReader

_NUMBER_FORMATS = {b"i": ">b", b"U": ">B", b"I": ">h", b"l": ">i", b"L": ">q", b"d": ">f", b"D": ">d"}
_CONSTANTS = {b"Z": None, b"T": True, b"F": False}
_MAX_DEPTH = 32


def read_ubjson(content: bytes) -> Any:
    """Decode ``content``, with typed arrays as numpy arrays.

    Every declared length is checked against the remaining bytes.
    """
    return _Decoder(content).read_value(0)


class _Decoder(ByteReader):
    def read_value(self, depth: int) -> Any:
        """Decode the next value. ``depth`` is the number of enclosing containers."""
        require_valid(depth <= _MAX_DEPTH, "it is nested too deeply")
        marker = self.read_bytes(1)
        if marker in _NUMBER_FORMATS:
            return self.read_struct(_NUMBER_FORMATS[marker])[0]
        if marker in _CONSTANTS:
            return _CONSTANTS[marker]
        if marker == b"S":
            return self._read_string()
        if marker == b"[":
            return self._read_list(depth + 1)
        if marker == b"{":
            return self._read_object(depth + 1)
        raise make_damaged_error(f"byte {self._position - 1:,} starts no UBJSON value")

    def _read_list(self, depth: int) -> Any:
        """Decode an array after its opening marker. A typed array becomes a NumPy array."""
        if self._consume_marker(b"$"):
            marker = self.read_bytes(1)
            is_valid = marker in _NUMBER_FORMATS and self._consume_marker(b"#")
            require_valid(is_valid, "an array has no known type or size")
            return self.read_array(_NUMBER_FORMATS[marker], self._read_length())
        if self._consume_marker(b"#"):
            return [self.read_value(depth) for _ in range(self._read_length())]
        items = []
        while not self._consume_marker(b"]"):
            items.append(self.read_value(depth))
            self._consume_marker(b",")  # XGBoost 3.2 and 3.3 write commas between unsigned levels.
        return items

    def _read_object(self, depth: int) -> dict[str, Any]:
        """Decode an object after its opening marker, with or without a declared length."""
        if self._consume_marker(b"#"):
            return {self._read_string(): self.read_value(depth) for _ in range(self._read_length())}
        record = {}
        while not self._consume_marker(b"}"):
            key = self._read_string()
            record[key] = self.read_value(depth)
        return record

    def _read_string(self) -> str:
        return self.read_bytes(self._read_length()).decode(errors="replace")

    def _read_length(self) -> int:
        """Decode a non-negative integer length."""
        marker = self.read_bytes(1)
        length = self.read_struct(_NUMBER_FORMATS[marker])[0] if marker in _NUMBER_FORMATS else None
        require_valid(
            isinstance(length, int) and length >= 0, f"there is no valid length before byte {self._position:,}"
        )
        return int(length or 0)

    def _consume_marker(self, marker: bytes) -> bool:
        """Advance past ``marker`` if it is next, and return whether it was."""
        is_match = self._content.startswith(marker, self._position)
        self._position += is_match
        return is_match
