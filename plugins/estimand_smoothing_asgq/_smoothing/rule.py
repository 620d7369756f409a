"""The interface of a rule of preintegration: what it is asked, and what it gives."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from attrs import field, frozen

import estimand as es
from estimand import Budget
from estimand.plugin import Array, Component, Kink, LinearForm, Noise, Problem, counting, offers
from estimand_smoothing_asgq._smoothing import direction as directions
from estimand_smoothing_asgq._smoothing.declarations import PaysOnPaths, inputs_of, on_paths

_ASIDE = 1e-11  # Above the rounding of most inputs, and below any tolerance that lines can meet.


class Accuracy(NamedTuple):
    """The one-dimensional rule may err by ``max(absolute, relative * abs(value))``."""

    absolute: float
    relative: float


@frozen(eq=False)
class Outputs:
    """The outputs of a problem that a `Rule` is asked to smooth.

    They are a single output, or several that can be smoothed together, such as calls on one
    underlying.

    Attributes
    ----------
    problem : Problem
        The whole problem. Its time steps, if it has any, are fixed.
    functions : tuple
        The payoff, or the integrand, of each of these outputs.
    form : LinearForm or None
        Their underlying, if they are calls, puts or digitals on a weighted sum of the prices. Each
        function is then a `LinearKink`.
    """

    problem: Problem
    functions: tuple[Any, ...]
    form: LinearForm | None
    # The private members serve the built-in rules alone, and may change with them.
    _accuracy: Accuracy
    _direction_setting: str | tuple[float, ...]  # As in `Smoothed`.
    # Whether the continuous-time value is wanted and may be used for control variates.
    _continuous: bool
    # What a rule has decided for these outputs on an earlier grid or term, by its own key.
    _decisions: dict[str, Any] = field(repr=False)
    _summed: bool = False  # Whether the problem is one of several terms of a combination.
    _budget: Budget = field(factory=Budget)  # That of the whole run.

    def tolerance(self, value: float) -> float:
        """The error that a rule which is not exact may make in an output of this size."""
        return max(self._accuracy.absolute, self._accuracy.relative * abs(value))

    @cached_property
    def _paths(self) -> PaysOnPaths | None:
        return on_paths(self.problem)

    def _phi(self, kink: Kink) -> Callable[[Array], Array]:
        """Phi as a function of the noise, from shape (n, dim) to (n,)."""
        return partial(_phi, self.problem, kink)

    @cached_property
    def _direction(self) -> Array:
        """The direction of smoothing in the noise, shape (dim,)."""
        weights = self._direction_setting
        if isinstance(weights, str):
            return directions.gradient(self.problem, self._phi(self.functions[0]))
        if self._paths is not None:
            return directions.along_end_points(self.problem, self._paths, weights)
        return directions.along_inputs(self.problem, weights)


def _phi(problem: Problem, kink: Kink, noise: Array) -> Array:
    def at(points: Array) -> Array:
        with counting(len(points)):
            return kink.moneyness(inputs_of(problem, points))

    try:
        return at(noise)
    except es.EvaluationError:
        # A ratio, such as a t statistic, may be undefined just where a central line runs.
        with contextlib.suppress(es.EvaluationError):
            return at(noise + _ASIDE * problem.noise.mask * np.cos(np.arange(noise.shape[1])))
        raise


class Preintegral(ABC):
    """What a `Rule` returns: some outputs with their kink integrated out.

    It is a smoother function of less noise, with the same mean.

    Attributes
    ----------
    name : str
        The name of the rule, as ``details["smoothing"]["rules"]`` reports it.
    noise : Noise
        The noise that remains. It has no coordinates if the means are known exactly. To keep time
        grids coupled, integrate out the same leading coordinates on each.
    width : int
        As `Problem.width`. By default 0, which stands for the dimension of `noise`.
    cost : float
        Roughly how many evaluations of the original problem one point takes. By default 1.
    error : float
        A bound on the error of the mean, before discounting. By default 0, as for a closed form.
    """

    name: str
    noise: Noise
    width: int = 0
    cost: float = 1.0
    error: float = 0.0
    # Whether a built-in rule knows that no output is flat, which saves probing for that.
    _near_the_money: bool = False
    # False if a built-in rule knows that kinks remain, on which a sparse grid would stall.
    _smooth: bool = True
    # Whether it may pay only on calm paths, so that widened noise would not show what it hides.
    _has_corridor: bool = False
    # False if it may differ from a combination's first term by the root of a parameter's change.
    _differentiable: bool = True

    @abstractmethod
    def evaluate(self, noise: Array) -> list[Array]:
        """Map noise, shape (n, dim), to each output's values before discounting, shape (n,)."""

    def moved_to(self, problem: Problem) -> "Preintegral | None":
        """The same for `problem` on another time grid, or by default None to choose a rule anew."""
        return None


class Rule(Component):
    """The base class of a way to integrate out a kink, which `Smoothed` uses wherever it applies.

    Register a subclass through the hook ``estimand_components``. It is built without arguments.
    Registered rules are tried in the order of their names, and before the built-in rules. They are
    not tried if `Smoothed` is given ``direction``, ``laguerre`` or ``newton_tol``.

    References
    ----------
    Bayer, Ben Hammouda and Tempone (2022), *Numerical smoothing with hierarchical adaptive sparse
    grids and quasi-Monte Carlo methods for efficient option pricing*, arXiv:2111.01874, equation
    (2.16).
    """

    __slots__ = ()
    kind = "smoothing rule"

    def accepts(self, problem: Problem, function: object) -> bool:
        """Whether the rule might serve one payoff or integrand, judging by declarations alone.

        By default it accepts a `Kink` with a smooth phi. Evaluate nothing here.
        """
        return offers(function, Kink) and function.smooth

    @abstractmethod
    def integrate(self, outputs: Outputs) -> Preintegral | None:
        """Integrate out the kink of outputs that were accepted, or return None to decline."""
