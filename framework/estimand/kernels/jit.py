"""How every kernel is compiled, and the array types that kernels take."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import intrinsic
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Words = NDArray[np.uint64]

Function = TypeVar("Function", bound=Callable[..., object])


def _compile(function: Function, fastmath: set[str]) -> Function:
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder can hold the cache, so each process compiles for itself.
        return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile a function with numba: free of the GIL, cached on disk, NaN and infinity intact.

    The cache watches only the function's own file. Call a kernel from another file from Python,
    never from inside a kernel.
    """
    return _compile(function, {"contract", "nsz"})


def summing_kernel(function: Function) -> Function:
    """Compile as `kernel` does, and let sums be reordered so that they vectorise."""
    return _compile(function, {"contract", "nsz", "reassoc"})


@intrinsic  # type: ignore[untyped-decorator]
def wide_vectors(_typing_context: object) -> Any:
    """Called within a kernel, lets its loops use the whole width of AVX-512.

    On Intel processors LLVM otherwise stops at 256 bits. Only loops bound by arithmetic gain from
    more, so only they ask. Elsewhere it changes nothing.
    """

    def mark(context: Any, builder: Any, _signature: object, _arguments: object) -> Any:
        # llvmlite's own `add` admits only the attributes that have no value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return numba.void(), mark


def paths_last(array: ArrayLike) -> Array:
    """Move the first axis to the end and make it contiguous: ``(n, ...)`` to ``(..., n)``.

    Arrays that come from a sampler or a model are stored this way already, and are not copied.
    """
    values = np.asarray(array, dtype=np.float64)
    return np.ascontiguousarray(values.transpose(*range(1, values.ndim), 0))


def paths_first(array: Array) -> Array:
    """View ``(..., n)`` as ``(n, ...)``, the shape that users see."""
    return array.transpose(array.ndim - 1, *range(array.ndim - 1))
