"""Warn of legal input that is probably a slip, at the line where the user gave it."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

from estimand.support.errors import InputWarning

_muted = ContextVar("input warnings muted", default=False)


@contextmanager
def without_input_warnings() -> Iterator[None]:
    """Raise none within the block, for input that differs little from some that was warned of."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]


def _is_ours(frame: FrameType) -> bool:
    package = _package(frame)
    return package == "estimand" or package.startswith("estimand_")


def warn_input(message: str) -> None:
    """Raise an `InputWarning` at the nearest line outside Estimand and its plugins.

    Nothing is raised for a copy that they make with ``attrs.evolve``: the user was told when the
    original was made.

    Parameters
    ----------
    message : str
        What was given, how it is read, and what was probably meant.
    """
    if _muted.get():
        return
    frame, level, copying = inspect.currentframe(), 1, False
    while frame is not None:
        if _package(frame) in ("attr", "attrs", "copy"):
            copying = True
        elif not _is_ours(frame):
            break
        elif copying:
            return
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)
