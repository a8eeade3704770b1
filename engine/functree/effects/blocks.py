"""Row blocks that fit in the CPU cache."""

BLOCK_ROWS = 512
_MIN_PARALLEL_LOOPS = 1000
"""With fewer loops per block than this, threads would mostly wait for the interpreter."""


def split_into_blocks(row_count: int, block_size: int | None = None) -> list[slice]:
    """Return consecutive slices of ``block_size`` rows (default: ``BLOCK_ROWS``)."""
    block_size = block_size or BLOCK_ROWS
    return [slice(start, start + block_size) for start in range(0, row_count, block_size)]


def choose_thread_count(threads: int, loops_per_block: int) -> int:
    return threads if loops_per_block >= _MIN_PARALLEL_LOOPS else 1
