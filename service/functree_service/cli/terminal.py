"""Output formats: tables for a terminal, and JSON for a program."""

import json
import sys
from collections.abc import Iterable
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from functree.backend import Notice, escape_control_characters
from functree.backend.rendering import MAX_SUMMARY_ROWS, Block, Span, SummaryTable, summarize_reply, summarize_warnings

_MAX_WIDTH = 110


def should_print_table(format: str | None) -> bool:
    """Return True if ``format`` is "table", or is None and standard output is a terminal."""
    return sys.stdout.isatty() if format is None else format == "table"


def format_json(reply: object) -> str:
    """Serialize ``reply`` as ASCII JSON, which is locale-independent and has no control codes."""
    return json.dumps(reply, indent=2) + "\n"


def format_summary(reply: Any) -> str:
    """Format a report, a comparison's result, or a reply that has a page, for a terminal."""
    return _render_blocks(summarize_reply(reply))


def format_columns(columns: dict[str, Any], warnings: list[Notice]) -> str:
    """Format the first rows of ``columns``, omitting columns that hold only None or False."""
    columns = {
        name: cells for name, cells in columns.items() if any(cell is not None and cell is not False for cell in cells)
    }
    rows = list(zip(*columns.values(), strict=True))
    headers = [Column(_build_text(name), overflow="fold") for name in columns]
    cells = [[_format_cell(cell) for cell in row] for row in rows[:MAX_SUMMARY_ROWS]]
    return _render_blocks([_build_table(headers, cells, len(rows)), *summarize_warnings(warnings)])


def format_message(message: str, warnings: list[Notice]) -> str:
    return _render_blocks([[Span(message)], *summarize_warnings(warnings)])


def _render_blocks(blocks: Iterable[Block | Table]) -> str:
    console = Console(markup=False, emoji=False, highlight=False)
    with console.capture() as captured:
        for block in blocks:
            console.print(_to_renderable(block), width=min(console.width, _MAX_WIDTH))
    return captured.get()


def _to_renderable(block: Block | Table) -> Text | Table:
    """Convert a summary ``block`` to a rich table or text."""
    if isinstance(block, SummaryTable):
        numeric_columns = [Column(title, justify="right", no_wrap=True) for title in block.numeric_titles]
        columns = [Column(_build_text(block.title), overflow="fold"), *numeric_columns, Column()]
        rows = [[_build_text(name), *numbers, _to_renderable(notes)] for name, numbers, notes in block.rows]
        return _build_table(columns, rows, block.total_count)
    return block if isinstance(block, Table) else Text(" ").join(_build_text(*span) for span in block if span.text)


def _build_table(columns: list[Column], rows: list[list[Any]], total_count: int) -> Table:
    """Return a table whose caption counts those of ``total_count`` rows that ``rows`` omits."""
    caption = f"and {total_count - len(rows):,} more" if total_count > len(rows) else None
    table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, caption=caption, caption_justify="left")
    for row in rows:
        table.add_row(*row)
    return table


def _format_cell(cell: Any) -> Text:
    return _build_text("" if cell is None else f"{cell:.4g}" if isinstance(cell, float) else str(cell))


def _build_text(content: str, style: str = "") -> Text:
    return Text(escape_control_characters(content), style)
