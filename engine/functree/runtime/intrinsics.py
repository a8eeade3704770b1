"""Kernel operations that are written in LLVM IR, and aligned arrays for their vector loads."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

CACHE_LINE_BYTES = 64


def define_intrinsic(result_type: Any, dtypes: Collection[Any]) -> Callable[[Any], Any]:
    """Return a decorator that makes a numba intrinsic of an LLVM emitter.

    The emitter receives the LLVM builder and then the call's arguments: integers as int64, and
    arrays as pointers. A call fails to compile unless each array is contiguous and has one of ``dtypes``.
    """

    def make_intrinsic(emit: Any) -> Any:
        def generate_code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = cgutils.unpack_tuple(builder, arguments[0])
            for index, value_type in enumerate(signature.args[0]):
                if isinstance(value_type, types.Array):
                    values[index] = context.make_array(value_type)(context, builder, values[index]).data
                elif isinstance(value_type, types.Integer):
                    values[index] = context.cast(builder, values[index], value_type, types.int64)
            return emit(builder, *values)

        def infer_signature(context: Any, *argument_types: Any) -> Any:
            arrays = [value_type for value_type in argument_types if isinstance(value_type, types.Array)]
            if any(array.layout != "C" or array.dtype not in dtypes for array in arrays):
                return None
            return result_type(types.StarArgTuple.from_types(argument_types)), generate_code

        return intrinsic(infer_signature)

    return make_intrinsic


def shuffle_vectors(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    """Emit the selection of ``lanes`` from the concatenation of ``first`` and ``second``."""
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(lanes))(lanes))


def broadcast_value(builder: Any, value: Any, lane_count: int) -> Any:
    """Emit a vector with ``value`` in each of ``lane_count`` lanes."""
    first = builder.insert_element(ir.VectorType(value.type, lane_count)(None), value, ir.IntType(32)(0))
    return shuffle_vectors(builder, first, first, [0] * lane_count)


def allocate_aligned(size: int, dtype: type = np.float32) -> NDArray[Any]:
    """Return ``size`` uninitialized items aligned to a cache line, so that no vector spans two lines."""
    item_bytes = np.dtype(dtype).itemsize
    buffer: NDArray[Any] = np.empty(size + CACHE_LINE_BYTES // item_bytes, dtype)
    offset = -buffer.__array_interface__["data"][0] % CACHE_LINE_BYTES // item_bytes
    return buffer[offset : offset + size]
