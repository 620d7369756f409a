"""E[exp(z x)] for the log-return x of the stochastic-variance models."""

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike, NDArray
from scipy import special

from estimand.core.errors import InvalidInput, Unsupported
from estimand.kernels.jit import Array
from estimand.models.moments import VarianceDiffusion

Complex = NDArray[np.complex128]

_NEGLIGIBLE = 1e-30
_POWERS = np.arange(1, 14)
_EXPM1_SERIES = 1 / np.cumprod(_POWERS + 1.0)
_LOG1P_SERIES = 1 / (_POWERS + 1.0)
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


def _riccati(model: VarianceDiffusion, z: Complex) -> tuple[Complex, Complex, Complex]:
    """The a and b of Heston's ``B' = a - b B + xi^2 B^2 / 2``, and the root of b^2 - 2 a xi^2."""
    kappa, rho, noise = model.kappa, model.rho, model.xi * z
    # Expanded, since the squares of z cancel when |rho| is 1.
    square = kappa**2 + noise * (model.xi - 2 * kappa * rho - (1 - rho) * (1 + rho) * noise)
    return z * (z - 1) / 2, kappa - rho * noise, np.sqrt(square)


def _over(values: Complex, x: Complex, series: Array) -> tuple[Complex, Complex]:
    """``values / x`` and 1 minus it. Near 0 the ratio is 1 plus `series` in powers of -x."""
    small = np.abs(x) < 0.05
    ratio, shortfall = np.empty_like(x), np.empty_like(x)
    ratio[~small] = values[~small] / x[~small]
    shortfall[~small] = 1 - ratio[~small]
    shortfall[small] = (-x[small, np.newaxis]) ** _POWERS @ -series
    ratio[small] = 1 - shortfall[small]
    return ratio, shortfall


def heston_cumulants(model: VarianceDiffusion, time: float, z: Complex) -> Complex:
    """The logarithm of E[exp(z x)] under Heston, wherever it is finite; (terms,) to (terms,).

    The solution is written in the decaying exponential, which keeps the logarithm off its branch
    cut, and with no division by kappa, by a vanishing xi or by the root.
    """
    cumulants = z * model.carry * time
    random = (z != 0) & (z != 1) & (model.v0 > 0 or model.kappa * model.theta > 0)
    a, b, root = _riccati(model, z[random])
    share, lag = _over(-special.expm1(-root * time), root * time, _EXPM1_SERIES)
    span = time * share
    # Of b + root and b - root, whose product is known, the smaller is taken from the larger.
    plus, minus = b + root, b - root
    direct = np.abs(plus) * time > np.maximum(np.abs(minus) * time, _NEGLIGIBLE)
    limit = np.zeros_like(a)
    limit[direct] = 2 * a[direct] / plus[direct]
    minus[direct] = limit[direct] * model.xi**2
    if model.xi * time > _NEGLIGIBLE:
        turned = ~direct & (minus != 0)
        limit[turned] = minus[turned] / model.xi**2
        plus[turned] = 2 * a[turned] / limit[turned]
    excess = minus * span / 2
    # The denominator is 1 + excess, in a second form where that sum would cancel.
    cancels = ~direct & (np.abs(excess) > 0.5)
    denominator = np.where(cancels, np.exp(-root * time) + plus * span / 2, 1 + excess)
    logarithm = np.where(cancels, np.log(denominator), special.log1p(np.where(cancels, 0, excess)))
    integral = limit * (time * lag + span * _over(logarithm, excess, _LOG1P_SERIES)[1])
    cumulants[random] += model.v0 * a * span / denominator + model.kappa * model.theta * integral
    return cumulants


def heston_explodes(model: VarianceDiffusion, time: float, powers: Array) -> NDArray[np.bool_]:
    """Whether E[exp(power x)] is infinite by this time; (terms,) to (terms,)."""
    a, b, root = _riccati(model, powers.astype(np.complex128))
    pull, growth, frequency = b.real, root.real, np.abs(root.imag)
    # The solution's denominator is cosh(root t / 2) + b sinh(root t / 2) / root.
    reach = np.divide(
        np.tanh(growth * time / 2), growth, out=np.full(powers.shape, time / 2), where=growth > 0
    )
    vanished = np.where(
        frequency > 0, frequency * time / 2 >= np.arctan2(frequency, -pull), pull * reach <= -1
    )
    return np.asarray(vanished & (a.real > 0) & (model.v0 > 0 or model.kappa * model.theta > 0))


def jacobi_transform(model: VarianceDiffusion, time: float, z: Complex) -> Complex:
    """E[exp(z x)] when the variance is bounded; (terms,) to (terms,).

    As a function of the starting variance it is entire, so its Legendre series over the variance's
    range converges quickly. The series is lengthened until two lengths agree.
    """
    values = np.ones_like(z)
    (pending,) = np.nonzero((z != 0) & (z != 1) & (model.v0 > 0 or model.kappa * model.theta > 0))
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
