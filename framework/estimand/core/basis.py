"""The Basis interface, and the features that a basis becomes when it is bound."""

from abc import ABC, abstractmethod
from typing import Protocol, runtime_checkable

from estimand.core.problem import Problem
from estimand.kernels.jit import Array
from estimand.support.component import Component
from estimand.support.errors import Unsupported
from estimand.support.protocols import Capability


class Features(ABC):
    """Functions to regress on. The first is the constant 1."""

    __slots__ = ()

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of functions."""

    @abstractmethod
    def matrix(self, arguments: Array) -> Array:
        """Evaluate every function at arguments, shape (n, ...), giving a fresh (n, size)."""

    @property
    @abstractmethod
    def means(self) -> Array:
        """The exact mean of each function, shape (size,), or `Unsupported`."""

    @property
    def on_noise(self) -> bool:
        """Whether the arguments are the problem's noise. If not, they come from its inputs."""
        return True

    def select(self, inputs: Array) -> Array:
        """The arguments within a problem's inputs, shape (n, ...), when not `on_noise`."""
        return inputs

    @property
    def orthonormal(self) -> bool:
        """Whether the functions are orthonormal under the problem's law."""
        return False

    @property
    def stated_means(self) -> bool:
        """Whether the user stated the means, so that they should be checked against the sample."""
        return False

    def combine(self, arguments: Array, coefficients: Array) -> Array:
        """The matrix times coefficients, shape (size, outputs), giving (n, outputs)."""
        return self.matrix(arguments) @ coefficients

    def correlate(self, arguments: Array, values: Array) -> Array:
        """The matrix's transpose times values, shape (n, outputs), giving (size, outputs)."""
        return self.matrix(arguments).T @ values


@runtime_checkable
class Nested(Capability, Protocol):
    """Features in order of importance, any leading part of which is a basis too."""

    def leading(self, size: int) -> Features:
        """The first `size` functions."""


@runtime_checkable
class Bounded(Capability, Protocol):
    """Features that know how large they can be."""

    def sup_norms(self) -> Array:
        """A bound on each function's absolute value, shape (size,); infinite if it has none."""


class Basis(Component):
    """A family of functions to fit."""

    __slots__ = ()
    kind = "basis"

    @abstractmethod
    def bind(self, problem: Problem) -> Features:
        """The functions for this problem, with their exact means, or `Unsupported`."""

    def on_states(self, states: Array) -> Features:
        """The functions on a model's state at any date, for a regression that needs no means.

        Parameters
        ----------
        states : ndarray, shape (n, variables)
            A sample of the state, which sets the centre and scale.

        Returns
        -------
        Features
            Their arguments are states, shape (n, variables).
        """
        raise Unsupported(
            f"{self!r} does not define on_states, so it cannot be fitted to a model's state. "
            "Use Polynomials, Monomials, Legendre, Chebyshev or Hermite."
        )
