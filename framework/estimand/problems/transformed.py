"""Problems that are made from another."""

from abc import abstractmethod
from collections.abc import Hashable
from typing import Self

import numpy as np
from attrs import evolve, field, frozen

from estimand.core.noise import Noise
from estimand.core.problem import Problem
from estimand.core.stepping import Refinable, Stepping, stepping_of
from estimand.kernels.jit import Array
from estimand.problems.names import declared_names
from estimand.support.errors import InvalidInput, Unsupported
from estimand.support.protocols import offers
from estimand.support.seeds import Seed

# Enough for a payoff that pays one time in a hundred to show that a wrapper changes it.
_COMPARED_POINTS = 512


def checked_problem(name: str, value: object) -> Problem:
    """Return `value` if it is a problem, or raise `InvalidInput`."""
    if not isinstance(value, Problem):
        raise InvalidInput(
            f"{name} must be an Integral, Expectation, Option or other Problem; got {value!r:.120}."
        )
    return value


@frozen(eq=False)  # Or a subclass that compares by identity would ignore its own fields.
class Transformed(Problem):
    """The base class of a problem that wraps another problem and changes its values.

    Derive from it, decorate the subclass with ``attrs.frozen``, and write `evaluate`. The
    constructor takes `inner` first, and then the subclass's own fields.

    The attributes `noise`, `width`, `notes`, `advice`, `kinked` and `output_names` are those of the
    inner problem, unless you override them. A method may replace the inner problem by one with
    other time steps, or with its coordinates in another order. The new problem is then wrapped in
    the same way. So the wrapper is never lost, and the error bar includes the time-step bias.

    Parameters
    ----------
    inner : Problem
        The problem that is wrapped. The dimension of its noise changes with its time grid, so read
        it from ``self.inner`` each time, and do not store it in a field.

    Notes
    -----
    The inner problem's inputs, payoffs and exact value are not passed on, since the wrapper changes
    the values that they describe. So a basis is a function of the noise, and not of the prices. For
    a multiple or a sum of problems, use `Combination`, which can also be smoothed.

    If `evaluate` calls a problem of your own more than once at each point, report each call with
    `counting`, so that ``Estimate.calls`` is right. The built-in problems report themselves.

    Examples
    --------
    The second moment of a Heston call's payoff, with the time steps left open:

    >>> import attrs
    >>> import estimand as es
    >>> from estimand.plugin import Transformed
    >>> @attrs.frozen
    ... class Power(Transformed):
    ...     exponent: float
    ...     def evaluate(self, noise):
    ...         return self.inner.evaluate(noise) ** self.exponent
    >>> call = es.Option(es.Heston(100, 0.04, 1.5, 0.04, 0.3, -0.7), es.Call(100), 1.0)
    >>> "time_step_bias" in es.estimate(Power(call, 2), "sobol", seed=1).details
    True
    """

    inner: Problem = field(validator=lambda _, __, value: checked_problem("inner", value))

    @abstractmethod
    def evaluate(self, noise: Array) -> Array:
        """Map noise, shape (n, dim), to the wrapper's values, shape (n,) or (n, outputs)."""

    def with_inner(self, inner: Problem) -> Self:
        """The same wrapper around `inner`. Override it if ``attrs.evolve`` cannot copy yours."""
        return evolve(self, inner=inner)

    @property
    def noise(self) -> Noise:
        return self.inner.noise

    @property
    def width(self) -> int:
        return max(self.inner.width, self.noise.dim)

    @property
    def constant(self) -> bool:
        # A wrapper may bring in the noise itself, as a likelihood ratio does.
        return self.inner.constant and self.noise.dim == 0

    @property
    def _pointwise(self) -> bool:
        return self.inner._pointwise

    @property
    def kinked(self) -> bool:
        return self.inner.kinked

    @property
    def notes(self) -> tuple[str, ...]:
        return self.inner.notes

    @property
    def advice(self) -> str:
        return self.inner.advice

    @property
    def output_names(self) -> tuple[Hashable, ...] | None:
        """The inner problem's. Give your own if the wrapper reorders them, or () for none."""
        return declared_names(self.inner)

    def arranged(self, *, ordered: bool) -> Problem:
        inner = self.inner.arranged(ordered=ordered)
        return self if inner is self.inner else self.with_inner(inner)

    @property
    def stepping(self) -> Stepping | None:
        """The inner problem's time steps."""
        return stepping_of(self.inner)

    def on_grid(self, counts: tuple[int, ...], halvings: int = 0) -> Problem:
        """The same wrapper around the inner problem on another time grid; see `Refinable`."""
        return self.with_inner(restated(self.inner, counts, halvings))


def restated(problem: Problem, counts: tuple[int, ...], halvings: int) -> Problem:
    """``problem.on_grid(counts, halvings)``, or `Unsupported` if that would drop a wrapper.

    A wrapper that forwards every attribute hands out the inner problem's own `on_grid`, whose
    result is not wrapped. That is right only if the wrapper leaves the values as they are.
    """
    if not offers(problem, Refinable):
        raise Unsupported(f"This {type(problem).__name__} has no time steps to refine.")
    owner = getattr(problem.on_grid, "__self__", problem)
    if owner is not problem and isinstance(owner, Problem) and not _same_values(problem, owner):
        raise Unsupported(
            f"{type(problem).__name__} takes on_grid from the {type(owner).__name__} that it "
            "wraps, so other time grids would lose the wrapper. Derive it from "
            "estimand.plugin.Transformed, or give the option its steps."
        )
    return problem.on_grid(counts, halvings)


def _same_values(one: Problem, other: Problem) -> bool:
    if one.noise != other.noise:
        return False
    uniforms = Seed(("wrapper",)).generator().random((_COMPARED_POINTS, one.noise.dim))
    noise = one.noise.from_unit_cube(uniforms)
    return np.array_equal(one.evaluate(noise), other.evaluate(noise))
