"""Noticing the files and folders that a cell reads, through Python's audit events."""

import functools
import os
import stat
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from estimand.study.sources import is_installed, is_user_code
from estimand.study.store.digests import digest, file_digest

# Imported code has a fingerprint of its own, and the system's files change by themselves.
_CODE = (".py", ".pyc", ".pyi", ".nbi", ".nbc")
_SYSTEM = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/share/")
_WRITES = os.O_WRONLY | os.O_RDWR
_EVENTS = frozenset({"open", "os.listdir", "os.scandir", "sqlite3.connect"})
_READ_FOR_THE_USER = ("pathlib", "runpy")  # Other libraries open code to import or to quote it.
_ABSENT = "absent"
# These begin the states whose change need not matter: few of a folder's names may count, and a
# database may hold the cells' own log.
_FOLDER, _DATABASE = "folder ", "database "

_watching: list["Reads"] = []


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if not _watching or event not in _EVENTS:
        return
    given = "." if arguments[0] is None else arguments[0]
    if not isinstance(given, str | bytes | os.PathLike):  # A descriptor of what is already open.
        return
    path, caller = os.path.abspath(os.fsdecode(given)), sys._getframe().f_back
    module = str(caller.f_globals.get("__name__")) if caller else ""
    if module.startswith(("importlib", "_frozen_importlib")):
        return
    if path.endswith(_CODE) and not (
        module.startswith(_READ_FOR_THE_USER)
        or (caller and is_user_code(caller.f_code.co_filename))
    ):
        return
    for each in tuple(_watching):
        each._opened.setdefault(path, "")
        if event == "sqlite3.connect":
            each._opened[path] = _DATABASE
        elif event == "open" and arguments[2] & _WRITES:
            each._written.add(path)


@functools.cache
def _listen() -> None:
    sys.addaudithook(_audit)  # It cannot be removed, and does nothing while no cell runs.


class Reads:
    """Collects the files that are opened inside a ``with`` block, by any thread."""

    def __init__(self) -> None:
        self._opened: dict[str, str] = {}  # By path, how its state begins, if that is known.
        self._written: set[str] = set()

    def __enter__(self) -> "Reads":
        _listen()
        _watching.append(self)
        return self

    def __exit__(self, *exception: object) -> None:
        _watching.remove(self)

    def files(self, folder: str) -> dict[str, str]:
        """The `state` of each path that was only read, by its path from `folder` if within."""
        if not self._opened:
            return {}
        data = (
            (Path(path), kind)
            for path, kind in sorted(self._opened.items())
            if not (path in self._written or path.startswith(_SYSTEM) or is_installed(path))
        )
        return {
            (path.relative_to(folder) if path.is_relative_to(folder) else path).as_posix(): found
            for path, kind in data
            if (found := state(path, kind))
        }


@functools.lru_cache(maxsize=4096)  # Every cell may read the same large files.
def _cached_digest(path: Path, *version: int) -> str:
    return file_digest(path)[:16].hex()


def state(path: Path, earlier: str) -> str:
    """The digest of a file or of a folder's names, or that it is absent. Empty for a pipe, say.

    What was a database `earlier` is not opened, since closing it would drop SQLite's locks on it.
    """
    is_database = earlier.startswith(_DATABASE)
    try:
        about = path.stat()
        if stat.S_ISDIR(about.st_mode):
            names = (n for n in os.listdir(path) if not n.startswith((".", "__pycache__")))
            return _FOLDER + digest(*sorted(names)).hex()
        version = about.st_ino, about.st_size, about.st_mtime_ns, about.st_ctime_ns
        if is_database:
            return _DATABASE + digest(repr(version)).hex()
        return _cached_digest(path, *version) if stat.S_ISREG(about.st_mode) else ""
    except FileNotFoundError:
        return _DATABASE + _ABSENT if is_database else _ABSENT
    except (OSError, ValueError):
        return ""


def changed_files(files: Iterable[tuple[str, str]], folder: str) -> list[str]:
    """Those of the files from `Reads.files` that now hold something else.

    One that is missing does not count, since it may be on the workers alone. Nor does a folder or
    a database. A trial cell decides about those.
    """
    changed = (
        name
        for name, then in files
        if (now := state(Path(folder, name), then)) not in ("", _ABSENT, then)
        and not now.startswith((_FOLDER, _DATABASE))
    )
    return list(dict.fromkeys(changed))
