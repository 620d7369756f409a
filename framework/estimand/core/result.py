"""The result of an estimation."""

import math
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from attrs import evolve, field, frozen
from scipy import special

from estimand.core.diagnostics import Diagnostic, diagnostics_of
from estimand.support import checks
from estimand.support.display.digits import supported_digits
from estimand.support.errors import InvalidInput

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from estimand.core.budget import Budget
    from estimand.core.estimator import Estimator

Value = Any
"""A float, or an array of shape (outputs,) when the problem has several outputs."""


def confidence_level(confidence: object) -> float:
    """Return a probability strictly between 0 and 1, or raise `InvalidInput`."""
    level = checks.real("confidence", confidence)
    if not 0 < level < 1:
        raise InvalidInput(
            f"confidence must lie strictly between 0 and 1, such as 0.95; got {level}."
        )
    return level


def _plain(value: Value) -> Value:
    if value is None or type(value) is float:
        return value
    return float(value) if np.ndim(value) == 0 else np.asarray(value, dtype=np.float64)


@frozen(eq=False, repr=False, kw_only=True)
class Estimate:
    """A value with its error bar. Numbers are floats, or shape (outputs,) for several outputs.

    Attributes
    ----------
    value : float or ndarray
        The estimate of the problem's mean.
    stderr : float or ndarray or None
        The standard error; None when the method is deterministic, infinite when it is unknown.
    dof : float or ndarray
        The degrees of freedom of `stderr`, for Student's t.
    bias : float or ndarray
        An allowance for error that is not statistical, added to both sides of the interval;
        infinite when it is unknown.
    upper : Estimate or None
        When `value` is a lower bound, the upper bound that closes the interval.
    confidence : float
        The probability with which `interval` is meant to hold the truth.
    evaluations : int
        The points that the method used, training included. One may take several `calls`.
    calls : int
        Every point at which the user's function or the model really ran: pilots, probes, both
        paths of a coupled pair, and each node of a smoothed line. Compare costs by it.
    seconds : float
        The wall-clock time of the call of `estimate`.
    converged : bool or None
        Whether the tolerance was met. None without one, unless the sample showed no variation.
    seed : int
        Passing it to `estimate` repeats the run.
    method : Estimator
        The method that ran, with every choice filled in.
    details : mapping
        What else the method found.
    names : tuple or None
        The outputs' names, if the problem gives them. ``result[name]`` is one output's estimate,
        and where there are no names, ``result[position]``.
    history : tuple of Estimate
        The estimate after each round, with its ``method``, and the ``calls`` and ``seconds`` that
        the whole run had taken by then. The last one has the result's own value and error.
    notes : tuple of str
        What the error bar leaves out, or how to read it.
    warnings : tuple of str
        Why the error bar may not hold. `estimate` raises them as one `AccuracyWarning`.
        Code should read their kinds, in `diagnostics`.

    Notes
    -----
    The interval is ``value ± (bias + t * stderr)``, where t is Student's quantile at
    ``(1 + confidence) / 2`` with `dof` degrees of freedom.

    Examples
    --------
    >>> import estimand as es
    >>> print(es.Estimate(value=1.2345, stderr=0.01, bias=0.002))
    1.234 ± 0.022 (95% confidence)
    """

    value: Value = field(converter=_plain)
    stderr: Value = field(default=None, converter=_plain)
    dof: Value = field(default=math.inf, converter=_plain)
    bias: Value = field(default=0.0, converter=_plain)
    upper: "Estimate | None" = None
    confidence: float = 0.95
    evaluations: int = 0
    seconds: float = 0.0
    converged: bool | None = None
    seed: int | None = None
    method: "Estimator | None" = None
    details: Mapping[str, Any] = field(factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    calls: int = 0
    names: tuple[Hashable, ...] | None = None
    history: "tuple[Estimate, ...]" = ()
    # What `Run.estimate` last put in `method`. If an estimator returns the two still the same, it
    # has passed on an inner method's result without naming itself.
    _reported: "Estimator | None" = field(default=None, alias="_reported")
    _budget: "Budget | None" = field(default=None, alias="_budget")  # What the user asked for.

    @property
    def diagnostics(self) -> frozenset[Diagnostic]:
        """The kinds of the `warnings`."""
        return diagnostics_of(self.warnings)

    def _margin(self, confidence: float) -> Value:
        if self.stderr is None:
            return self.bias + np.zeros_like(self.value)
        return self.bias + special.stdtrit(self.dof, 0.5 + confidence / 2) * self.stderr

    def _distances_to_ends(self) -> tuple[Value, Value]:
        below = self._margin(self.confidence)
        if self.upper is None:
            return below, below
        above = self.upper.value - self.value + self.upper._margin(self.confidence)
        return below, np.maximum(above, 0.0)

    @property
    def interval(self) -> tuple[Value, Value]:
        """The lower and upper ends of the interval at `confidence`."""
        below, above = self._distances_to_ends()
        return _plain(self.value - below), _plain(self.value + above)

    @property
    def error(self) -> Value:
        """The distance from `value` to the interval's farther end; infinite when unknown."""
        return _plain(np.maximum(*self._distances_to_ends()))

    @property
    def _target(self) -> Value:
        """The error that the user allowed; infinite if there was no tolerance."""
        budget = self._budget
        return budget.tolerance(self.value) if budget and budget.has_tolerance else math.inf

    def at(self, confidence: float) -> "Estimate":
        """The same result with its statistical error rescaled to another confidence."""
        level = confidence_level(confidence)
        return self if level == self.confidence else evolve(self, confidence=level)

    def __getitem__(self, name: Hashable) -> "Estimate":
        known = self.names or tuple(range(np.size(self.value)))
        if name not in known:
            raise KeyError(f"There is no output {name!r}; the outputs are {list(known)}.")
        return self._output(known.index(name))

    __iter__ = None  # Python would otherwise iterate by `__getitem__`.

    def _output(self, position: int) -> "Estimate":
        def part(numbers: Value) -> Value:
            return numbers[position] if np.ndim(numbers) else numbers

        parts = {name: part(getattr(self, name)) for name in ("value", "stderr", "dof", "bias")}
        upper = self.upper and self.upper._output(position)
        history = tuple(each._output(position) for each in self.history)
        budget = self._budget and self._budget.for_outputs(position)
        return evolve(self, **parts, upper=upper, names=None, history=history, _budget=budget)

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each output: its value, error, interval and standard error."""
        import pandas

        low, high = self.interval
        columns = {"value": self.value, "error": self.error, "low": low, "high": high}
        columns["stderr"] = math.nan if self.stderr is None else self.stderr
        names = self.names or range(np.size(self.value))
        return pandas.DataFrame(columns, pandas.Index(names, name="output", tupleize_cols=False))

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        show: Literal["value", "error"] = "value",
        against: Literal["calls", "seconds"] = "calls",
        output: Any = None,
    ) -> "Axes":
        """Draw the rounds in `history`, with the target as a dashed line.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new pyplot figure.
        show : {"value", "error"}, optional
            The value with its interval, or the error on a log axis.
        against : {"calls", "seconds"}, optional
            The cost on the horizontal axis.
        output : name, position or list of them, optional
            The outputs to draw. By default all or, of more than eight, the least accurate eight.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.
        """
        from estimand.support.display.history_plot import plot_history

        shown = evolve(self, history=tuple(each.at(self.confidence) for each in self.history))
        return plot_history(shown, ax, show, against, output)

    def _repr_html_(self) -> str:
        from estimand.support.display.estimate_table import estimate_html

        return estimate_html(self)

    def __float__(self) -> float:
        if np.size(self.value) != 1:
            raise TypeError(f"This estimate has {np.size(self.value)} outputs; index its .value.")
        return float(np.ravel(self.value)[0])

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec else str(self)

    def __str__(self) -> str:
        pairs = zip(np.ravel(self.value).tolist(), np.ravel(self.error).tolist(), strict=True)
        parts = [supported_digits(value, error) for value, error in pairs]
        if self.names:
            text = ", ".join(map("{}: {}".format, self.names, parts))
        else:
            text = f"[{', '.join(parts)}]" if np.ndim(self.value) else parts[0]
        remarks = list(self.notes)
        if self.stderr is not None and np.isfinite(self.error).any():
            remarks.insert(0, f"{100 * self.confidence:g}% confidence")
        if self.converged is False:
            remarks.append("not converged")
        elif self.warnings:
            remarks.append("unreliable")
        return f"{text} ({'; '.join(remarks)})" if remarks else text

    def __repr__(self) -> str:
        return f"<Estimate {self}>"
