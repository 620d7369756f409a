"""The files that a reader gets, made from the record alone."""

import json
import re
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from estimand.study.report.files import results_csv, write
from estimand.study.report.findings import Snapshot
from estimand.study.report.html import report_files
from estimand.study.store.digests import digest, release

_MANIFEST = ".written.json"
# Files named in the manifest may be deleted, so any name that we could not have written is ignored.
_GENERATED_FILE = re.compile(r"report\.html|results\.csv|(figures|tables)/[\w-]+\.[a-z]+")


def _manifest(folder: Path) -> tuple[str, dict[str, int]]:
    """What was last written: a digest of its inputs, and each file's checksum."""
    try:
        inputs_digest, files = json.loads((folder / _MANIFEST).read_bytes())
        return inputs_digest, {
            name: files[name] for name in files if _GENERATED_FILE.fullmatch(name)
        }
    except (OSError, TypeError, ValueError):
        return "", {}


def _intact(path: Path, checksum: int) -> bool:
    return path.is_file() and zlib.crc32(path.read_bytes()) == checksum


def publish(
    snapshot: Snapshot, history: Sequence[Mapping[str, Any]], folder: Path, *, report: bool = True
) -> None:
    """Write ``results.csv`` and the report with its figures and tables, unless they are current."""
    findings = snapshot.findings.to_json() if snapshot.findings else ""
    inputs = snapshot.plan.json, findings, repr((history, report)), release("estimand")
    inputs_digest = digest(*inputs).hex()
    last_digest, last_files = _manifest(folder)
    intact = (_intact(folder / name, checksum) for name, checksum in last_files.items())
    if inputs_digest == last_digest and all(intact):
        return
    files = {"results.csv": write(folder / "results.csv", results_csv(snapshot.rows))}
    for name, content in report_files(snapshot, history) if report else ():
        files[name] = write(folder / name, content)
    # Remove the files that show an earlier run, unless the user has edited them.
    for name in last_files.keys() - files:
        with suppress(OSError):
            if _intact(folder / name, last_files[name]):
                (folder / name).unlink()
    write(folder / _MANIFEST, json.dumps([inputs_digest, files]))
