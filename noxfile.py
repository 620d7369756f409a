"""Development tasks. Plain ``nox`` runs every check."""

import itertools
import os
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nox

nox.options.sessions = ["check"]
nox.options.reuse_existing_virtualenvs = True
nox.options.default_venv_backend = "uv|virtualenv"  # uv installs in seconds, and pip in a minute.

MANUAL = "build/manual"
NOT_PAPERS = {"benchmarks", "calibration"}  # The other folders of studies/ hold a paper each.
CHECKS_OF_STUDIES = {
    "--compare": "tests/reproduce/compare_workers.py",
    "--broken": "tests/reproduce/broken_methods.py",
}
# pyfeng imports statsmodels without declaring it.
PEERS = ("qmcpy", "QuantLib", "pyfeng", "statsmodels", "openturns", "vegas", "jax")

KERNELS_ARE_COMPILED = """
import estimand as es
from estimand.kernels.variates import fill_random

call = es.Option(es.BlackScholes(100, 0.2), es.Call(100), 1.0)
result = es.estimate(call, es.MonteCarlo(), n=10**6, seed=1)
assert abs(result.value - es.exact(call)) < 5 * result.stderr, result
assert fill_random.nopython_signatures, "The kernels were not compiled."
"""


def _install_apart(session: nox.Session, folder: Path, *requirements: str) -> Path:
    """Install into an environment of its own, and return the folder of its programs."""
    session.run("python", "-m", "venv", str(folder))
    programs = folder / ("Scripts" if os.name == "nt" else "bin")
    session.run(programs / "python", "-m", "pip", "install", "-q", *requirements, external=True)
    return programs


def _lint(session: nox.Session) -> None:
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("lint-imports", "--no-cache")


def _tests(session: nox.Session) -> None:
    # By default xdist hands out tests in batches, and one worker may end long after the others.
    in_parallel = ["-q", "-n", "auto", "--maxprocesses", "4", "--dist", "worksteal"]
    session.run("pytest", *(session.posargs or in_parallel))


@nox.session
def check(session: nox.Session) -> None:
    """Run the linters, the type checker and the tests in one environment."""
    session.install("-e", ".[dev]")
    _lint(session)
    with ThreadPoolExecutor(1) as pool:  # mypy uses one core, so the tests start beside it.
        typed = pool.submit(session.run, "mypy")
        _tests(session)
        typed.result()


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


@nox.session(python=["3.11", "3.12", "3.13", "3.14"])
def tests(session: nox.Session) -> None:
    """Run the tests on each supported Python."""
    session.install("-e", ".[dev]")
    _tests(session)


@nox.session(python="3.11")
def lowest(session: nox.Session) -> None:
    """Run the tests on the lowest version that we declare of each dependency."""
    project = nox.project.load_toml("pyproject.toml")["project"]
    declared = [*project["dependencies"], *project["optional-dependencies"]["dask"]]
    session.install("-e", ".[dev]", *(each.split(",")[0].replace(">=", "==") for each in declared))
    _tests(session)


@nox.session(reuse_venv=False)
def release(session: nox.Session) -> None:
    """Build into dist/, and run the quickstart from the wheel, the sdist and the last commit."""
    session.install("build")
    shutil.rmtree("dist", ignore_errors=True)
    session.run("python", "-m", "build")
    checkout = Path.cwd()
    (wheel,), (sdist,) = (checkout.glob(f"dist/*.{ending}") for ending in ("whl", "tar.gz"))
    sources = {"wheel": str(wheel), "sdist": str(sdist), "git": f"git+{checkout.as_uri()}"}
    with tempfile.TemporaryDirectory() as outside, session.chdir(outside):
        shutil.copy(checkout / "studies" / "quickstart.py", outside)
        for name, source in sources.items():
            programs = _install_apart(session, Path(outside, name), source)
            study = ("run", "quickstart.py", "--out", f"results-{name}")
            session.run(programs / "estimand", *study, external=True)
        _run_read_only(session, programs)


def _run_read_only(session: nox.Session, programs: Path) -> None:
    """Run the kernels from a read-only install: with the user's cache folder, then with none."""
    for package in programs.parent.glob("**/site-packages/estimand*/"):
        for folder in {file.parent for file in package.rglob("*.py")}:
            # Permissions do not stop root, but a file in place of the cache's folder stops anyone.
            shutil.rmtree(folder / "__pycache__", ignore_errors=True)
            (folder / "__pycache__").touch()
            folder.chmod(0o555)
    home, blocked = Path("home").resolve(), Path("blocked").resolve()
    home.mkdir()
    blocked.touch()
    for place in (home, blocked):
        variables = {"HOME": str(place), "XDG_CACHE_HOME": str(place), "NUMBA_CACHE_DIR": None}
        session.run(programs / "python", "-c", KERNELS_ARE_COMPILED, env=variables, external=True)
    if not any(home.rglob("*.nbi")):
        session.error("A read-only install kept no kernels in the user's cache folder.")


@nox.session
def demo(session: nox.Session) -> None:
    """Run the quickstart study."""
    session.install(".")
    session.run("estimand", "run", "studies/quickstart.py", *session.posargs)


@nox.session
def reproduce(session: nox.Session) -> None:
    """Run every paper's studies, or those named after ``--``; then ``--full``, ``--jobs N``, ...

    ``--compare`` runs them in one process, in two and on a local Dask cluster, and compares those.
    ``--broken`` breaks the methods on purpose, and sees that every claim can fail.
    """
    folders = {file.parent.name for file in Path("studies").glob("*/*.py")} - NOT_PAPERS
    names = list(itertools.takewhile(lambda word: not word.startswith("-"), session.posargs))
    options = session.posargs[len(names) :]
    names += [word for word in options if word in folders]
    if unknown := set(names) - folders:
        session.error(f"No paper is named {unknown.pop()!r}. Known: {', '.join(sorted(folders))}.")
    needs_dask = any(word.startswith(("--scheduler", "--compare")) for word in options)
    session.install("-e", ".[dask]" if needs_dask else ".")
    papers = (f"studies/{name}" for name in names or sorted(folders))
    rest = (word for word in options if word not in {*folders, *CHECKS_OF_STUDIES})
    scripts = [("python", CHECKS_OF_STUDIES[word]) for word in options if word in CHECKS_OF_STUDIES]
    session.run(*(scripts[0] if scripts else ("estimand", "run")), *papers, *rest)


@nox.session
def calibrate(session: nox.Session) -> None:
    """Measure how often the error bars hold. Options of ``estimand run`` go after ``--``."""
    session.install("-e", ".")
    session.run("estimand", "run", "studies/calibration", "--full", *session.posargs)


def _build_manual(session: nox.Session, *options: str) -> None:
    shutil.rmtree(MANUAL, ignore_errors=True)
    shutil.rmtree("docs/gallery", ignore_errors=True)  # It would keep an example that was removed.
    strict = ("--fail-on-warning", "--fresh-env", "--doctree-dir", "build/doctrees")
    session.run("sphinx-build", "--quiet", *strict, *options, "docs", MANUAL)


@nox.session
def docs(session: nox.Session) -> None:
    """Build the manual as a site, and run its gallery. Options of Sphinx go after ``--``."""
    session.install("-e", ".[docs]")
    _build_manual(session, *session.posargs)
    session.log(f"Open {Path(MANUAL, 'index.html').resolve().as_uri()}")


@nox.session
def browser(session: nox.Session) -> None:
    """Check a report and the manual in headless Chromium, and notebooks in a Jupyter kernel.

    Chromium is found on the PATH, or named by ``CHROMIUM``.
    """
    tools = "beautifulsoup4", "hypothesis", "ipykernel", "playwright", "pytest"
    session.install("-e", ".[docs]", *tools)
    _build_manual(session)
    checks = sorted(map(str, Path("tests/browser").glob("check_*.py")))
    session.run("pytest", "-q", *checks, *session.posargs)


@nox.session
def benchmarks(session: nox.Session) -> None:
    """Run the benchmarks, or those named after ``--``. Run nothing else meanwhile.

    ``peers`` alone takes further words, as in ``-- peers P1 P2 --ours``.
    """
    scripts = sorted(Path("studies/benchmarks").glob("bench_*.py"))
    names = {script.stem.removeprefix("bench_"): script for script in scripts}
    chosen = list(itertools.takewhile(names.__contains__, session.posargs))
    words = session.posargs[len(chosen) :]
    if words and chosen != ["peers"]:
        session.error(f"No benchmark is named {words[0]!r}. Known: {', '.join(names)}.")
    session.install("-e", ".", *PEERS)
    if not chosen or "peers" in chosen:
        folder = session.cache_dir.resolve() / "financepy"  # It pins its own NumPy and Numba.
        programs = _install_apart(session, folder, "financepy", "threadpoolctl")
        session.env["FINANCEPY_PYTHON"] = str(programs / "python")
    missed = []
    for name in chosen or names:
        try:
            session.run("python", str(names[name]), *words)
        except nox.command.CommandFailed:
            missed.append(name)
    if missed:
        session.error(f"Targets were missed in: {', '.join(missed)}.")
