"""How a payoff, a problem and a model declare where a kink lies and what it depends on."""

from typing import NamedTuple, Protocol, runtime_checkable

from estimand.core.protocols import Offer
from estimand.kernels.jit import Array


@runtime_checkable
class Kink(Offer, Protocol):
    """A function ``max(phi, 0)``, or the indicator of ``phi > 0``.

    Bayer, Ben Hammouda and Tempone (2022), equation (2.1).
    """

    def moneyness(self, inputs: Array) -> Array:
        """The function phi, from points or paths, shape (n, ...), to shape (n,)."""

    @property
    def digital(self) -> bool:
        """Whether the function is the indicator."""

    @property
    def smooth(self) -> bool:
        """Whether phi has no kink or jump of its own."""


@runtime_checkable
class KinkedProblem(Offer, Protocol):
    """A problem whose value may be one `Kink` of its inputs."""

    @property
    def kink(self) -> Kink | None:
        """The function that takes `Problem.inputs` to the value; None if it is no `Kink`."""


class LinearForm(NamedTuple):
    """A weighted sum of a path's prices, or the exponential of such a sum of their logarithms.

    Attributes
    ----------
    weights : ndarray, shape (dates, assets)
    geometric : bool
    """

    weights: Array
    geometric: bool = False


class AffineFactors(NamedTuple):
    """Factors on which each step's returns depend affinely, once the other factors are given.

    When every step ends on a date, its returns depend on these factors through that step's normals
    alone, and not on the prices.

    Attributes
    ----------
    factors : tuple of int
    logarithmic : bool
        Whether the returns meant are ``log(S_next / S)``, or else ``S_next / S``.
    """

    factors: tuple[int, ...]
    logarithmic: bool


@runtime_checkable
class AffineReturns(Offer, Protocol):
    """A model whose prices may be exponentials or polynomials in some of its noise."""

    @property
    def affine_factors(self) -> AffineFactors | None:
        """Those factors, if the scheme has any."""
