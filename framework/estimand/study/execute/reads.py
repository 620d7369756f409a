"""Noticing the data files that a cell reads, through Python's audit events."""

import functools
import os
import stat
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from estimand.study.sources import is_installed
from estimand.study.store.digests import file_digest

# Code has a fingerprint of its own, and the system's files change by themselves.
_CODE = (".py", ".pyc", ".pyi", ".nbi", ".nbc")
_SYSTEM = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/share/")
_WRITES = os.O_WRONLY | os.O_RDWR

_watching: list["Reads"] = []


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and _watching and not isinstance(arguments[0], int):
        for each in tuple(_watching):
            each._opened.append((arguments[0], arguments[2]))


@functools.cache
def _listen() -> None:
    sys.addaudithook(_audit)  # It cannot be removed, and does nothing while no cell runs.


class Reads:
    """Collects the files that are opened inside a ``with`` block, by any thread."""

    def __init__(self) -> None:
        self._opened: list[tuple[Any, int]] = []

    def __enter__(self) -> "Reads":
        _listen()
        _watching.append(self)
        return self

    def __exit__(self, *exception: object) -> None:
        _watching.remove(self)

    def files(self, folder: str) -> dict[str, str]:
        """The digest of each data file that was only read, by its path from `folder` if within."""
        if not self._opened:
            return {}
        opened = {(os.path.abspath(os.fsdecode(path)), flags) for path, flags in self._opened}
        written = {path for path, flags in opened if flags & _WRITES}
        data = (
            Path(path)
            for path in sorted({path for path, _ in opened} - written)
            if not (path.endswith(_CODE) or path.startswith(_SYSTEM) or is_installed(path))
        )
        return {
            (path.relative_to(folder) if path.is_relative_to(folder) else path).as_posix(): found
            for path in data
            if (found := _contents(path))
        }


@functools.lru_cache(maxsize=4096)  # Every cell may read the same large files.
def _cached_digest(path: Path, *version: int) -> str:
    return file_digest(path)[:16].hex()


def _contents(path: Path) -> str | None:
    """The digest of an ordinary file; None for anything else."""
    try:
        about = path.stat()
        version = about.st_ino, about.st_size, about.st_mtime_ns, about.st_ctime_ns
        return _cached_digest(path, *version) if stat.S_ISREG(about.st_mode) else None
    except (OSError, ValueError):
        return None


def changed_files(files: Iterable[tuple[str, str]], folder: str) -> list[str]:
    """Those of the files from `Reads.files` that now hold something else.

    One that is missing does not count: it may have been temporary, or be on the workers alone.
    """
    changed = (name for name, then in files if _contents(Path(folder, name)) not in (None, then))
    return list(dict.fromkeys(changed))
