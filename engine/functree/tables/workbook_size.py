"""Size checks on a workbook before it is loaded.

A small file can expand to a huge sheet in two ways. A sheet is loaded as a dense rectangle, however
sparse it is; and any number of cells can reference one long shared string.
"""

import re
import zipfile
from array import array
from pathlib import Path
from xml.parsers import expat

from functree.tables.limits import Limits
from functree.tables.raw_table import make_unreadable_error

_ADDRESS = re.compile(r"([A-Za-z]{1,3})([0-9]{1,10})")
_SHARED_STRINGS_MEMBER = "xl/sharedstrings.xml"
_LOADED_CELL_BYTES = 32


def check_workbook_size(path: Path, limits: Limits) -> None:
    """Raise ``LimitError`` if loading the xlsx file ``path`` would exceed ``limits``."""
    string_lengths = array("q")
    with zipfile.ZipFile(path) as archive:
        members = sorted(archive.infolist(), key=lambda member: member.filename.lower() != _SHARED_STRINGS_MEMBER)
        for member in members:
            with archive.open(member) as file:
                scanner = _XmlSizeScanner(string_lengths, limits)
                try:
                    scanner.parser.ParseFile(file)
                except expat.ExpatError:
                    # Images and other non-XML members are not loaded.
                    if scanner.in_sheet or member.filename.lower().endswith(".xml"):
                        raise


class _XmlSizeScanner:
    """Streams one XML member of a workbook and checks the limits incrementally."""

    def __init__(self, string_lengths: array[int], limits: Limits) -> None:
        self.string_lengths = string_lengths
        self.limits = limits
        self.row_number = self.column_number = self.row_count = self.column_count = self.text_bytes = 0
        self.in_sheet = self.in_strings = self.is_shared = False
        self.parser = expat.ParserCreate()
        self.parser.buffer_text = True
        self.parser.StartElementHandler = self._handle_start_tag
        self.parser.CharacterDataHandler = self._handle_text
        self.parser.StartDoctypeDeclHandler = self._reject_doctype

    def _handle_start_tag(self, tag: str, attributes: dict[str, str]) -> None:
        """Track the current row and cell, and count shared strings against the size limit."""
        tag = tag.rpartition(":")[2]
        if self.in_sheet:
            if tag == "c":
                self._handle_cell(attributes)
            elif tag in ("v", "is"):
                self._handle_value()
            elif tag == "row":
                self.row_number, self.column_number = int(attributes.get("r", self.row_number + 1)), 0
        elif tag == "si":
            self.string_lengths.append(0)
            self.limits.check_bytes(len(self.string_lengths) * _LOADED_CELL_BYTES)
            self.in_strings = True
        elif tag == "sheetData":
            self.in_sheet = True

    def _handle_cell(self, attributes: dict[str, str]) -> None:
        """Update the current row and column numbers from the ``attributes`` of a cell element."""
        self.is_shared = attributes.get("t") == "s"
        self.column_number += 1
        if "r" in attributes:
            address = _ADDRESS.fullmatch(attributes["r"])
            if address is None:
                raise make_unreadable_error("The workbook is corrupt: a cell has no valid address.")
            self.row_number, self.column_number = int(address[2]), 0
            for letter in address[1].upper():
                self.column_number = 26 * self.column_number + ord(letter) - ord("A") + 1

    def _handle_value(self) -> None:
        """Extend the sheet's shape to the current cell. Cells that only have formatting do not count."""
        if self.row_number > self.row_count or self.column_number > self.column_count:
            self.row_count = max(self.row_count, self.row_number)
            self.column_count = max(self.column_count, self.column_number)
            self.limits.check_sheet_shape(self.row_count, self.column_count)
            self.limits.check_bytes(self.row_count * self.column_count * _LOADED_CELL_BYTES)

    def _handle_text(self, text: str) -> None:
        """Record the length of a shared string, or count the bytes that a reference to one adds."""
        if self.in_sheet and self.is_shared and text.strip().isdigit():
            self.text_bytes += self.string_lengths[int(text)]
            self.limits.check_bytes(self.text_bytes)
        elif self.in_strings:
            self.string_lengths[-1] += len(text)

    def _reject_doctype(self, *_: object) -> None:
        raise make_unreadable_error("The workbook is corrupt: it declares XML entities.")
