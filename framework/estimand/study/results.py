"""A study's results as a user sees them."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, final

import numpy as np
from attrs import field, frozen
from numpy.typing import NDArray

from estimand.core.result import Value
from estimand.study.analysis import caveats
from estimand.study.analysis.measuring import Measurable
from estimand.study.grid import budget_label
from estimand.study.report.findings import Findings, Snapshot, Verdict
from estimand.study.store.rows import COLUMNS, read
from estimand.support.errors import Unsupported

if TYPE_CHECKING:
    from estimand.study.store.record import Record


@final
@frozen(eq=False, repr=False)
class Results(Measurable):
    """The rows of a study, or a selection of them. Printing it gives the table and the claims.

    `Study.run` and `Results.load` make one. Iterating over it gives the `Row` of each cell.

    Every statistic takes the arguments of `select`, and pools the rows that match. It is a float,
    or has shape (outputs,). Skipped cells are left out. A selection that is empty or holds a failed
    cell raises `InvalidInput`, so that no claim can hold for want of data.

    A statistic that needs a reference leaves out the problems without one, unless they are named.
    That is a caveat, as is a reference whose own error bar is too wide for the statistic. A caveat
    is shown under the claim, table or plot that met it, and is a warning anywhere else.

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

    _findings: Findings | None = field(default=None, alias="findings")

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
    def verdicts(self) -> tuple[Verdict, ...]:
        """For each claim: its ``text``, whether it ``held``, and what was ``measured``."""
        return self._snapshot.verdicts

    @property
    def passed(self) -> bool:
        """Whether the run ended, no cell, table or plot failed, and every claim held."""
        return self._snapshot.passed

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
        column = self._usable(*where, **others)._column(name)
        caveats.current().answered = True
        return column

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
        return self._statistic(lambda part: part._mean(name), [name], where, others)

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
        return self._statistic(
            lambda part: np.median(part._column(name), axis=0), [name], where, others
        )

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
        return self._statistic(Measurable._shifted_rmse, ["rmse"], where, others)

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
            If the problems differ in their number of outputs, one fraction of all the intervals.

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

        Points whose error is 0 or mere rounding are left out. A method that is exact, or whose
        cost is the same at every budget, has no rate: its slope is NaN, which fails any claim.

        Examples
        --------
        >>> import estimand as es
        >>> methods = {"rule": lambda problem, budget, seed: 1 / budget.n**2}
        >>> study = es.Study("Rate", {"p": None}, methods, budgets=[10, 100], references={"p": 0})
        >>> round(study.run().slope(against="n"), 6)
        -2.0
        """
        return self._statistic(lambda part: part._slope(of, against), [of, against], where, others)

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
        if any(row.names for row in self.rows) and "names" not in frame:
            frame["names"] = [row.names for row in self.rows]
        for name in self._optional.names:
            frame[name] = [getattr(row, name) for row in self.rows]
        return frame

    def plot(self, ax: Any = None, *, against: str | None = None, **where: Any) -> Any:
        """Draw the report's charts of error against cost, one for each problem and output.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or an array of them, optional
            Where to draw: axes of shape (charts, 2) for both costs, or one for each chart, which
            shows the evaluations unless `against` is given. By default, on a new pyplot figure.
        against : {"evaluations", "seconds"}, optional
            The one cost to show.
        **where
            The rows to use, by name, as `select` takes them.

        Returns
        -------
        matplotlib.axes.Axes or ndarray
            `ax` if it was given, or else the new axes, of shape (charts, costs).

        Examples
        --------
        >>> import estimand as es
        >>> from matplotlib.figure import Figure
        >>> methods = {"rule": lambda problem, budget, seed: 1 / budget.n**2}
        >>> study = es.Study("Rate", {"p": None}, methods, budgets=[10, 100], references={"p": 0})
        >>> study.run().plot(Figure().subplots()).get_ylabel()
        'RMSE'
        """
        from estimand.study.report import charts, curves, summary

        found = curves.curves(summary.points(self.select(**where).rows))
        return charts.plot(found, list(self._plan.methods), ax, against)

    def _repr_html_(self) -> str:
        from estimand.study.report.notebook import results_html

        return results_html(self._snapshot, len(self._all_rows))

    def __str__(self) -> str:
        from estimand.study.report.terminal import describe  # Keeps ``import estimand`` quick.

        return describe(self._snapshot)

    def __repr__(self) -> str:
        return f"<Results of {self._plan.title!r}: {len(self):,} rows>"
