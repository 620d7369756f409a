"""Weighted sums of problems on shared noise."""

import itertools
import math
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property
from typing import Self

import numpy as np
from attrs import evolve, frozen
from numpy.typing import ArrayLike

from estimand.core.noise import Noise
from estimand.core.problem import Problem
from estimand.core.stepping import Stepping, stepping_of
from estimand.kernels.jit import Array
from estimand.problems.capabilities import OnPaths
from estimand.problems.names import declared_names
from estimand.problems.transformed import checked_problem, restated
from estimand.sampling.guards.jumps import Continuous
from estimand.sampling.tails import FiniteVariance
from estimand.support import checks
from estimand.support.calls.counts import counting
from estimand.support.calls.user_functions import require_finite
from estimand.support.errors import EvaluationError, InvalidInput, Unsupported
from estimand.support.protocols import offers


@frozen(init=False)
class Combination(Problem):
    """A weighted sum of problems, all evaluated on the same random numbers.

    Use it for a portfolio, a spread or a finite difference. If any term leaves its time steps to
    the method, the error bar of the sum includes their bias.

    Parameters
    ----------
    terms : sequence of Problem
        The problems to add up. They must have the same outputs, and may differ in everything else.
    weights : sequence of float
        The weight of each term.

    Notes
    -----
    The value is ``sum(weights[k] * mean(terms[k]))``. A term that needs fewer coordinates of noise
    than the others uses the leading ones. Sharing the noise (common random numbers) does not change
    the value, but it makes the variance of a difference between similar terms small. For the same
    reason, terms with the same number of dates are refined on the same time grids. To transform the
    terms without losing this coupling, use `termwise`.

    Examples
    --------
    >>> import estimand as es
    >>> from estimand.plugin import Combination
    >>> calls = [es.Option(es.BlackScholes(spot, 0.2), es.Call(100), 1.0) for spot in (101, 99)]
    >>> delta = Combination(calls, [0.5, -0.5])
    >>> print(f"{es.estimate(delta, atol=1e-4, seed=1):.3f}")
    0.540
    """

    terms: tuple[Problem, ...]
    weights: tuple[float, ...]

    def __init__(self, terms: Iterable[Problem], weights: Iterable[float]) -> None:
        if not (isinstance(terms, Iterable) and isinstance(weights, Iterable)):
            raise InvalidInput("terms and weights must be lists, as in ([one, other], [1, -1]).")
        self.__attrs_init__(
            tuple(checked_problem("Each of terms", term) for term in terms),
            tuple(checks.real("Each of weights", weight) for weight in weights),
        )
        if not self.terms or len(self.terms) != len(self.weights):
            raise InvalidInput(
                f"terms has {len(self.terms)} entries and weights has {len(self.weights)}. Give at "
                "least one problem, and one weight for each."
            )

        named = [names for term in self.terms if (names := declared_names(term))]
        if any(names != named[0] and set(names) == set(named[0]) for names in named):
            raise InvalidInput(
                f"The terms list the outputs {list(named[0])} in different orders. Use one order."
            )

    @property
    def output_names(self) -> tuple[Hashable, ...] | None:
        """The names that the terms share."""
        found = {names for term in self.terms if (names := declared_names(term)) is not None}
        return () if len(found) > 1 else next(iter(found), None)

    @cached_property
    def noise(self) -> Noise:
        return max((term.noise for term in self.terms), key=lambda noise: noise.dim)

    def evaluate(self, noise: Array) -> Array:
        total = None
        for term, weight in zip(self.terms, self.weights, strict=True):
            with counting(len(noise)):
                values = term.evaluate(self.noise.leading(noise, term.noise))
            if self.weights == (1.0,):
                return values
            with np.errstate(over="ignore", invalid="ignore"):
                if total is None:
                    total = weight * values
                elif values.ndim == total.ndim and values.shape[-1] in (1, total.shape[-1]):
                    total += weight * values
                else:
                    raise EvaluationError(
                        f"The terms give values of shapes {total.shape} and {values.shape}. They "
                        "must have the same outputs."
                    )
        return require_finite("The weighted sum of the terms", np.asarray(total), noise)

    def error_bound(self, errors: Sequence[ArrayLike]) -> Array:
        """The most that each output can err, shape () or (outputs,), if each term errs so much."""
        pairs = zip(self.weights, errors, strict=True)
        return np.asarray(sum(abs(weight) * np.asarray(error) for weight, error in pairs))

    def arranged(self, *, ordered: bool) -> Self:
        terms = tuple(term.arranged(ordered=ordered) for term in self.terms)
        return self if all(map(operator.is_, terms, self.terms)) else evolve(self, terms=terms)

    @property
    def constant(self) -> bool:
        return all(term.constant for term in self.terms)

    @property
    def _pointwise(self) -> bool:
        return any(term._pointwise for term in self.terms)

    @property
    def kinked(self) -> bool:
        return any(term.kinked for term in self.terms)

    @property
    def continuous(self) -> bool:
        """Whether every term is known to have no jump."""
        return all(offers(term, Continuous) for term in self.terms)

    @property
    def finite_variance(self) -> bool:
        """Whether every term is known to have a finite variance."""
        return all(offers(term, FiniteVariance) for term in self.terms)

    @property
    def width(self) -> int:
        return max(term.width for term in self.terms)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for term in self.terms for note in term.notes))

    @property
    def advice(self) -> str:
        return " ".join(dict.fromkeys(term.advice for term in self.terms if term.advice))

    @cached_property
    def _groups(self) -> list[dict[int, Stepping]]:
        """The terms to refine, by position, grouped by the step counts that they will share.

        A term with fixed steps keeps them while others are refined towards continuous time.
        """
        stepped = {k: each for k, term in enumerate(self.terms) if (each := stepping_of(term))}
        groups: dict[tuple[int, ...], dict[int, Stepping]] = {}
        for k, each in ({k: s for k, s in stepped.items() if s.open} or stepped).items():
            key = tuple(map(bool, each.counts)) if each.open else each.counts
            groups.setdefault(key, {})[k] = each
        return list(groups.values())

    @cached_property
    def stepping(self) -> Stepping | None:
        """The terms' time steps, listed in turn for terms that cannot share them; or None."""
        counts: list[int] = []
        halvings = []
        for group in self._groups:
            shared = np.max([each.counts for each in group.values()], axis=0).tolist()
            counts += shared
            # A term that is given more steps than its own can be halved less often.
            halvings += [
                each.most_halvings - math.ceil(math.log2(sum(shared) / sum(each.counts)))
                for each in group.values()
            ]
        if not counts:
            return None
        every = [each for group in self._groups for each in group.values()]
        schemes = dict.fromkeys(each.scheme for each in every if each.scheme)
        return Stepping(
            counts=tuple(counts),
            order=min(each.order for each in every),
            open=every[0].open,
            most_halvings=min(halvings),
            scheme=", ".join(schemes) or None,
            safe_order=min(each.safe_order for each in every),
            resolved=all(each.resolved for each in every),
        )

    def on_grid(self, counts: tuple[int, ...], halvings: int = 0) -> Self:
        """The sum with its terms on another time grid; `counts` is laid out as in `stepping`."""
        terms, remaining = list(self.terms), iter(counts)
        for group in self._groups:
            dates = len(next(iter(group.values())).counts)
            shared = tuple(itertools.islice(remaining, dates))
            for k in group:
                terms[k] = restated(terms[k], shared, halvings)
        return evolve(self, terms=terms)


class GridSum(Combination):
    """One problem on several time grids, coarsest first. Its steps are settled for good."""

    __slots__ = ()

    @property
    def stepping(self) -> None:
        return None

    @property
    def finite_variance(self) -> bool:
        """Also taken for granted of a correction, since the first level would show a heavy tail.

        A correction is tiny on most paths and large on a few, and so looks heavier than it is.
        """
        return sum(self.weights) == 0 or all(offers(term, FiniteVariance) for term in self.terms)


def require_one_grid(problem: Problem, reader: object) -> None:
    """Raise `Unsupported` if the problem is a combination of options, and not a single one.

    A component that reads an option's prices calls this, since a sum of options has no single set
    of prices. `Richardson` and `Multilevel` catch the error, and then give the method one time grid
    at a time.

    Parameters
    ----------
    problem : Problem
        The problem that the component was given.
    reader : object
        The component itself. The error message names it.
    """
    if isinstance(problem, Combination):
        for term in problem.terms:
            if offers(term, OnPaths):
                raise Unsupported(
                    f"{reader!r} reads one option's paths, and this sum has several. Use Hermite "
                    "or Legendre, which work on the noise, or estimate each term by itself."
                )
            require_one_grid(term, reader)


def termwise(transform: Callable[[Problem], Problem], problem: Problem) -> Problem:
    """Apply a transformation that keeps the mean to a problem, or to each term of a combination.

    Parameters
    ----------
    transform : callable
        Takes a problem and gives one of the same mean. The terms stay coupled if it drops or
        rotates the same leading coordinates in each, and leaves the others in order.
    problem : Problem
        A `Combination`, to any depth, or any other problem.
    """
    if isinstance(problem, Combination):
        return evolve(problem, terms=tuple(termwise(transform, term) for term in problem.terms))
    return transform(problem)
