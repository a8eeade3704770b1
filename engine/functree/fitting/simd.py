"""A float32 SIMD vector type for kernels, with ``+``, ``-`` and ``*``.

By default the compiler turns table lookups into gather instructions that are slower than scalar
loads, and cannot prove that a histogram does not alias its inputs. These functions emit generic
LLVM vector operations, portable to any processor. Arrays are contiguous and are indexed as if flat.
There are no bounds checks, so per-row arrays are padded to a multiple of ``WIDTH``.
"""

import operator
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from functree.runtime.intrinsics import broadcast_value, define_intrinsic, shuffle_vectors

WIDTH = 16
HISTOGRAM_COPIES = 4
"""Copies of each histogram bin, which avoid a store-to-load dependency between adjacent rows."""

_FLOAT_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_FLOAT4_VECTOR = ir.VectorType(ir.FloatType(), 4)

_define_intrinsic = partial(define_intrinsic, dtypes=(types.float32, types.uint16))


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="functree.vector")


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, value_type: Any) -> None:
        super().__init__(manager, value_type, _FLOAT_VECTOR)


register_model(_VectorType)(_VectorModel)
_VECTOR = _VectorType()


def _define_operator(operation: Any, instruction: str) -> None:
    """Register ``operation`` on two vectors as the LLVM ``instruction``."""

    def infer_type(left: Any, right: Any) -> Any:
        return _VECTOR if left == right == _VECTOR else None

    def generate_code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=("contract",))

    type_callable(operation)(lambda context: infer_type)
    lower_builtin(operation, _VectorType, _VectorType)(generate_code)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")


def _get_pointer(builder: Any, array: Any, index: Any, value_type: Any) -> Any:
    return builder.bitcast(builder.gep(array, [index]), value_type.as_pointer())


def _load_code(builder: Any, codes: Any, index: Any, lane: int) -> Any:
    code = builder.load(builder.gep(codes, [builder.add(index, index.type(lane))]))
    return builder.zext(code, index.type)


@_define_intrinsic(_VECTOR)
def load(builder: Any, array: Any, index: Any) -> Any:
    """Return ``array[index : index + WIDTH]``."""
    return builder.load(_get_pointer(builder, array, index, _FLOAT_VECTOR), align=4)


@_define_intrinsic(types.void)
def store(builder: Any, array: Any, index: Any, vector: Any) -> None:
    """Set ``array[index : index + WIDTH] = vector``."""
    builder.store(vector, _get_pointer(builder, array, index, _FLOAT_VECTOR), align=4)


@_define_intrinsic(_VECTOR)
def broadcast_scalar(builder: Any, value: Any) -> Any:
    """Return a vector with the floating-point ``value`` in every lane."""
    return broadcast_value(builder, builder.fptrunc(value, ir.FloatType()), WIDTH)


@_define_intrinsic(types.float64)
def sum_lanes(builder: Any, vector: Any) -> Any:
    """Return the sum of the lanes of ``vector``."""
    for half in (8, 4, 2, 1):
        low, high = (list(range(first, first + half)) for first in (0, half))
        vector = builder.fadd(*(shuffle_vectors(builder, vector, vector, part) for part in (low, high)))
    return builder.fpext(builder.extract_element(vector, ir.IntType(32)(0)), ir.DoubleType())


@_define_intrinsic(_VECTOR)
def gather_values(builder: Any, table: Any, codes: Any, index: Any) -> Any:
    """Return ``table[codes[index : index + WIDTH]]``."""
    vector = _FLOAT_VECTOR(None)
    for lane in range(WIDTH):
        value = builder.load(builder.gep(table, [_load_code(builder, codes, index, lane)]))
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


@_define_intrinsic(types.void)
def add_to_bins(builder: Any, histogram: Any, codes: Any, index: Any, *vectors: Any) -> None:
    """For each lane, add the four ``vectors`` to ``histogram[code, lane % HISTOGRAM_COPIES, :]``."""
    all_lanes = list(range(2 * WIDTH))
    halves = (
        shuffle_vectors(builder, vectors[0], vectors[1], all_lanes),
        shuffle_vectors(builder, vectors[2], vectors[3], all_lanes),
    )
    by_lane = shuffle_vectors(builder, *halves, [k // 4 + k % 4 * WIDTH for k in range(4 * WIDTH)])
    for lane in range(WIDTH):
        start = builder.mul(_load_code(builder, codes, index, lane), index.type(4 * HISTOGRAM_COPIES))
        pointer = _get_pointer(
            builder, histogram, builder.add(start, index.type(lane % HISTOGRAM_COPIES * 4)), _FLOAT4_VECTOR
        )
        terms = shuffle_vectors(builder, by_lane, by_lane, list(range(4 * lane, 4 * lane + 4)))
        builder.store(builder.fadd(builder.load(pointer, align=4), terms), pointer, align=4)


def compute_padded_length(row_count: int) -> int:
    return -(-row_count // WIDTH) * WIDTH
