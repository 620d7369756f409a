"""What a run shows in a terminal."""

import sys
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from attrs import evolve

from estimand.study.findings import Verdict
from estimand.study.results import Results
from estimand.study.summary import mishaps, points, summary, tally
from estimand.study.tables import Table, one_line

_MOST_LINES = 40
_MOST_MISHAPS = 10


@contextmanager
def progress_bar(
    title: str, total: int, left: int, show: bool | None
) -> Iterator[Callable[[], None]]:
    """Draw the cells done and the time left on standard error. Yields the function that counts."""
    if show is None:
        show = sys.stderr is not None and sys.stderr.isatty()
    if not show or not left:
        yield lambda: None
        return
    from rich import console, progress

    screen = console.Console(stderr=True)
    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
        console=screen,
        transient=screen.is_terminal,
        refresh_per_second=4,
        speed_estimate_period=3600,
    ) as bar:
        task = bar.add_task(
            textwrap.shorten(one_line(title), 40), total=total, completed=total - left
        )
        yield lambda: bar.advance(task)


def _cut(table: Table) -> str:
    hidden = len(table.lines) - _MOST_LINES
    text = evolve(table, lines=table.lines[:_MOST_LINES]).text()
    return f"{text}\n... and {hidden:,} more lines" if hidden > 0 else text


def _statistics(results: Results) -> str:
    found, remark = points(results), ""
    if len(found) > _MOST_LINES:
        last = list({(point.problem, point.method): point for point in found}.values())
        if len(last) < len(found):
            found, remark = last, "\n(Each method's last budget; the report has them all.)"
    return _cut(summary(found, results._plan.baseline)) + remark if found else ""


def _indented(text: str) -> str:
    return "\n".join(f"        {one_line(line)}" for line in text.splitlines())


def _verdict(verdict: Verdict) -> str:
    figures = {"measured": verdict.measured, "required": verdict.required, "paper": verdict.paper}
    said = "; ".join(f"{name} {figure}" for name, figure in figures.items() if figure)
    line = f"{'held' if verdict.held else 'FAILED':<8}{verdict.text}{f' ({said})' if said else ''}"
    return f"{one_line(line)}\n{_indented(verdict.fault)}".rstrip()


def _mishaps(results: Results, status: str) -> str:
    found = mishaps(results, status)
    label = status.upper() if status == "failed" else status
    lines = [
        f"{label:<8}{row.method!r} on {row.problem!r}, {count:,} cell{'s' * (count > 1)}\n"
        + _indented(row.reason)
        for row, count in found[:_MOST_MISHAPS]
    ]
    if len(found) > _MOST_MISHAPS:
        lines.append(f"... and {len(found) - _MOST_MISHAPS:,} more pairs {status}")
    return "\n".join(lines)


def describe(results: Results) -> str:
    """The title, the tables, what went wrong, and the verdicts."""
    findings = results._findings
    tables, faults = (findings.tables, findings.faults) if findings else ((), ())
    parts = [
        one_line(results._plan.title) + (" (full size)" if results.full else ""),
        _statistics(results),
        *(f"{one_line(table.title)}\n{_cut(table)}" for table in tables),
        _mishaps(results, "skipped"),
        _mishaps(results, "failed"),
        "\n".join(f"FAILED  {_indented(fault).lstrip()}" for fault in faults),
        "\n".join(map(_verdict, results.verdicts)),
        tally(results),
    ]
    return "\n\n".join(part for part in parts if part)
