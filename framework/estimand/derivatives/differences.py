"""Finite differences of a problem, as several weighted sums of its bumped copies."""

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property

import numpy as np
from attrs import field, frozen
from numpy.typing import ArrayLike

from estimand.core.problem import Problem
from estimand.kernels.jit import Array
from estimand.problems.combination import Combination
from estimand.support.calls.counts import counting
from estimand.support.calls.user_functions import require_finite
from estimand.support.errors import EvaluationError


@frozen(init=False, eq=False, repr=False)
class Differences(Combination):  # type: ignore[override]
    """Several sums of the same terms, which are small changes of one problem.

    The outputs are every sum of the terms' first output, then every sum of their second, and so on.

    Attributes
    ----------
    terms : tuple of Problem
    weights : tuple of float
        The largest factor on each term, in size.
    matrix : ndarray, shape (sums, terms)
    unbumped : Problem
        The problem that the terms are near to.
    listed : bool
        Whether the values have an axis of outputs even if there is only one.
    """

    matrix: Array = field(init=True)
    unbumped: Problem = field(init=True)
    listed: bool = field(init=True)

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __init__(
        self,
        terms: Iterable[Problem],
        matrix: Array,
        unbumped: Problem,
        listed: bool,
        weights: object = None,  # `attrs.evolve` passes them, but they follow from the matrix.
    ) -> None:
        largest = tuple(np.abs(matrix).max(axis=0).tolist())
        self.__attrs_init__(tuple(terms), largest, matrix, unbumped, listed)

    def __repr__(self) -> str:
        return f"<finite differences of {self.unbumped!r}>"

    @cached_property
    def totals(self) -> Array:
        """Each sum's weights added up, shape (sums,): 1 for a value, and 0 for a derivative."""
        return np.asarray(np.count_nonzero(self.matrix, axis=1) == 1, dtype=np.float64)

    @property
    def output_names(self) -> tuple[Hashable, ...]:
        return ()

    @property
    def width(self) -> int:
        return max(term.width for term in self.terms) + sum(self.matrix.shape)

    def values_of_terms(self, noise: Array) -> Array:
        """Each term at the noise: shape (terms, n), or (terms, n, outputs)."""
        found = []
        for term in self.terms:
            with counting(len(noise)):
                found.append(term.evaluate(self.noise.leading(noise, term.noise)))
        if len(shapes := {each.shape[1:] for each in found}) > 1:
            raise EvaluationError(
                f"The bumped problems give values of the shapes {sorted(shapes)}. They must have "
                "the same outputs."
            )
        return np.array(found)

    def sums(self, values: Array) -> Array:
        """The outputs, shape (n,) or (n, outputs), from `values_of_terms`."""
        first = values[0].ravel()
        with np.errstate(over="ignore", invalid="ignore"):
            # Measured from the first term, equal values give a derivative of exactly 0.
            sums = self.matrix @ (values.reshape(len(values), -1) - first)
            sums[self.totals > 0] += first
        return self._laid_out(sums.reshape(len(sums), *values.shape[1:]))

    def _laid_out(self, sums: Array) -> Array:
        """From shape (sums, n) or (sums, n, outputs)."""
        if sums.ndim == 2:
            return sums.T if self.listed else np.asarray(sums[0])
        return np.moveaxis(sums, 0, -1).reshape(sums.shape[1], -1)

    def evaluate(self, noise: Array) -> Array:
        return require_finite("A finite difference", self.sums(self.values_of_terms(noise)), noise)

    def error_bound(self, errors: Sequence[ArrayLike]) -> Array:
        sizes = np.array(np.broadcast_arrays(*errors), dtype=np.float64)
        sums = np.tensordot(np.abs(self.matrix), sizes[:, np.newaxis], axes=1)
        return np.asarray(self._laid_out(sums)[0])
