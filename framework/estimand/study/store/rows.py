"""The result of one cell."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple, final

import numpy as np
from attrs import field, frozen

from estimand.core.budget import Budget
from estimand.core.result import Value
from estimand.study.store.encoding import decode
from estimand.support.errors import InvalidInput

AXES = ("problem", "method", "budget")
_OF_BUDGET = ("n", "atol", "rtol")
_OF_ROW = (
    *AXES,
    *("repeat", "value", "error", "reference", "evaluations", "seconds", "seed", "status"),
    *("stderr", "low", "high", "deviation", "covered", "converged"),
)
COLUMNS = (*_OF_ROW, *_OF_BUDGET)


class Outcome(NamedTuple):
    """What a worker sends back and the record stores: the last fields of a `Row`, in order."""

    seed: int
    status: str
    value: Value = None
    error: Value = None
    stderr: Value = None
    low: Value = None
    high: Value = None
    evaluations: int | None = None
    seconds: float = 0.0
    extra: str = "{}"


@final
@frozen(eq=False)
class Row:
    """One cell. Figures are floats, shape (outputs,) for several outputs, or None if it has none.

    Attributes
    ----------
    problem, method : str
    budget : Budget
    repeat : int
        From 0.
    reference : float or ndarray or None
    parameters : mapping
        What `sweep` gave the problem and the method.
    seed : int
        Passing it to `estimate` repeats the cell.
    status : {"ok", "skipped", "failed"}
    value, error, stderr : float or ndarray or None
    low, high : float or ndarray or None
        The ends of the interval.
    evaluations : int or None
    seconds : float
        Without the time spent compiling or loading kernels.
    """

    problem: str
    method: str
    budget: Budget
    repeat: int
    reference: Value
    parameters: Mapping[str, Any] = field(repr=False)
    seed: int
    status: str
    value: Value
    error: Value
    stderr: Value = field(repr=False)
    low: Value = field(repr=False)
    high: Value = field(repr=False)
    evaluations: int | None
    seconds: float
    _extra: str = field(repr=False)

    @cached_property
    def _parsed(self) -> Mapping[str, Any]:
        return dict(decode(self._extra))

    @property
    def _decoded(self) -> Mapping[str, Any]:
        return {} if self._extra == "{}" else self._parsed

    @property
    def details(self) -> Mapping[str, Any]:
        """The estimate's details less its functions, the study's measures, or a function's dict."""
        return dict(self._decoded.get("details", {}))

    @property
    def converged(self) -> bool | None:
        """Whether the tolerance was met; None without one."""
        return self._decoded.get("converged")

    @property
    def warnings(self) -> tuple[str, ...]:
        """Why the error bar may not hold."""
        return tuple(self._decoded.get("warnings", ()))

    @property
    def notes(self) -> tuple[str, ...]:
        """What the error bar leaves out."""
        return tuple(self._decoded.get("notes", ()))

    @property
    def chosen(self) -> str | None:
        """The repr of the method that ran, where it filled in a choice."""
        return self._decoded.get("chosen")

    @property
    def reason(self) -> str:
        """Why the cell was skipped, or failed."""
        return str(self._decoded.get("reason", ""))

    @property
    def traceback(self) -> str:
        """The whole traceback of a failed cell."""
        return str(self._decoded.get("traceback", ""))

    @property
    def deviation(self) -> Value:
        """The value less the reference."""
        return self.value - self.reference if self._comparable(self.value) else None

    @property
    def covered(self) -> Value:
        """Whether the interval holds the reference."""
        if not self._comparable(self.low):
            return None
        return (self.low <= self.reference) & (self.reference <= self.high)

    def _comparable(self, figure: Value) -> bool:
        """Whether there is a figure and a reference. Raises if their sizes differ."""
        if figure is None or self.reference is None:
            return False
        if not (type(figure) is type(self.reference) is float) and (
            np.size(figure) != np.size(self.reference)
        ):
            raise InvalidInput(
                f"references[{self.problem!r}] has {np.size(self.reference)} number(s), but "
                f"{self.method!r} gave {np.size(figure)}. Give one for each output."
            )
        return True


def read(row: Row, name: str) -> Any:
    """A row's column, swept parameter or detail; None if it has none of that name."""
    if name in _OF_ROW:
        return getattr(row, name)
    if name in _OF_BUDGET:
        return getattr(row.budget, name)
    return row.parameters[name] if name in row.parameters else row.details.get(name)


def group_by(rows: Iterable[Row], *names: str) -> dict[Any, list[Row]]:
    """Split rows by what `read` gives for the names. With several names, the keys are tuples."""
    parts: dict[Any, list[Row]] = {}
    for row in rows:
        key = tuple([read(row, name) for name in names])
        parts.setdefault(key[0] if len(key) == 1 else key, []).append(row)
    return parts
