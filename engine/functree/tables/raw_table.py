"""Data structures and helpers shared by the stages of the table reader."""

from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import polars as pl

from functree.core.errors import InputError, Notice
from functree.core.features import Feature, Level
from functree.core.names import format_list
from functree.schemas.read_options import ReadOptions
from functree.tables.limits import Limits
from functree_common.columns import SourceType

_MAX_ROW_NUMBERS_SHOWN = 8


HeaderStatus = Literal["named", "guessed", "absent"]
"""Whether the first row is certainly a header, is assumed to be one, or is treated as data."""


@dataclass
class ParseContext:
    """The options, limits and accumulated warnings of one read."""

    options: ReadOptions
    limits: Limits
    features: Sequence[Feature] = ()
    passthrough_columns: Sequence[str] = ()
    """Columns whose text is copied to the output without type inference."""
    notices: list[Notice] = field(default_factory=list)
    header: HeaderStatus = "named"

    def add_warning(self, code: str, message: str, columns: Iterable[str] = ()) -> None:
        self.notices.append(Notice(code, message, tuple(columns)))


@dataclass(frozen=True)
class RawTable:
    """A file's values before type inference.

    The frame's columns are *keys*, "0", "1" and so on, because user column names may repeat or be
    interpreted as patterns by polars. ``names`` maps keys to those names after header detection.
    """

    frame: pl.DataFrame
    row_numbers: pl.Series
    """The 1-based position of each row in the file."""
    row_unit: str = "row"
    """The unit of ``row_numbers``, such as "row" or "line"."""
    names: dict[str, str] = field(default_factory=dict)
    field_counts: pl.Series | None = None
    """The number of fields in each row, if rows differ."""
    delimiter: str | None = None
    has_declared_types: bool = False
    """Whether the file declares its column types, so that strings need no inference."""
    native_number_keys: frozenset[str] = frozenset()
    """Keys of columns whose numbers the reader itself formatted as text, with a decimal point."""
    categorical: frozenset[str] = frozenset()
    orders: dict[str, tuple[Level, ...]] = field(default_factory=dict)
    """By key, the levels of ordered categories."""
    source_types: dict[str, SourceType] = field(default_factory=dict)
    """By key, the type that the column had in a frame, or in a Parquet or Arrow file."""
    untrimmed: dict[str, pl.Series] = field(default_factory=dict)
    """By key, the original text. It may be null in the rows that trimming did not change."""
    is_quoted: bool = False
    """Whether the format quotes all text, so that spaces around a value are significant."""
    partition_keys: frozenset[str] = frozenset()
    """Keys of columns parsed from directory names. They are typed as CSV cells in any format."""
    utc_offsets: dict[str, pl.Series] = field(default_factory=dict)
    """By key, as in `Table`, for the columns that declare a time zone."""

    def select_rows(self, selector: slice | pl.Series) -> Self:
        """Return the rows in ``selector``, a slice or a Boolean mask."""

        def apply_selector(values: Any) -> Any:
            return values[selector] if isinstance(selector, slice) else values.filter(selector)

        return replace(
            self,
            frame=apply_selector(self.frame),
            row_numbers=apply_selector(self.row_numbers),
            field_counts=None if self.field_counts is None else apply_selector(self.field_counts),
            untrimmed={key: apply_selector(text) for key, text in self.untrimmed.items()},
        )

    def get_untrimmed_text(self, key: str) -> pl.Series:
        """Return the column ``key`` as strings, with its original whitespace."""
        text = self.frame.get_column(key).cast(pl.String)
        return self.untrimmed[key].cast(pl.String).fill_null(text) if key in self.untrimmed else text

    def describe_rows(self, selector: slice | pl.Series) -> str:
        """Format the row numbers in ``selector``, a slice or a mask, as in "lines 3, 8 and 21"."""
        row_numbers = self.row_numbers[selector] if isinstance(selector, slice) else self.row_numbers.filter(selector)
        *leading, last = [str(row_number) for row_number in row_numbers[:_MAX_ROW_NUMBERS_SHOWN]]
        if len(row_numbers) > _MAX_ROW_NUMBERS_SHOWN:
            leading, last = [*leading, last], f"{len(row_numbers) - _MAX_ROW_NUMBERS_SHOWN:,} more"
        return f"{self.row_unit}s {', '.join(leading)} and {last}" if leading else f"{self.row_unit} {last}"

    def get_names(self, keys: Iterable[str]) -> list[str]:
        """Return the column names of ``keys``."""
        return [self.names[key] for key in keys]


def make_row_numbers(row_count: int, start: int = 1) -> pl.Series:
    return pl.int_range(start, start + row_count, eager=True)


def build_keyed_frame(columns: Iterable[pl.Series]) -> pl.DataFrame:
    """Build a frame from ``columns``, renamed to the keys "0", "1" and so on."""
    return pl.DataFrame([column.alias(str(key)) for key, column in enumerate(columns)])


def trim_strings(frame: pl.DataFrame) -> pl.DataFrame:
    """Strip whitespace from the string columns of ``frame``, and replace empty strings with null."""
    stripped = frame.with_columns(pl.col(pl.String).str.strip_chars())
    return stripped.with_columns(pl.when(pl.col(pl.String) != "").then(pl.col(pl.String)))


def count_matches(frame: pl.DataFrame, condition: pl.Expr) -> dict[str, int]:
    """Count, in one query, the cells of each column that meet ``condition`` on ``pl.all()``."""
    return frame.select(condition.sum()).row(0, named=True) if frame.width else {}


def find_matching_keys(frame: pl.DataFrame, condition: pl.Expr) -> list[str]:
    """Return the keys of the columns in which any cell meets ``condition`` on ``pl.all()``."""
    return [key for key, match_count in count_matches(frame, condition).items() if match_count]


def count_non_null(frame: pl.DataFrame) -> dict[str, int]:
    return {column.name: len(column) - column.null_count() for column in frame}


def get_nonempty_row_mask(frame: pl.DataFrame) -> pl.Series:
    """Return a mask of the rows of ``frame`` that have a non-null cell."""
    if not frame.to_series().has_nulls():
        return frame.to_series().is_not_null()
    return frame.select(pl.any_horizontal(pl.all().is_not_null())).to_series()


def select_columns(frame: pl.DataFrame, keys: Iterable[str]) -> pl.DataFrame:
    return pl.DataFrame([frame.get_column(key) for key in keys])


def drop_columns(frame: pl.DataFrame, keys: Container[str]) -> pl.DataFrame:
    return select_columns(frame, [key for key in frame.columns if key not in keys])


def make_unreadable_error(detail: str) -> InputError:
    return InputError(detail, "unreadable_table")


class NoRowsError(InputError):
    """An empty table. It has its own class because one part of a multi-file table may be empty."""

    def __init__(self, detail: str):
        super().__init__(detail, "unreadable_table")


def report_skipped_columns(names: list[str], remaining_count: int, context: ParseContext) -> None:
    """Warn that the non-scalar columns ``names`` are skipped. Raise if ``remaining_count`` is 0."""
    if not names:
        return
    cause = f"The values in {format_list(names)} are not scalars (numbers, strings or dates)"
    if not remaining_count:
        raise make_unreadable_error(f"{cause}. Store each value in a separate column.")
    context.add_warning("columns_skipped", f"{cause}, so those columns were skipped.", names)
