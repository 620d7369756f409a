"""The optional protocols of an estimator, a sampler, a quadrature or a record."""

from collections.abc import Callable
from typing import Protocol, runtime_checkable

from attrs import frozen

from estimand.core.budget import Budget
from estimand.core.estimator import Estimator, Quadrature
from estimand.core.problem import Observation, Problem
from estimand.core.result import Estimate
from estimand.core.sampler import Block, Sampler, Span
from estimand.kernels.jit import Array
from estimand.support import checks
from estimand.support.protocols import Capability, offers

LEAST_RATE = 0.01  # Sizes are projected as powers 1 / rate, which would overflow below this.


@frozen(init=False)
class Convergence:
    """How a method's error falls with its evaluations. It plans sizes, and never sets an error bar.

    Parameters
    ----------
    rate : float
        The error is expected to fall like ``n**-rate``.
    best_rate : float, optional
        The fastest that it might fall, by default `rate`. A tolerance that even this could not
        reach is given up early.
    doubling : bool, optional
        Whether the method's sizes come in powers of two, so that a sample should grow by doubling.
    """

    rate: float
    best_rate: float
    doubling: bool

    def __init__(
        self, rate: float, best_rate: float | None = None, *, doubling: bool = False
    ) -> None:
        rate = checks.real("rate", rate, minimum=LEAST_RATE)
        best = rate if best_rate is None else checks.real("best_rate", best_rate, minimum=rate)
        self.__attrs_init__(rate, best, checks.flag("doubling", doubling))


MONTE_CARLO = Convergence(0.5)
# A kink leaves a rate between 1/2 and 1; a scrambled net reaches 3/2 on a smooth function.
QUASI_MONTE_CARLO = Convergence(0.75, 1.5, doubling=True)
# Rules converge at any rate from 1, on a kink, to exponentially. Few keep up more than 4 for long.
QUADRATURE = Convergence(1.0, 4.0, doubling=True)


@runtime_checkable
class DeclaresConvergence(Capability, Protocol):
    """An estimator, a sampler or a quadrature that states its rate of convergence."""

    @property
    def convergence(self) -> Convergence:
        """How its error falls. An estimator usually gives `convergence_of` its sampler."""


def convergence_of(method: Estimator | Sampler | Quadrature) -> Convergence:
    """The rate that a method declares, or else the usual one for its interface.

    Parameters
    ----------
    method : Estimator, Sampler or Quadrature
        Without a declaration, a quadrature has the rate 1, a sampler 1/2 if its points are
        independent and 3/4 if not, and an estimator 3/4 if it asks for ordered coordinates.

    Examples
    --------
    >>> import estimand as es
    >>> from estimand.plugin import convergence_of
    >>> convergence_of(es.Multilevel("sobol"))
    Convergence(rate=0.75, best_rate=1.5, doubling=True)
    """
    # The type is checked, since a plugin may have a setting of its own with this name.
    if offers(method, DeclaresConvergence) and isinstance(method.convergence, Convergence):
        return method.convergence
    if isinstance(method, Quadrature):
        return QUADRATURE
    structured = not method.independent if isinstance(method, Sampler) else method.ordered
    return QUASI_MONTE_CARLO if structured else MONTE_CARLO


@runtime_checkable
class ConsultsPlugins(Capability, Protocol):
    """A component that says whether the installed plugins take part in its choices."""

    @property
    def consults_plugins(self) -> bool:
        """Whether a new plugin could change its result. If so, a study computes it again."""


@runtime_checkable
class RemovesKinks(Capability, Protocol):
    """An estimator that may integrate kinks out, so that a derivative's step can be small."""

    def without_kinks(self, problem: Problem, budget: Budget) -> Problem | None:
        """A smooth problem of exactly the same mean; None if the method would leave a kink.

        It treats a `Combination` with `termwise`, and keeps any term that it has made itself. The
        method must give the same result on this problem as on the original.
        """


@runtime_checkable
class DrawsReplicates(Capability, Protocol):
    """A sampler's `Draw` that gives several replicates at once, faster than by separate calls."""

    def side_by_side(self, span: Span, replicates: int) -> Block:
        """The points of `span` in that many consecutive replicates, one replicate after another."""


@runtime_checkable
class Reviewable(Capability, Protocol):
    """A `Recorded` problem that checks what an estimate assumed of it. `Sample.grow` asks it to."""

    def review(
        self, estimate: Estimate, size: int, control: Callable[[Observation], Array] | None = None
    ) -> Estimate:
        """The estimate, with a wider error bar or a warning where the rows call for one.

        Parameters
        ----------
        estimate : Estimate
            It takes the first `size` rows to be independent.
        size : int
            How many rows it used.
        control : callable, optional
            If the estimate relies on the stated laws, the fit that it subtracts from the values.
            It maps a block of rows to shape (n, outputs).
        """
