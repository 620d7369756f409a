"""Weighted sums of problems on shared noise."""

import operator
from collections.abc import Callable
from typing import final

import numpy as np
from attrs import evolve, frozen

from estimand.core.noise import Noise
from estimand.core.problem import Problem
from estimand.kernels.jit import Array
from estimand.problems.capabilities import OnPaths
from estimand.support.errors import Unsupported
from estimand.support.user_functions import require_finite


@final
@frozen
class Combination(Problem):
    """A weighted sum of problems, each evaluated on the leading part of one noise.

    Its mean is the same sum of the terms' means, however they are coupled. A transformation that
    treats the leading coordinates of every term alike also keeps the variance of a difference
    small: see `termwise`.

    Attributes
    ----------
    terms : tuple of Problem
        From the coarsest grid to the finest.
    weights : tuple of float
    """

    terms: tuple[Problem, ...]
    weights: tuple[float, ...]

    @property
    def noise(self) -> Noise:
        return max((term.noise for term in self.terms), key=lambda noise: noise.dim)

    def evaluate(self, noise: Array) -> Array:
        values = [term.evaluate(noise[:, : term.noise.dim]) for term in self.terms]
        if self.weights == (1.0,):
            return values[0]
        with np.errstate(over="ignore", invalid="ignore"):
            total = self.weights[0] * values[0]
            for weight, value in zip(self.weights[1:], values[1:], strict=True):
                total += weight * value
        return require_finite("The sum over the time grids", total, noise)

    def arranged(self, *, ordered: bool) -> "Combination":
        terms = tuple(term.arranged(ordered=ordered) for term in self.terms)
        return (
            self if all(map(operator.is_, terms, self.terms)) else Combination(terms, self.weights)
        )

    @property
    def constant(self) -> bool:
        return all(term.constant for term in self.terms)

    @property
    def kinked(self) -> bool:
        return any(term.kinked for term in self.terms)

    @property
    def width(self) -> int:
        return max(term.width for term in self.terms)


def require_one_grid(problem: Problem, reader: object) -> None:
    """Refuse a combination of options on behalf of a component that reads an option's paths.

    `Richardson` and `Multilevel` then show the method each grid by itself.
    """
    if isinstance(problem, Combination) and any(isinstance(t, OnPaths) for t in problem.terms):
        raise Unsupported(f"{reader!r} reads paths, and a sum over time grids has several.")


def termwise(transform: Callable[[Problem], Problem], problem: Problem) -> Problem:
    """Apply a transformation that keeps the mean to a problem, or to each term of a combination.

    The terms stay coupled if `transform` drops or rotates the same leading coordinates in each,
    and leaves the others in order.
    """
    if isinstance(problem, Combination):
        return evolve(problem, terms=tuple(termwise(transform, term) for term in problem.terms))
    return transform(problem)
