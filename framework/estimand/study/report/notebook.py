"""What a run shows in a notebook."""

from collections.abc import Sequence

from estimand.study.report.findings import Snapshot, Verdict
from estimand.study.report.summary import (
    abridged_points,
    pairs_with_status,
    pairs_with_warnings,
    status_line,
    summary,
)
from estimand.study.report.tables import Table
from estimand.study.store.rows import Row
from estimand.study.text import pieces
from estimand.support.display import notebook
from estimand.support.display.notebook import counted, element, escaped, listed, paragraph, remark

_MAX_TABLE_LINES = 40  # About one screen. The report has every line.
_MAX_TABLE_COLUMNS = 30  # Several screens wide, and more than the summary ever has.


def _text(text: str) -> str:
    """Escaped text. The formulas of a `Math` keep their dollars, for the notebook to typeset."""
    return "".join(
        f"${escaped(source, formula=True)}$" if is_formula else escaped(source)
        for source, is_formula in pieces(text)
    )


def _heading(title: str) -> str:
    return element("div", element("b", _text(title)), "margin-top:1em")


def _preformatted(text: str) -> str:
    return element("pre", escaped(text), "margin:0.3em 0;white-space:pre-wrap")


def _table(table: Table) -> str:
    if not table.lines:
        return paragraph("The table has no lines.")
    header, *fields = (
        [_text(field) for field in line[:_MAX_TABLE_COLUMNS]]
        for line in (table.header, *table.lines[:_MAX_TABLE_LINES])
    )
    lines: list[list[str] | str] = [*fields]
    if hidden := len(table.lines) - len(fields):
        lines.append(f"… and {counted(hidden, 'more line')}")
    notes = [remark("Note:", _text(note)) for note in table.notes]
    if hidden := len(table.header) - len(header):
        notes.insert(0, paragraph(f"… and {counted(hidden, 'more column')}."))
    return notebook.table(header, lines, table.numeric[: len(header)]) + "".join(notes)


def _statistics(snapshot: Snapshot) -> str:
    found, abridged = abridged_points(snapshot.rows, _MAX_TABLE_LINES)
    if not found:
        return ""
    hint = "Each method's last budget. <code>select(budget=...)</code> shows another."
    return _table(summary(found, snapshot.plan.baseline)) + (paragraph(hint) if abridged else "")


def _claims(verdicts: Sequence[Verdict]) -> str:
    """The claims. If they are too many, those that failed come first."""
    if not verdicts:
        return ""
    if len(verdicts) > _MAX_TABLE_LINES:
        verdicts = sorted(verdicts, key=lambda verdict: verdict.held)
    columns = [c for c in ("measured", "required", "paper") if any(getattr(v, c) for v in verdicts)]
    lines: list[list[str] | str] = []
    for verdict in verdicts[:_MAX_TABLE_LINES]:
        word, colour = ("held", notebook.GREEN) if verdict.held else ("FAILED", notebook.RED)
        below = "".join(remark("Note:", _text(caveat)) for caveat in verdict.caveats)
        below += verdict.fault and _preformatted(verdict.fault)
        figures = (_text(getattr(verdict, column)) for column in columns)
        mark = element("b", word, f"padding-left:0.6em;border-left:3px solid {colour}")
        lines.append([mark, _text(verdict.text) + below, *figures])
    if hidden := len(verdicts) - len(lines):
        lines.append(f"… and {counted(hidden, 'more claim')}")
    header = ["verdict", "claim", *columns]
    return _heading("Claims") + notebook.table(header, lines, [False] * len(header))


def _pairs(label: str, colour: str, found: list[tuple[Row, int]]) -> str:
    """For each problem and method, why the first of its cells failed, was skipped or warned."""
    parts = []
    for row, count in found:
        text = f"{_text(row.method)} on {_text(row.problem)}, {counted(count, 'cell')}: "
        text += escaped(row.reason or " ".join(row.warnings))
        if row.traceback:
            text += notebook.folded("Traceback", _preformatted(row.traceback))
        parts.append(remark(label, text, colour))
    return listed(parts, "pair")


def results_html(snapshot: Snapshot, rows_in_study: int) -> str:
    """The title, the outcome, the tables, the claims, and what went wrong."""
    findings, plan, rows = snapshot.findings, snapshot.plan, snapshot.rows
    tables, faults = (findings.tables, findings.faults) if findings else ((), ())
    word, colour = ("Passed.", notebook.GREEN) if snapshot.passed else ("Not passed.", notebook.RED)
    outcome = status_line(snapshot) + " Full size." * plan.full
    if findings is None:
        outcome += " The run has not ended, so its claims have not been checked."
    if len(rows) < rows_in_study:
        word, colour = f"A selection of {len(rows):,} of {rows_in_study:,} rows.", notebook.GREY
        if tables or snapshot.verdicts:
            outcome += " The claims and the study's own tables are those of all the rows."
    notes = dict.fromkeys((row.problem, note) for row in rows for note in row.notes)
    parts = (
        paragraph(element("b", _text(plan.title))),
        remark(word, outcome, colour),
        _statistics(snapshot),
        *(_heading(table.title) + _table(table) for table in tables),
        _claims(snapshot.verdicts),
        listed([remark("Failed:", _preformatted(f), notebook.RED) for f in faults], "failure"),
        _pairs("Failed:", notebook.RED, pairs_with_status(rows, "failed")),
        _pairs("Warned:", notebook.AMBER, pairs_with_warnings(rows)),
        _pairs("Skipped:", notebook.GREY, pairs_with_status(rows, "skipped")),
        listed([remark("Note:", f"{_text(p)}: {escaped(note)}") for p, note in notes], "note"),
    )
    return element("div", "".join(parts))
