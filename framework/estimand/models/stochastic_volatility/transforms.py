"""E[exp(z x)] for the log-return x of the stochastic-variance models."""

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike, NDArray

from estimand.kernels.jit import Array
from estimand.kernels.riccati import Complex as Complex
from estimand.kernels.riccati import explodes, variance_cumulants
from estimand.models.stochastic_volatility.moments import VarianceDiffusion
from estimand.support.errors import InvalidInput, Unsupported

_SIZES = (12, 18, 27, 40, 60, 90, 135)
_AGREEMENT = 1e-11


def single_column(name: str, values: ArrayLike) -> Complex:
    """Return the arguments of a one-asset transform as shape (terms,), or raise `InvalidInput`."""
    array = np.asarray(values)
    if array.dtype.kind not in "iufc" or array.shape[1:] not in ((), (1,)):
        raise InvalidInput(
            f"{name} must be numbers of shape (terms, 1); got {array.dtype} of shape {array.shape}."
        )
    if not np.isfinite(array).all():
        raise InvalidInput(f"{name} must be finite; got {array[~np.isfinite(array)][0]}.")
    return array.astype(np.complex128).ravel()


def _varies(model: VarianceDiffusion) -> bool:
    return model.v0 > 0 or model.kappa * model.theta > 0


def heston_cumulants(model: VarianceDiffusion, time: float, z: Complex) -> Complex:
    """The logarithm of E[exp(z x)] under Heston, wherever it is finite; (terms,) to (terms,)."""
    cumulants = z * (model.carry * time)
    if _varies(model):
        parameters = model.v0, model.kappa, model.theta, model.xi, model.rho
        cumulants += variance_cumulants(z, time, parameters)
    return cumulants


def heston_explodes(model: VarianceDiffusion, time: float, powers: Array) -> NDArray[np.bool_]:
    """Whether E[exp(power x)] is infinite by this time; (terms,) to (terms,)."""
    return explodes(powers, time, model.kappa, model.xi, model.rho) & _varies(model)


def jacobi_transform(model: VarianceDiffusion, time: float, z: Complex) -> Complex:
    """E[exp(z x)] when the variance is bounded; (terms,) to (terms,).

    As a function of the starting variance it is entire, so its Legendre series over the variance's
    range converges quickly. The series is lengthened until two lengths agree.
    """
    values = np.ones_like(z)
    (pending,) = np.nonzero((z != 0) & (z != 1) & _varies(model))
    values[pending] = np.nan
    with np.errstate(over="ignore", invalid="ignore"):
        for size in _SIZES:
            if not pending.size:
                break
            before = values[pending]
            values[pending] = after = _legendre_solution(model, time, z[pending], size)
            change, magnitude = np.abs(after - before), np.abs(after)
            agreed = change < _AGREEMENT * np.maximum(magnitude, 1)
            if size < _SIZES[-1]:
                # Series that are too short damp a high frequency to nothing, and agree on that.
                agreed &= change < magnitude / 100
            pending = pending[~agreed]
        if pending.size:
            raise Unsupported(
                f"The Jacobi model's E[(S_t / S_0)^z] does not converge at z = {z[pending[0]]:g} "
                f"and t = {time:g}. It needs a narrower range from v_min to v_max, or a smaller z."
            )
        return np.asarray(values * np.exp(z * model.carry * time))


def _legendre_solution(model: VarianceDiffusion, time: float, z: Complex, size: int) -> Complex:
    """Solve the backward equation of ``exp(z x) f(v)`` in `size` Legendre polynomials of v."""
    from scipy import linalg

    radius = model.slope / model.bend / 2
    middle = model.floor + radius
    # One polynomial more than is kept makes the products of these matrices exact.
    identity, orders = np.eye(size + 1), np.arange(1, size + 1)
    times_w = np.diag(orders / (2 * orders - 1), -1) + np.diag(orders / (2 * orders + 1), 1)
    derivative = np.vstack([legendre.legder(identity), np.zeros(size + 1)]) / radius
    variance = middle * identity + radius * times_w
    noise = model.xi * model.bend * radius**2 * (identity - times_w @ times_w)
    tilt = model.rho * noise @ derivative
    pull = model.kappa * (model.theta * identity - variance)
    own = (pull + model.xi / 2 * noise @ derivative) @ derivative
    at_start = legendre.legvander((model.v0 - middle) / radius, size - 1)[0]

    def solve(power: complex) -> complex:
        generator = own + power * tilt + power * (power - 1) / 2 * variance
        return complex(at_start @ linalg.expm(time * generator[:size, :size])[:, 0])

    return np.array([solve(power) for power in z])
