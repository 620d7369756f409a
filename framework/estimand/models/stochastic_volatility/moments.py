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

MAX_DEGREE = 64

_TAYLOR_TERMS = 16
_VECTOR_DOUBLINGS = 8


@frozen
class VarianceDiffusion:
    """A log-return x and its variance v, whose generator keeps the degree of a polynomial.

    ``dx = (carry - v / 2) dt + sqrt(v) dB`` and ``dv = kappa (theta - v) dt + xi sqrt(Q(v)) dW``,
    with covariation ``rho xi Q(v) dt`` and ``Q(v) = (v - floor) (slope - bend (v - floor))``.
    """

    v0: float
    kappa: float
    theta: float
    xi: float
    rho: float
    carry: float
    floor: float = 0.0
    slope: float = 1.0
    bend: float = 0.0

    def quadratic(self, level: float) -> tuple[float, float, float]:
        """The coefficients of Q in powers of ``v - level``."""
        gap = level - self.floor
        return gap * (self.slope - self.bend * gap), self.slope - 2 * self.bend * gap, -self.bend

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
    """Carry the means of ``w^m y^n`` forward, where ``w = (v - level) / unit``.

    The centre is taken off as a drift, so that raw moments are never subtracted. A Hermite
    polynomial is a power with one unit of variance taken off in the same way. From the lower of v0
    and theta, w starts and is pulled upwards, so that its terms do not cancel either.
    """
    level, unit = min(model.v0, model.theta), max(model.v0, model.theta) or 1.0
    n, m = np.nonzero(np.add.outer(np.arange(degree + 1), np.arange(degree + 1)) <= degree)
    drift, spread = n / scale, n * (n - 1) / 2 / scale / scale
    # The generator times `time`, as (change in m, change in n, coefficient).
    terms = [
        (0, 0, -time * model.kappa * m),
        (-1, 0, time * model.kappa * (model.theta - level) / unit * m),
        (0, -1, (time * (model.carry - level / 2) - centre) * drift),
        (1, -1, -time * unit / 2 * drift),
        (0, -2, (time * level - hermite * scale * scale) * spread),
        (1, -2, time * unit * spread),
    ]
    for power, coefficient in enumerate(model.quadratic(level)):
        noise = time * model.xi * coefficient * unit ** (power - 1) * m
        terms.append((power - 2, 0, noise * model.xi / unit * (m - 1) / 2))
        terms.append((power - 1, -1, noise * model.rho * drift))

    first = np.flatnonzero(m == 0)
    generator = np.zeros((m.size, m.size))
    for more_m, more_n, coefficients in terms:
        (rows,) = np.nonzero(coefficients)
        generator[rows, first[n[rows] + more_n] + m[rows] + more_m] += coefficients[rows]
    start = np.where(n == 0, ((model.v0 - level) / unit) ** m, 0.0)
    return _propagate(generator, start, depth=2 * degree)[first]


def _propagate(generator: Array, start: Array, depth: int) -> Array:
    """``expm(generator) @ start`` for a triangular matrix whose longest chain has `depth` links.

    SciPy's routines bound the error by the largest entry, and moments span many decades. Taylor's
    series over steps that are short against the diagonal and the depth is accurate in every entry.
    """
    from scipy import sparse

    doublings = math.ceil(math.log2(max(2 * np.abs(generator.diagonal()).max(), depth, 1)))
    step = sparse.csr_array(generator * 0.5**doublings)

    def change(state: Array) -> Array:
        total = np.zeros_like(state)
        for order in range(_TAYLOR_TERMS, 0, -1):
            total = np.asarray(step @ ((state + total) / order))
        return total

    state = start.copy()
    if doublings <= _VECTOR_DOUBLINGS:
        for _ in range(2**doublings):
            state += change(state)
        return state
    # A stiff generator is squared, less the identity, which would round its slow rates away.
    leap = change(np.eye(start.size))
    for _ in range(doublings - _VECTOR_DOUBLINGS):
        leap = 2 * leap + leap @ leap
    for _ in range(2**_VECTOR_DOUBLINGS):
        state += leap @ state
    return state
