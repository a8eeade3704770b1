"""The numba decorators that compile all hot loops."""

from collections.abc import Callable
from typing import Any, cast

import numba

from functree.runtime.kernel_cache import KernelCache

_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp"}, "no_cfunc_wrapper": True}


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a loop to machine code that releases the GIL and is cached on disk.

    Kernels are never ``parallel=True``: numba's thread pool does not survive the fork that
    starts each job. Sums may be reordered for SIMD, but NaN and infinity keep their meaning.
    """
    return _compile_with_cache(function)


def lean_kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a kernel that neither allocates nor returns an array, which is faster to build and run."""
    return _compile_with_cache(function, _nrt=False)


def subroutine[F: Callable[..., Any]](function: F) -> F:
    """Compile an inlined helper for kernels. A call from Python crashes; tests wrap its ``py_func``."""
    return cast(F, numba.njit(function, **_OPTIONS, _nrt=False, no_cpython_wrapper=True, forceinline=True))


def _compile_with_cache[F: Callable[..., Any]](function: F, **options: bool) -> F:
    compiled = numba.njit(function, **_OPTIONS, nogil=True, **options)
    compiled._cache = KernelCache(function)
    return cast(F, compiled)
