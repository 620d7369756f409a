"""Functions that remember: numba kernels freeze the globals that they read, and caches results.

A fingerprint reads the present values. If such a function still worked with earlier ones, old
numbers would be recorded as new.
"""

import functools
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
from numba.core import ir
from numba.core.caching import FunctionCache
from numba.extending import is_jitted

# The digest of each function's source, as it was when the function last began to remember.
_sources: weakref.WeakKeyDictionary[Any, bytes] = weakref.WeakKeyDictionary()
_outdated: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()


def source_of(value: Any) -> Any:
    """The Python function behind a kernel or a cache; None for any other object."""
    if bool(is_jitted(value)):
        return value.py_func
    if isinstance(value, functools._lru_cache_wrapper):
        return value.__wrapped__
    kind = type(value)
    if not kind.__module__.startswith("numba."):
        return None
    if kind.__name__ == "DUFunc":
        return value._dispatcher.py_func
    if kind.__name__ == "GUFunc":
        return value.gufunc_builder.py_func
    return value._pyfunc if kind.__name__ == "CFunc" else None


def settings_of(value: Any) -> object:
    """The options and declared types of a kernel. Those inferred from calls are left out."""
    name = type(value).__name__
    if bool(is_jitted(value)):
        declared = () if value._can_compile else value.nopython_signatures
        return value.targetoptions, repr((declared, value.locals))
    if name == "DUFunc":
        return value._dispatcher.targetoptions, value.types if value._frozen else ()
    if name == "GUFunc":
        builder = value.gufunc_builder
        return builder.signature, builder.targetoptions, () if value.is_dynamic else value.types
    return repr(value._sig) if name == "CFunc" else None


def _frozen_values(kernel: Any) -> Iterator[tuple[str, Any, Any]]:
    """Each global or captured variable in a kernel's compiled code: its name, then and now."""
    function = kernel.py_func
    for compiled in kernel.overloads.values():
        for block in getattr(compiled.type_annotation, "blocks", {}).values():
            for each in (statement.value for statement in block.find_insts(ir.Assign)):
                if isinstance(each, ir.Global) and each.name in function.__globals__:
                    yield each.name, each.value, function.__globals__[each.name]
                elif isinstance(each, ir.FreeVar) and each.name in function.__code__.co_freevars:
                    yield each.name, each.value, function.__closure__[each.index].cell_contents


def _replaced_values(kernel: Any) -> str:
    """The numbers that a kernel was compiled with, and that have since been replaced."""
    numeric = int | float | complex | np.number | np.ndarray
    replaced = {
        f"{name} = {np.asarray(then).tolist()}"
        for name, then, now in _frozen_values(kernel)
        if isinstance(then, numeric) and then is not now and not np.array_equal(then, now)
    }
    return ", ".join(sorted(replaced))


def _key_disk_cache(kernel: Any, source: bytes) -> None:
    """Numba's cache watches one file, and would miss a change in any value from elsewhere."""
    if isinstance(cache := kernel._cache, FunctionCache):
        cache._index_key = lambda *of: (*FunctionCache._index_key(cache, *of), source)


def forget(function: Any) -> None:
    """Empty a cache. A kernel holds no results."""
    if isinstance(function, functools._lru_cache_wrapper):
        function.cache_clear()


def refresh(function: Any, source: bytes) -> str:
    """Make a kernel or a cache forget what it knew of an earlier `source`, which is a digest.

    Returns the outdated values that it goes on using, or an empty text. A kernel that already had
    such values when a study first met it keeps them, since a loop may have frozen them on purpose.
    """
    earlier = _sources.get(function)
    _sources[function] = source
    changed = earlier not in (None, source)
    if isinstance(function, functools._lru_cache_wrapper):
        if changed:
            function.cache_clear()
    elif bool(is_jitted(function)):
        _key_disk_cache(function, source)
        if earlier is None or function in _outdated:
            _outdated.pop(function, None)
            if replaced := _replaced_values(function):
                _outdated[function] = replaced
        from_disk = earlier is None and function.stats.cache_hits
        if (changed or from_disk) and function.overloads and function not in _outdated:
            function.recompile()
    elif changed and earlier and getattr(function, "types", True):
        # numba cannot compile a ufunc or a C callback again.
        _outdated.setdefault(function, f"earlier values ({earlier.hex()[:8]})")
    return _outdated.get(function, "")
