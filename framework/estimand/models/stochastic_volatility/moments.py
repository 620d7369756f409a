"""Moments of a polynomial diffusion, from the exponential of its generator.

Filipović, Glau, Nakatsukasa and Statti (2019), equation (17).
"""

import math
from functools import lru_cache

import numpy as np
from attrs import frozen

from estimand.kernels.jit import Array
from estimand.support import checks
from estimand.support.errors import InvalidInput

MAX_DEGREE = 64  # The generator then has 2,145 rows, and its entries grow like degree^4.

_TAYLOR_TERMS = 16  # A step's diagonal is at most 1/2, and 2^-17 / 17! is below rounding.
# Up to 2^8 steps are applied to the vector one by one. Beyond that, squaring the matrix costs less.
_MOST_HALVINGS_ON_VECTOR = 8


@frozen
class VarianceDiffusion:
    """A log-return x and its variance v, whose generator keeps the degree of a polynomial.

    ``dx = (carry - v / 2) dt + sqrt(v) dB`` and ``dv = kappa (theta - v) dt + xi sqrt(Q(v)) dW``,
    with covariation ``rho xi Q(v) dt`` and ``Q(v) = (v - v_min) (slope - curvature (v - v_min))``.
    The defaults give Heston's ``Q(v) = v``.
    """

    v0: float
    kappa: float
    theta: float
    xi: float
    rho: float
    carry: float
    v_min: float = 0.0
    slope: float = 1.0
    curvature: float = 0.0

    def quadratic(self, level: float) -> tuple[float, float, float]:
        """The coefficients of Q in powers of ``v - level``."""
        gap = level - self.v_min
        return (
            gap * (self.slope - self.curvature * gap),
            self.slope - 2 * self.curvature * gap,
            -self.curvature,
        )

    def moments(
        self, time: float, degree: int, centre: float, scale: float, *, hermite: bool = False
    ) -> Array:
        """E[y^k] for ``y = (x - centre) / scale`` and k = 0 to `degree`, shape (degree + 1,).

        With `hermite`, the means of the monic Hermite polynomials of y instead.
        """
        time = checks.real("time", time, minimum=0)
        degree = checks.whole("degree", degree, maximum=MAX_DEGREE)
        centre, scale = checks.real("centre", centre), checks.real("scale", scale)
        if scale <= 0:
            raise InvalidInput(f"scale must be positive; got {scale}.")
        with np.errstate(over="ignore", invalid="ignore"):
            moments = _moments(self, time, degree, centre, scale, hermite)
        if not np.isfinite(moments).all():
            raise InvalidInput(
                f"The moments up to degree {degree} overflow. Lower degree, or give the "
                "log-return's mean and standard deviation as centre and scale."
            )
        return moments.copy()


@lru_cache(maxsize=256)
def _moments(
    model: VarianceDiffusion, time: float, degree: int, centre: float, scale: float, hermite: bool
) -> Array:
    """Solve the linear equations for the means of ``w^m y^n``, where ``w = (v - level) / unit``.

    The centre is taken off as a drift, so that raw moments are never subtracted. A Hermite
    polynomial is a power with one unit of variance taken off in the same way. From the lower of v0
    and theta, w starts at or above 0 and drifts upwards, so its terms do not cancel either.
    """
    level, unit = min(model.v0, model.theta), max(model.v0, model.theta) or 1.0
    n, m = np.nonzero(np.add.outer(np.arange(degree + 1), np.arange(degree + 1)) <= degree)
    drift, diffusion = n / scale, n * (n - 1) / 2 / scale / scale
    # The generator times `time`, as (change in m, change in n, coefficient).
    terms = [
        (0, 0, -time * model.kappa * m),
        (-1, 0, time * model.kappa * (model.theta - level) / unit * m),
        (0, -1, (time * (model.carry - level / 2) - centre) * drift),
        (1, -1, -time * unit / 2 * drift),
        (0, -2, (time * level - hermite * scale * scale) * diffusion),
        (1, -2, time * unit * diffusion),
    ]
    for power, coefficient in enumerate(model.quadratic(level)):
        variance_noise = time * model.xi * coefficient * unit ** (power - 1) * m
        terms.append((power - 2, 0, variance_noise * model.xi / unit * (m - 1) / 2))
        terms.append((power - 1, -1, variance_noise * model.rho * drift))

    first = np.flatnonzero(m == 0)  # The row of each pure power y^n.
    generator = np.zeros((m.size, m.size))
    for m_shift, n_shift, coefficients in terms:
        (rows,) = np.nonzero(coefficients)
        generator[rows, first[n[rows] + n_shift] + m[rows] + m_shift] += coefficients[rows]
    start = np.where(n == 0, ((model.v0 - level) / unit) ** m, 0.0)
    return _propagate(generator, start, depth=2 * degree)[first]


def _propagate(generator: Array, start: Array, depth: int) -> Array:
    """``expm(generator) @ start`` for a triangular matrix whose longest chain has `depth` links.

    SciPy's routines bound the error by the largest entry, and moments span many decades. Taylor's
    series over steps that are short against the diagonal and the depth is accurate in every entry.
    """
    from scipy import sparse

    halvings = math.ceil(math.log2(max(2 * np.abs(generator.diagonal()).max(), depth, 1)))
    step = sparse.csr_array(generator * 0.5**halvings)

    def change(state: Array) -> Array:
        total = np.zeros_like(state)
        for order in range(_TAYLOR_TERMS, 0, -1):
            total = np.asarray(step @ ((state + total) / order))
        return total

    state = start.copy()
    if halvings <= _MOST_HALVINGS_ON_VECTOR:
        for _ in range(2**halvings):
            state += change(state)
        return state
    # A stiff generator is squared. The identity is left out, since it would round away the slow
    # rates: (I + D)^2 = I + (2 D + D^2).
    increment = change(np.eye(start.size))
    for _ in range(halvings - _MOST_HALVINGS_ON_VECTOR):
        increment = 2 * increment + increment @ increment
    for _ in range(2**_MOST_HALVINGS_ON_VECTOR):
        state += increment @ state
    return state
