"""The HTML pages, with the figures and tables that they link to."""

import base64
import functools
import hashlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from attrs import evolve

from estimand.study.report import charts, curves, inline
from estimand.study.report.files import file_names, write
from estimand.study.report.findings import COMPARISON_TITLE, Snapshot
from estimand.study.report.latex import latex
from estimand.study.report.summary import (
    pairs_with_status,
    pairs_with_warnings,
    points,
    rough_references,
    status_line,
    summary,
)
from estimand.study.report.tables import Table, shown
from estimand.study.store.digests import release
from estimand.study.text import joined, paragraphs
from estimand.support.display.text import printable

_TEMPLATES = Path(__file__).with_name("templates")
_MAX_CAVEATS = 50  # In each list of failures, skips, warnings or notes. results.csv has every cell.


@functools.cache
def _templates() -> Any:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(panels=inline.panels, shown=shown)
    return environment


def _render(template: str, **values: object) -> str:
    """A page. Its content security policy names its one script by hash, so no other can run."""
    script = (_TEMPLATES / "page.js").read_text("utf-8")
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    page = _templates().get_template(template)
    text = inline.Typesetter()
    return printable(page.render(values, text=text, script=script, script_hash=script_hash))


def _claims_table(snapshot: Snapshot) -> Table:
    lines = [
        {
            "claim": verdict.text,
            "measured": verdict.measured,
            "required": verdict.required,
            "paper": verdict.paper,
            "verdict": "held" if verdict.held else "failed",
        }
        for verdict in snapshot.verdicts
    ]
    notes = (joined(v.text, ": ", caveat) for v in snapshot.verdicts for caveat in v.caveats)
    return evolve(Table.of("Claims", lines, drop_empty=True), notes=tuple(notes))


def _named_tables(standard: list[Table], own: Sequence[Table]) -> list[tuple[str, Table]]:
    """Each table with the name of its files. Where titles collide, the user's keeps its name."""
    tables = [*standard, *own]
    # The table of a paper's figures is built in too. It comes first among the study's own.
    built_in = len(standard) + (bool(own) and own[0].title == COMPARISON_TITLE)
    names = file_names(table.title for table in (*tables[built_in:], *tables[:built_in]))
    return list(zip((*names[-built_in:], *names[:-built_in]), tables, strict=True))


def report_files(
    snapshot: Snapshot, history: Sequence[Mapping[str, Any]]
) -> Iterator[tuple[str, str | bytes]]:
    """Yield the relative path and the content of the report and of each figure and table."""
    plan, findings = snapshot.plan, snapshot.findings
    found = points(snapshot.rows)
    lines = curves.curves(found)
    drawn, not_drawn = charts.charts(lines, list(plan.methods))
    own_tables, own_pictures = (findings.tables, findings.pictures) if findings else ((), ())

    standard = [_claims_table(snapshot), summary(found, plan.baseline), curves.rates(lines)]
    tables, every_picture = _named_tables(standard, own_tables), [*own_pictures, *drawn]
    pictures = list(zip(file_names(p.title for p in every_picture), every_picture, strict=True))
    for name, table in tables:
        if table.lines:
            yield f"tables/{name}.md", table.markdown()
            yield f"tables/{name}.tex", latex(table, name)
            yield f"tables/{name}.csv", table.csv()
    for name, picture in pictures:
        yield f"figures/{name}.svg", picture.svg
        yield f"figures/{name}.pdf", picture.pdf

    yield (
        "report.html",
        _render(
            "report.html",
            plan=plan,
            snapshot=snapshot,
            findings=findings,
            status_line=status_line(snapshot),
            paragraphs=paragraphs(plan.description),
            claims=tables[0],
            summary=tables[1],
            rates=tables[2],
            own_tables=tables[3:],
            own_pictures=pictures[: len(own_pictures)],
            charts=pictures[len(own_pictures) :],
            not_drawn=not_drawn,
            failed=pairs_with_status(snapshot.rows, "failed"),
            skipped=pairs_with_status(snapshot.rows, "skipped"),
            warned=pairs_with_warnings(snapshot.rows),
            notes=list(dict.fromkeys((p.problem, n) for p in found for n in p.rows[0].notes)),
            rough=rough_references(found),
            limit=_MAX_CAVEATS,
            history=history,
            version=release("estimand"),
        ),
    )


def write_index(root: Path, studies: Mapping[Path, Snapshot]) -> Path:
    """Write a page that lists the studies in some folders under `root`, with their claims."""
    sections: dict[str, list[dict[str, object]]] = {}
    for folder, snapshot in studies.items():
        place = folder.relative_to(root)
        section = place.parts[0] if len(place.parts) > 1 else ""
        link = quote((place / "report.html").as_posix(), errors="surrogateescape")
        entry = {
            "link": link,
            "plan": snapshot.plan,
            "snapshot": snapshot,
            "status_line": status_line(snapshot),
        }
        sections.setdefault(section, []).append(entry)
    passed = sum(snapshot.passed for snapshot in studies.values())
    write(
        root / "index.html",
        _render("index.html", sections=sections, passed=passed, total=len(studies)),
    )
    return root / "index.html"
