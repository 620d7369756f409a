"""What a study's own code makes of its results. It is recorded, so a report needs no study file."""

import base64
import numbers
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from attrs import frozen

from estimand.study.claims import Claim, Printed
from estimand.study.encoding import decode, encode
from estimand.study.pictures import Picture, draw
from estimand.study.results import Results
from estimand.study.sources import blame
from estimand.study.tables import Table, shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from estimand.study.study import Study

T = TypeVar("T")


@frozen
class Verdict:
    """A claim, checked.

    Attributes
    ----------
    text : str
    held : bool
    measured, required, paper : str
        The figures as the report shows them; empty where there is none.
    fault : str
        Why the check could not be made.
    """

    text: str
    held: bool
    measured: str
    required: str
    paper: str
    fault: str


@frozen
class Findings:
    """The verdicts, the study's own tables and plots, and why any of those could not be made."""

    verdicts: tuple[Verdict, ...]
    tables: tuple[Table, ...]
    pictures: tuple[Picture, ...]
    faults: tuple[str, ...]

    @property
    def sound(self) -> bool:
        """Whether every claim held and everything was made."""
        return not self.faults and all(verdict.held for verdict in self.verdicts)

    def to_json(self) -> str:
        """The findings as text."""
        pictures = [
            [each.title, *(base64.b64encode(data).decode() for data in (each.svg, each.pdf))]
            for each in self.pictures
        ]
        parts = {"verdicts": self.verdicts, "tables": self.tables, "faults": self.faults}
        return encode({**parts, "pictures": pictures})

    @classmethod
    def from_json(cls, text: str) -> "Findings":
        """Read what `to_json` wrote."""
        parts = decode(text)
        return cls(
            tuple(Verdict(**verdict) for verdict in parts["verdicts"]),
            tuple(
                Table(table["title"], tuple(table["header"]), tuple(map(tuple, table["lines"])))
                for table in parts["tables"]
            ),
            tuple(
                Picture(title, *map(base64.b64decode, data)) for title, *data in parts["pictures"]
            ),
            tuple(parts["faults"]),
        )


def examine(study: "Study", results: Results, *, plots: bool) -> Findings:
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

    tables, pictures = [], []
    if lines := [line for p in study.printed for line in made(p.label, _beside, p, results)]:
        tables.append(Table.of("The paper's figures beside ours", lines, drop_empty=True))
    for title, tabulate in study.tables.items():
        tables += made(title, lambda name, f: Table.of(name, f(results)), title, tabulate)
    for title, plot in study.plots.items() if plots else ():
        pictures += made(title, draw, title, partial(_paint, plot, results), (6.4, 4.0))
    verdicts = tuple(_verdict(claim, results) for claim in study.claims)
    return Findings(verdicts, tuple(tables), tuple(pictures), tuple(faults))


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
