"""Ignoring warnings in one thread."""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import Any, cast


class _ThisThread(threading.local):
    """Stands for the pattern of a warnings filter. It matches only in a thread that says so."""

    match: Any = frozenset[str]().__contains__


@contextlib.contextmanager
def ignoring(category: type[Warning]) -> Iterator[None]:
    """Ignore a category of warnings in this thread.

    ``warnings.catch_warnings`` would replace and restore every thread's filters, and so lose their
    warnings. This adds one filter that no other thread matches, and takes that one away.
    """
    pattern = _ThisThread()
    pattern.match = bool
    filters, entry = cast(list[object], warnings.filters), ("ignore", pattern, category, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        del pattern.match  # Another thread may have copied the list meanwhile.
        with contextlib.suppress(ValueError):
            filters.remove(entry)
