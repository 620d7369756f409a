"""Prices from a characteristic function.

Let x be the log-return, k the log-strike and e an independent standard exponential. A digital put
is P(x < k), a put is the strike times P(x + e < k), and a call is the forward times P(x - e > k)
under the share measure, whose numeraire is the asset. Each probability comes from the variable's
characteristic function phi, by the Gil-Pelaez formula

    F(k) = 1/2 - (1/pi) * integral over u > 0 of Im[exp(-i u k) phi(u) / u].

The quadrature is of Filon's type: phi(u) / u is fitted once, in Legendre polynomials on panels that
double in length, and exp(-i u k) is integrated against them in closed form. So a far strike, a
short maturity or a slow decay costs no more than any other case, and strikes share the work.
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

_DEGREES = np.arange(24)  # Of a panel's fit. Fewer need more panels; more waste work on easy ones.
_ERROR_TERMS = 3  # The last terms estimate a fit's error. One alone may vanish by symmetry.
_PANEL_TOLERANCE = 1e-12  # On a panel's share of a probability: well clear of the fit's rounding.
_PHASE_ROUNDING = 1e-15  # The relative error of a computed phase: a few units in the last place.
_NEGLIGIBLE_MODULUS = _PANEL_TOLERANCE / 100  # Once |phi| is below this, the rest adds nothing.
_MAX_OCTAVES = 52  # Past u = 2^52 the spacing of doubles is 1, and no phase u k has any digits.
_MAX_FITS = 1000  # About twenty an octave. A function that needs more is noisy or not smooth.
_FAR_CALL = 100.0  # Past this many forwards, parity would lose digits in proportion to the strike.


@cache
def _legendre_transform() -> tuple[Array, Array]:
    """Gauss's nodes, and the matrix that turns values at them into Legendre coefficients."""
    nodes = legendre.leggauss(_DEGREES.size)[0]
    return nodes, np.asarray(np.linalg.inv(legendre.legvander(nodes, _DEGREES[-1])), np.float64)


@frozen(eq=False)
class _Distribution:
    """A distribution function, held as a piecewise fit of phi(u) / u.

    On the panel with middle m, radius r and phase slope s, the fit is
    ``exp(i s (u - m)) sum_n c_n P_n((u - m) / r)``. The first factor takes out the oscillation of
    phi itself. Below u = 1 the slope is 0, and (phi(u) - 1) / u is fitted, which has no pole.

    Attributes
    ----------
    middles, radii, phase_slopes : ndarray, shape (panels,)
    coefficients : ndarray, shape (panels, degrees)
    final_modulus : float
        The largest |phi| in the last octave, where the integral is truncated.
    """

    middles: Array
    radii: Array
    phase_slopes: Array
    coefficients: Complex
    final_modulus: float

    @classmethod
    def fit(cls, phi: Callable[[Array], Complex]) -> "_Distribution":
        """Fit [0, 1], [1, 2], [2, 4], ... until phi has decayed, halving panels as needed."""
        nodes, to_coefficients = _legendre_transform()
        panels, fits, slope, octave_modulus = [], 0, 0.0, 1.0
        for octave in range(_MAX_OCTAVES):
            pending, octave_modulus = [(2**octave // 2, 2.0**octave)], 0.0
            while pending:
                if (fits := fits + 1) > _MAX_FITS:
                    raise Unsupported("its characteristic function is too rough to invert")
                low, high = pending.pop()
                middle, radius = (low + high) / 2, (high - low) / 2
                u = middle + radius * nodes
                values = phi(u)
                modulus = float(np.abs(values).max())
                if octave:
                    slope = _phase_slope(slope, u, values)
                    values = values * np.exp(-1j * slope * (u - middle))
                else:
                    values = values - 1
                coefficients = to_coefficients @ (values / u)
                # No fit can be better than the rounding of the phase, slope * u.
                tolerance = _PANEL_TOLERANCE + _PHASE_ROUNDING * abs(slope) * radius * modulus
                if radius * np.abs(coefficients[-_ERROR_TERMS:]).sum() <= tolerance:
                    panels.append((middle, radius, slope, coefficients))
                    octave_modulus = max(octave_modulus, modulus)
                else:
                    pending += [(middle, high), (low, middle)]
            if octave_modulus < _NEGLIGIBLE_MODULUS:
                break
        middles, radii, slopes, fitted = map(np.array, zip(*panels, strict=True))
        return cls(middles, radii, slopes, fitted, octave_modulus)

    def cdf(self, k: float) -> float:
        """The probability that the variable is below k."""
        # The integral of P_n(t) exp(i w t) over [-1, 1] is 2 i^n j_n(w), with spherical Bessel j.
        w = (self.phase_slopes - k) * self.radii
        # If phi has not decayed, only oscillation keeps the omitted tail small: about |phi| / |w|.
        if self.final_modulus > max(_NEGLIGIBLE_MODULUS, _PANEL_TOLERANCE * abs(w[-1])):
            raise Unsupported("its price has an atom, or nearly one, too close to this strike")
        bessels = special.spherical_jn(_DEGREES, np.abs(w)[:, np.newaxis])
        powers_of_i = (1j * np.copysign(1, w)[:, np.newaxis]) ** _DEGREES
        integrals = 2 * self.radii * np.sum(self.coefficients * powers_of_i * bessels, axis=1)
        total = np.sum(integrals * np.exp(-1j * k * self.middles)).imag
        # The pole 1 / u, which was left out below u = 1, gives the sine integral Si(k).
        return float(0.5 + (special.sici(k)[0] - total) / math.pi)


def _phase_slope(guess: float, u: Array, values: Complex) -> float:
    """The derivative of arg phi, from the two central nodes. `guess` serves to unwrap it."""
    right = u.size // 2
    step = u[right] - u[right - 1]
    rotation = values[right] * values[right - 1].conjugate() * np.exp(-1j * guess * step)
    return float(guess + np.angle(rotation) / step)


class FourierLaw(PriceLaw):
    """The law of one asset's price, known by the characteristic function of its log-return."""

    def __init__(
        self, model: CharacteristicFunction, time: float, spot: float, forward: float
    ) -> None:
        self.forward, self._model, self._time, self._spot = forward, model, time, spot
        self._cached: dict[bytes, Complex] = {}
        self._distributions: dict[int, _Distribution] = {}

    def out_of_the_money(self, strike: float, sign: int, digital: bool) -> float:
        log_strike = log_ratio(strike, self._spot)
        if digital:
            below = self._distribution(0).cdf(log_strike)
            return below if sign < 0 else 1 - below
        if strike > _FAR_CALL * self.forward:
            return self.forward * (1 - self._distribution(-1).cdf(log_strike))
        put = strike * self._distribution(1).cdf(log_strike)
        return put if sign < 0 else put + (self.forward - strike)

    def _distribution(self, exponentials: int) -> _Distribution:
        """The law of ``x + exponentials * e``. For -1 it is taken under the share measure."""

        def phi(u: Array) -> Complex:
            if exponentials < 0:
                shifted = self._characteristic(np.asarray(u - 1j, dtype=np.complex128))
                return shifted * (self._spot / self.forward) / (1 + 1j * u)
            return self._characteristic(u) / (1 - 1j * exponentials * u)

        if exponentials not in self._distributions:
            self._distributions[exponentials] = _Distribution.fit(phi)
        return self._distributions[exponentials]

    def _characteristic(self, u: Array | Complex) -> Complex:
        if (key := u.tobytes()) not in self._cached:
            values = np.asarray(self._model.characteristic_function(self._time, u[:, np.newaxis]))
            if values.shape != u.shape or not np.isfinite(values).all():
                raise Unsupported(
                    f"its characteristic function must give finite values of shape {u.shape}, and "
                    f"does not for frequencies from {u[0]:.3g} to {u[-1]:.3g}"
                )
            self._cached[key] = values
        return self._cached[key]
