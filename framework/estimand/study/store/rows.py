"""The result of one cell, and reading columns from such results."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, final

import numpy as np
from attrs import evolve, field, frozen

from estimand.core.budget import Budget
from estimand.core.diagnostics import Diagnostic
from estimand.core.result import Value
from estimand.kernels.jit import Array
from estimand.study.store.encoding import decode, encode, hashable
from estimand.support.errors import InvalidInput

AXES = ("problem", "method", "budget")
_BUDGET_COLUMNS = ("n", "atol", "rtol")
_ROW_COLUMNS = (
    *AXES,
    *("repeat", "value", "error", "reference", "evaluations", "seconds", "seed", "status"),
    *("stderr", "low", "high", "deviation", "covered", "converged"),
)
COLUMNS = (*_ROW_COLUMNS, *_BUDGET_COLUMNS)
# Unlike those above, these names are not reserved. A study that uses one itself keeps its meaning.
OPTIONAL_COLUMNS = ("calls", "diagnostics")

_NUMBERS = ("value", "error", "stderr", "low", "high", "reference", "reference_error")
_DIAGNOSTICS = {kind.value: kind for kind in Diagnostic}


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
    extra: str = "{}"  # JSON for what has no column in the record, such as details and warnings.


@lru_cache(maxsize=64)  # The repeats of a group are read together, so a small cache is enough.
def _decode_shared(extra: str) -> Mapping[str, Any]:
    return dict(decode(extra))


@final
@frozen(eq=False)
class Row:
    """The result of one cell: one method on one problem, at one budget and with one seed.

    Iterating over `Results` gives these. Each number is a float, has shape (outputs,) if the
    problem has several outputs, or is None if the cell did not give it.

    Attributes
    ----------
    problem, method : str
        Their names in the study.
    budget : Budget
        The sample size or the tolerance.
    repeat : int
        Which of the independent runs this is, counted from 0.
    reference : float or ndarray or None
        The problem's true value.
    reference_error : float or ndarray or None
        If the reference was given as an `Estimate`, its error bar at the study's confidence.
    parameters : mapping
        The values of the `sweep` parameters from which the problem and the method were built.
    seed : int
        The cell's seed. Passing it to `estimate` reproduces the cell.
    status : {"ok", "skipped", "failed"}
        A cell is skipped if its method does not support its problem, or would exceed a size limit
        there. It has failed if it raised any other error. `reason` says why.
    value, error, stderr : float or ndarray or None
        The estimate, its error bar at the study's confidence, and its standard error.
    low, high : float or ndarray or None
        The ends of the interval.
    evaluations : int or None
        The number of points that the method used, including pilot runs and training.
    seconds : float
        The cell's wall-clock time, without the time spent compiling or loading kernels.

    Examples
    --------
    >>> import estimand as es
    >>> line = es.Integral(lambda x: x[:, 0], 1)
    >>> [row] = es.Study("A line", {"line": line}, {"plain": "random"}, budgets=1000).run()
    >>> row.problem, row.method, row.status, row.evaluations
    ('line', 'plain', 'ok', 1000)
    >>> row.value == es.estimate(line, "random", n=1000, seed=row.seed).value
    True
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
    reference_error: Value = field(default=None, repr=False)

    @cached_property
    def _parsed(self) -> Mapping[str, Any]:
        return dict(decode(self._extra))

    @property
    def _decoded(self) -> Mapping[str, Any]:
        # Without details, which a user might modify, rows that hold the same text can share it.
        return self._parsed if '"details"' in self._extra else _decode_shared(self._extra)

    @property
    def details(self) -> Mapping[str, Any]:
        """The estimate's details and the study's measures, or the dict that a function returned."""
        return dict(self._decoded.get("details", {}))

    @property
    def converged(self) -> bool | None:
        """Whether the tolerance was met; None if the budget has no tolerance."""
        return self._decoded.get("converged")

    @property
    def warnings(self) -> tuple[str, ...]:
        """The estimate's warnings, which say why its error bar may not hold."""
        return tuple(self._decoded.get("warnings", ()))

    @property
    def diagnostics(self) -> frozenset[Diagnostic]:
        """The kinds of the `warnings`, as in `Estimate.diagnostics`.

        Release 0.1.0 did not record the kinds. If one of its rows has a warning, this holds
        `UNRELIABLE_ERROR`, and also `TOLERANCE_MISSED` if the run did not converge.
        """
        if not self.warnings:
            return frozenset()
        if (names := self._decoded.get("diagnostics")) is None:
            missed = [Diagnostic.TOLERANCE_MISSED] if self.converged is False else []
            return frozenset([Diagnostic.UNRELIABLE_ERROR, *missed])
        # A later release may have recorded a kind that this one does not know.
        return frozenset(_DIAGNOSTICS.get(name, Diagnostic.UNRELIABLE_ERROR) for name in names)

    @property
    def calls(self) -> int | None:
        """The number of points at which the function or the model ran, as in `Estimate.calls`.

        It is None if the method is a function that returned no count, or if release 0.1.0 computed
        the cell.
        """
        return self._decoded.get("calls")

    @property
    def notes(self) -> tuple[str, ...]:
        """The estimate's notes, which name any source of error that its error bar leaves out."""
        return tuple(self._decoded.get("notes", ()))

    @property
    def names(self) -> tuple[Hashable, ...] | None:
        """The outputs' names, as in `Estimate.names`; None if they have none."""
        return tuple(map(hashable, self._decoded.get("names", ()))) or None

    @property
    def _outputs(self) -> tuple[Hashable, ...]:
        """Their names, or else their positions; empty if the cell gave no value."""
        return self.names or tuple(range(0 if self.value is None else np.size(self.value)))

    def _narrowed(self, outputs: list[Hashable]) -> "Row":
        """The row with only these of its outputs. With one, its numbers are floats."""
        self._comparable(self.value)  # Raises if the reference has the wrong size.
        positions = [self._outputs.index(each) for each in outputs]

        def part(numbers: Value) -> Value:
            if np.ndim(numbers) == 0:
                return numbers
            return numbers[positions] if len(positions) > 1 else numbers[positions[0]].item()

        extra = encode({**self._decoded, "names": outputs})
        return evolve(self, **{name: part(getattr(self, name)) for name in _NUMBERS}, extra=extra)

    @property
    def chosen(self) -> str | None:
        """The repr of the method that ran, if it made choices that the study had left open."""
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
        """The value minus the reference; None if either is missing."""
        return self.value - self.reference if self._comparable(self.value) else None

    @property
    def covered(self) -> Value:
        """Whether the interval contains the reference; None if either is missing."""
        if not self._comparable(self.low):
            return None
        return (self.low <= self.reference) & (self.reference <= self.high)

    def _comparable(self, number: Value) -> bool:
        """Whether both this and the reference exist. Raises if their sizes differ."""
        if number is None or self.reference is None:
            return False
        if not (type(number) is type(self.reference) is float) and (
            np.size(number) != np.size(self.reference)
        ):
            raise InvalidInput(
                f"references[{self.problem!r}] has {np.size(self.reference)} number(s), but "
                f"{self.method!r} gave {np.size(number)}. Give one for each output."
            )
        return True


def read(row: Row, name: str) -> Any:
    """One of a row's `COLUMNS`, swept parameters or details; None if it has no such name."""
    if name in _ROW_COLUMNS:
        return getattr(row, name)
    if name in _BUDGET_COLUMNS:
        return getattr(row.budget, name)
    return row.parameters[name] if name in row.parameters else row.details.get(name)


def group_by(
    rows: Iterable[Row], *names: str, read: Callable[[Row, str], Any] = read
) -> dict[Any, list[Row]]:
    """Split rows by what `read` gives for the names. With several names, the keys are tuples."""
    parts: dict[Any, list[Row]] = {}
    for row in rows:
        key = tuple([read(row, name) for name in names])
        parts.setdefault(key[0] if len(key) == 1 else key, []).append(row)
    return parts


class OptionalColumns:
    """Finds out which of `OPTIONAL_COLUMNS` a study has, when they are first asked for.

    It is decided on all the study's rows, so that a name means the same in every selection.
    """

    def __init__(self, rows: tuple[Row, ...]) -> None:
        self._rows = rows

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Those that the study does not use for a swept parameter, a measure or a detail."""
        used: set[str] = set()
        for row in self._rows:
            details = row.details
            # Where a function's dict gave the count of calls, the two meanings are the same.
            if type(details.get("calls")) in (int, float) and details["calls"] == row.calls:
                details = {name: each for name, each in details.items() if name != "calls"}
            used.update(row.parameters, details)
        return tuple(name for name in OPTIONAL_COLUMNS if name not in used)


def root_mean_square(deviations: Array) -> Value:
    """Along the first axis. `hypot` neither overflows nor underflows where the squares would."""
    return np.hypot.reduce(np.abs(deviations), axis=0) / np.sqrt(len(deviations))
