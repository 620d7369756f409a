"""What a run shows in a terminal."""

from attrs import evolve

from estimand.study.report.findings import Snapshot, Verdict
from estimand.study.report.summary import mishaps, points, summary, tally
from estimand.study.report.tables import Table, one_line

_MOST_LINES = 40
_MOST_MISHAPS = 10


def _cut(table: Table) -> str:
    hidden = len(table.lines) - _MOST_LINES
    text = evolve(table, lines=table.lines[:_MOST_LINES]).text()
    return f"{text}\n... and {hidden:,} more lines" if hidden > 0 else text


def _statistics(snapshot: Snapshot) -> str:
    found, remark = points(snapshot.rows), ""
    if len(found) > _MOST_LINES:
        last = list({(point.problem, point.method): point for point in found}.values())
        if len(last) < len(found):
            found, remark = last, "\n(Each method's last budget; the report has them all.)"
    return _cut(summary(found, snapshot.plan.baseline)) + remark if found else ""


def _indented(text: str) -> str:
    return "\n".join(f"        {one_line(line)}" for line in text.splitlines())


def _verdict(verdict: Verdict) -> str:
    figures = {"measured": verdict.measured, "required": verdict.required, "paper": verdict.paper}
    said = "; ".join(f"{name} {figure}" for name, figure in figures.items() if figure)
    line = f"{'held' if verdict.held else 'FAILED':<8}{verdict.text}{f' ({said})' if said else ''}"
    return f"{one_line(line)}\n{_indented(verdict.fault)}".rstrip()


def _mishaps(snapshot: Snapshot, status: str) -> str:
    found = mishaps(snapshot.rows, status)
    label = status.upper() if status == "failed" else status
    lines = [
        f"{label:<8}{row.method!r} on {row.problem!r}, {count:,} cell{'s' * (count > 1)}\n"
        + _indented(row.reason)
        for row, count in found[:_MOST_MISHAPS]
    ]
    if len(found) > _MOST_MISHAPS:
        lines.append(f"... and {len(found) - _MOST_MISHAPS:,} more pairs {status}")
    return "\n".join(lines)


def describe(snapshot: Snapshot) -> str:
    """The title, the tables, what went wrong, and the verdicts."""
    findings = snapshot.findings
    tables, faults = (findings.tables, findings.faults) if findings else ((), ())
    parts = [
        one_line(snapshot.plan.title) + (" (full size)" if snapshot.plan.full else ""),
        _statistics(snapshot),
        *(f"{one_line(table.title)}\n{_cut(table)}" for table in tables),
        _mishaps(snapshot, "skipped"),
        _mishaps(snapshot, "failed"),
        "\n".join(f"FAILED  {_indented(fault).lstrip()}" for fault in faults),
        "\n".join(map(_verdict, snapshot.verdicts)),
        tally(snapshot),
    ]
    return "\n\n".join(part for part in parts if part)
