"""Telling the user's own code from installed code."""

import functools
import importlib
import os
import site
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType

from estimand.support.errors import EstimandError
from estimand.support.registry import registry

_FRAMEWORK = Path(__file__).resolve().parents[1]
_MAX_CAUSES = 8  # More than real code chains together. A chain may be a loop, so it needs an end.
_FRAMES_SHOWN = 3  # The innermost are the likeliest to hold the mistake. A row keeps them all.


@functools.cache
def _library_folders() -> tuple[str, ...]:
    paths = sysconfig.get_paths()
    folders = [paths["stdlib"], paths["platstdlib"], *site.getsitepackages()]
    return tuple(os.path.realpath(folder) + os.sep for folder in folders if folder != sys.prefix)


@functools.cache
def is_installed(file: str) -> bool:
    """Whether a file is part of Python or of a package that is not being edited."""
    path = os.path.realpath(file)
    in_packages = not {"site-packages", "dist-packages"}.isdisjoint(path.split(os.sep))
    return in_packages or path.startswith(_library_folders())


def is_user_code(file: str) -> bool:
    """Whether a file is neither installed nor Estimand's own."""
    if file.startswith(("<frozen", "<attrs")) or file.endswith((".pyx", ".pxd")):
        return False
    return not (is_installed(file) or Path(file).resolve().is_relative_to(_FRAMEWORK))


def plugin_packages(distribution: str | None = None) -> dict[str, str]:
    """The top-level packages of Estimand and of the installed plugins, with their versions.

    Given a distribution, only the packages that it installs are listed.
    """
    versions = {}
    for origin, plugin in registry.plugins():
        if origin.version and distribution in (None, origin.distribution):
            module = plugin.__name__ if isinstance(plugin, ModuleType) else plugin.__module__
            versions[module.partition(".")[0]] = origin.version
    return versions


@contextmanager
def without_bytecode() -> Iterator[None]:
    """Cache no bytecode, which misses an edit that keeps a file's size and time to the second."""
    caching, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        yield
    finally:
        sys.dont_write_bytecode = caching


def import_fresh(name: str) -> ModuleType | None:
    """Import one of the user's modules, if it is not loaded yet. None if that fails."""
    with suppress(Exception, SystemExit), without_bytecode():
        return importlib.import_module(name)
    return None


def explain_error(error: BaseException) -> str:
    """An error's message, then the user's own lines that led to it."""
    if isinstance(error, SyntaxError) and error.filename:
        place = f'  File "{error.filename}", line {error.lineno}\n    {(error.text or "").strip()}'
        return f"{type(error).__name__}: {error.msg}\n{place}".rstrip()
    frames: list[traceback.FrameSummary] = []
    cause: BaseException | None = error
    for _ in range(_MAX_CAUSES):
        if cause is not None:
            frames += traceback.extract_tb(cause.__traceback__)
            cause = cause.__cause__
    own = (frame for frame in frames if is_user_code(frame.filename))
    places = [f'  File "{f.filename}", line {f.lineno}\n    {f.line}'.rstrip() for f in own]
    # One line has several frames if it holds a lambda or a comprehension, or if it recurses.
    lines = list(dict.fromkeys(reversed(places)))[:_FRAMES_SHOWN][::-1]
    message = str(error) if isinstance(error, EstimandError) else f"{type(error).__name__}: {error}"
    return "\n".join([message, *lines])
