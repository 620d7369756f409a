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
    """The results of a study, or a selection of them, with one `Row` for each cell.

    `Study.run` and `Results.load` return one. Iterating over it gives the rows. Printing it gives a
    table of statistics and the verdicts on the claims.

    Every statistic takes the same arguments as `select`, and is computed over all the matching rows
    together. It is a float, or an array of shape (outputs,) if the problem has several outputs.
    Skipped cells are left out. If no row matches, or a matching cell failed, the statistic raises
    `InvalidInput`, so that a claim cannot hold merely because data are missing.

    A statistic that needs the true value leaves out any problem that has no reference, unless that
    problem was selected by name, which is an error. When it leaves a problem out, or when a
    reference is too inaccurate for it, the report says so under the claim, table or plot that asked
    for the statistic. Outside those, it gives a warning.

    Attributes
    ----------
    rows : tuple of Row
        The rows, ordered by problem, then method, then budget, then repeat.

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
        """Whether the study ran with its `full` settings."""
        return self._plan.full

    @property
    def verdicts(self) -> tuple[Verdict, ...]:
        """A verdict for each claim, with the attributes ``text``, ``held`` and ``measured``."""
        return self._snapshot.verdicts

    @property
    def passed(self) -> bool:
        """Whether the run ended, no cell, table or plot failed, and every claim held."""
        return self._snapshot.passed

    def array(self, name: str, /, *where: Any, **others: Any) -> NDArray[Any]:
        """The values of a column, a swept parameter or a detail in the selected rows.

        Parameters
        ----------
        name : str
            A parameter of a `sweep`, a key of `Row.details`, or a column. The columns are
            ``problem``, ``method``, ``budget``, ``n``, ``atol``, ``rtol``, ``repeat``, ``seed``,
            ``status``, ``value``, ``error``, ``stderr``, ``low``, ``high``, ``reference``,
            ``deviation``, ``covered``, ``converged``, ``evaluations``, ``seconds``, ``calls`` and
            ``diagnostics``. `Row` describes them. If the study has a parameter or a detail of its
            own named ``calls`` or ``diagnostics``, that one is returned.
        *where, **others
            The selection, as for `select`. Give the problem, the method and the budget by position
            or by keyword, and any other column or swept parameter by keyword.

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
            The selection, as for `select`. Give the problem, the method and the budget by position
            or by keyword, and any other column or swept parameter by keyword.

        Returns
        -------
        float or ndarray
            It has the shape that the value has in one row.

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
            The selection, as for `select`. Give the problem, the method and the budget by position
            or by keyword, and any other column or swept parameter by keyword.

        Returns
        -------
        float or ndarray
            It has the shape that the value has in one row.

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
            The selection, as for `select`. Give the problem, the method and the budget by position
            or by keyword, and any other column or swept parameter by keyword.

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
            The selection, as for `select`. Give the problem, the method and the budget by position
            or by keyword, and any other column or swept parameter by keyword.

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
        """The fraction of the selected rows whose interval contains the reference.

        Parameters
        ----------
        *where, **others
            The selection, as for `select`. Give the problem, the method and the budget by position
            or by keyword, and any other column or swept parameter by keyword.

        Returns
        -------
        float or ndarray of shape (outputs,)
            One fraction for each output. If the selected problems have different numbers of
            outputs, it is a single fraction of all their intervals.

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
        """The slope of a fitted line on logarithmic axes. By default, the rate of convergence.

        Parameters
        ----------
        *where, **others
            The selection, as for `select`. Give the problem, the method and the budget by position
            or by keyword, and any other column or swept parameter by keyword.
        of, against : str, optional
            The quantities on the vertical and on the horizontal axis. Each is ``"rmse"``, or else a
            column, a swept parameter or a detail, which is then averaged over the repeats.

        Returns
        -------
        float or ndarray of shape (outputs,)

        Notes
        -----
        It is the b of the least-squares line ``log(of) = a + b * log(against)``, with one point for
        each problem, method and budget in the selection. Plain Monte Carlo has b = -1/2.

        A point is left out if its error is at most 1e-13 times its value, which is rounding. If the
        method is exact, or has the same cost at every budget, the slope is NaN, and any claim that
        uses it fails.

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
            A line for each cell. It has the columns that `array` lists, the swept parameters, and
            the details that are scalars.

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
