"""Development tasks. Plain ``nox`` runs every check."""

import itertools
from pathlib import Path

import nox

nox.options.sessions = ["check"]
nox.options.reuse_existing_virtualenvs = True

NOT_PAPERS = {"benchmarks", "calibration"}  # The other folders of studies/ hold a paper each.


def _lint(session: nox.Session) -> None:
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("lint-imports", "--no-cache")


def _tests(session: nox.Session) -> None:
    session.run("pytest", *(session.posargs or ["-q", "-n", "auto", "--maxprocesses", "4"]))


@nox.session
def check(session: nox.Session) -> None:
    """Run the linters, the type checker and the tests in one environment."""
    session.install("-e", ".[dev]")
    _lint(session)
    session.run("mypy")
    _tests(session)


@nox.session
def lint(session: nox.Session) -> None:
    """Run ruff and import-linter."""
    session.install("-e", ".[dev]")
    _lint(session)


@nox.session
def types(session: nox.Session) -> None:
    """Run mypy in strict mode."""
    session.install("-e", ".[dev]")
    session.run("mypy")


@nox.session(python=["3.11", "3.12", "3.13"])
def tests(session: nox.Session) -> None:
    """Run the tests on each supported Python."""
    session.install("-e", ".[dev]")
    _tests(session)


@nox.session
def demo(session: nox.Session) -> None:
    """Run the quickstart study."""
    session.install(".")
    session.run("estimand", "run", "studies/quickstart.py", *session.posargs)


@nox.session
def reproduce(session: nox.Session) -> None:
    """Run every paper's studies, or those named after ``--``; then ``--full``, ``--jobs N``, ..."""
    folders = {file.parent.name for file in Path("studies").glob("*/*.py")} - NOT_PAPERS
    names = list(itertools.takewhile(lambda word: not word.startswith("-"), session.posargs))
    options = session.posargs[len(names) :]
    names += [word for word in options if word in folders]
    if unknown := set(names) - folders:
        session.error(f"No paper is named {unknown.pop()!r}. Known: {', '.join(sorted(folders))}.")
    session.install("-e", ".[dask]" if any("--scheduler" in word for word in options) else ".")
    papers = (f"studies/{name}" for name in names or sorted(folders))
    session.run("estimand", "run", *papers, *(word for word in options if word not in folders))


@nox.session
def calibrate(session: nox.Session) -> None:
    """Measure how often the error bars hold. Options of ``estimand run`` go after ``--``."""
    session.install("-e", ".")
    session.run("estimand", "run", "studies/calibration", "--full", *session.posargs)


@nox.session
def browser(session: nox.Session) -> None:
    """Check a report in headless Chromium, found on the PATH or named by ``CHROMIUM``."""
    session.install("-e", ".", "playwright", "pytest")
    session.run("pytest", "-q", "tests/browser/check_report.py", *session.posargs)


@nox.session
def benchmarks(session: nox.Session) -> None:
    """Run the benchmarks, or those named after ``--``. Run nothing else meanwhile."""
    session.install("-e", ".", "qmcpy", "QuantLib")
    scripts = sorted(Path("studies/benchmarks").glob("bench_*.py"))
    names = {script.stem.removeprefix("bench_"): script for script in scripts}
    if unknown := set(session.posargs) - set(names):
        session.error(f"No benchmark is named {unknown.pop()!r}. Known: {', '.join(names)}.")
    missed = []
    for name in session.posargs or names:
        try:
            session.run("python", str(names[name]))
        except nox.command.CommandFailed:
            missed.append(name)
    if missed:
        session.error(f"Targets were missed in: {', '.join(missed)}.")
