"""Selecting a study's rows, and their statistics."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, final

import numpy as np
from attrs import Factory, evolve, field, frozen
from numpy.typing import NDArray

from estimand.core.budget import Budget
from estimand.core.diagnostics import Diagnostic
from estimand.core.result import Value
from estimand.study.grid import as_budget, budget_label, listed
from estimand.study.report.findings import Findings, Snapshot, Verdict
from estimand.study.store.plan import Plan
from estimand.study.store.rows import (
    AXES,
    COLUMNS,
    OPTIONAL_COLUMNS,
    OptionalColumns,
    Row,
    group_by,
    read,
    root_mean_square,
)
from estimand.support import checks
from estimand.support.errors import InvalidInput, Unsupported

if TYPE_CHECKING:
    from estimand.study.store.record import Record


def _float_or_array(array: Any) -> Value:
    return float(array) if np.ndim(array) == 0 else array


@final
@frozen(eq=False, repr=False)
class Results:
    """The rows of a study, or a selection of them. Printing it gives the table and the claims.

    `Study.run` and `Results.load` make one. Iterating over it gives the `Row` of each cell.

    Every statistic takes the arguments of `select`, and pools the rows that match. It is a float,
    or has shape (outputs,). Skipped cells are left out. A selection that is empty or holds a failed
    cell raises `InvalidInput`, so that no claim can hold for want of data.

    Attributes
    ----------
    rows : tuple of Row
        In the order of the study: by problem, method, budget and repeat.

    Examples
    --------
    >>> import estimand as es
    >>> results = es.Study(
    ...     "A line",
    ...     problems={"line": es.Integral(lambda x: x[:, 0], 1)},
    ...     methods={"plain": "random", "Gauss": es.TensorGauss(2)},
    ...     budgets=[1000, 4000],
    ...     repeats=3,
    ...     references={"line": 0.5},
    ... ).run()
    >>> results
    <Results of 'A line': 12 rows>
    >>> results.rmse(method="Gauss") < 1e-12 < results.rmse(method="plain", budget=4000)
    True
    """

    rows: tuple[Row, ...]
    _plan: Plan = field(alias="plan")
    _findings: Findings | None = field(default=None, alias="findings")
    _optional: OptionalColumns = field(
        default=Factory(lambda self: OptionalColumns(self.rows), takes_self=True), alias="optional"
    )

    @classmethod
    def load(cls, folder: str | os.PathLike[str], *, run: int | None = None) -> "Results":
        """Read the results of a run from a study's folder, without the study's file.

        Parameters
        ----------
        folder : path
            The folder that `Study.run` or ``estimand run`` wrote to.
        run : int, optional
            The number of a run, counted from 1. By default the last, even if it has not ended.

        Returns
        -------
        Results
            The rows and the verdicts as that run left them.

        Raises
        ------
        RecordError
            If the record is empty, damaged or from a newer Estimand.

        Examples
        --------
        >>> import estimand as es
        >>> import tempfile
        >>> study = es.Study("One", {"p": None}, {"one": lambda problem, budget, seed: 1.0})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = study.run(folder, report=False)
        ...     es.Results.load(folder).mean("value")
        1.0
        """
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
        """For each claim: its ``text``, whether it ``held``, and what was ``measured``."""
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
        problem, method : str or list of str, optional
            The names to keep. By default all.
        budget : int, Budget or a list of them, optional
            The budgets to keep. By default all.
        **others
            The values to keep of any other column, such as ``repeat`` or ``status``, or of a swept
            parameter. ``diagnostics`` keeps the rows that have any of the given kinds.

        Returns
        -------
        Results
            The matching rows, skipped and failed ones included.

        Examples
        --------
        >>> import estimand as es
        >>> methods = {"size": lambda problem, budget, seed: budget.n}
        >>> results = es.Study("Sizes", {"p": None}, methods, budgets=[1, 2, 6]).run()
        >>> [row.value for row in results.select("p", budget=[1, 6], status="ok")]
        [1.0, 6.0]
        """
        rows: Iterable[Row] = self.rows
        for name, given in {"problem": problem, "method": method, "budget": budget}.items():
            if given is not None:
                wanted = self._on_axis(name, listed(name, given))
                rows = [row for row in rows if getattr(row, name) in wanted]
        for name, given in others.items():
            self._check_key("What to select by", name)
            values = listed(name, given)
            if name == "diagnostics" and self._is_optional(name):
                kinds = _checked_diagnostics(values)
                rows = [row for row in rows if row.diagnostics & kinds]
            else:
                rows = [row for row in rows if self._value(row, name) in values]
        return evolve(self, rows=tuple(rows))

    def _is_optional(self, name: str) -> bool:
        """Whether this is an optional column whose name the study has not taken for itself."""
        return name in OPTIONAL_COLUMNS and name in self._optional.names

    def _value(self, row: Row, name: str) -> Any:
        return getattr(row, name) if self._is_optional(name) else read(row, name)

    def _check_key(self, what: str, name: str) -> None:
        """Raise unless rows can be selected and split by this name."""
        known = (*COLUMNS, *self._parameters())
        if name not in known:
            checks.one_of(what, name, (*known, *self._optional.names))

    def _parameters(self) -> list[str]:
        """The names of all the study's swept parameters."""
        entries = (*self._plan.problems.values(), *self._plan.methods.values())
        return list(dict.fromkeys(name for entry in entries for name in entry.parameters))

    def _on_axis(self, axis: str, values: list[Any]) -> set[Any]:
        """The problems, methods or budgets that these values stand for. An unknown one raises."""
        if axis != "budget":
            known = self._plan.problems if axis == "problem" else self._plan.methods
            return {checks.one_of(axis, str(value), known) for value in values}
        budgets = {budget_label(group.budget): group.budget for group in self._plan.groups}
        labels = (v if isinstance(v, str) else budget_label(as_budget(v)) for v in values)
        return {budgets[checks.one_of(axis, label, budgets)] for label in labels}

    def by(self, *names: str) -> "dict[Any, Results]":
        """Split the rows by the values of columns or swept parameters.

        Parameters
        ----------
        *names : str
            The columns or swept parameters to split by.

        Returns
        -------
        dict
            From each value that occurs to its `Results`. With several names, the keys are tuples.

        Examples
        --------
        >>> import estimand as es
        >>> methods = {"size": lambda problem, budget, seed: budget.n}
        >>> results = es.Study("Sizes", {"p": None}, methods, budgets=[1, 2, 6]).run()
        >>> {n: part.mean("value") for n, part in results.by("n").items()}
        {1: 1.0, 2: 2.0, 6: 6.0}
        """
        for name in names:
            self._check_key("What to split by", name)
        parts = group_by(self.rows, *names, read=self._value)
        return {key: evolve(self, rows=tuple(rows)) for key, rows in parts.items()}

    def _usable(self, *where: Any, **others: Any) -> "Results":
        """The selected rows that have results. Raises if one failed, or if none is left."""
        rows = self.select(*where, **others).rows
        if failed := next((row for row in rows if row.status == "failed"), None):
            raise InvalidInput(f"It needs {failed.method!r} on {failed.problem!r}, which failed.")
        if not (usable := tuple(row for row in rows if row.status == "ok")):
            why = f" They were skipped: {rows[0].reason}" if rows else ""
            raise InvalidInput(f"No results match the selection.{why}")
        return evolve(self, rows=usable)

    def array(self, name: str, /, *where: Any, **others: Any) -> NDArray[Any]:
        """A column, swept parameter or detail of the selected rows.

        Parameters
        ----------
        name : str
            A swept parameter, a key of `Row.details`, or a column. The columns are the budget's
            ``n``, ``atol`` and ``rtol``, the attributes of `Row` but for ``parameters``, and its
            ``deviation``, ``covered``, ``converged``, ``calls`` and ``diagnostics``. A study that
            has a parameter or a detail named like one of the last two gets its own.
        *where, **others
            The rows to use, as `select` takes them: the problem, the method and the budget by
            position or by name, and any other column or swept parameter by name.

        Returns
        -------
        ndarray of shape (rows, ...)
            Each row's value, which must have the same shape in all of them.

        Examples
        --------
        >>> import estimand as es
        >>> methods = {"size": lambda problem, budget, seed: budget.n}
        >>> results = es.Study("Sizes", {"p": None}, methods, budgets=[1, 2, 6]).run()
        >>> results.array("value", budget=[2, 6])
        array([2., 6.])
        """
        rows = self._usable(*where, **others).rows
        values = [self._value(row, name) for row in rows]
        for row, value in zip(rows, values, strict=True):
            if value is None:
                raise InvalidInput(_why_missing(row, name))
        try:
            return np.array(values)
        except ValueError:
            raise InvalidInput(
                f"The rows' {name!r} differ in shape. Select fewer, or loop over the rows."
            ) from None

    def mean(self, name: str, /, *where: Any, **others: Any) -> Value:
        """The mean of a column, swept parameter or detail over the selected rows.

        Parameters
        ----------
        name : str
            A column, a swept parameter or a detail.
        *where, **others
            The rows to use, as `select` takes them: the problem, the method and the budget by
            position or by name, and any other column or swept parameter by name.

        Returns
        -------
        float or ndarray
            In the shape of one row's value.

        Examples
        --------
        >>> import estimand as es
        >>> methods = {"size": lambda problem, budget, seed: budget.n}
        >>> results = es.Study("Sizes", {"p": None}, methods, budgets=[1, 2, 6]).run()
        >>> results.mean("value")
        3.0
        """
        return _float_or_array(self.array(name, *where, **others).mean(axis=0))

    def median(self, name: str, /, *where: Any, **others: Any) -> Value:
        """The median of a column, swept parameter or detail over the selected rows.

        Parameters
        ----------
        name : str
            A column, a swept parameter or a detail.
        *where, **others
            The rows to use, as `select` takes them: the problem, the method and the budget by
            position or by name, and any other column or swept parameter by name.

        Returns
        -------
        float or ndarray
            In the shape of one row's value.

        Examples
        --------
        >>> import estimand as es
        >>> methods = {"size": lambda problem, budget, seed: budget.n}
        >>> results = es.Study("Sizes", {"p": None}, methods, budgets=[1, 2, 6]).run()
        >>> results.median("value")
        2.0
        """
        return _float_or_array(np.median(self.array(name, *where, **others), axis=0))

    def bias(self, *where: Any, **others: Any) -> Value:
        """The mean of ``value - reference`` over the selected rows.

        Parameters
        ----------
        *where, **others
            The rows to use, as `select` takes them: the problem, the method and the budget by
            position or by name, and any other column or swept parameter by name.

        Returns
        -------
        float or ndarray of shape (outputs,)

        Examples
        --------
        >>> import estimand as es
        >>> methods = {"size": lambda problem, budget, seed: budget.n}
        >>> study = es.Study("Sizes", {"p": None}, methods, budgets=[1, 9], references={"p": 2})
        >>> study.run().bias()  # The deviations are -1 and 7.
        3.0
        """
        return self.mean("deviation", *where, **others)

    def rmse(self, *where: Any, **others: Any) -> Value:
        """The root mean squared error, ``sqrt(mean((value - reference)**2))``.

        Parameters
        ----------
        *where, **others
            The rows to use, as `select` takes them: the problem, the method and the budget by
            position or by name, and any other column or swept parameter by name.

        Returns
        -------
        float or ndarray of shape (outputs,)

        Examples
        --------
        >>> import estimand as es
        >>> methods = {"size": lambda problem, budget, seed: budget.n}
        >>> study = es.Study("Sizes", {"p": None}, methods, budgets=[1, 9], references={"p": 2})
        >>> round(study.run().rmse(), 6)  # The deviations are -1 and 7.
        5.0
        """
        deviations = self.array("deviation", *where, **others)
        return _float_or_array(root_mean_square(deviations))

    def coverage(self, *where: Any, **others: Any) -> Value:
        """The fraction of the selected rows whose interval holds the reference.

        Parameters
        ----------
        *where, **others
            The rows to use, as `select` takes them: the problem, the method and the budget by
            position or by name, and any other column or swept parameter by name.

        Returns
        -------
        float or ndarray of shape (outputs,)

        Examples
        --------
        >>> import estimand as es
        >>> methods = {"size": lambda problem, budget, seed: {"value": budget.n, "error": 2}}
        >>> study = es.Study("Sizes", {"p": None}, methods, budgets=[1, 9], references={"p": 2})
        >>> study.run().coverage()  # The intervals are [-1, 3] and [7, 11].
        0.5
        """
        return self.mean("covered", *where, **others)

    def slope(
        self, *where: Any, of: str = "rmse", against: str = "evaluations", **others: Any
    ) -> Value:
        """The least-squares slope on log axes: the rate of convergence, by default.

        Parameters
        ----------
        *where, **others
            The rows to use, as `select` takes them: the problem, the method and the budget by
            position or by name, and any other column or swept parameter by name.
        of, against : str, optional
            What is on the vertical and on the horizontal axis: ``"rmse"``, or a column, a swept
            parameter or a detail, which is averaged over the repeats.

        Returns
        -------
        float or ndarray of shape (outputs,)

        Notes
        -----
        It is the b that fits ``log(of) = a + b * log(against)`` best, with one point for each
        problem, method and budget in the selection. Plain Monte Carlo has b = -1/2.

        Examples
        --------
        >>> import estimand as es
        >>> methods = {"rule": lambda problem, budget, seed: 1 / budget.n**2}
        >>> study = es.Study("Rate", {"p": None}, methods, budgets=[10, 100], references={"p": 0})
        >>> round(study.run().slope(against="n"), 6)
        -2.0
        """
        parts = self._usable(*where, **others).by(*AXES).values()
        x, y = (
            np.array([part.rmse() if name == "rmse" else part.mean(name) for part in parts])
            for name in (against, of)
        )
        if not all(np.all(np.isfinite(each) & (each > 0)) for each in (x, y)) or np.ptp(x) == 0:
            raise InvalidInput(
                f"A slope needs positive, finite numbers at two or more {against}; got {against} "
                f"{x.tolist()} and {of} {y.tolist()}."
            )
        return _float_or_array(np.polyfit(np.log(x), np.log(y), 1)[0])

    def to_pandas(self) -> Any:
        """The rows as a DataFrame. It needs pandas, which Estimand does not install.

        Returns
        -------
        pandas.DataFrame
            A line for each cell, with the columns, the swept parameters and the scalar details.

        Examples
        --------
        >>> import estimand as es
        >>> methods = {"size": lambda problem, budget, seed: budget.n}
        >>> results = es.Study("Sizes", {"p": None}, methods, budgets=[1, 2, 6]).run()
        >>> results.to_pandas()["value"].tolist()
        [1.0, 2.0, 6.0]
        """
        try:
            import pandas
        except ImportError:
            raise Unsupported("to_pandas needs pandas: pip install pandas.") from None
        frame = pandas.DataFrame(
            {
                **{name: value for name, value in row.details.items() if np.isscalar(value)},
                **row.parameters,
                **{name: read(row, name) for name in COLUMNS},
                "budget": budget_label(row.budget),
            }
            for row in self.rows
        )
        frame = frame.reindex(columns=list(dict.fromkeys([*COLUMNS, *frame])))
        for name in self._optional.names:
            frame[name] = [getattr(row, name) for row in self.rows]
        return frame

    def __str__(self) -> str:
        from estimand.study.report.terminal import describe  # Keeps ``import estimand`` quick.

        return describe(self._snapshot)

    def __repr__(self) -> str:
        return f"<Results of {self._plan.title!r}: {len(self):,} rows>"


def _checked_diagnostics(values: list[Any]) -> set[Diagnostic]:
    for value in values:
        if not isinstance(value, Diagnostic):
            raise InvalidInput(
                "diagnostics must be a Diagnostic or a list of them, such as "
                f"es.Diagnostic.FEW_POINTS; got {value!r:.80}."
            )
    return set(values)


def _why_missing(row: Row, name: str) -> str:
    if name in ("reference", "deviation", "covered") and row.reference is None:
        return f"{row.problem!r} has no reference. Give the study references={{...}}."
    known = [*row.parameters, *map(str, row.details)]
    columns = (*COLUMNS, *OPTIONAL_COLUMNS)
    hint = "" if name in columns else checks.suggestion(name, [*columns, *known])
    if name == "calls" and row.calls is not None:
        hint = " The study uses that name for something of its own, so read Row.calls instead."
    return (
        f"{row.method!r} on {row.problem!r} has no {name!r}.{hint} Its parameters and details: "
        f"{', '.join(known) or 'none'}."
    )
