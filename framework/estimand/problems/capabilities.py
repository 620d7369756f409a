"""The optional protocols of a problem."""

from typing import Protocol, runtime_checkable

from estimand.core.model import Model
from estimand.kernels.jit import Array
from estimand.support.protocols import Capability, switched_by


class Marginal(Protocol):
    """The law of one input, as a monotone map of one coordinate of the noise."""

    def from_noise(self, noise: Array) -> Array:
        """Map noise to the input, entry by entry."""

    def atoms(self, degree: int) -> tuple[Array, Array]:
        """A discrete law with the same moments up to `degree`: its points and probabilities.

        Each has the shape (atoms,). It raises `Unsupported` if those moments do not exist.
        """

    @property
    def affine(self) -> bool:
        """Whether the input is an affine function of its coordinate of the noise."""


@runtime_checkable
class IndependentInputs(Capability, Protocol):
    """A problem that knows the law of each input."""

    def marginals(self) -> tuple[Marginal, ...] | None:
        """One law for each coordinate; None if the inputs are a linear map of all the noise."""


@runtime_checkable
class Invertible(Capability, Protocol):
    """A problem whose noise can be recovered from its inputs."""

    def locate(self, inputs: Array) -> tuple[Array, Array | float]:
        """Map inputs, shape (n, inputs), to their noise, shape (n, dim).

        Also returns the factor, a number or shape (n,), by which `evaluate` scales the user's
        function there.
        """


@runtime_checkable
class OnPaths(Capability, Protocol):
    """A problem whose inputs are a model's paths, shape (n, dates, assets)."""

    @property
    def model(self) -> Model:
        """The model that makes the paths."""

    @property
    def times(self) -> tuple[float, ...]:
        """The dates of the paths, in years."""

    @property
    def discount(self) -> float:
        """The discount factor from the time of payment to today."""


@runtime_checkable
class Kink(Capability, Protocol):
    """A function ``max(phi, 0)``, or the indicator of ``phi > 0``.

    References
    ----------
    Bayer, C., Ben Hammouda, C. and Tempone, R. (2022). Numerical smoothing with hierarchical
    adaptive sparse grids and quasi-Monte Carlo methods for efficient option pricing, (2.1).
    """

    def moneyness(self, inputs: Array) -> Array:
        """The function phi, from points or paths, shape (n, ...), to shape (n,)."""

    @property
    def digital(self) -> bool:
        """Whether the function is the indicator."""

    @property
    def smooth(self) -> bool:
        """Whether phi has no kink or jump of its own."""


@switched_by("kink")
@runtime_checkable
class KinkedProblem(Capability, Protocol):
    """A problem whose function may be a single `Kink`, which a method can then smooth."""

    @property
    def kink(self) -> Kink | None:
        """The function from `Problem.inputs` to the values, if it is a `Kink`; otherwise None."""
