"""The HTML pages, with the figures and tables that they link to."""

import base64
import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from estimand.study.report import charts
from estimand.study.report.files import file_names, write
from estimand.study.report.findings import Snapshot
from estimand.study.report.summary import (
    pairs_with_status,
    pairs_with_warnings,
    points,
    status_line,
    summary,
)
from estimand.study.report.tables import Table
from estimand.study.store.fingerprint import release

_MAX_CAVEATS = 50  # In each list of failures, skips, warnings or notes. results.csv has every cell.


@functools.cache
def _templates() -> Any:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    return environment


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
    return Table.of("Claims", lines, drop_empty=True)


def report_files(
    snapshot: Snapshot, history: Sequence[Mapping[str, Any]]
) -> Iterator[tuple[str, str | bytes]]:
    """Yield the relative path and the content of the report and of each figure and table."""
    plan, findings = snapshot.plan, snapshot.findings
    found = points(snapshot.rows)
    curves = charts.curves(found)
    drawn, not_drawn = charts.charts(curves, list(plan.methods))
    own_tables, own_pictures = (findings.tables, findings.pictures) if findings else ((), ())

    standard = [_claims_table(snapshot), summary(found, plan.baseline), charts.rates(curves)]
    every_table, every_picture = [*standard, *own_tables], [*own_pictures, *drawn]
    tables = list(zip(file_names(t.title for t in every_table), every_table, strict=True))
    pictures = list(zip(file_names(p.title for p in every_picture), every_picture, strict=True))
    for name, table in tables:
        if table.lines:
            yield f"tables/{name}.md", table.markdown()
            yield f"tables/{name}.tex", table.latex()
            yield f"tables/{name}.csv", table.csv()
    for name, picture in pictures:
        yield f"figures/{name}.svg", picture.svg
        yield f"figures/{name}.pdf", picture.pdf

    page = _templates().get_template("report.html")
    yield (
        "report.html",
        page.render(
            plan=plan,
            snapshot=snapshot,
            findings=findings,
            status_line=status_line(snapshot),
            paragraphs=[part for part in re.split(r"\n\s*\n", plan.description) if part],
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
    page = _templates().get_template("index.html")
    passed = sum(snapshot.passed for snapshot in studies.values())
    write(root / "index.html", page.render(sections=sections, passed=passed, total=len(studies)))
    return root / "index.html"
