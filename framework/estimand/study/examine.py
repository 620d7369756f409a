"""Running the study's own checks, tables and plots on its results.

What they give is recorded, so that the report can be written again without the study's file.
"""

import numbers
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from attrs import evolve

from estimand.study.analysis.caveats import collecting, with_gaps
from estimand.study.claims import Claim, Printed
from estimand.study.report.findings import COMPARISON_TITLE, Findings, Verdict
from estimand.study.report.pictures import Picture, draw
from estimand.study.report.tables import DEFAULT_DIGITS, Table, abridged, shown
from estimand.study.results import Results
from estimand.study.sources import explain_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")

_PLOT_INCHES = (6.4, 4.0)  # About the width of a page's text.
_GIVEN_DIGITS = 12  # Enough for a number that somebody typed, and too few to show binary rounding.


def examine(
    results: Results,
    claims: Iterable[Claim],
    printed: Iterable[Printed],
    tables: Mapping[str, Callable[..., object]],
    plots: Mapping[str, Callable[..., object]],
) -> Findings:
    """Run the study's checks, tables and plots. If one raises, the others still run."""
    for row in results:
        if row.repeat == 0:
            row._comparable(row.value)  # Raises if the reference has the wrong size.
    faults = []

    def attempt(title: str, make: Callable[..., T], *arguments: Any) -> list[T]:
        """A list of what `make` returns; an empty one, and a fault, if it raises."""
        try:
            return [make(*arguments)]
        except Exception as error:
            faults.append(f"{title!r} could not be made. {explain_error(error)}")
            return []

    made_tables, pictures = [], []
    with collecting() as caveats:
        lines = [line for p in printed for line in attempt(p.label, _comparison, p, results)]
    if lines:
        comparison = Table.of(COMPARISON_TITLE, lines, drop_empty=True)
        made_tables.append(comparison.with_caveats(caveats.sentences))
    for title, tabulate in tables.items():
        made_tables += attempt(title, _table, title, tabulate, results)
    for title, plot in plots.items():
        pictures += attempt(title, _picture, title, plot, results)
    verdicts = tuple(_verdict(claim, results) for claim in claims)
    return Findings(verdicts, tuple(made_tables), tuple(pictures), tuple(faults))


def _table(title: str, tabulate: Callable[..., object], results: Results) -> Table:
    table, caveats = with_gaps(lambda: Table.of(title, tabulate(results)))
    return table.with_caveats(caveats)


def _picture(title: str, plot: Callable[..., object], results: Results) -> Picture:
    paint, names = partial(_paint, plot, results), (*results.problems, *results.methods)
    picture, caveats = with_gaps(lambda: draw(title, paint, _PLOT_INCHES, names))
    return evolve(picture, notes=abridged(caveats))


def _paint(plot: Callable[..., object], results: Results, figure: "Figure") -> None:
    figure.set_layout_engine("constrained")
    plot(results, figure.add_subplot())


def _as_given(value: object) -> str:
    """A bound or a paper's value, with all the digits that the user wrote."""
    return shown(value, _GIVEN_DIGITS)


def _digits_to_match(*given: float | None) -> int:
    """The significant digits to show of a result, so that it can be compared with these numbers."""
    mantissas = (f"{x:.{_GIVEN_DIGITS - 1}e}".partition("e")[0] for x in given if x is not None)
    # The decimal point is counted, which gives the result one digit more than they have.
    return max([DEFAULT_DIGITS, *(len(mantissa.strip("-0")) for mantissa in mantissas)])


def _comparison(printed: Printed, results: Results) -> dict[str, object]:
    """One line of the table that compares a paper's values with the study's."""
    ours, paper = printed.ours(results), printed.paper
    ratio, digits = None, DEFAULT_DIGITS
    if isinstance(ours, numbers.Real) and isinstance(paper, numbers.Real) and paper:
        ratio, digits = f"{float(ours) / float(paper):.3g}", _digits_to_match(float(paper))
    return {
        "figure": printed.label,
        "paper": _as_given(paper),
        "ours": shown(ours, digits),
        "ours / paper": ratio,
        "note": printed.note,
    }


def _requirement(claim: Claim) -> str:
    low, high = _as_given(claim.at_least), _as_given(claim.at_most)
    if low and high:
        return f"{low} to {high}"
    return f">= {low}" if low else f"<= {high}" if high else ""


def _verdict(claim: Claim, results: Results) -> Verdict:
    try:
        (held, value, caveats), fault = claim._evaluate(results), ""
    except Exception as error:
        held, value, caveats, fault = False, None, (), explain_error(error)
    measured = shown(value, _digits_to_match(claim.at_least, claim.at_most))
    texts = measured, _requirement(claim), _as_given(claim.paper), fault
    return Verdict(claim.text, held, *texts, abridged(caveats))
