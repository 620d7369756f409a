"""What a study's own checks, tables and plots gave, in the form that the record keeps."""

import base64
from typing import Any

from attrs import frozen

from estimand.study.report.pictures import Picture, Trace
from estimand.study.report.tables import Table
from estimand.study.store.encoding import decode, encode
from estimand.study.store.plan import Plan
from estimand.study.store.rows import Row

# The title gives the table's files their names, which users' papers include, so it must not change.
COMPARISON_TITLE = "The paper's figures beside ours"


@frozen
class Verdict:
    """A claim, checked.

    Attributes
    ----------
    text : str
        The claim's statement.
    held : bool
        Whether the results bear it out.
    measured, required, paper : str
        The values as the report shows them; empty where there is none.
    fault : str
        The error that the check raised; empty if it ran.
    caveats : tuple of str
        What its statistics left out or could not resolve, and why it could not hold if so.
    """

    text: str
    held: bool
    measured: str
    required: str
    paper: str
    fault: str
    caveats: tuple[str, ...] = ()


@frozen
class Findings:
    """The verdicts, the study's own tables and plots, and why any of those could not be made."""

    verdicts: tuple[Verdict, ...]
    tables: tuple[Table, ...]
    pictures: tuple[Picture, ...]
    faults: tuple[str, ...]

    @property
    def all_passed(self) -> bool:
        """Whether every claim held and everything was made."""
        return not self.faults and all(verdict.held for verdict in self.verdicts)

    def to_json(self) -> str:
        """The findings as text."""
        pictures = [
            [each.title, *(base64.b64encode(data).decode() for data in (each.svg, each.pdf))]
            for each in self.pictures
        ]
        parts = {"verdicts": self.verdicts, "tables": self.tables, "faults": self.faults}
        extras = [{"curves": each.curves, "notes": each.notes} for each in self.pictures]
        return encode({**parts, "pictures": pictures, "picture_extras": extras})

    @classmethod
    def from_json(cls, text: str) -> "Findings":
        """Read what `to_json` wrote."""
        parts = decode(text)
        # Release 0.1.0 recorded no caveats, notes or curves.
        extras = parts.get("picture_extras") or [{"curves": (), "notes": ()}] * len(
            parts["pictures"]
        )
        return cls(
            tuple(Verdict(**_with_tuples(verdict)) for verdict in parts["verdicts"]),
            tuple(Table(**_with_tuples(table)) for table in parts["tables"]),
            tuple(
                Picture(
                    title,
                    base64.b64decode(svg),
                    base64.b64decode(pdf),
                    tuple(Trace(**_with_tuples(curve)) for curve in extra["curves"]),
                    notes=tuple(extra["notes"]),
                )
                for (title, svg, pdf), extra in zip(parts["pictures"], extras, strict=True)
            ),
            tuple(parts["faults"]),
        )


def _with_tuples(value: Any) -> Any:
    """Decoded JSON with its lists made tuples again."""
    if isinstance(value, dict):
        return {key: _with_tuples(each) for key, each in value.items()}
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value


@frozen(eq=False)
class Snapshot:
    """All that a report shows of one run. Its findings are None until the run has ended."""

    plan: Plan
    rows: tuple[Row, ...]
    findings: Findings | None

    @property
    def verdicts(self) -> tuple[Verdict, ...]:
        """The verdict on each claim."""
        return self.findings.verdicts if self.findings else ()

    @property
    def passed(self) -> bool:
        """Whether the run ended, no cell, table or plot failed, and every claim held."""
        checked = self.findings is not None and self.findings.all_passed
        return checked and all(row.status != "failed" for row in self.rows)
