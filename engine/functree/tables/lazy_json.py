"""Incremental parsing of a large JSON document.

As Python objects, a table takes over ten times the memory of its JSON. A long list is therefore
stored as byte ranges, and each range is parsed on demand.

No library does this: ijson, msgspec and polars reject NaN, which Python writes, and accept duplicate keys.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

JSON_CHUNK_BYTES = 2**20

_STRING = rb'"(?:[^"\\]++|\\.)*+"'
_SPACE = re.compile(rb"[ \t\r\n]*+")
_BRACKETS = {b"[": b"]", b"{": b"}"}


def _build_container_pattern(depth: int) -> bytes:
    """Return a pattern for arrays and objects nested to ``depth``. It checks only brackets and quotes."""
    inner = b"|" + _build_container_pattern(depth - 1) if depth else b""
    return rb'[\[{](?:[^\[\]{}"]++|%s%s)*+[\]}]' % (_STRING, inner)


_SHORT_CONTAINER = re.compile(_build_container_pattern(4))
_SCALAR = re.compile(_STRING + rb'|[^\[\]{}",:\s]*+')
_ITEMS = re.compile(rb'(?:(?:[^\[\]{}",]++|%s|%s)++,)++' % (_STRING, _build_container_pattern(3)))

RangeParser = Callable[[int, int, bytes], Any]
"""Parses the text between two offsets, enclosed in a pair of brackets if one is passed."""


class JsonSyntaxError(ValueError):
    """An invalid bracket, comma or colon at ``position``."""

    def __init__(self, expected: str, position: int) -> None:
        super().__init__(f"Expecting {expected}")
        self.position = position


@dataclass(frozen=True)
class LazyList:
    """An iterate-only list. Each of ``parts`` is a byte range or a list of parsed items."""

    parse: RangeParser
    parts: list[range | list[Any]]

    def __iter__(self) -> Iterator[Any]:
        for part in self.parts:
            yield from self.parse(part.start, part.stop, b"[]") if isinstance(part, range) else part


def materialize_lists(value: Any) -> Any:
    """Return ``value`` with every ``LazyList`` converted to a list."""
    if isinstance(value, LazyList):
        items: list[Any] = []
        for part in value.parts:
            items += LazyList(value.parse, [part]) if isinstance(part, range) else map(materialize_lists, part)
        return items
    return {key: materialize_lists(item) for key, item in value.items()} if isinstance(value, dict) else value


@dataclass(frozen=True)
class JsonScanner:
    """A scanner over ``data``. Parsing methods take an offset and return a value and its end offset."""

    data: bytes
    parse: RangeParser

    def skip_whitespace(self, start: int) -> int:
        match = _SPACE.match(self.data, start)
        return match.end() if match else start

    def parse_value(self, start: int) -> tuple[Any, int]:
        """Return the JSON value at ``start`` and its end offset."""
        start = self.skip_whitespace(start)
        if self.data[start : start + 1] not in _BRACKETS:
            match = _SCALAR.match(self.data, start)
        elif not (match := _SHORT_CONTAINER.match(self.data, start, start + JSON_CHUNK_BYTES)):
            return self._parse_container(start)
        end = match.end() if match else start
        return self.parse(start, end, b""), end

    def _parse_container(self, start: int) -> tuple[Any, int]:
        """Parse the array or object at ``start`` in chunks. A long array becomes a ``LazyList``."""
        opening_bracket = self.data[start : start + 1]
        parts: list[Any] = []
        position, separator = start + 1, b","
        if self.data.startswith(_BRACKETS[opening_bracket], end := self.skip_whitespace(position)):
            return [] if opening_bracket == b"[" else {}, end + 1
        while separator == b",":
            if match := _ITEMS.match(self.data, position, position + JSON_CHUNK_BYTES):
                parts.append(range(position, match.end() - 1))
                position = match.end()
            else:
                item, position = self._parse_item(position, opening_bracket)
                parts.append(item)
                separator, position = self._expect_token(position, b"," + _BRACKETS[opening_bracket])
        if opening_bracket == b"[":
            items = LazyList(self.parse, parts)
            return items if position - start > JSON_CHUNK_BYTES else materialize_lists(items), position
        return self._merge_members(parts, start), position

    def _parse_item(self, start: int, opening_bracket: bytes) -> tuple[Any, int]:
        """Parse the item at ``start``, and return it as a one-element list or dict with its end offset."""
        key_or_item, end = self.parse_value(start)
        if opening_bracket == b"[":
            return [key_or_item], end
        if not isinstance(key_or_item, str):
            raise JsonSyntaxError("a name in double quotes", self.skip_whitespace(start))
        value, end = self.parse_value(self._expect_token(end, b":")[1])
        return {key_or_item: value}, end

    def _expect_token(self, start: int, allowed_tokens: bytes) -> tuple[bytes, int]:
        """Consume one of ``allowed_tokens`` at ``start``, or raise ``JsonSyntaxError``."""
        start = self.skip_whitespace(start)
        if not (token := self.data[start : start + 1]) or token not in allowed_tokens:
            raise JsonSyntaxError(" or ".join(map(repr, allowed_tokens.decode())), start)
        return token, start + 1

    def _merge_members(self, parts: list[Any], start: int) -> dict[str, Any]:
        """Merge ``parts`` into one object, and reject duplicate keys."""
        members: dict[str, Any] = {}
        for part in parts:
            part_members = self.parse(part.start, part.stop, b"{}") if isinstance(part, range) else part
            if not members.keys().isdisjoint(part_members):
                raise JsonSyntaxError("each key only once in the object", start)
            members |= part_members
        return members
