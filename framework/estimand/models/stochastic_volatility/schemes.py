"""Time-stepping schemes for the Heston model."""

import math
from abc import abstractmethod
from typing import Any, ClassVar, Protocol, final

import numpy as np
from attrs import frozen
from scipy import special

from estimand.core.model import TimeGrid
from estimand.kernels import variance as kernels
from estimand.kernels.jit import Array
from estimand.models.stochastic_volatility.stepping import (
    Dynamics,
    conditional_law_of_scheme,
    simulate_scheme,
)
from estimand.support.component import Component
from estimand.support.errors import Unsupported

MAX_PROCESSES = 256  # Each of the 'ou' scheme's processes takes a normal at every step.
# Parameters that are meant to give whole degrees of freedom miss by their rounding, as 0.1**2 does.
_INTEGER_TOLERANCE = 1e-9
_LEAST_ORDER = 0.02  # At order p the bias is bounded by a multiple of 1 / (2^p - 1), so p > 0.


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
    def rate(self) -> Any: ...
    @property
    def dividend(self) -> Any: ...
    @property
    def coordinates(self) -> str: ...


class HestonScheme(Component):
    """The base class of a time-stepping scheme for Heston's model.

    Write `weak_order` and `simulate`. Then pass an instance, or its registered name, as the
    `scheme` of `Heston`. Each method receives that model as `model`, and reads the parameters from
    it. In `simulate`, ``model.rate`` and ``model.dividend`` are always numbers, because `Heston`
    applies any curves to the prices afterwards.

    Examples
    --------
    Euler's rule with absorption, which sets a negative variance to 0:

    >>> import attrs
    >>> import numpy as np
    >>> import estimand as es
    >>> from estimand.plugin import HestonScheme
    >>> @attrs.frozen
    ... class Absorption(HestonScheme):
    ...     weak_order = 1.0
    ...     def simulate(self, model, start, grid, normals):
    ...         states = [np.broadcast_to(start, (len(normals), 2))]
    ...         for dt, (z, w) in zip(grid.dt, normals.transpose(1, 2, 0)):
    ...             price, v = states[-1].T
    ...             drift = (model.rate - model.dividend - v / 2) * dt
    ...             shock = model.rho * z + np.sqrt(1 - model.rho**2) * w
    ...             price = price * np.exp(drift + np.sqrt(v * dt) * shock)
    ...             v = v + model.kappa * (model.theta - v) * dt + model.xi * np.sqrt(v * dt) * z
    ...             states.append(np.column_stack([price, np.maximum(v, 0)]))
    ...         return np.stack(states, axis=1)[:, grid.observed]
    >>> model = es.Heston(100, 0.04, 1.5, 0.04, 0.2, -0.7, scheme=Absorption())
    >>> call = es.Option(model, es.Call(100), maturity=1.0, steps=16)
    >>> abs(es.estimate(call, "sobol", n=2**14, seed=1).value - es.exact(call)) < 0.1
    True
    """

    __slots__ = ()
    kind = "scheme"

    @property
    @abstractmethod
    def weak_order(self) -> float:
        """The power of the step's length to which the time-step bias is proportional."""

    @abstractmethod
    def simulate(
        self, model: HestonParameters, start: Array, grid: TimeGrid, normals: Array
    ) -> Array:
        """Run paths over a grid, in the model's `coordinates` if the scheme has both.

        Parameters
        ----------
        model : Heston
            It holds the parameters.
        start : ndarray, shape (1, 2) or (n, 2)
            The price and the variance at ``grid.times[0]``.
        grid : TimeGrid
            The times to step through, and those to report.
        normals : ndarray, shape (n, steps, factors)
            Independent standard normals.

        Returns
        -------
        ndarray, shape (n, dates, 2)
            The price and the variance at the grid's observed times.
        """

    def factors(self, model: HestonParameters) -> int:
        """The number of normal variables that one step needs, by default 2."""
        return 2

    def check(self, model: HestonParameters) -> None:
        """Raise `Unsupported` if the scheme is not valid for the model's parameters."""

    def safe_order(self, model: HestonParameters) -> float:
        """The lower order that holds at these parameters; by default infinity, for none."""
        return math.inf

    def lasting_bias(self, model: HestonParameters) -> str | None:
        """A description of any bias that no number of steps removes; by default None."""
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
    """A scheme that `kernels.variance` knows by `_code`. The last factor is the price's own."""

    __slots__ = ()
    _code: ClassVar[int]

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
        return simulate_scheme(self._code, start, grid, normals, dynamics, model.coordinates)

    def conditional_law(
        self, model: HestonParameters, start: Array, grid: TimeGrid, normals: Array
    ) -> tuple[Array, Array]:
        return conditional_law_of_scheme(
            self._code, start, grid, *self._inputs(model, grid, normals)
        )


@final
@frozen
class FullTruncation(_CompiledScheme):
    """Euler's rule, using the variance's positive part in every drift and root.

    Filipović, Glau, Nakatsukasa and Statti (2019), equation (18), with ``sqrt(1 - rho^2)`` as the
    weight of the independent noise. Factor 0 drives the variance.
    """

    _code = kernels.FULL_TRUNCATION


@final
@frozen
class PartialTruncation(_CompiledScheme):
    """Euler's rule, using the variance's positive part everywhere but in its own drift.

    Bayer, Ben Hammouda and Tempone (2022), Table C.1. The state keeps its sign between steps.
    """

    _code = kernels.PARTIAL_TRUNCATION


@final
@frozen
class Reflection(_CompiledScheme):
    """Euler's rule, replacing a negative variance by its absolute value.

    Bayer, Ben Hammouda and Tempone (2022), Table C.1. Where the variance often reaches zero, the
    bias is large and falls far more slowly than at first order.
    """

    _code = kernels.REFLECTION

    def safe_order(self, model: HestonParameters) -> float:
        # The share of time spent within one step's noise of zero falls at this order.
        return max(_degrees_of_freedom(model) / 2, _LEAST_ORDER)


@final
@frozen
class ABR(_CompiledScheme):
    """Andersen and Brotherton-Ratcliffe's log-normal step of the variance.

    Bayer, Ben Hammouda and Tempone (2022), section C.2. The step's mean is exact, and its variance
    right to leading order. The price takes an Euler step.
    """

    _code = kernels.ABR

    def safe_order(self, model: HestonParameters) -> float:
        # A log-normal step fits badly once the variance piles up at zero.
        return math.inf if _degrees_of_freedom(model) >= 1 else 0.5


@final
@frozen
class OrnsteinUhlenbeck(_CompiledScheme):
    """The variance as a sum of ``n = 4 kappa theta / xi^2`` squared Ornstein-Uhlenbeck processes.

    Bayer, Ben Hammouda and Tempone (2022), section C.3, with Euler steps. Each process has its own
    factor, and enters the price with its sign. A restart from a state keeps the paths' law, though
    not the paths, since the state holds only the sum of squares.

    For a fractional n, Remark C.1 interpolates between its neighbours: one extra factor picks
    either for each path. That leaves a bias which no number of steps removes.
    """

    _code = kernels.OU

    def check(self, model: HestonParameters) -> None:
        if not 1 <= (ratio := _degrees_of_freedom(model)) <= MAX_PROCESSES:
            raise Unsupported(
                f"The 'ou' scheme needs 4 kappa theta / xi^2 from 1 to {MAX_PROCESSES}; got "
                f"{ratio:.4g}. Use scheme='qe', which serves every ratio."
            )

    def factors(self, model: HestonParameters) -> int:
        ratio = _degrees_of_freedom(model)
        return math.ceil(ratio) + (1 if ratio.is_integer() else 2)

    def lasting_bias(self, model: HestonParameters) -> str | None:
        if (ratio := _degrees_of_freedom(model)).is_integer():
            return None
        return f"the 'ou' scheme is biased at the fractional 4 kappa theta / xi^2 = {ratio:.4g}"

    def _inputs(
        self, model: HestonParameters, grid: TimeGrid, normals: Array
    ) -> tuple[Array, Dynamics]:
        ratio = _degrees_of_freedom(model)
        count = math.ceil(ratio)
        if count != ratio and grid.steps:
            # The last process is kept with probability ratio % 1. The draw is the end point of the
            # extra factor's Brownian motion, which coupled grids share.
            choice = normals[:, :, count] @ np.sqrt(grid.dt / grid.dt.sum())
            normals = normals.copy(order="K")
            normals[:, :, count - 1] *= (choice < special.ndtri(ratio % 1))[:, np.newaxis]
        return normals, (*_dynamics(model), float(count))


@final
@frozen
class QuadraticExponential(_CompiledScheme):
    """Andersen's QE scheme with its martingale correction, for every parameter set.

    Andersen (2008), sections 3.2.4 and 4.3.2, with ``psi_c = 1.5`` and central weights. With a
    positive `rho`, a long step can leave the price without a finite mean. The correction is then
    undefined, and the log-return's own mean is taken off in its place.
    """

    _code = kernels.QE

    def check(self, model: HestonParameters) -> None:
        require_log("qe", model)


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

    _code = kernels.SPLITTING

    @property
    def weak_order(self) -> float:
        return 2.0

    def check(self, model: HestonParameters) -> None:
        if (ratio := _degrees_of_freedom(model)) < 1:
            raise Unsupported(
                "The 'ninomiya-victoir' scheme needs 4 kappa theta / xi^2 of at least 1; got "
                f"{ratio:.4g}. Use scheme='qe', which serves every ratio."
            )
        require_log("ninomiya-victoir", model)

    def _inputs(
        self, model: HestonParameters, grid: TimeGrid, normals: Array
    ) -> tuple[Array, Dynamics]:
        # This is kappa theta - xi^2 / 4, and exactly 0 at one degree of freedom.
        excess = model.kappa * model.theta * (1 - 1 / _degrees_of_freedom(model))
        return normals, (*_dynamics(model), excess)


def best_scheme(model: HestonParameters) -> str:
    """The name of the scheme whose bias falls fastest for these parameters."""
    if model.coordinates != "log":
        return "full-truncation"
    return "ninomiya-victoir" if _degrees_of_freedom(model) >= 1 else "qe"


def _dynamics(model: HestonParameters) -> Dynamics:
    return model.rate - model.dividend, model.kappa, model.theta, model.xi, model.rho


def _degrees_of_freedom(model: HestonParameters) -> float:
    """``4 kappa theta / xi^2``, the variance's degrees of freedom; infinite when xi is 0."""
    if (square := model.xi * model.xi) == 0:
        return math.inf
    ratio = 4 * model.kappa * model.theta / square
    whole = round(ratio, 0)
    return whole if abs(ratio - whole) < _INTEGER_TOLERANCE else ratio


def require_log(name: str, model: HestonParameters) -> None:
    """Raise `Unsupported`, for the scheme of this name, unless the model steps the log-price."""
    if model.coordinates != "log":
        raise Unsupported(
            f"The {name!r} scheme steps the log-price. Use coordinates='log', or a scheme with an "
            "Euler step of the price, such as 'full-truncation' or 'abr'."
        )
