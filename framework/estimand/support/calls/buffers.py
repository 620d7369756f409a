"""Threads that call a function which writes every answer into one array, as with ``out=``.

Calls run side by side, and each copies its answer. If two that overlapped turn out to have been
given the same array, either copy may be spoilt, so both are repeated, one at a time. A function
that has once given a new array is not watched again. Where calls are limited, none may be repeated,
so a function is called alone until then.
"""

import contextlib
import math
import threading
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from estimand.support.calls.counts import present_count

Result = TypeVar("Result")
Memory = weakref.ref[Any] | None
"""A weak reference to the array behind an answer. It dies at once, unless the function keeps it."""


def memory_of(answer: np.ndarray) -> Memory:
    """A weak reference to the array of which `answer` is a view, or to `answer` itself."""
    while isinstance(answer.base, np.ndarray):
        answer = answer.base
    return weakref.ref(answer)


class _Call:
    """One call of a function, from the time that it is asked for until its answer is copied."""

    __slots__ = ("alone", "buffer", "overlapping", "thread", "unfinished")

    def __init__(self, alone: bool) -> None:
        self.alone, self.thread = alone, threading.get_ident()
        self.buffer: object = None
        self.overlapping: list[_Call] = []
        self.unfinished = threading.Lock()
        self.unfinished.acquire()

    def finished(self) -> "_Call":
        with self.unfinished:
            return self


_calls: dict[int, list[_Call]] = {}  # Those under way, by the id of their function.
_calls_lock = threading.Lock()
_gives_new_arrays: dict[int, weakref.ref[Any]] = {}  # By id. An entry goes with its function.


def gives_new_arrays(function: object) -> bool:
    """Whether a function has been seen not to keep the array that it returns."""
    return id(function) in _gives_new_arrays


def with_own_answer(
    function: object, call: Callable[..., tuple[Result, Memory]], *arguments: object
) -> Result:
    """Run `call`, which gives a copy of `function`'s answer and the memory that it came from."""
    if id(function) in _gives_new_arrays:
        return call(*arguments)[0]
    return _watched(function, partial(call, *arguments), alone=present_count().limit < math.inf)


def _watched(function: object, call: Callable[[], tuple[Result, Memory]], *, alone: bool) -> Result:
    this, key = _Call(alone), id(function)
    try:
        with _calls_lock:
            under_way = _calls.setdefault(key, [])
            for other in under_way:
                if other.thread != this.thread:
                    this.alone |= other.alone
                    this.overlapping.append(other)
            if not this.alone:
                for other in this.overlapping:
                    other.overlapping.append(this)
            under_way.append(this)
        while this.alone and this.overlapping:
            this.overlapping.pop().finished()
        result, memory = call()
        this.buffer = None if memory is None else memory()
    finally:
        with _calls_lock:
            if this in _calls.get(key, ()):  # Ctrl-C may have come before it was listed.
                _calls[key].remove(this)
            if not _calls.get(key):
                _calls.pop(key, None)
        overlapping, this.overlapping = this.overlapping, []
        this.unfinished.release()
    if this.buffer is None:
        with contextlib.suppress(TypeError):  # Not every callable takes a weak reference.
            _gives_new_arrays[key] = weakref.ref(function, partial(_gives_new_arrays.pop, key))
    elif any(other.finished().buffer is this.buffer for other in overlapping):
        return _watched(function, call, alone=True)
    return result
