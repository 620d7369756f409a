"""The files in a study's folder, other than the record."""

import os
import re
import unicodedata
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from estimand.study.grid import budget_label
from estimand.study.report.tables import csv_text
from estimand.study.store.errors import RecordError
from estimand.study.store.rows import Row
from estimand.support.display.text import one_line, printable

_CSV_HEADER = (
    *("problem", "method", "budget", "repeat", "value", "error", "reference", "evaluations"),
    *("seconds", "seed", "status", "output", "note", "calls", "diagnostics"),
)
_RESERVED_NAMES = re.compile(r"con|prn|aux|nul|com\d|lpt\d")  # Windows refuses these names.
_MAX_NAME_LENGTH = 60  # Leaves room for the folders within Windows' limit of 260 for a path.


def file_names(titles: Iterable[str]) -> list[str]:
    """Distinct names that are safe on any system, made of the titles' letters and digits."""
    names: dict[str, None] = {}
    for title in titles:
        letters = unicodedata.normalize("NFKD", title).encode("ascii", "ignore").decode().lower()
        stem = (
            "-".join(re.findall(r"[a-z0-9_]+", letters))[:_MAX_NAME_LENGTH].strip("-") or "untitled"
        )
        name, count = stem, 1
        while name in names or _RESERVED_NAMES.fullmatch(name):
            count += 1
            name = f"{stem}-{count}"
        names[name] = None
    return list(names)


def write(path: Path, content: str | bytes) -> int:
    """Replace a file in one step, so that a crash leaves the old one. Returns its checksum."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        data = printable(content).encode() if isinstance(content, str) else content
        partial.write_bytes(data)
        partial.replace(path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise RecordError(
            f"Cannot write {path}: {error.strerror}. The results are safe in the record: fix "
            "this, and run again."
        ) from error
    return zlib.crc32(data)


def _csv_lines(rows: Iterable[Row]) -> Iterator[tuple[object, ...]]:
    yield _CSV_HEADER
    for row in rows:
        names = row.problem, row.method, budget_label(row.budget), row.repeat
        rest = row.evaluations, row.seconds, row.seed, row.status
        note = " ".join(row.warnings) if row.status == "ok" else row.reason
        kinds = note and "; ".join(sorted(kind.value for kind in row.diagnostics))
        last = note and one_line(note), row.calls, kinds
        numbers = row.value, row.error, row.reference
        if np.ndarray in map(type, numbers):
            row._comparable(row.value)  # Raises if the reference has the wrong size.
            lines = np.broadcast(*map(np.asarray, numbers))
            for output, each in zip(row.names or range(lines.size), lines, strict=True):
                yield *names, *(None if f is None else float(f) for f in each), *rest, output, *last
        else:
            yield *names, *numbers, *rest, row.names[0] if row.names else 0, *last


def results_csv(rows: Iterable[Row]) -> str:
    """A line for each cell, or for each output of a cell."""
    return csv_text(_csv_lines(rows))
