"""SIMD operations on a line: a bitset of up to 512 rows, stored in eight 64-bit words.

The compiler does not vectorize these loops itself. They are generic LLVM operations, portable to
any processor. Arrays are contiguous and are indexed in whole lines, without bounds checks.
"""

from functools import partial, reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from functree.runtime.intrinsics import broadcast_value, define_intrinsic

LINE_WORDS = 8
LINE_ROWS = 64 * LINE_WORDS

Words = NDArray[np.uint64]

_WORD = ir.IntType(64)
_LINE = ir.VectorType(_WORD, LINE_WORDS)
_LANES = 8
_DOUBLE_VECTOR = ir.VectorType(ir.DoubleType(), _LANES)
_MASK_VECTOR = ir.VectorType(ir.IntType(1), _LANES)
_VECTORS_PER_WORD = 64 // _LANES

_define_intrinsic = partial(define_intrinsic, dtypes=(types.uint64, types.float64))


def _get_line_pointer(builder: Any, array: Any, line: Any, item_type: Any, items_per_line: int = 1) -> Any:
    """Return a pointer to line ``line`` of ``array``, whose lines hold ``items_per_line`` of ``item_type``."""
    start = builder.mul(line, _WORD(items_per_line))
    return builder.gep(builder.bitcast(array, item_type.as_pointer()), [start])


def _call_llvm(builder: Any, name: str, result_type: Any, *values: Any, fastmath: tuple[str, ...] = ()) -> Any:
    function_type = ir.FunctionType(result_type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), values, fastmath=fastmath)


def _get_vector_pointers(builder: Any, start: Any, word: Any = None) -> list[Any]:
    """Return pointers to the vectors of 64 rows, starting ``64 * word`` rows after ``start``."""
    if word is not None:
        start = builder.gep(start, [builder.mul(word, _WORD(_VECTORS_PER_WORD))])
    return [builder.gep(start, [_WORD(vector_index)]) for vector_index in range(_VECTORS_PER_WORD)]


def _load_masks(builder: Any, word: Any) -> list[Any]:
    """Load the bits at the pointer ``word`` as one mask for each vector of doubles."""
    pointers = _get_vector_pointers(builder, builder.bitcast(word, ir.IntType(_LANES).as_pointer()))
    return [builder.bitcast(builder.load(pointer), _MASK_VECTOR) for pointer in pointers]


def _add_masked(builder: Any, mask: Any, amounts: Any, total: Any) -> None:
    old_total = builder.load(total)
    builder.store(builder.select(mask, builder.fadd(old_total, amounts), old_total), total)


@_define_intrinsic(types.int64)
def partition_rows(
    builder: Any, bitsets: Any, source: Any, left: Any, right: Any, table: Any, line: Any, line_count: Any
) -> Any:
    """Copy the rows of ``bitsets[source]`` to ``bitsets[left]`` if they are in ``table[line]``, else to
    ``bitsets[right]``, for ``line_count`` consecutive lines. Return the number that went left.
    """
    starts = [_get_line_pointer(builder, bitsets, index, _LINE) for index in (source, left, right)]
    starts.append(_get_line_pointer(builder, table, line, _LINE))
    counts = cgutils.alloca_once_value(builder, ir.Constant(_LINE, None))
    with cgutils.for_range(builder, line_count) as loop:
        from_source, to_left, to_right, passing = (builder.gep(start, [loop.index]) for start in starts)
        rows = builder.load(from_source, align=8)
        left_rows = builder.and_(rows, builder.load(passing, align=8))
        builder.store(left_rows, to_left, align=8)
        builder.store(builder.xor(rows, left_rows), to_right, align=8)
        left_counts = _call_llvm(builder, f"llvm.ctpop.v{LINE_WORDS}i64", _LINE, left_rows)
        builder.store(builder.add(builder.load(counts), left_counts), counts)
    return _call_llvm(builder, f"llvm.vector.reduce.add.v{LINE_WORDS}i64", _WORD, builder.load(counts))


@_define_intrinsic(types.float64)
def sum_where(builder: Any, bitsets: Any, line: Any, values: Any, value_line: Any) -> Any:
    """Sum line ``value_line`` of ``values`` over the rows in ``bitsets[line]``."""
    words = _get_line_pointer(builder, bitsets, line, _WORD, LINE_WORDS)
    vectors = _get_line_pointer(builder, values, value_line, _DOUBLE_VECTOR, LINE_WORDS * _VECTORS_PER_WORD)
    totals = [cgutils.alloca_once_value(builder, ir.Constant(_DOUBLE_VECTOR, None)) for _ in range(4)]
    with cgutils.for_range(builder, _WORD(LINE_WORDS)) as word:
        masks = _load_masks(builder, builder.gep(words, [word.index]))
        for index, pointer in enumerate(_get_vector_pointers(builder, vectors, word.index)):
            _add_masked(builder, masks[index], builder.load(pointer, align=8), totals[index % len(totals)])
    total = reduce(builder.fadd, map(builder.load, totals))
    name, double = f"llvm.vector.reduce.fadd.v{_LANES}f64", ir.DoubleType()
    return _call_llvm(builder, name, double, double(0), total, fastmath=("reassoc",))


@_define_intrinsic(types.void)
def add_where(
    builder: Any, bitsets: Any, line: Any, amounts: Any, first: Any, amount_count: Any, values: Any, value_line: Any
) -> None:
    """For each n below ``amount_count``, add ``amounts[first + n]`` to line ``value_line`` of
    ``values``, at the rows in ``bitsets[line + n]``. The totals of 64 rows stay in registers for all amounts.
    """
    words = _get_line_pointer(builder, bitsets, line, _WORD, LINE_WORDS)
    first_amount = _get_line_pointer(builder, amounts, first, ir.DoubleType())
    vectors = _get_line_pointer(builder, values, value_line, _DOUBLE_VECTOR, LINE_WORDS * _VECTORS_PER_WORD)
    with cgutils.for_range(builder, _WORD(LINE_WORDS)) as word:
        pointers = _get_vector_pointers(builder, vectors, word.index)
        totals = [cgutils.alloca_once_value(builder, builder.load(pointer, align=8)) for pointer in pointers]
        with cgutils.for_range(builder, amount_count) as loop:
            amount = broadcast_value(builder, builder.load(builder.gep(first_amount, [loop.index])), _LANES)
            word_index = builder.add(builder.mul(loop.index, _WORD(LINE_WORDS)), word.index)
            for mask, total in zip(_load_masks(builder, builder.gep(words, [word_index])), totals, strict=True):
                _add_masked(builder, mask, amount, total)
        for pointer, total in zip(pointers, totals, strict=True):
            builder.store(builder.load(total), pointer, align=8)


@_define_intrinsic(types.void)
def add_four(builder: Any, values: Any, target: Any, source: Any) -> None:
    """Add the four ``values`` starting at ``4 * source`` to the four starting at ``4 * target``."""
    vector_type = ir.VectorType(ir.DoubleType(), 4)
    total, addend = (_get_line_pointer(builder, values, index, vector_type) for index in (target, source))
    builder.store(builder.fadd(builder.load(total, align=8), builder.load(addend, align=8)), total, align=8)


@_define_intrinsic(types.void)
def prefetch(builder: Any, bitsets: Any, line: Any) -> None:
    """Prefetch four lines starting at ``bitsets[line]``. They may be out of bounds."""
    start, int32 = _get_line_pointer(builder, bitsets, line, ir.IntType(8), 8 * LINE_WORDS), ir.IntType(32)
    for offset in range(4):
        address = builder.gep(start, [_WORD(8 * LINE_WORDS * offset)])
        _call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), address, int32(0), int32(3), int32(1))
