"""How every kernel is compiled, and the array types that kernels take."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import config
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Words = NDArray[np.uint64]

Function = TypeVar("Function", bound=Callable[..., object])


class _SelfContainedLibrary(JITCodeLibrary):  # type: ignore[misc]
    """A kernel's machine code, which calls only its own copies of other compiled functions.

    numba copies each callee into its caller and optimises it again, so the copy may fuse other
    multiplications and additions than the original does. The two keep one name, and the first to
    be loaded serves both. The last bits would then depend on what the process had run before, and
    on whether it compiled the kernel or read it from the cache. So each copy gets a name of its
    own. Inlining every callee would do as well, but makes the normals and QE 10 to 20% slower.
    """

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        # numba mangles the names of compiled Python functions as C++ does, to begin with _ZN.
        compiled = [each for each in self.get_defined_functions() if each.name.startswith("_ZN")]
        owner = min(each.name for each in compiled if each.linkage.name == "external")
        for each in compiled:
            if each.linkage.name == "linkonce_odr":  # A copy of a callee.
                each.name = f"{each.name}_in_{owner}"


class _Compiler(Compiler):  # type: ignore[misc]
    """numba's own pipeline, which writes into a `_SelfContainedLibrary`."""

    def compile_extra(self, func: Callable[..., object]) -> Any:
        library = _SelfContainedLibrary(self.state.targetctx.codegen(), func.__qualname__)
        library.enable_object_caching()
        self.state.library = library
        return super().compile_extra(func)


class _Cache(FunctionCache):  # type: ignore[misc]
    """numba's cache on disk. It only saves time, so a full disk or a damaged file stops nothing."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # Unpickling a damaged file may raise anything.
            with suppress(OSError):
                self.flush()  # Else the kernel could never be saved again.
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


@contextmanager
def _jit_enabled() -> Iterator[None]:
    with global_compiler_lock:
        disabled, config.DISABLE_JIT = config.DISABLE_JIT, 0
        try:
            yield
        finally:
            config.DISABLE_JIT = disabled


def _compile(function: Function, fastmath: set[str]) -> Function:
    """`fastmath` holds LLVM's flags: fuse (contract), ignore the sign of 0 (nsz), reorder."""
    options = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": fastmath,
        "pipeline_class": _Compiler,
    }
    if not config.DISABLE_JIT:
        compiled = numba.njit(**options)(function)
    elif function.__module__.startswith("estimand"):
        # NUMBA_DISABLE_JIT is for debugging one's own kernels. Ours need wrapping integers and
        # vector instructions, which Python lacks, so they are compiled all the same.
        with _jit_enabled():
            compiled = numba.njit(**options)(function)
        compiled.compile = _jit_enabled()(compiled.compile)
    else:
        return function
    with suppress(RuntimeError, OSError):  # No folder can hold it, so each process compiles.
        compiled._cache = _Cache(function)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile a function with numba: free of the GIL, cached on disk, NaN and infinity intact.

    Parameters
    ----------
    function : callable
        A function of numbers and arrays that numba can compile without Python objects. It is
        compiled at its first call. Division by zero gives infinity or NaN, as in NumPy.

    Notes
    -----
    The cache watches only the function's own file. Call a kernel from another file from Python,
    never from inside a kernel. A multiplication and an addition may be fused, so the last bits can
    differ between processors, but not between processes on one machine.

    Examples
    --------
    >>> import numpy as np
    >>> from estimand.plugin import kernel
    >>> @kernel
    ... def running_maximum(values):
    ...     for i in range(1, values.size):
    ...         values[i] = max(values[i], values[i - 1])
    >>> values = np.array([1.0, 3.0, 2.0])
    >>> running_maximum(values)
    >>> values.tolist()
    [1.0, 3.0, 3.0]
    """
    return _compile(function, {"contract", "nsz"})


def summing_kernel(function: Function) -> Function:
    """Compile as `kernel` does, and let sums be reordered so that they vectorise.

    Parameters
    ----------
    function : callable
        A function that numba can compile. Anything that feeds a sum may be reordered with it, so
        store first what must be exact, such as deviations from a mean.
    """
    return _compile(function, {"contract", "nsz", "reassoc"})


@intrinsic  # type: ignore[untyped-decorator]
def wide_vectors(_typing_context: object) -> Any:
    """Called within a kernel, lets its loops use the whole width of AVX-512.

    On Intel processors LLVM otherwise stops at 256 bits. Only loops bound by arithmetic gain from
    more, so only they call it. On other processors it changes nothing.
    """

    def mark(context: Any, builder: Any, _signature: object, _arguments: object) -> Any:
        # llvmlite's own `add` admits only the attributes that have no value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return numba.void(), mark


def paths_last(array: ArrayLike) -> Array:
    """Move the first axis to the end and make it contiguous: ``(n, ...)`` to ``(..., n)``.

    Arrays that come from a sampler or a model are stored this way already, and are not copied.

    Parameters
    ----------
    array : array_like, shape (n, ...)
        Points or paths, as users see them.

    Examples
    --------
    >>> import numpy as np
    >>> from estimand.plugin import paths_first, paths_last
    >>> rows = paths_last(np.zeros((1000, 12, 2)))
    >>> rows.shape, paths_first(rows).shape
    ((12, 2, 1000), (1000, 12, 2))
    """
    values = np.asarray(array, dtype=np.float64)
    return np.ascontiguousarray(values.transpose(*range(1, values.ndim), 0))


def paths_first(array: Array) -> Array:
    """View ``(..., n)`` as ``(n, ...)``, the shape that users see.

    Parameters
    ----------
    array : ndarray, shape (..., n)
        Points or paths as a kernel writes them. It is not copied.
    """
    return array.transpose(array.ndim - 1, *range(array.ndim - 1))
