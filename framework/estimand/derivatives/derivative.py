"""The derivative of any problem's mean by a parameter."""

from abc import abstractmethod
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import final

import numpy as np
from attrs import frozen
from numpy.typing import NDArray

from estimand.core.noise import Noise
from estimand.core.problem import Problem
from estimand.derivatives.differences import Differences
from estimand.derivatives.stencils import Family, Row, Shifts, Stencils
from estimand.kernels.jit import Array
from estimand.problems.names import declared_names
from estimand.problems.transformed import checked_problem
from estimand.support import checks
from estimand.support.calls.counts import present_count
from estimand.support.errors import InvalidInput, Unsupported
from estimand.support.input_warnings import without_input_warnings

MAX_ORDER = 4  # Past it, rounding leaves a finite difference few digits.


@frozen(eq=False)
class Sensitivities(Problem):
    """Derivatives whose steps are left open. `estimate` chooses them, and bounds their error.

    Evaluated directly, it is a finite difference at a step that is wide enough for a kink.
    """

    @property
    @abstractmethod
    def _family(self) -> Family:
        """The problems whose differences are taken."""

    def _split_certain(self) -> "tuple[NDArray[np.bool_], Sensitivities, Sensitivities] | None":
        """If only some outputs vary: which ones, their problem, and that of the others."""
        return None

    @cached_property
    def _provisional(self) -> Differences:
        stencils = Stencils(self._family)
        return stencils.derivatives(stencils.wide())

    @property
    def noise(self) -> Noise:
        return self._provisional.noise

    @property
    def width(self) -> int:
        return self._provisional.width

    @property
    def _pointwise(self) -> bool:
        return self._family.moved(())._pointwise

    @property
    def kinked(self) -> bool:
        return self._family.moved(()).kinked

    @property
    def notes(self) -> tuple[str, ...]:
        return self._family.moved(()).notes

    @property
    def advice(self) -> str:
        return self._family.moved(()).advice

    def evaluate(self, noise: Array) -> Array:
        present_count().met_hidden_differences = True
        return self._provisional.evaluate(noise)


@final
@frozen(init=False)
class Derivative(Sensitivities):
    """The derivative, with respect to the number x, of the value of the problem ``build(x)``.

    Parameters
    ----------
    build : callable
        Takes a number x and returns a problem. The problems for different x are evaluated on the
        same random numbers, so they should differ only in a parameter of the function or of a law.
        If x is outside its valid range, `build` should raise a ``ValueError``. The difference is
        then taken on one side.
    at : float
        The value of x at which the derivative is taken.
    order : int, optional
        The order of the derivative, from 1 to 4. By default 1.
    scale : float, optional
        The distance in x over which the value changes appreciably. By default ``abs(at)``, or 1 if
        `at` is 0. The first step is at most about a tenth of it for a first derivative, and a fifth
        for a higher one.

    Notes
    -----
    With V(x) the value of ``build(x)``, the derivative is estimated by a central difference, such
    as ``(V(x + h) - V(x - h)) / (2 h)``. Comparing it with the same difference at the step 2 h
    gives its truncation error, which is part of the error bar. If the sampled function has a kink,
    h shrinks only while that error is seen to matter. So h never becomes so small that no sample
    point crosses the kink.

    Examples
    --------
    How a probability of failure grows with the load:

    >>> from scipy import stats
    >>> import estimand as es
    >>> def failure(load):
    ...     laws = [stats.norm(5, 0.6), stats.norm(0, 0.8)]
    ...     return es.Expectation(es.Indicator(lambda x: load + x[:, 1] - x[:, 0]), laws)
    >>> slope = es.estimate(es.Derivative(failure, at=3.0), rtol=1e-3, seed=1)
    >>> print(f"{slope:.3f} {stats.norm.pdf(2):.3f}")
    0.054 0.054
    """

    build: Callable[[float], Problem]
    at: float
    order: int
    scale: float | None

    def __init__(
        self,
        build: Callable[[float], Problem],
        at: float,
        order: int = 1,
        *,
        scale: float | None = None,
    ) -> None:
        if isinstance(build, Problem):
            raise InvalidInput(
                "build must be a function from a number to a problem, such as "
                "lambda x: es.Integral(lambda t: t**x, 1). For an option, use Greeks."
            )
        if scale is not None and checks.real("scale", scale) <= 0:
            raise InvalidInput(f"scale must be positive; got {scale}.")
        self.__attrs_init__(
            checks.function("build", build),
            checks.real("at", at),
            checks.whole("order", order, minimum=1, maximum=MAX_ORDER),
            None if scale is None else float(scale),
        )
        if isinstance(self._family.moved(()), Sensitivities):
            raise Unsupported(
                "build gives a derivative, and derivatives do not nest. Raise order, or ask Greeks "
                "for a mixed one, such as 'spot*vol'."
            )

    @cached_property
    def _family(self) -> "_OneParameter":
        unmoved = checked_problem("What build returns", self.build(self.at))
        scale = self.scale or abs(self.at) or 1.0
        return _OneParameter(
            self.build, self.at, unmoved, (((0, self.order),),), (scale,), self.scale is None
        )

    @property
    def output_names(self) -> tuple[Hashable, ...] | None:
        """Those of the problems that are built."""
        return declared_names(self._family.unmoved)


@frozen(eq=False)
class _OneParameter:
    build: Callable[[float], Problem]
    at: float
    unmoved: Problem
    rows: tuple[Row, ...]
    scales: tuple[float, ...]
    guessed: bool
    parameters = ("x",)
    listed = False

    def moved(self, shifts: Shifts) -> Problem:
        if not shifts:
            return self.unmoved
        with without_input_warnings():
            return checked_problem("What build returns", self.build(self.at + shifts[0][1]))
