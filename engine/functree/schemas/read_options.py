"""Options for reading a table."""

import codecs
from typing import Literal

from pydantic import Field, field_validator

from functree.schemas.base import RequestModel

DecimalMark = Literal[".", ","]
DateOrder = Literal["dmy", "mdy", "ymd"]

# Delimiters have names because some query string parsers reject a literal semicolon or tab.
_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "bar": "|", "space": " "}
_NON_FILE_CODECS = {"idna", "punycode", "undefined", "unicode-escape", "raw-unicode-escape"}


class ReadOptions(RequestModel):
    """Options that override the reader's automatic detection."""

    encoding: str | None = Field(None, max_length=40, description="The text encoding, such as `utf-8` or `cp1250`.")
    delimiter: str | None = Field(None, description="One character, or `comma`, `semicolon`, `tab`, `bar` or `space`.")
    decimal: DecimalMark | None = Field(None, description="The decimal mark.")
    date_order: DateOrder | None = Field(None, description="The field order of a date such as 01/02/03.")
    header: bool | None = Field(None, description="Whether the first row holds the column names.")
    skip_rows: int | None = Field(None, ge=0, le=10_000, description="The number of lines above the table.")
    skip_footer: int | None = Field(None, ge=0, le=10_000, description="The number of nonempty rows below the table.")
    sheet: str | None = Field(None, description="The name of the sheet of a workbook.")
    keep_index: bool = Field(False, description="Keep an unnamed first column of row labels.")
    missing: list[str] | None = Field(
        None,
        max_length=100,
        description="The missing value tokens, in place of the defaults. A blank is always missing.",
    )
    text: list[str] = Field([], description="Columns to read as text.")
    numeric: list[str] = Field([], description="Columns to read as numbers.")
    dates: list[str] = Field([], description="Columns to read as dates or times.")

    @field_validator("encoding")
    @classmethod
    def _validate_encoding(cls, name: str | None) -> str | None:
        """Return ``name`` if it is a text encoding for files. Otherwise raise ``ValueError``."""
        if name is None:
            return None
        try:
            if codecs.lookup(name).name not in _NON_FILE_CODECS and "0".encode(name):
                return name
        except LookupError, ValueError:
            pass
        raise ValueError("Not a known text encoding; examples are utf-8, utf-16 and cp1252")

    @field_validator("delimiter")
    @classmethod
    def _validate_delimiter(cls, delimiter: str | None) -> str | None:
        """Resolve ``delimiter``, a name or a character, to one ASCII character."""
        if delimiter is None:
            return None
        character = _DELIMITERS.get(delimiter, delimiter)
        if len(character) != 1 or not character.isascii() or character in '"\r\n\0':
            raise ValueError("Expected one ASCII character, or comma, semicolon, tab, bar or space")
        return character
