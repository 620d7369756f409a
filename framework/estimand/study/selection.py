"""Which studies a command line names, and the folder of each."""

import os
from collections.abc import Iterable
from pathlib import Path

from attrs import frozen

from estimand.study.loading import StudyFile
from estimand.study.report.files import file_names
from estimand.study.study import Study
from estimand.support import checks
from estimand.support.errors import InvalidInput


@frozen
class Selected:
    """A study, the file that defines it, and where its results go."""

    file: StudyFile
    study: Study
    folder: Path


def _studies_named_by(
    argument: str, files: dict[Path, StudyFile]
) -> dict[Path, tuple[StudyFile, Study]]:
    """The studies that one argument names. Each file is loaded once, and kept in `files`.

    A study's key is its file's path without the suffix, followed by its name if the file has
    several. Its results go to the same relative path under the output folder.
    """
    location, _, wanted = argument.partition("::")
    given = Path(location)
    found, names = {}, list[str]()
    for path in sorted(given.glob("[!_.]*.py")) if given.is_dir() else [given]:
        if path.resolve() not in files:
            files[path.resolve()] = StudyFile(path)
        file = files[path.resolve()]
        names += file.studies
        for name, folder in zip(file.studies, file_names(file.studies), strict=True):
            if wanted in ("", name):
                place = file.path.with_suffix("") / (folder if len(file.studies) > 1 else "")
                found[place] = file, file.studies[name]
    if not names:
        raise InvalidInput(
            f"{location} defines no study. Assign one at the top level: study = es.Study(...)."
        )
    if wanted:
        checks.one_of(f"The study in {location}", wanted, names)
    return found


def select(arguments: Iterable[str], out: Path | None) -> list[Selected]:
    """The studies that files, ``FILE::NAME`` and folders name, each with its folder of results.

    Every file is loaded here, so that an error in any of them comes before any work.
    """
    files: dict[Path, StudyFile] = {}
    found = {
        place: pair for each in arguments for place, pair in _studies_named_by(each, files).items()
    }
    if out is not None and len(found) == 1:
        return [Selected(*pair, out) for pair in found.values()]
    root = Path(os.path.commonpath([file.path.parent for file, _ in found.values()]))
    if out is None and root.is_relative_to(Path.cwd().resolve()):
        root = Path.cwd().resolve()
    base = Path("results") if out is None else out
    return [Selected(*pair, base / place.relative_to(root)) for place, pair in found.items()]
