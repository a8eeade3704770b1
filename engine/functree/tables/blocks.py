"""Compact storage for the text of a large table until its types are inferred.

A string cell takes at least 16 bytes, eight times the file size of a one-digit number. Short cells
repeat, so such a column is stored as an Enum, at one or two bytes per cell.
"""

from collections.abc import Iterable, Iterator

import polars as pl

from functree.tables.raw_table import (
    RawTable,
    count_matches,
    drop_columns,
    make_row_numbers,
    select_columns,
    trim_strings,
)

_UNTRIMMED_SUFFIX = " "
_MAX_UNENCODED_CELLS = 2_000_000
_GROUP_CELLS = 4_000_000
_MIN_MEAN_OCCURRENCES = 8
"""A column of a block is encoded as an Enum if its values occur this often on average."""


def concat_blocks(blocks: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """Concatenate the string ``blocks`` vertically. A block may lack trailing columns."""
    parts: list[pl.DataFrame] = []
    cell_count = encoded_count = 0
    high_cardinality_keys: set[str] = set()
    for block in blocks:
        parts.append(block)
        cell_count += block.height * block.width
        if cell_count > _MAX_UNENCODED_CELLS:
            parts[encoded_count:] = [_encode_enums(part, high_cardinality_keys) for part in parts[encoded_count:]]
            encoded_count = len(parts)
    if not encoded_count:
        return pl.concat(parts, how="diagonal", rechunk=False) if parts else pl.DataFrame()
    types = _find_common_types(parts)
    for index, part in enumerate(parts):
        parts[index] = decode_enums(part).cast({key: types[key] for key in part.columns})
    return pl.concat(parts, how="diagonal", rechunk=False)


def build_raw_table(blocks: Iterable[pl.DataFrame], first_row_number: int = 1) -> RawTable:
    """Build a raw table of trimmed cells from ``blocks``, numbering rows from ``first_row_number``."""

    def trim_block(block: pl.DataFrame) -> pl.DataFrame:
        """Trim ``block``, and append an untrimmed copy of each column that changed."""
        trimmed_block = trim_strings(block)
        byte_length = pl.all().str.len_bytes().cast(pl.Int64)
        sizes, trimmed_sizes = count_matches(block, byte_length), count_matches(trimmed_block, byte_length)
        padded_columns = select_columns(block, [key for key in sizes if sizes[key] != trimmed_sizes[key]])
        untrimmed_columns = padded_columns.select(pl.when(pl.all() != "").then(pl.all()).name.suffix(_UNTRIMMED_SUFFIX))
        return trimmed_block.with_columns(*untrimmed_columns)

    frame = concat_blocks(map(trim_block, blocks))
    suffixed_keys = [key for key in frame.columns if key.endswith(_UNTRIMMED_SUFFIX)]
    untrimmed = {key[:-1]: frame.get_column(key).alias(key[:-1]) for key in suffixed_keys}
    frame = drop_columns(frame, set(suffixed_keys))
    return RawTable(frame, make_row_numbers(frame.height, first_row_number), untrimmed=untrimmed)


def is_text(dtype: pl.DataType) -> bool:
    return dtype in (pl.String, pl.Enum)


def decode_enums(frame: pl.DataFrame) -> pl.DataFrame:
    """Cast the Enum columns of ``frame`` to String."""
    return frame.cast({key: pl.String for key, dtype in frame.schema.items() if dtype == pl.Enum})


def iter_column_groups(frame: pl.DataFrame) -> Iterator[pl.DataFrame]:
    """Yield ``frame`` in groups of columns, with Enums decoded to strings."""
    keys, width = frame.columns, max(1, _GROUP_CELLS // max(1, frame.height))
    for start in range(0, len(keys), width):
        yield decode_enums(select_columns(frame, keys[start : start + width]))


def _encode_enums(block: pl.DataFrame, high_cardinality_keys: set[str]) -> pl.DataFrame:
    """Cast the low-cardinality columns of ``block`` to Enum.

    A high-cardinality column of a large block is added to ``high_cardinality_keys`` and skipped
    afterward.
    """
    encoded_columns = []
    for column in block:
        if column.name not in high_cardinality_keys:
            levels = column.unique().drop_nulls()
            if _MIN_MEAN_OCCURRENCES * len(levels) <= block.height:
                encoded_columns.append(column.cast(pl.Enum(levels)))
            elif block.height > _MIN_MEAN_OCCURRENCES * 256:
                high_cardinality_keys.add(column.name)
    return block.with_columns(encoded_columns)


def _find_common_types(parts: list[pl.DataFrame]) -> dict[str, pl.DataType]:
    """Return a dtype per column of ``parts``: an Enum if most cells are encoded, otherwise String."""
    types: dict[str, pl.DataType] = {}
    for key in {key for part in parts for key in part.columns}:
        chunks = [part.get_column(key) for part in parts if key in part]
        unencoded_count = sum(len(chunk) for chunk in chunks if chunk.dtype == pl.String)
        if _MIN_MEAN_OCCURRENCES * unencoded_count > sum(map(len, chunks)):
            types[key] = pl.String()
        else:
            levels = (getattr(chunk.dtype, "categories", chunk).alias(key) for chunk in chunks)
            types[key] = pl.Enum(pl.concat(levels).unique().drop_nulls())
    return types
