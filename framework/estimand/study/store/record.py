"""The record: one SQLite file to which results are only ever added."""

import json
import math
import sqlite3
import struct
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from estimand.study.grid import budget_label
from estimand.study.store.determinants import Determinants
from estimand.study.store.encoding import decode
from estimand.study.store.errors import RecordError
from estimand.study.store.filesystems import is_on_network, read_only_uri
from estimand.study.store.plan import Group, Plan
from estimand.study.store.rows import Outcome, Row
from estimand.support.errors import InvalidInput

FORMAT = 2
FILE_NAME = "results.sqlite"

# SQLite's field for telling one program's files from another's.
_APPLICATION_ID = int.from_bytes(b"Esti")
# For the checksum: repeat and seed; value, error, stderr, low and high; evaluations; seconds.
_NUMBERS = struct.Struct("<2q5dqd")
_NO_LOCKS = (
    *("SQLITE_IOERR_LOCK", "SQLITE_IOERR_RDLOCK", "SQLITE_IOERR_UNLOCK", "SQLITE_PROTOCOL"),
    *("SQLITE_IOERR_SHMMAP", "SQLITE_IOERR_SHMLOCK"),
)
_OUTCOME_COLUMNS = ", ".join(Outcome._fields)
_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT};
CREATE TABLE documents (id INTEGER PRIMARY KEY, checksum INTEGER NOT NULL, json TEXT NOT NULL);
CREATE TABLE runs (
    id INTEGER PRIMARY KEY,
    started TEXT NOT NULL,
    plan INTEGER NOT NULL REFERENCES documents,
    provenance INTEGER NOT NULL REFERENCES documents,
    findings INTEGER REFERENCES documents,  -- NULL until the run ends
    determinants INTEGER REFERENCES documents  -- NULL for a run from format 1
);
CREATE TABLE cells (
    id INTEGER PRIMARY KEY,
    run INTEGER NOT NULL REFERENCES runs,
    superseded INTEGER REFERENCES runs,  -- the run that set this result aside
    problem TEXT NOT NULL, method TEXT NOT NULL, budget TEXT NOT NULL,
    fingerprint TEXT NOT NULL, repeat INTEGER NOT NULL, checksum INTEGER NOT NULL,
    seed INTEGER NOT NULL, status TEXT NOT NULL,
    value, error, stderr, low, high,  -- a number, or JSON for several outputs
    evaluations INTEGER, seconds, extra TEXT NOT NULL
);
COMMIT;
"""
_FROM_FORMAT_1 = (
    "ALTER TABLE runs ADD COLUMN determinants INTEGER REFERENCES documents",
    "PRAGMA user_version = 2",
)
_BUSY_SECONDS = 60  # Without a write-ahead log, a commit waits until readers have finished.
_INSERT = (
    "INSERT INTO cells (run, problem, method, budget, fingerprint, repeat, checksum, "
    f"{_OUTCOME_COLUMNS}) VALUES ({', '.join('?' * (7 + len(Outcome._fields)))})"
)

# From a cell's fingerprint and repeat to the fields of its `Outcome`.
Outcomes = dict[tuple[str, int], Sequence[Any]]


class _Damaged(Exception):
    """The file opens, but its contents are not what was written."""


def _stored(number: Any) -> Any:
    """A number or an array as SQLite can hold it."""
    if isinstance(number, np.ndarray):
        return json.dumps(number.tolist())
    return "NaN" if number is not None and math.isnan(number) else number  # SQLite has no NaN.


def _utf8(name: str) -> str:
    """A name as SQLite can hold it. One from a file's name may have undecoded bytes."""
    return name if name.isascii() else name.encode(errors="backslashreplace").decode()


def _restored(number: Any) -> Any:
    restored = json.loads(number) if isinstance(number, str) else number
    return np.array(restored) if isinstance(restored, list) else restored


def _checksum(fields: Sequence[Any]) -> int:
    """A checksum of a cell's fields. SQLite checks the file's structure, but not its values."""
    fingerprint, repeat, seed, status, *numbers, extra = fields
    try:
        data = _NUMBERS.pack(repeat, seed, *numbers)
    except struct.error:  # Some are missing, or are JSON.
        data = ascii((repeat, seed, *numbers)).encode()
    return zlib.crc32(data, zlib.crc32(f"{fingerprint} {status} {extra}".encode()))


def _record_error(path: Path | str, error: Exception) -> RecordError:
    """An error that says what to do about a failure of SQLite."""
    code = getattr(error, "sqlite_errorname", "")
    if code.startswith(_NO_LOCKS):
        cure = (
            "Its file system lacks the locks or the shared memory that SQLite needs, as some "
            "network ones do. Choose a folder on a local disk, and copy it afterwards."
        )
    elif code.startswith(("SQLITE_FULL", "SQLITE_IOERR")):
        cure = "Is the disk full? The finished cells are safe: make room, and run again."
    elif code.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
        cure = "Another program has it open. Close that, and run again."
    elif code.startswith(("SQLITE_READONLY", "SQLITE_CANTOPEN", "SQLITE_PERM")):
        cure = "Check its permissions and the free space, or choose another folder."
    else:
        cure = (
            "It is damaged, and was left as it is. Restore it from a copy, move it away to start "
            "anew, or choose another folder."
        )
    return RecordError(f"Cannot use the record {path}: {str(error)[:200]}. {cure}")


@contextmanager
def _as_record_errors(path: Path | str) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, UnicodeDecodeError, _Damaged) as error:
        raise _record_error(path, error) from error


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Lock the folder with SQLite's own file lock, which the system frees if we are killed."""
    with closing(sqlite3.connect(folder / ".lock", timeout=0, isolation_level=None)) as lock:
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorname != "SQLITE_BUSY":
                raise
            raise RecordError(
                f"Another run is using {folder}. Wait for it to end, or choose another folder."
            ) from None
        yield


class Record:
    """An open record. Make one with `for_writing` or `for_reading`."""

    def __init__(self, connection: sqlite3.Connection, path: Path | str) -> None:
        self._db, self._path = connection, path

    @classmethod
    @contextmanager
    def for_writing(cls, folder: Path | None) -> Iterator["Record"]:
        """Open or start a folder's record, and keep other runs out. With none, it is in memory."""
        path = ":memory:" if folder is None else folder / FILE_NAME
        with ExitStack() as stack:
            with _as_record_errors(path):
                if folder is not None:
                    _make_folder(folder)
                    stack.enter_context(_locked(folder))
                db = sqlite3.connect(path, timeout=_BUSY_SECONDS, isolation_level=None)
                stack.enter_context(closing(db))
                record = cls(db, path)
                if not record._verified():
                    db.executescript(_SCHEMA)
            try:
                yield record
            finally:
                with suppress(sqlite3.Error):  # Leave one file, with no write-ahead log beside it.
                    db.execute("PRAGMA busy_timeout = 0")
                    db.execute("PRAGMA journal_mode = DELETE")

    @classmethod
    @contextmanager
    def for_reading(cls, folder: Path) -> Iterator["Record"]:
        """Open a folder's record as it stands, even while a run adds to it."""
        path = folder / FILE_NAME
        if not path.is_file():
            raise InvalidInput(
                f"There is no {FILE_NAME} in {folder}. Give the folder that one study wrote to, "
                "such as results/pairs for `estimand run pairs.py`."
            )
        address = read_only_uri(path.resolve())
        with _as_record_errors(path), closing(sqlite3.connect(address, uri=True)) as db:
            db.execute("BEGIN")
            record = cls(db, path)
            if not record._verified():
                raise RecordError(f"The record {path} is empty. Run the study first.")
            yield record

    def _first_value(self, query: str, *arguments: object) -> Any:
        line = self._db.execute(query, arguments).fetchone()
        return line and line[0]

    def _verified(self) -> bool:
        """False for a blank file, and True for an intact record. Anything else raises."""
        application, version = (
            self._first_value("PRAGMA application_id"),
            self._first_value("PRAGMA user_version"),
        )
        if not (application or version or self._first_value("SELECT count(*) FROM sqlite_master")):
            return False
        if application != _APPLICATION_ID:
            raise RecordError(
                f"{self._path} is not an Estimand record, and was left as it is. Move it away, or "
                "choose another folder."
            )
        if version > FORMAT:
            raise RecordError(
                f"The record {self._path} has format {version}, from a newer Estimand; this one "
                f"reads up to {FORMAT}. Upgrade Estimand, or choose another folder."
            )
        if (verdict := self._first_value("PRAGMA quick_check(1)")) != "ok":
            raise _Damaged(" ".join(verdict.split()))
        return True

    def _store_document(self, text: str) -> int:
        """Store a JSON text, once however many runs share it, and return its id."""
        arguments = zlib.crc32(text.encode()), text
        known = self._first_value(
            "SELECT id FROM documents WHERE checksum = ? AND json = ?", *arguments
        )
        insert = "INSERT INTO documents (checksum, json) VALUES (?, ?)"
        return int(known or self._db.execute(insert, arguments).lastrowid or 0)

    def _document(self, number: int) -> str:
        query = "SELECT checksum, json FROM documents WHERE id = ?"
        checksum, text = self._db.execute(query, (number,)).fetchone() or (None, "")
        if zlib.crc32(str(text).encode()) != checksum:
            raise _Damaged(f"document {number} fails its checksum")
        return str(text)

    def _format(self) -> int:
        return int(self._first_value("PRAGMA user_version"))

    def begin(
        self,
        plan: Plan,
        determinants: Determinants,
        provenance: Mapping[str, str],
        *,
        set_aside: Collection[str],
    ) -> int:
        """Start a run and return its number. Results with the fingerprints in `set_aside` lapse.

        A record of an earlier format is brought up to date in the same transaction.
        """
        started = datetime.now(UTC).isoformat(timespec="seconds")
        with _as_record_errors(self._path), self._db:
            # With a write-ahead log, a commit survives a killed process, yet does not wait for the
            # disk. But it needs memory that all readers share, which a network does not give.
            remote = isinstance(self._path, Path) and is_on_network(self._path)
            self._db.execute(f"PRAGMA journal_mode = {'DELETE' if remote else 'WAL'}")
            self._db.execute("PRAGMA synchronous = NORMAL")
            self._db.execute("BEGIN IMMEDIATE")
            for statement in _FROM_FORMAT_1 if self._format() == 1 else ():
                self._db.execute(statement)
            documents = (
                self._store_document(plan.json),
                self._store_document(json.dumps(provenance)),
                self._store_document(determinants.to_json()),
            )
            insert = "INSERT INTO runs (started, plan, provenance, determinants) VALUES (?,?,?,?)"
            run = self._db.execute(insert, (started, *documents)).lastrowid or 0
            if set_aside:
                self._db.execute(
                    "UPDATE cells SET superseded = ? WHERE superseded IS NULL "
                    "AND fingerprint IN (SELECT value FROM json_each(?))",
                    (run, json.dumps(list(set_aside))),
                )
        return run

    def add(self, run: int, group: Group, repeat: int, outcome: Outcome) -> None:
        """Commit one cell."""
        seed, status, *numbers, evaluations, seconds, extra = outcome
        fields = (seed, status, *map(_stored, numbers), evaluations, _stored(seconds), extra)
        checksum = _checksum((group.fingerprint, repeat, *fields))
        names = _utf8(group.problem), _utf8(group.method), budget_label(group.budget)
        try:
            self._db.execute(_INSERT, (run, *names, group.fingerprint, repeat, checksum, *fields))
        except sqlite3.Error as error:
            raise _record_error(self._path, error) from error

    def finish(self, run: int, findings: str) -> None:
        """End a run, and keep its findings, which are given as JSON."""
        with _as_record_errors(self._path), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            document = self._store_document(findings)
            self._db.execute("UPDATE runs SET findings = ? WHERE id = ?", (document, run))

    def _cells(self, run: int, plan: Plan, columns: str) -> sqlite3.Cursor:
        """These columns of the plan's cells that a run could see: not later, nor set aside."""
        return self._db.execute(
            f"SELECT {columns} FROM cells WHERE run <= ? AND ifnull(superseded > ?, 1) "
            "AND fingerprint IN (SELECT value FROM json_each(?)) ORDER BY id",
            (run, run, json.dumps([group.fingerprint for group in plan.groups])),
        )

    def outcomes(self, run: int, plan: Plan) -> Outcomes:
        """The latest outcome of each of the plan's cells as of a run, by fingerprint and repeat."""
        found: Outcomes = {}
        with _as_record_errors(self._path):
            for line in self._cells(
                run, plan, f"fingerprint, repeat, {_OUTCOME_COLUMNS}, checksum"
            ):
                if _checksum(line[:-1]) != line[-1]:
                    raise _Damaged("a cell fails its checksum")
                outcome, numbers = line[2:-1], line[4:-2]  # The numbers: from value to seconds.
                if str in map(type, numbers):
                    outcome = (*line[2:4], *map(_restored, numbers), line[-2])
                found[line[:2]] = outcome
        return found

    def determinants(self) -> dict[int, Determinants]:
        """What the fingerprints of each run were made of, if it kept that. The last comes first."""
        with _as_record_errors(self._path):
            if self._format() == 1:
                return {}
            query = "SELECT id, determinants FROM runs WHERE determinants ORDER BY id DESC"
            documents = dict(self._db.execute(query))
            read = {k: Determinants.from_json(self._document(k)) for k in set(documents.values())}
        return {run: read[number] for run, number in documents.items()}

    def last_planned(self, plan: Plan, among: Collection[str]) -> dict[str, int]:
        """For each of these fingerprints in the plan, the last run whose plan had it."""
        found: dict[str, int] = {}
        wanted, seen = set(among), set()
        with _as_record_errors(self._path):
            runs = self._db.execute("SELECT id, plan FROM runs ORDER BY id DESC").fetchall()
            for run, document in runs:
                if wanted and document not in seen:
                    seen.add(document)
                    text = self._document(document)
                    groups = (plan if text == plan.json else Plan.from_json(text)).groups
                    found |= {g.fingerprint: run for g in groups if g.fingerprint in wanted}
                    wanted -= found.keys()
        return found

    def files_read(self, run: int) -> dict[str, str]:
        """The state of each file that any cell read in a run, as the first of them found it."""
        query = "SELECT extra FROM cells WHERE run = ? AND instr(extra, ?) ORDER BY id DESC"
        with _as_record_errors(self._path):
            extras = self._db.execute(query, (run, '"files": {')).fetchall()
        return dict(item for (extra,) in extras for item in decode(extra).get("files", {}).items())

    def last_computed(self) -> Callable[[str, str, str, int], int | None]:
        """A function from a cell's names and repeat to the last run that computed it, if any."""
        names = "problem, method, budget, repeat"
        with _as_record_errors(self._path):
            lines = self._db.execute(f"SELECT {names}, max(run) FROM cells GROUP BY {names}")
            runs = {line[:-1]: line[-1] for line in lines}
        return lambda problem, method, *rest: runs.get((_utf8(problem), _utf8(method), *rest))

    def last_run(self) -> int:
        """The number of the last run, or 0."""
        with _as_record_errors(self._path):
            return int(self._first_value("SELECT max(id) FROM runs") or 0)

    def run_number(self, run: int | None) -> int:
        """Check the number of a run; None stands for the last."""
        last = self.last_run()
        if not last:
            raise RecordError(f"The record {self._path} is empty. Run the study first.")
        if run is not None and run not in range(1, last + 1):
            raise InvalidInput(f"run must be from 1 to {last}; got {run!r}.")
        return int(run or last)

    def read(self, run: int) -> tuple[Plan, tuple[Row, ...], str | None]:
        """A run's plan, the rows as it left them, and its findings as JSON if it ended."""
        query = "SELECT plan, findings FROM runs WHERE id = ?"
        plan_id, findings_id = self._db.execute(query, (run,)).fetchone()
        plan = Plan.from_json(self._document(plan_id))
        findings = self._document(findings_id) if findings_id else None
        return plan, rows_of(plan, self.outcomes(run, plan)), findings

    def history(self, run: int, plan: Plan) -> list[dict[str, Any]]:
        """The runs that computed the plan's cells: their number, start, cells and provenance."""
        repeats = {group.fingerprint: group.repeats for group in plan.groups}
        with _as_record_errors(self._path):
            cells = self._cells(run, plan, "fingerprint, repeat, run")
            # A cell that failed and was tried again counts for its latest run.
            latest = {(key, k): number for key, k, number in cells if k < repeats[key]}
            cells_by_run = Counter(latest.values())
            runs = self._db.execute("SELECT id, started, provenance FROM runs ORDER BY id")
            return [
                {"run": number, "started": started, "cells": count}
                | json.loads(self._document(provenance))
                for number, started, provenance in runs.fetchall()
                if (count := cells_by_run[number])
            ]


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise RecordError(
            f"Cannot make the folder {folder}: {error.strerror}. Choose another."
        ) from error


def row_maker(plan: Plan, group: Group) -> Callable[[int, Sequence[Any]], Row]:
    """A function from a repeat and its outcome to the row."""
    names = group.problem, group.method, group.budget
    reference, error = plan.references.get(group.problem), plan.reference_errors.get(group.problem)
    swept = {**plan.problems[group.problem].parameters, **plan.methods[group.method].parameters}
    make: Callable[..., Row] = Row
    return lambda repeat, outcome: make(*names, repeat, reference, swept, *outcome, error)


def rows_of(plan: Plan, outcomes: Outcomes) -> tuple[Row, ...]:
    """The rows of the cells that have an outcome, in the plan's order."""
    rows = []
    for group in plan.groups:
        make = row_maker(plan, group)
        for repeat in range(group.repeats):
            if outcome := outcomes.get((group.fingerprint, repeat)):
                rows.append(make(repeat, outcome))
    return tuple(rows)
