"""Time-stepping schemes for the Heston model."""

from abc import abstractmethod
from typing import TYPE_CHECKING, final

from attrs import frozen

from estimand.core.component import Component
from estimand.core.errors import Unsupported
from estimand.core.model import TimeGrid
from estimand.kernels.jit import Array
from estimand.models.variance import truncated_euler, truncated_law

if TYPE_CHECKING:
    from estimand.models.heston import Heston


class HestonScheme(Component):
    """A way to step the Heston model."""

    __slots__ = ()
    kind = "scheme"

    @property
    @abstractmethod
    def weak_order(self) -> float:
        """The order at which the time-step bias falls."""

    @abstractmethod
    def simulate(self, model: "Heston", start: Array, grid: TimeGrid, normals: Array) -> Array:
        """Run paths as `Model.simulate` does. A state is the price and the variance."""

    def factors(self, model: "Heston") -> int:
        """The number of normals that one step takes."""
        return 2

    def check(self, model: "Heston") -> None:
        """Raise `Unsupported` if the scheme is not valid for the model's parameters."""

    @property
    def conditionally_lognormal(self) -> bool:
        """Whether, in log coordinates, the scheme meets `ConditionallyLogNormal`'s contract."""
        return False

    def conditional_law(
        self, model: "Heston", start: Array, grid: TimeGrid, normals: Array
    ) -> tuple[Array, Array]:
        """The log-returns' mean and variance, as `ConditionallyLogNormal.conditional_law`."""
        raise Unsupported(f"{self!r} is not conditionally log-normal. Use 'full-truncation'.")


@final
@frozen
class FullTruncation(HestonScheme):
    """Euler's rule, using the variance's positive part in every drift and root.

    Filipović, Glau, Nakatsukasa and Statti (2019), equation (18), with ``sqrt(1 - rho^2)`` as the
    weight of the independent noise. Factor 0 drives the variance.
    """

    @property
    def weak_order(self) -> float:
        return 1.0

    def simulate(self, model: "Heston", start: Array, grid: TimeGrid, normals: Array) -> Array:
        dynamics = model.rate - model.dividend, model.kappa, model.theta, model.xi, model.rho
        return truncated_euler(start, grid, normals, dynamics, model.coordinates)

    @property
    def conditionally_lognormal(self) -> bool:
        return True

    def conditional_law(
        self, model: "Heston", start: Array, grid: TimeGrid, normals: Array
    ) -> tuple[Array, Array]:
        dynamics = model.rate - model.dividend, model.kappa, model.theta, model.xi, model.rho
        return truncated_law(start, grid, normals, dynamics)


def best_scheme(model: "Heston") -> str:
    """The name of the scheme that approaches continuous time fastest for these parameters."""
    return "full-truncation"
