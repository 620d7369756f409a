"""What a run shows in a terminal."""

from attrs import evolve

from estimand.study.report.findings import Snapshot, Verdict
from estimand.study.report.summary import abridged_points, pairs_with_status, status_line, summary
from estimand.study.report.tables import Table
from estimand.study.text import pieces
from estimand.support.display.text import one_line

_MAX_TABLE_LINES = 40  # About one screen. The report has every line.
_MAX_PAIRS_LISTED = 10  # Of skipped or failed pairs, each of which takes several lines.


def _readable(text: str) -> str:
    """A sentence made from names, without the escapes that keep their plain parts plain."""
    return "".join(f"${source}$" if is_formula else source for source, is_formula in pieces(text))


def _truncated(table: Table) -> str:
    hidden = len(table.lines) - _MAX_TABLE_LINES
    text = evolve(table, lines=table.lines[:_MAX_TABLE_LINES]).text()
    more = [f"... and {hidden:,} more lines"] if hidden > 0 else []
    return "\n".join([text, *more, *(f"Note: {one_line(_readable(note))}" for note in table.notes)])


def _statistics(snapshot: Snapshot) -> str:
    """The summary table. If it is too long, only the last budget of each method is shown."""
    found, abridged = abridged_points(snapshot.rows, _MAX_TABLE_LINES)
    remark = "\n(Each method's last budget; the report has them all.)" if abridged else ""
    return _truncated(summary(found, snapshot.plan.baseline)) + remark if found else ""


def _indented(text: str) -> str:
    return "\n".join(f"        {one_line(line)}" for line in text.splitlines())


def _verdict(verdict: Verdict) -> str:
    values = {"measured": verdict.measured, "required": verdict.required, "paper": verdict.paper}
    remarks = "; ".join(f"{name} {value}" for name, value in values.items() if value)
    word = "held" if verdict.held else "FAILED"
    line = f"{word:<8}{verdict.text}" + (f" ({remarks})" if remarks else "")
    below = (_indented(_readable(text)) for text in (*verdict.caveats, verdict.fault) if text)
    return "\n".join([one_line(line), *below])


def _cells_with_status(snapshot: Snapshot, status: str) -> str:
    found = pairs_with_status(snapshot.rows, status)
    label = status.upper() if status == "failed" else status
    lines = [
        f"{label:<8}{row.method!r} on {row.problem!r}, {count:,} cell{'s' * (count > 1)}\n"
        + _indented(row.reason)
        for row, count in found[:_MAX_PAIRS_LISTED]
    ]
    if len(found) > _MAX_PAIRS_LISTED:
        lines.append(f"... and {len(found) - _MAX_PAIRS_LISTED:,} more pairs {status}")
    return "\n".join(lines)


def describe(snapshot: Snapshot) -> str:
    """The title, the tables, what went wrong, and the verdicts."""
    findings = snapshot.findings
    tables, faults = (findings.tables, findings.faults) if findings else ((), ())
    parts = [
        one_line(snapshot.plan.title) + (" (full size)" if snapshot.plan.full else ""),
        _statistics(snapshot),
        *(f"{one_line(table.title)}\n{_truncated(table)}" for table in tables),
        _cells_with_status(snapshot, "skipped"),
        _cells_with_status(snapshot, "failed"),
        "\n".join(f"FAILED  {_indented(fault).lstrip()}" for fault in faults),
        "\n".join(map(_verdict, snapshot.verdicts)),
        status_line(snapshot),
    ]
    return "\n\n".join(part for part in parts if part)
