"""Selecting a study's rows, and their statistics."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, final

import numpy as np
from attrs import evolve, field, frozen
from numpy.typing import NDArray

from estimand.core.budget import Budget
from estimand.core.result import Value
from estimand.study.grid import as_budget, budget_label, listed
from estimand.study.report.findings import Findings, Snapshot, Verdict
from estimand.study.store.plan import Plan
from estimand.study.store.rows import AXES, COLUMNS, Row, group_by, read
from estimand.support import checks
from estimand.support.errors import InvalidInput, Unsupported

if TYPE_CHECKING:
    from estimand.study.store.record import Record


def _figure(array: Any) -> Value:
    return float(array) if np.ndim(array) == 0 else array


@final
@frozen(eq=False, repr=False)
class Results:
    """The rows of a study, or a selection of them. Printing it gives the table and the claims.

    Every statistic takes the arguments of `select`, and pools the rows that match. It is a float,
    or has shape (outputs,). Skipped cells are left out. A selection that is empty or holds a failed
    cell raises `InvalidInput`, so that no claim can hold for want of data.

    Attributes
    ----------
    rows : tuple of Row
        In the order of the study: by problem, method, budget and repeat.
    """

    rows: tuple[Row, ...]
    _plan: Plan = field(alias="plan")
    _findings: Findings | None = field(default=None, alias="findings")

    @classmethod
    def load(cls, folder: str | os.PathLike[str], *, run: int | None = None) -> "Results":
        """Read the last run, or an earlier one by its number, from a folder's record."""
        from estimand.study.store.record import Record  # Keeps ``import estimand`` quick.

        with Record.for_reading(Path(folder)) as record:
            return cls._read(record, record.run_number(run))

    @classmethod
    def _read(cls, record: "Record", run: int) -> "Results":
        plan, rows, findings = record.read(run)
        return cls(rows, plan, None if findings is None else Findings.from_json(findings))

    @property
    def _snapshot(self) -> Snapshot:
        return Snapshot(self._plan, self.rows, self._findings)

    @property
    def full(self) -> bool:
        """Whether the study ran at its full size."""
        return self._plan.full

    @property
    def problems(self) -> list[str]:
        """The names of the problems in these rows."""
        return list(dict.fromkeys(row.problem for row in self.rows))

    @property
    def methods(self) -> list[str]:
        """The names of the methods in these rows."""
        return list(dict.fromkeys(row.method for row in self.rows))

    @property
    def budgets(self) -> list[Budget]:
        """The budgets in these rows."""
        return list(dict.fromkeys(row.budget for row in self.rows))

    @property
    def verdicts(self) -> tuple[Verdict, ...]:
        """For each claim: its ``text``, whether it ``held``, and the ``measured`` figure."""
        return self._snapshot.verdicts

    @property
    def passed(self) -> bool:
        """Whether the run ended, no cell, table or plot failed, and every claim held."""
        return self._snapshot.passed

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def select(
        self, problem: Any = None, method: Any = None, budget: Any = None, **others: Any
    ) -> "Results":
        """The rows that match. Each argument is one value, or a list of them.

        Parameters
        ----------
        problem, method : str, optional
        budget : int or Budget, optional
        **others
            Any other column, such as ``repeat`` or ``status``, or a swept parameter.
        """
        rows: Iterable[Row] = self.rows
        for name, given in {"problem": problem, "method": method, "budget": budget}.items():
            if given is not None:
                wanted = self._on_axis(name, listed(name, given))
                rows = [row for row in rows if getattr(row, name) in wanted]
        for name, given in others.items():
            checks.one_of("What to select by", name, (*COLUMNS, *self._parameters()))
            values = listed(name, given)
            rows = [row for row in rows if read(row, name) in values]
        return evolve(self, rows=tuple(rows))

    def _parameters(self) -> list[str]:
        entries = (*self._plan.problems.values(), *self._plan.methods.values())
        return list(dict.fromkeys(name for entry in entries for name in entry.parameters))

    def _on_axis(self, axis: str, values: list[Any]) -> set[Any]:
        if axis != "budget":
            known = self._plan.problems if axis == "problem" else self._plan.methods
            return {checks.one_of(axis, str(value), known) for value in values}
        budgets = {budget_label(group.budget): group.budget for group in self._plan.groups}
        labels = (v if isinstance(v, str) else budget_label(as_budget(v)) for v in values)
        return {budgets[checks.one_of(axis, label, budgets)] for label in labels}

    def by(self, *names: str) -> "dict[Any, Results]":
        """Split the rows by columns or swept parameters. With several, the keys are tuples."""
        for name in names:
            checks.one_of("What to split by", name, (*COLUMNS, *self._parameters()))
        parts = group_by(self.rows, *names)
        return {key: evolve(self, rows=tuple(rows)) for key, rows in parts.items()}

    def _usable(self, *where: Any, **others: Any) -> "Results":
        rows = self.select(*where, **others).rows
        if failed := next((row for row in rows if row.status == "failed"), None):
            raise InvalidInput(f"It needs {failed.method!r} on {failed.problem!r}, which failed.")
        if not (usable := tuple(row for row in rows if row.status == "ok")):
            why = f" They were skipped: {rows[0].reason}" if rows else ""
            raise InvalidInput(f"No results match the selection.{why}")
        return evolve(self, rows=usable)

    def array(self, name: str, /, *where: Any, **others: Any) -> NDArray[Any]:
        """A column, swept parameter or detail of the selected rows, shape (rows, ...).

        The columns are the attributes of `Row`, and the budget's ``n``, ``atol`` and ``rtol``.
        """
        rows = self._usable(*where, **others).rows
        values = [read(row, name) for row in rows]
        for row, value in zip(rows, values, strict=True):
            if value is None:
                raise InvalidInput(_why_absent(row, name))
        try:
            return np.array(values)
        except ValueError:
            raise InvalidInput(
                f"The rows' {name!r} differ in shape. Select fewer, or loop over the rows."
            ) from None

    def mean(self, name: str, /, *where: Any, **others: Any) -> Value:
        """The mean of `array`."""
        return _figure(self.array(name, *where, **others).mean(axis=0))

    def median(self, name: str, /, *where: Any, **others: Any) -> Value:
        """The median of `array`."""
        return _figure(np.median(self.array(name, *where, **others), axis=0))

    def bias(self, *where: Any, **others: Any) -> Value:
        """The mean of the value less the reference."""
        return self.mean("deviation", *where, **others)

    def rmse(self, *where: Any, **others: Any) -> Value:
        """The root mean square of the value less the reference."""
        deviations = self.array("deviation", *where, **others)
        return _figure(np.hypot.reduce(np.abs(deviations), axis=0) / np.sqrt(len(deviations)))

    def coverage(self, *where: Any, **others: Any) -> Value:
        """The share of the intervals that hold the reference."""
        return self.mean("covered", *where, **others)

    def slope(
        self, *where: Any, of: str = "rmse", against: str = "evaluations", **others: Any
    ) -> Value:
        """The least-squares slope on log axes, with a point for each problem, method and budget.

        Parameters
        ----------
        of, against : str, optional
            ``"rmse"``, or anything that `array` takes, which is averaged over the repeats.
        """
        parts = self._usable(*where, **others).by(*AXES).values()
        x, y = (
            np.array([part.rmse() if name == "rmse" else part.mean(name) for part in parts])
            for name in (against, of)
        )
        if not all(np.all(np.isfinite(each) & (each > 0)) for each in (x, y)) or np.ptp(x) == 0:
            raise InvalidInput(
                f"A slope needs positive, finite figures at two or more {against}; got {against} "
                f"{x.tolist()} and {of} {y.tolist()}."
            )
        return _figure(np.polyfit(np.log(x), np.log(y), 1)[0])

    def to_pandas(self) -> Any:
        """The rows as a DataFrame, with the swept parameters and the details that are scalars."""
        try:
            import pandas
        except ImportError:
            raise Unsupported("to_pandas needs pandas: pip install pandas.") from None
        return pandas.DataFrame(
            {
                **{name: value for name, value in row.details.items() if np.isscalar(value)},
                **row.parameters,
                **{name: read(row, name) for name in COLUMNS},
                "budget": budget_label(row.budget),
            }
            for row in self.rows
        ).pipe(lambda frame: frame.reindex(columns=list(dict.fromkeys([*COLUMNS, *frame]))))

    def __str__(self) -> str:
        from estimand.study.report.terminal import describe  # Keeps ``import estimand`` quick.

        return describe(self._snapshot)

    def __repr__(self) -> str:
        return f"<Results of {self._plan.title!r}: {len(self):,} rows>"


def _why_absent(row: Row, name: str) -> str:
    if name in ("reference", "deviation", "covered") and row.reference is None:
        return f"{row.problem!r} has no reference. Give the study references={{...}}."
    known = [*row.parameters, *map(str, row.details)]
    hint = "" if name in COLUMNS else checks.suggestion(name, [*COLUMNS, *known])
    return (
        f"{row.method!r} on {row.problem!r} has no {name!r}.{hint} Its parameters and details: "
        f"{', '.join(known) or 'none'}."
    )
