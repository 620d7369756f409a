"""The files that a reader gets, made from the record alone."""

import base64
import functools
import json
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from estimand.study import charts
from estimand.study.files import file_names, results_csv, write
from estimand.study.fingerprint import digest, release
from estimand.study.results import Results
from estimand.study.summary import mishaps, points, summary, tally, warned
from estimand.study.tables import Table

_MANIFEST = ".written.json"
_OURS = re.compile(r"report\.html|results\.csv|(figures|tables)/[\w-]+\.[a-z]+")
_MOST_MISHAPS = 50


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


def _claims_table(results: Results) -> Table:
    lines = [
        {
            "claim": verdict.text,
            "measured": verdict.measured,
            "required": verdict.required,
            "paper": verdict.paper,
            "verdict": "held" if verdict.held else "failed",
        }
        for verdict in results.verdicts
    ]
    return Table.of("Claims", lines, drop_empty=True)


def _report_files(
    results: Results, history: Sequence[Mapping[str, Any]]
) -> Iterator[tuple[str, str | bytes]]:
    plan, findings = results._plan, results._findings
    found = points(results)
    curves = charts.curves(found)
    drawn, not_drawn = charts.charts(curves, list(plan.methods))
    own_tables, own_pictures = (findings.tables, findings.pictures) if findings else ((), ())

    standard = [_claims_table(results), summary(found, plan.baseline), charts.rates(curves)]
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
            results=results,
            findings=findings,
            tally=tally(results),
            paragraphs=[part for part in re.split(r"\n\s*\n", plan.description) if part],
            claims=tables[0],
            summary=tables[1],
            rates=tables[2],
            own_tables=tables[3:],
            own_pictures=pictures[: len(own_pictures)],
            charts=pictures[len(own_pictures) :],
            not_drawn=not_drawn,
            failed=mishaps(results, "failed"),
            skipped=mishaps(results, "skipped"),
            warned=warned(results),
            notes=list(dict.fromkeys((p.problem, n) for p in found for n in p.rows[0].notes)),
            most=_MOST_MISHAPS,
            history=history,
            version=release("estimand"),
        ),
    )


def _manifest(folder: Path) -> tuple[str, dict[str, int]]:
    """What was last written: a digest of its inputs, and each file's checksum."""
    try:
        stamp, files = json.loads((folder / _MANIFEST).read_bytes())
        return stamp, {name: files[name] for name in files if _OURS.fullmatch(name)}
    except (OSError, TypeError, ValueError):
        return "", {}


def _intact(path: Path, checksum: int) -> bool:
    return path.is_file() and zlib.crc32(path.read_bytes()) == checksum


def publish(
    results: Results, history: Sequence[Mapping[str, Any]], folder: Path, *, report: bool = True
) -> None:
    """Write ``results.csv`` and the report with its figures and tables, unless they are current."""
    findings = results._findings.to_json() if results._findings else ""
    inputs = results._plan.json, findings, repr((history, report)), release("estimand")
    stamp = digest(*inputs).hex()
    last_stamp, last_files = _manifest(folder)
    if stamp == last_stamp and all(_intact(folder / n, sum_) for n, sum_ in last_files.items()):
        return
    files = {"results.csv": write(folder / "results.csv", results_csv(results))}
    for name, content in _report_files(results, history) if report else ():
        files[name] = write(folder / name, content)
    for name in last_files.keys() - files:  # They show other results, which the record still has.
        with suppress(OSError):
            if _intact(folder / name, last_files[name]):
                (folder / name).unlink()
    write(folder / _MANIFEST, json.dumps([stamp, files]))


def write_index(root: Path, studies: Mapping[Path, Results]) -> Path:
    """Write a page that lists the studies in some folders under `root`, with their claims."""
    sections: dict[str, list[dict[str, object]]] = {}
    for folder, results in studies.items():
        place = folder.relative_to(root)
        section = place.parts[0] if len(place.parts) > 1 else ""
        link = quote((place / "report.html").as_posix(), errors="surrogateescape")
        entry = {"link": link, "plan": results._plan, "results": results, "tally": tally(results)}
        sections.setdefault(section, []).append(entry)
    page = _templates().get_template("index.html")
    passed = sum(results.passed for results in studies.values())
    write(root / "index.html", page.render(sections=sections, passed=passed, total=len(studies)))
    return root / "index.html"
