"""What a study's own code makes of its results. It is recorded, so a report needs no study file."""

import numbers
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from estimand.study.claims import Claim, Printed
from estimand.study.report.findings import Findings, Verdict
from estimand.study.report.pictures import draw
from estimand.study.report.tables import Table, shown
from estimand.study.results import Results
from estimand.study.sources import blame

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")


def examine(
    results: Results,
    claims: Iterable[Claim],
    printed: Iterable[Printed],
    tables: Mapping[str, Callable[..., object]],
    plots: Mapping[str, Callable[..., object]],
) -> Findings:
    """Run the study's checks, tables and plots. One that raises costs only itself."""
    for row in results:
        if row.repeat == 0:
            row._comparable(row.value)  # A reference of the wrong size is an error in the study.
    faults = []

    def made(title: str, make: Callable[..., T], *arguments: Any) -> list[T]:
        try:
            return [make(*arguments)]
        except Exception as error:
            faults.append(f"{title!r} could not be made. {blame(error)}")
            return []

    made_tables, pictures = [], []
    if lines := [line for p in printed for line in made(p.label, _beside, p, results)]:
        made_tables.append(Table.of("The paper's figures beside ours", lines, drop_empty=True))
    for title, tabulate in tables.items():
        made_tables += made(title, lambda name, f: Table.of(name, f(results)), title, tabulate)
    for title, plot in plots.items():
        pictures += made(title, draw, title, partial(_paint, plot, results), (6.4, 4.0))
    verdicts = tuple(_verdict(claim, results) for claim in claims)
    return Findings(verdicts, tuple(made_tables), tuple(pictures), tuple(faults))


def _paint(plot: Callable[..., object], results: Results, figure: "Figure") -> None:
    figure.set_layout_engine("constrained")
    plot(results, figure.add_subplot())


def _as_printed(figure: object) -> str:
    return shown(figure, digits=12)


def _beside(printed: Printed, results: Results) -> dict[str, object]:
    ours, paper = printed.ours(results), printed.paper
    ratio, digits = None, 4
    if isinstance(ours, numbers.Real) and isinstance(paper, numbers.Real) and paper:
        ratio = f"{float(ours) / float(paper):.3g}"
        digits = max(digits, len(f"{float(paper):.11e}".partition("e")[0].strip("-0")))
    return {
        "figure": printed.label,
        "paper": _as_printed(paper),
        "ours": shown(ours, digits),
        "ours / paper": ratio,
        "note": printed.note,
    }


def _verdict(claim: Claim, results: Results) -> Verdict:
    low, high = _as_printed(claim.at_least), _as_printed(claim.at_most)
    required = f"{low} to {high}" if low and high else f">= {low}" if low else high and f"<= {high}"
    try:
        (held, figure), fault = claim._judge(results), ""
    except Exception as error:
        held, figure, fault = False, None, blame(error)
    bounds = [f"{end:.11e}" for end in (claim.at_least, claim.at_most) if end is not None]
    digits = max([4, *(len(bound.partition("e")[0].strip("-0")) for bound in bounds)])
    measured = shown(figure, digits)
    return Verdict(claim.text, held, measured, required, _as_printed(claim.paper), fault)
