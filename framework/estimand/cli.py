"""The ``estimand`` command."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from estimand.core import checks
from estimand.core.errors import EstimandError, InvalidInput
from estimand.study.files import file_names
from estimand.study.loading import StudyFile
from estimand.study.study import Study


class _Job(NamedTuple):
    file: StudyFile
    study: Study
    place: Path  # The file's path less its suffix, then the study's name if it has several.


def _jobs_in(argument: str) -> list[_Job]:
    location, _, wanted = argument.partition("::")
    path = Path(location)
    paths = sorted(path.glob("[!_.]*.py")) if path.is_dir() else [path]
    jobs = []
    for file in map(StudyFile, paths):
        if wanted and file.studies:
            checks.one_of(f"The study in {location}", wanted, file.studies)
        for name, folder in zip(file.studies, file_names(file.studies), strict=True):
            place = file.path.with_suffix("") / (folder if len(file.studies) > 1 else "")
            if wanted in ("", name):
                jobs.append(_Job(file, file.studies[name], place))
    if not jobs:
        raise InvalidInput(
            f"{location} defines no study. Assign one at the top level: study = es.Study(...)."
        )
    return jobs


def _folders(jobs: list[_Job], out: Path | None) -> list[Path]:
    if out is not None and len(jobs) == 1:
        return [out]
    root = Path(os.path.commonpath([job.file.path.parent for job in jobs]))
    if out is None and root.is_relative_to(Path.cwd().resolve()):
        root = Path.cwd().resolve()
    return [(out or Path("results")) / job.place.relative_to(root) for job in jobs]


def _run(arguments: argparse.Namespace) -> int:
    found = (job for argument in arguments.studies for job in _jobs_in(argument))
    jobs = list({job.place: job for job in found}.values())
    passed = True
    for job, folder in zip(jobs, _folders(jobs, arguments.out), strict=True):
        with job.file.imports():
            results = job.study.run(folder, full=arguments.full, fresh=arguments.fresh)
        print(f"{results}\nWritten to {folder}\n", flush=True)
        passed &= results.passed
    return 0 if passed else 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="estimand", description="Run studies; list plugins.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    run = commands.add_parser("run", help="run studies, check their claims and write reports")
    run.add_argument("studies", nargs="+", metavar="STUDY", help="a file, FILE::NAME or a folder")
    run.add_argument("--full", action="store_true", help="run at the full size")
    run.add_argument("--out", type=Path, metavar="DIR", help="by default under results/")
    run.add_argument("--fresh", action="store_true", help="compute recorded cells again")
    run.set_defaults(command=_run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. It returns 0 if all went well, 1 if a study did not, 2 on a wrong call."""
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return int(arguments.command(arguments))
    except EstimandError as error:
        print(f"estimand: {error}", file=sys.stderr)
        return 2
