"""Computing statistics, with caveats where the rows or the references fall short."""

from collections.abc import Callable, Collection
from typing import Any, Self

import numpy as np
from attrs import evolve, frozen
from numpy.typing import NDArray

from estimand.core.result import Value
from estimand.kernels.jit import Array
from estimand.study.analysis import caveats
from estimand.study.analysis.caveats import NoData, quoted
from estimand.study.analysis.rowset import RowSet
from estimand.study.report.resolution import is_rounding, is_unresolved
from estimand.study.store.rows import AXES, COLUMNS, OPTIONAL_COLUMNS, Row, read, root_mean_square
from estimand.study.text import joined
from estimand.support import checks
from estimand.support.errors import AccuracyWarning, InputWarning, InvalidInput

_NEED_REFERENCE = frozenset({"rmse", "reference", "deviation", "covered"})
_ERRORS = ("rmse", "error", "stderr")
# An RMSE that is moved down stays positive, since a check may divide by it or take its logarithm.
_LEAST_SHARE_OF_RMSE = 1e-6


@frozen(eq=False, repr=False)
class Measurable(RowSet):
    """The part of `Results` that computes its statistics."""

    def _usable(self, *where: Any, **others: Any) -> Self:
        """The selected rows that have results. Raises if one failed, or if none is left."""
        rows = self.select(*where, **others).rows
        if failed := next((row for row in rows if row.status == "failed"), None):
            raise InvalidInput(f"It needs {failed.method!r} on {failed.problem!r}, which failed.")
        if not rows:
            raise NoData("No results match the selection.")
        if not (usable := tuple(row for row in rows if row.status == "ok")):
            raise NoData(
                f"No results match the selection. {rows[0].method!r} on {rows[0].problem!r} was "
                f"skipped: {rows[0].reason}"
            )
        return evolve(self, rows=usable)

    def _column(self, name: str) -> NDArray[Any]:
        """A column, swept parameter or detail, which every row must have."""
        values = [self._value(row, name) for row in self.rows]
        for row, value in zip(self.rows, values, strict=True):
            if value is None:
                known = name in (*COLUMNS, *OPTIONAL_COLUMNS) or any(
                    read(other, name) is not None for other in self._all_rows
                )
                raise (NoData if known else InvalidInput)(_why_missing(row, name))
        try:
            return np.array(values)
        except ValueError:
            raise InvalidInput(
                f"The rows' {name!r} differ in shape. Select fewer, or loop over the rows."
            ) from None

    def _statistic(
        self,
        compute: Callable[[Self], Any],
        names: Collection[str],
        where: tuple[Any, ...],
        others: dict[str, Any],
    ) -> Value:
        """Apply `compute`, which reads the columns in `names`, to the selected rows.

        Problems without a reference, and methods without an interval, are left out if it needs
        one, unless they were asked for by name.
        """
        collector = caveats.current()
        try:
            part = self._usable(*where, **others)
            named = {*(axis for axis, v in zip(AXES, where, strict=False) if v is not None)}
            named.update(axis for axis in AXES if others.get(axis) is not None)
            if "problem" not in named and not _NEED_REFERENCE.isdisjoint(names):
                part = part._having("reference", "problem", "has no reference")
            if "method" not in named and "covered" in names:
                part = part._having("low", "method", "gives no interval")
            value = compute(part)
        except NoData as error:
            if not collector.allow_gaps:
                raise
            return _gap(str(error))
        collector.answered = True
        return float(value) if np.ndim(value) == 0 else value

    def _having(self, column: str, axis: str, lack: str) -> Self:
        """The rows that have a column, if any do, with a caveat for each name that is left out."""
        kept = tuple(row for row in self.rows if getattr(row, column) is not None)
        if len(kept) in (0, len(self.rows)):
            return self
        for name in dict.fromkeys(
            getattr(r, axis) for r in self.rows if getattr(r, column) is None
        ):
            caveats.add(joined("Leaves out ", quoted([name]), f", which {lack}."), InputWarning)
        return evolve(self, rows=kept)

    def _reference_error(self) -> Value:
        """The root mean square of the references' error bars, in which an exact one counts as 0."""
        if not self._plan.reference_errors:
            return 0.0
        bars = (0.0 if row.reference_error is None else row.reference_error for row in self.rows)
        return root_mean_square(np.array(np.broadcast_arrays(*bars)))

    def _note_reference_error(self, what: str) -> None:
        errors = self._plan.reference_errors
        problem = max(self.problems, key=lambda name: np.max(errors.get(name, 0.0)))
        limit = (
            f" is known only to ±{np.max(errors[problem]):.2g}, too roughly to measure {what} of"
        )
        text = joined("The reference of ", quoted([problem]), limit)
        caveats.add(text, AccuracyWarning, [row.method for row in self if row.problem == problem])

    def _rmse(self) -> Value:
        """The RMSE, with a caveat if the reference's error may be much of it."""
        rmse = root_mean_square(self._column("deviation"))
        if np.any(is_unresolved(rmse, self._reference_error())):
            self._note_reference_error("the RMSE")
        return rmse

    def _shift(self, statistic: Value) -> Value:
        """How far the collector asks to move a statistic that is below the reference's error."""
        collector, bar = caveats.current(), self._reference_error()
        below = np.abs(statistic) < bar
        collector.unresolved |= bool(np.any(below))
        return np.where(below, collector.shift * bar, 0.0)

    def _shifted_rmse(self) -> Value:
        rmse = self._rmse()
        return np.maximum(rmse + self._shift(rmse), _LEAST_SHARE_OF_RMSE * rmse)

    def _mean(self, name: str) -> Value:
        if name == "covered":
            return self._coverage()
        mean = self._column(name).mean(axis=0)
        if name != "deviation" or not self._plan.reference_errors:
            return mean
        if np.any(is_unresolved(np.abs(mean), self._reference_error())):
            self._note_reference_error("the bias")
        return mean + self._shift(mean)

    def _coverage(self) -> Value:
        """For each output or, if the problems differ in their outputs, over all the intervals."""
        covered = [part._column("covered") for part in self.by("problem").values()]
        for part in self.by(*AXES).values() if self._plan.reference_errors else ():
            bars = np.median(part._column("error"), axis=0)
            if np.any(is_unresolved(bars, part._reference_error())):
                part._note_reference_error("the coverage")
        if len({each.shape[1:] for each in covered}) > 1:
            covered = [each.ravel() for each in covered]
        return np.concatenate(covered).mean(axis=0)

    def _slope(self, of: str, against: str) -> Value:
        parts = list(self.by(*AXES).values())
        x, y = (
            np.array([part._rmse() if name == "rmse" else part._mean(name) for part in parts])
            for name in (against, of)
        )
        valid = np.all(np.isfinite(x) & (x > 0)) and np.all(np.isfinite(y) & (y >= 0))
        if not valid or (np.ptp(x) == 0 and self._lacks_budgets()):
            raise InvalidInput(
                f"A slope needs positive, finite numbers at two or more {against}; got {against} "
                f"{x.tolist()} and {of} {y.tolist()}."
            )
        sizes = np.zeros_like(y)  # Anything but an error is negligible only if it is 0.
        if of in _ERRORS and all(row.value is not None for row in self.rows):
            sizes = np.array([part._column("value").mean(axis=0) for part in parts])
        columns = np.broadcast_arrays(*(each.reshape(len(parts), -1).T for each in (x, y, sizes)))
        who = joined(quoted(self.methods), " on ", quoted(self.problems))
        slopes = [
            _fitted_slope(a, b, c, of, against, who) for a, b, c in zip(*columns, strict=True)
        ]
        return slopes[0] if y.ndim == x.ndim == 1 else np.array(slopes)

    def _lacks_budgets(self) -> bool:
        """Whether these rows have one budget by the caller's choice, not by their method's."""
        pairs = {(row.problem, row.method) for row in self.rows}
        ran = {
            row.budget
            for row in self._all_rows
            if row.status == "ok" and (row.problem, row.method) in pairs
        }
        planned = {group.budget for group in self._plan.groups}
        return len(self.budgets) == 1 and (len(ran) > 1 or len(planned) == 1)


def _gap(reason: str) -> float:
    """NaN, in place of a statistic that does not exist."""
    caveats.add(reason, InputWarning)
    caveats.current().has_gaps = True
    return np.nan


def _fitted_slope(x: Array, y: Array, sizes: Array, of: str, against: str, who: str) -> float:
    """The slope of one output. Each array has shape (points,), and `sizes` holds the values."""
    clear, name = ~is_rounding(y, sizes), "the RMSE" if of == "rmse" else repr(of)
    if not clear.any():
        return _gap(joined("There is no slope for ", who, f": {name} is 0 or mere rounding."))
    # An error that falls to rounding in one step still bounds the slope, so that point is kept.
    used = clear if len(set(x[clear])) > 1 else y > 0
    if len(set(x[used])) < 2:
        return _gap(
            joined(
                "There is no slope for ",
                who,
                f": {name} is measured at only one value of {against}.",
            )
        )
    if not used.all():
        caveats.add(
            joined("The slope for ", who, f" leaves out the points where {name} is 0 or rounding.")
        )
    return float(np.polyfit(np.log(x[used]), np.log(y[used]), 1)[0])


def _why_missing(row: Row, name: str) -> str:
    if name in ("reference", "deviation", "covered") and row.reference is None:
        return joined(quoted([row.problem]), " has no reference. Give it one in references={...}.")
    if name == "covered":
        return joined(quoted([row.method]), " gives no interval on ", quoted([row.problem]), ".")
    known = [*row.parameters, *map(str, row.details)]
    columns = (*COLUMNS, *OPTIONAL_COLUMNS)
    hint = "" if name in columns else checks.suggestion(name, [*columns, *known])
    if name in ("rmse", "coverage"):
        hint = f" That is a statistic of several rows, so call results.{name}(...) instead."
    if name == "calls" and row.calls is not None:
        hint = " The study uses that name for something of its own, so read Row.calls instead."
    return (
        f"{row.method!r} on {row.problem!r} has no {name!r}.{hint} Its parameters and details: "
        f"{', '.join(known) or 'none'}."
    )
