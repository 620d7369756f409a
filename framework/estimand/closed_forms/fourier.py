"""Prices from a characteristic function.

With x the log-return, k the log-strike and e an independent standard exponential, a digital put is
P(x < k), a put is the strike times P(x + e < k), and a call is the forward times P(x - e > k) under
the law that the price itself weights. Each is the Gil-Pelaez integral of a characteristic function.

That function is fitted once, in Legendre polynomials on panels that double in length, and the
strike's oscillation is integrated against them in closed form. So a far strike, a short maturity or
a slow decay costs no more than any other case, and strikes share the work.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from attrs import frozen
from numpy.polynomial import legendre
from scipy import special

from estimand.closed_forms.law import PriceLaw, log_ratio
from estimand.kernels.jit import Array
from estimand.models.capabilities import CharacteristicFunction
from estimand.models.stochastic_volatility.transforms import Complex
from estimand.support.errors import Unsupported

_ORDERS = np.arange(24)
_PANEL_TOLERANCE = 1e-12
_NEGLIGIBLE = 1e-14
_MAX_OCTAVES = 52
_MAX_FITS = 1000
_FAR_CALL = 100.0  # Past this many forwards, parity would lose digits in proportion to the strike.


@cache
def _rule() -> tuple[Array, Array]:
    """Gauss's nodes, and the matrix that turns values at them into Legendre coefficients."""
    nodes = legendre.leggauss(_ORDERS.size)[0]
    return nodes, np.asarray(np.linalg.inv(legendre.legvander(nodes, _ORDERS[-1])), np.float64)


@frozen(eq=False)
class _Distribution:
    """A distribution function, held as panels of its characteristic function over the frequency.

    Below frequency 1 the pole is left out. Above it, each panel has its own steady rotation `spin`
    taken out. `leftover` is the characteristic function's size where the panels end.
    """

    middles: Array
    radii: Array
    spins: Array
    coefficients: Complex
    leftover: float

    @classmethod
    def fit(cls, transform: Callable[[Array], Complex]) -> "_Distribution":
        """Fit octave after octave, halving any panel that needs it, until nothing is left."""
        nodes, to_coefficients = _rule()
        panels, fits, spin, size = [], 0, 0.0, 1.0
        for octave in range(_MAX_OCTAVES):
            pending, size = [(2**octave // 2, 2.0**octave)], 0.0
            while pending:
                if (fits := fits + 1) > _MAX_FITS:
                    raise Unsupported("its characteristic function is too rough to invert")
                low, high = pending.pop()
                middle, radius = (low + high) / 2, (high - low) / 2
                u = middle + radius * nodes
                values = transform(u)
                peak = float(np.abs(values).max())
                if octave:
                    spin = _refined_spin(spin, u, values)
                    values = values * np.exp(-1j * spin * (u - middle))
                else:
                    values = values - 1
                coefficients = to_coefficients @ (values / u)
                # No fit can be better than the rounding of the phase, spin * u.
                tolerance = _PANEL_TOLERANCE + 1e-15 * abs(spin) * radius * peak
                if radius * np.abs(coefficients[-3:]).sum() <= tolerance:
                    panels.append((middle, radius, spin, coefficients))
                    size = max(size, peak)
                else:
                    pending += [(middle, high), (low, middle)]
            if size < _NEGLIGIBLE:
                break
        middles, radii, spins, fitted = map(np.array, zip(*panels, strict=True))
        return cls(middles, radii, spins, fitted, size)

    def below(self, level: float) -> float:
        """The probability of falling short of this level."""
        beats = (self.spins - level) * self.radii
        if self.leftover > _NEGLIGIBLE and self.leftover > _PANEL_TOLERANCE * abs(beats[-1]):
            raise Unsupported("its price has an atom, or nearly one, too close to this strike")
        bessels = special.spherical_jn(_ORDERS, np.abs(beats)[:, np.newaxis])
        turns = (1j * np.copysign(1, beats)[:, np.newaxis]) ** _ORDERS
        integrals = 2 * self.radii * np.sum(self.coefficients * turns * bessels, axis=1)
        total = np.sum(integrals * np.exp(-1j * level * self.middles)).imag
        return float(0.5 + (special.sici(level)[0] - total) / math.pi)


def _refined_spin(spin: float, u: Array, values: Complex) -> float:
    """Correct a rate of rotation by what is left of it between the two central nodes."""
    right = u.size // 2
    gap = u[right] - u[right - 1]
    turn = values[right] * values[right - 1].conjugate() * np.exp(-1j * spin * gap)
    return float(spin + np.angle(turn) / gap)


class FourierLaw(PriceLaw):
    """The law of one asset's price, known by the characteristic function of its log-return."""

    def __init__(
        self, model: CharacteristicFunction, time: float, spot: float, forward: float
    ) -> None:
        self.forward, self._model, self._time, self._spot = forward, model, time, spot
        self._values: dict[bytes, Complex] = {}
        self._distributions: dict[int, _Distribution] = {}

    def out_of_the_money(self, strike: float, sign: int, digital: bool) -> float:
        level = log_ratio(strike, self._spot)
        if digital:
            below = self._distribution(0).below(level)
            return below if sign < 0 else 1 - below
        if strike > _FAR_CALL * self.forward:
            return self.forward * (1 - self._distribution(-1).below(level))
        put = strike * self._distribution(1).below(level)
        return put if sign < 0 else put + (self.forward - strike)

    def _distribution(self, exponentials: int) -> _Distribution:
        """The law of x plus 0, 1 or -1 exponentials; for -1, weighted by the price."""

        def transform(u: Array) -> Complex:
            if exponentials < 0:
                shifted = self._characteristic(np.asarray(u - 1j, dtype=np.complex128))
                return shifted * (self._spot / self.forward) / (1 + 1j * u)
            return self._characteristic(u) / (1 - 1j * exponentials * u)

        if exponentials not in self._distributions:
            self._distributions[exponentials] = _Distribution.fit(transform)
        return self._distributions[exponentials]

    def _characteristic(self, u: Array | Complex) -> Complex:
        if (key := u.tobytes()) not in self._values:
            values = np.asarray(self._model.characteristic_function(self._time, u[:, np.newaxis]))
            if values.shape != u.shape or not np.isfinite(values).all():
                raise Unsupported(
                    f"its characteristic function must give finite values of shape {u.shape}, and "
                    f"does not for frequencies from {u[0]:.3g} to {u[-1]:.3g}"
                )
            self._values[key] = values
        return self._values[key]
