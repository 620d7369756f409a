"""Time-stepping schemes for the Heston model."""

import math
from abc import abstractmethod
from typing import ClassVar, Protocol, final

import numpy as np
from attrs import frozen
from scipy import special

from estimand.core.model import TimeGrid
from estimand.kernels import variance as rules
from estimand.kernels.jit import Array
from estimand.models.stochastic_volatility.variance import Dynamics, law_of_rule, simulate_rule
from estimand.support.component import Component
from estimand.support.errors import Unsupported

MAX_PROCESSES = 256
_ROUNDING = 1e-9  # A ratio this near to a whole number is taken for it.


class HestonParameters(Protocol):
    """What a scheme reads of the `Heston` model that it is given."""

    @property
    def spot(self) -> float: ...
    @property
    def v0(self) -> float: ...
    @property
    def kappa(self) -> float: ...
    @property
    def theta(self) -> float: ...
    @property
    def xi(self) -> float: ...
    @property
    def rho(self) -> float: ...
    @property
    def rate(self) -> float: ...
    @property
    def dividend(self) -> float: ...
    @property
    def coordinates(self) -> str: ...


class HestonScheme(Component):
    """A way to step the Heston model."""

    __slots__ = ()
    kind = "scheme"

    @property
    @abstractmethod
    def weak_order(self) -> float:
        """The order at which the time-step bias falls."""

    @abstractmethod
    def simulate(
        self, model: HestonParameters, start: Array, grid: TimeGrid, normals: Array
    ) -> Array:
        """Run paths as `Model.simulate` does. A state is the price and the variance."""

    def factors(self, model: HestonParameters) -> int:
        """The number of normals that one step takes."""
        return 2

    def check(self, model: HestonParameters) -> None:
        """Raise `Unsupported` if the scheme is not valid for the model's parameters."""

    def safe_order(self, model: HestonParameters) -> float:
        """The order to rely on at these parameters, if it is below `weak_order`."""
        return math.inf

    def lasting_bias(self, model: HestonParameters) -> str | None:
        """A phrase for any bias that stays however many steps are taken."""
        return None

    @property
    def conditionally_lognormal(self) -> bool:
        """Whether, in log coordinates, the scheme meets `ConditionallyLogNormal`'s contract."""
        return False

    def conditional_law(
        self, model: HestonParameters, start: Array, grid: TimeGrid, normals: Array
    ) -> tuple[Array, Array]:
        """The log-returns' mean and variance, as `ConditionallyLogNormal.conditional_law`."""
        raise Unsupported(f"{self!r} is not conditionally log-normal. Use 'full-truncation'.")


class _CompiledScheme(HestonScheme):
    """A scheme that is one rule of the variance kernel. The last factor is the price's own."""

    __slots__ = ()
    _rule: ClassVar[int]

    @property
    def weak_order(self) -> float:
        return 1.0

    @property
    def conditionally_lognormal(self) -> bool:
        return True

    def _inputs(
        self, model: HestonParameters, grid: TimeGrid, normals: Array
    ) -> tuple[Array, Dynamics]:
        """The normals and the parameters, as the kernel takes them."""
        return normals, _dynamics(model)

    def simulate(
        self, model: HestonParameters, start: Array, grid: TimeGrid, normals: Array
    ) -> Array:
        normals, dynamics = self._inputs(model, grid, normals)
        return simulate_rule(self._rule, start, grid, normals, dynamics, model.coordinates)

    def conditional_law(
        self, model: HestonParameters, start: Array, grid: TimeGrid, normals: Array
    ) -> tuple[Array, Array]:
        return law_of_rule(self._rule, start, grid, *self._inputs(model, grid, normals))


@final
@frozen
class FullTruncation(_CompiledScheme):
    """Euler's rule, using the variance's positive part in every drift and root.

    Filipović, Glau, Nakatsukasa and Statti (2019), equation (18), with ``sqrt(1 - rho^2)`` as the
    weight of the independent noise. Factor 0 drives the variance.
    """

    _rule = rules.FULL_TRUNCATION


@final
@frozen
class PartialTruncation(_CompiledScheme):
    """Euler's rule, using the variance's positive part everywhere but in its own drift.

    Bayer, Ben Hammouda and Tempone (2022), Table C.1. The state keeps its sign between steps.
    """

    _rule = rules.PARTIAL_TRUNCATION


@final
@frozen
class Reflection(_CompiledScheme):
    """Euler's rule, replacing a negative variance by its absolute value.

    Bayer, Ben Hammouda and Tempone (2022), Table C.1. Where the variance often reaches zero, the
    bias is large and falls far more slowly than at first order.
    """

    _rule = rules.REFLECTION

    def safe_order(self, model: HestonParameters) -> float:
        # The share of time spent within one step's noise of zero falls at this order.
        return max(_ratio(model) / 2, 0.02)


@final
@frozen
class ABR(_CompiledScheme):
    """Andersen and Brotherton-Ratcliffe's log-normal step of the variance.

    Bayer, Ben Hammouda and Tempone (2022), section C.2. The step's mean is exact, and its variance
    right to leading order. The price takes an Euler step.
    """

    _rule = rules.ABR

    def safe_order(self, model: HestonParameters) -> float:
        # A log-normal step fits badly once the variance piles up at zero.
        return math.inf if _ratio(model) >= 1 else 0.5


@final
@frozen
class OrnsteinUhlenbeck(_CompiledScheme):
    """The variance as a sum of ``n = 4 kappa theta / xi^2`` squared Ornstein-Uhlenbeck processes.

    Bayer, Ben Hammouda and Tempone (2022), section C.3, with Euler steps. Each process has its own
    factor, and enters the price with its sign. A restart from a state keeps the paths' law, though
    not the paths, since the state holds only the sum of squares.

    For a fractional n, Remark C.1 interpolates between its neighbours: one further factor picks
    either for each path. That leaves a bias which no number of steps removes.
    """

    _rule = rules.OU

    def check(self, model: HestonParameters) -> None:
        if not 1 <= (ratio := _ratio(model)) <= MAX_PROCESSES:
            raise Unsupported(
                f"The 'ou' scheme needs 4 kappa theta / xi^2 from 1 to {MAX_PROCESSES}; got "
                f"{ratio:.4g}. Use scheme='qe', which serves every ratio."
            )

    def factors(self, model: HestonParameters) -> int:
        ratio = _ratio(model)
        return math.ceil(ratio) + (1 if ratio.is_integer() else 2)

    def lasting_bias(self, model: HestonParameters) -> str | None:
        if (ratio := _ratio(model)).is_integer():
            return None
        return f"the 'ou' scheme is biased at the fractional 4 kappa theta / xi^2 = {ratio:.4g}"

    def _inputs(
        self, model: HestonParameters, grid: TimeGrid, normals: Array
    ) -> tuple[Array, Dynamics]:
        ratio = _ratio(model)
        count = math.ceil(ratio)
        if count != ratio and grid.steps:
            # The choice is the further factor's end point, which coupled grids share.
            choice = normals[:, :, count] @ np.sqrt(grid.dt / grid.dt.sum())
            normals = normals.copy(order="K")
            normals[:, :, count - 1] *= (choice < special.ndtri(ratio % 1))[:, np.newaxis]
        return normals, (*_dynamics(model), float(count))


@final
@frozen
class QuadraticExponential(_CompiledScheme):
    """Andersen's QE scheme with its martingale correction, for every parameter set.

    Andersen (2008), sections 3.2.4 and 4.3.2, with ``psi_c = 1.5`` and central weights. A step
    that is too long for the price to have a mean, which takes a positive `rho`, is only centred.
    """

    _rule = rules.QE

    def check(self, model: HestonParameters) -> None:
        _require_log("qe", model)


@final
@frozen
class NinomiyaVictoir(_CompiledScheme):
    """A splitting of weak order two that is smooth in its noise, for ``4 kappa theta >= xi^2``.

    The variance follows Ninomiya and Victoir (2008), with the noise scaled to make its mean exact.
    Its integral is read from a step's two ends, with weights that make that mean exact too, and
    the correlated part of the return follows from Ito's formula. The discounted price is a
    martingale. At ``4 kappa theta = xi^2`` the variance's root keeps a sign between steps, so a
    restart from a state keeps the paths' law, though not the paths.
    """

    _rule = rules.SPLITTING

    @property
    def weak_order(self) -> float:
        return 2.0

    def check(self, model: HestonParameters) -> None:
        if (ratio := _ratio(model)) < 1:
            raise Unsupported(
                "The 'ninomiya-victoir' scheme needs 4 kappa theta / xi^2 of at least 1; got "
                f"{ratio:.4g}. Use scheme='qe', which serves every ratio."
            )
        _require_log("ninomiya-victoir", model)

    def _inputs(
        self, model: HestonParameters, grid: TimeGrid, normals: Array
    ) -> tuple[Array, Dynamics]:
        excess = model.kappa * model.theta * (1 - 1 / _ratio(model))
        return normals, (*_dynamics(model), excess)


def best_scheme(model: HestonParameters) -> str:
    """The name of the scheme that approaches continuous time fastest for these parameters."""
    if model.coordinates != "log":
        return "full-truncation"
    return "ninomiya-victoir" if _ratio(model) >= 1 else "qe"


def _dynamics(model: HestonParameters) -> Dynamics:
    return model.rate - model.dividend, model.kappa, model.theta, model.xi, model.rho


def _ratio(model: HestonParameters) -> float:
    """``4 kappa theta / xi^2``, the variance's degrees of freedom; infinite when xi is 0."""
    if (square := model.xi * model.xi) == 0:
        return math.inf
    ratio = 4 * model.kappa * model.theta / square
    whole = round(ratio, 0)
    return whole if abs(ratio - whole) < _ROUNDING else ratio


def _require_log(name: str, model: HestonParameters) -> None:
    if model.coordinates != "log":
        raise Unsupported(
            f"The {name!r} scheme steps the log-price. Use coordinates='log', or a scheme with an "
            "Euler step of the price, such as 'full-truncation' or 'abr'."
        )
