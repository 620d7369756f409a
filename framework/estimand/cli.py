"""The ``estimand`` command."""

import argparse
import inspect
import io
import itertools
import os
import secrets
import shlex
import sys
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from estimand import __version__
from estimand.scaffold.plugin import KINDS, write_plugin
from estimand.scaffold.study import write_study
from estimand.study.report.html import write_index
from estimand.study.report.publish import publish
from estimand.study.report.tables import Table
from estimand.study.results import Results
from estimand.study.selection import select
from estimand.study.store.record import FILE_NAME, Record
from estimand.study.verify import verify
from estimand.support import checks
from estimand.support.display.text import one_line
from estimand.support.errors import EstimandError, InvalidInput, PluginWarning
from estimand.support.registry import Origin, registry
from estimand.warm_up import kernels, warm_up

_SAMPLE = 30  # Cells to verify. If a tenth of a record is wrong, they show it 95% of the time.


def _run(arguments: argparse.Namespace) -> int:
    checks.whole("--jobs", arguments.jobs, minimum=1)
    done: dict[Path, Results] = {}
    for each in select(arguments.studies, arguments.out):
        print("\n\n" if done else "", end="")
        with each.file.imports():
            done[each.folder] = results = each.study._run(
                each.folder,
                full=arguments.full,
                jobs=arguments.jobs,
                scheduler=arguments.scheduler,
                fresh=arguments.fresh,
                tell=partial(print, flush=True),
            )
        print(f"{results}\nReport: {each.folder / 'report.html'}", flush=True)
    failed = [folder for folder, results in done.items() if not results.passed]
    if len(done) > 1:
        snapshots = {folder: results._snapshot for folder, results in done.items()}
        index = write_index(arguments.out or Path(os.path.commonpath(list(done))), snapshots)
        print(f"\n{len(done) - len(failed)} of {len(done)} studies passed. Index: {index}")
        print("".join(f"FAILED  {folder}\n" for folder in failed), end="")
    return 1 if failed else 0


def _records(given: Path) -> tuple[Path, list[Path]]:
    """The folder that was meant, and those below it with a record if it has none itself."""
    root = given.parent if given.name == FILE_NAME else given
    below = [] if (root / FILE_NAME).exists() else sorted(root.rglob(FILE_NAME))
    return root, [path.parent for path in below]


def _verify(arguments: argparse.Namespace) -> int:
    cells = None if arguments.all else checks.whole("--cells", arguments.cells, minimum=1)
    # By default the sample cannot be foreseen by whoever made the record.
    seed = secrets.randbelow(10**6) if arguments.seed is None else arguments.seed
    seed = checks.whole("--seed", seed)
    root, below = _records(arguments.folder)
    passed = []
    for folder in below or [root]:
        found = verify(folder, arguments.study, run=arguments.run, cells=cells, seed=seed)
        print(*found.lines, sep="\n", end="\n\n" if below else "\n", flush=True)
        passed.append(found.passed)
    if below:
        print(f"{sum(passed)} of {len(passed)} records agree.")
    if cells is not None:
        print(f"To draw the same cells again, give --seed {seed}.")
    return 0 if all(passed) else 1


def _report(arguments: argparse.Namespace) -> int:
    root, below = _records(arguments.folder)
    done = {}
    for folder in below or [root]:
        with Record.for_reading(folder) as record:
            run = record.run_number(arguments.run)
            done[folder] = snapshot = Results._read(record, run)._snapshot
            history = record.history(run, snapshot.plan)
        publish(snapshot, history, folder)
        print(f"Report: {folder / 'report.html'}")
    if below:
        print(f"Index: {write_index(root, done)}")
    return 0


def _from(origin: Origin) -> dict[str, str]:
    return {"plugin": origin.plugin, "distribution": origin.distribution, "version": origin.version}


def _about(component: type) -> str:
    return inspect.cleandoc(component.__doc__ or "").partition("\n")[0].replace("`", "")


def _plugins(arguments: argparse.Namespace) -> int:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PluginWarning)  # The list says it.
        entries = registry.entries()
    lines = [
        {"kind": "" if k else kind, "name": entry.name, **_from(entry.origin)}
        | {"about": _about(entry.component)}
        for kind, same_kind in itertools.groupby(entries, lambda entry: entry.component.kind)
        for k, entry in enumerate(same_kind)
    ]
    listed = {entry.origin for entry in entries}
    lines += [
        {"kind": "hooks only", **_from(origin), "about": ", ".join(registry.hooks_of(plugin))}
        for origin, plugin in registry.plugins()
        if origin not in listed and registry.hooks_of(plugin)
    ]
    lines += [
        {"kind": "blocked", **_from(origin), "about": "Named in ESTIMAND_BLOCK_PLUGINS."}
        for origin in registry.blocked()
    ]
    lines += [
        {"kind": "BROKEN", **_from(failure.origin), "about": failure.error}
        for failure in registry.failures()
    ]
    print(Table.of("Plugins", lines).text())
    return 0


def _compile(arguments: argparse.Namespace) -> int:
    began = time.perf_counter()
    print("Compiling the kernels. The first time, that takes a minute or two.", flush=True)
    faults, found = warm_up(), kernels()
    ready = [each for each in found.values() if each.overloads]
    print(f"{len(ready)} kernels are ready, after {time.perf_counter() - began:.0f} s.")
    folders = {each.stats.cache_path for each in ready}
    if None in folders:
        faults.append("No folder can hold the kernels. Set NUMBA_CACHE_DIR to one that can.")
    elif folders:
        with suppress(ValueError):  # They are on different drives.
            print(f"They are kept under {os.path.commonpath(list(folders))}.")
    if left := [name for name, each in found.items() if not each.overloads]:
        print(f"These will be compiled when they are first used: {', '.join(sorted(left))}.")
    for fault in faults:
        print(f"estimand: {one_line(fault)}", file=sys.stderr)
    return 1 if faults else 0


def _new(arguments: argparse.Namespace) -> int:
    if arguments.kind == "study":
        if arguments.component:
            raise InvalidInput("--kind is for a plugin. Leave it out for a study.")
        path = write_study(arguments.name, Path())
        then = f"Run it with: estimand run {shlex.quote(str(path))}"
    else:
        path = write_plugin(arguments.name, Path(), arguments.component or KINDS[0])
        then = f'Try it with: cd {shlex.quote(str(path))} && pip install -e ".[test]" && pytest'
    print(one_line(f"Wrote {path}. {then}"))
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="estimand", description="Run studies, write their reports, and list plugins."
    )
    parser.add_argument("--version", action="version", version=f"estimand {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    run = commands.add_parser("run", help="run studies, check their claims and write reports")
    run.add_argument("studies", nargs="+", metavar="STUDY", help="a file, FILE::NAME or a folder")
    run.add_argument("--full", action="store_true", help="run at the full size")
    where = run.add_mutually_exclusive_group()
    where.add_argument("--jobs", "-j", type=int, default=1, metavar="N", help="local processes")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run the cells on a Dask cluster")
    run.add_argument("--out", type=Path, metavar="DIR", help="by default a folder under results/")
    run.add_argument("--fresh", action="store_true", help="compute recorded cells again")
    run.set_defaults(command=_run)

    report = commands.add_parser("report", help="write the report again, from the record alone")
    report.add_argument("folder", type=Path, metavar="DIR", help="a study's folder, or one above")
    report.add_argument("--run", type=int, metavar="N", help="an earlier run, counted from 1")
    report.set_defaults(command=_report)

    check = commands.add_parser(
        "verify",
        help="compute a sample of a record's cells again, and report any that differ",
        description="This runs the study's file, so use it only on code that you trust.",
    )
    check.add_argument("folder", type=Path, metavar="DIR", help="a study's folder, or one above")
    check.add_argument("study", nargs="?", metavar="STUDY", help="by default the record names it")
    size = check.add_mutually_exclusive_group()
    size.add_argument(
        "--cells", type=int, default=_SAMPLE, metavar="N", help=f"by default {_SAMPLE}"
    )
    size.add_argument("--all", action="store_true", help="compute every cell again")
    check.add_argument("--seed", type=int, metavar="N", help="draws the sample; by default random")
    check.add_argument("--run", type=int, metavar="N", help="an earlier run, counted from 1")
    check.set_defaults(command=_verify)

    plugins = commands.add_parser("plugins", help="list the components, and any broken plugin")
    plugins.set_defaults(command=_plugins)

    ahead = commands.add_parser(
        "compile", help="compile the kernels now, for an image or a cluster"
    )
    ahead.set_defaults(command=_compile)

    new = commands.add_parser("new", help="write a study or a plugin to start from")
    new.add_argument("kind", choices=["study", "plugin"])
    new.add_argument("name", metavar="NAME")
    new.add_argument(
        "--kind",
        dest="component",
        choices=KINDS,
        help="what a plugin starts with; by default a model",
    )
    new.set_defaults(command=_new)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. It returns 0 if all went well, 1 if a study did not, 2 on a wrong call."""
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = int(arguments.command(arguments))
        sys.stdout.flush()
    except EstimandError as error:
        print(f"estimand: {error}", file=sys.stderr)
        return 2 if isinstance(error, InvalidInput) else 1
    except KeyboardInterrupt:
        print("\nestimand: Interrupted. The finished cells are kept: run again.", file=sys.stderr)
        return 130
    except BrokenPipeError:  # As after `| head`. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return status
