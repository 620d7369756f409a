"""The ``estimand`` command."""

import argparse
import inspect
import io
import itertools
import os
import shlex
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from estimand import __version__
from estimand.scaffold.plugin import KINDS, write_plugin
from estimand.scaffold.study import write_study
from estimand.study.report.html import write_index
from estimand.study.report.publish import publish
from estimand.study.report.tables import Table, one_line
from estimand.study.results import Results
from estimand.study.selection import select
from estimand.study.store.record import FILE_NAME, Record
from estimand.support import checks
from estimand.support.errors import EstimandError, InvalidInput, PluginWarning
from estimand.support.registry import Origin, registry


def _run(arguments: argparse.Namespace) -> int:
    checks.whole("--jobs", arguments.jobs, minimum=1)
    done: dict[Path, Results] = {}
    for each in select(arguments.studies, arguments.out):
        with each.file.imports():
            done[each.folder] = results = each.study.run(
                each.folder,
                full=arguments.full,
                jobs=arguments.jobs,
                scheduler=arguments.scheduler,
                fresh=arguments.fresh,
            )
        gap = "\n\n" if len(done) > 1 else ""
        print(f"{gap}{results}\nReport: {each.folder / 'report.html'}", flush=True)
    failed = [folder for folder, results in done.items() if not results.passed]
    if len(done) > 1:
        snapshots = {folder: results._snapshot for folder, results in done.items()}
        index = write_index(arguments.out or Path(os.path.commonpath(list(done))), snapshots)
        print(f"\n{len(done) - len(failed)} of {len(done)} studies passed. Index: {index}")
        print("".join(f"FAILED  {folder}\n" for folder in failed), end="")
    return 1 if failed else 0


def _report(arguments: argparse.Namespace) -> int:
    root = arguments.folder.parent if arguments.folder.name == FILE_NAME else arguments.folder
    below = [] if (root / FILE_NAME).exists() else sorted(root.rglob(FILE_NAME))
    done = {}
    for folder in [path.parent for path in below] or [root]:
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

    plugins = commands.add_parser("plugins", help="list the components, and any broken plugin")
    plugins.set_defaults(command=_plugins)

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
