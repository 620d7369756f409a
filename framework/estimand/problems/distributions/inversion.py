"""Quantiles of laws for which SciPy searches point by point.

A table of the density is integrated inwards from each end, so a far tail keeps its relative
accuracy. SciPy's ``NumericalInversePolynomial`` cuts the tails off, calls the density one point at
a time, and cannot be pickled.
"""

import math
from collections.abc import Callable

import numpy as np
from attrs import frozen
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike, NDArray

from estimand.kernels.inversion import invert_tail
from estimand.kernels.jit import Array
from estimand.problems.distributions.panels import Panels, refine
from estimand.problems.distributions.scipy_laws import Standard

_LEAST_MASS = 1e-52  # A table goes past the outermost node of any Gauss rule.
_LARGEST = 1e300  # And it stops short of overflow, or of underflow towards an end at 0.
_LEAST_GAP = 2**12  # In doubles, from any other end. Closer in, rounding distorts the density.
# With a mass p beyond it, a panel may err by 1e-14 p^0.8. That is 1e-11 of p at the last point that
# a sampler can give, and it leaves the mean of any law with a finite variance right to rounding.
_TOLERANCE, _TOLERANCE_POWER = 1e-14, 0.8
_DENSITY_NOISE = 1e-6  # Densities that SciPy finds by quadrature are no noisier, but in a far tail.
_FAR_TAIL = 1e-9  # The mass beyond which any noise is accepted.
_MAX_PANELS = 2**12  # Enough for a hundred jumps in the density.
_ROUNDED_MASS = 1e-12  # How far from 1 a density's rounded constant may leave its integral.
_ERROR_MARGIN = 10  # On the panels' estimated errors, before the mass is held to be wrong.
# Further out the CDF has lost digits that the survival function keeps, which may be far slower.
_CDF_TAIL = 1e-6
_MAX_HALVINGS = 128  # They resolve a quantile to rounding, unless it is within 1e-22 scales of 0.


@frozen
class Ray:
    """The way from `start` to `end`, in a coordinate t in which a power tail is exponential.

    It is ``start ± scale * sinh(t)`` to an infinite end, and ``end - (end - start) * exp(-t)`` to a
    finite one.
    """

    start: float
    end: float
    scale: float

    def at(self, t: Array) -> Array:
        """The points at t."""
        if math.isinf(self.end):
            reach = np.minimum(self.scale * np.sinh(t), _LARGEST)
            return np.asarray(self.start + math.copysign(1, self.end) * reach)
        length = self.end - self.start
        return np.where(t < 1, self.start - length * np.expm1(-t), self.end - length * np.exp(-t))

    def locate(self, x: Array) -> Array:
        """The inverse of `at`."""
        if math.isinf(self.end):
            return np.asarray(np.arcsinh(np.abs(x - self.start) / self.scale))
        return np.asarray(-np.log(np.maximum((self.end - x) / (self.end - self.start), 0.0)))

    def speed(self, t: Array) -> Array:
        """The absolute derivative of `at`."""
        if math.isinf(self.end):
            return self.scale * np.cosh(t)
        return abs(self.end - self.start) * np.exp(-t)

    def edges(self) -> Array:
        """Values of t that double from one scale's length to the last point that can be used."""
        if math.isinf(self.end):
            first, last = 1.0, math.asinh(_LARGEST / max(self.scale, 1.0))
        else:
            length = abs(self.end - self.start)
            gap = max(_LEAST_GAP * math.ulp(self.end), max(length, 1.0) / _LARGEST)
            first, last = min(self.scale / length, 1.0), math.log(length / gap)
        return np.append(first * 2.0 ** np.arange(math.ceil(math.log2(last / first))), last)


@frozen(eq=False)
class Tail:
    """The mass of a density along a `Ray`. Past the table it falls as ``exp(-rate * t)``."""

    ray: Ray
    panels: Panels
    edges: Array
    beyond: Array  # The mass beyond each edge.
    series: Array  # As `invert_tail` takes them.
    rate: float

    @classmethod
    def of(
        cls, density: Callable[[Array], Array], ray: Ray, knots: ArrayLike = (), floor: float = 0.0
    ) -> "Tail | None":
        """Tabulate a density; None if it is too rough, or does not decay.

        The `knots` are points of the ray where there is known to be mass, such as beyond a gap.
        Masses below `floor` are not resolved.
        """

        def along(t: Array) -> Array:
            values = density(ray.at(t)) * ray.speed(t)
            return np.where(np.isfinite(values) & (values > 0), values, 0.0)

        edges, last = [0.0], 0.0
        doublings, known = ray.edges(), ray.locate(np.asarray(knots))
        known = known[(known > 0) & (known < doublings[-1])]
        for edge in np.union1d(doublings, known):
            edges.append(edge)
            last = float(along(np.array([edge]))[0])
            if last < _LEAST_MASS + floor and np.all(known < edge):
                break
        step = edges[-1] / 16  # Short enough for a local rate, and too long for noise to matter.
        rate = float(np.log(along(np.array([edges[-1] - step]))[0] / last)) / step
        if not 0 < rate < math.inf:
            if last >= _LEAST_MASS + floor:
                return None
            rate = math.inf

        def masses_beyond(panels: Panels) -> Array:
            return np.cumsum(np.append(last / rate, panels.integrals[::-1]))[::-1].copy()

        def tolerances(panels: Panels) -> tuple[Array, Array]:
            beyond = masses_beyond(panels)
            noisy_tail = (beyond[:-1] < _FAR_TAIL) & panels.oscillating
            allowed = floor + _TOLERANCE * (beyond[1:] + _LEAST_MASS) ** _TOLERANCE_POWER
            return allowed, np.where(noisy_tail, math.inf, _DENSITY_NOISE)

        panels = refine(along, np.array(edges), tolerances, _MAX_PANELS)
        if panels is None:
            return None
        half_widths = (panels.highs - panels.lows)[:, np.newaxis] / 2
        series = np.ascontiguousarray(
            -chebyshev.chebint(panels.series * half_widths, lbnd=1, axis=1), np.float64
        )
        final_edges = np.append(panels.lows, edges[-1])
        return cls(ray, panels, final_edges, masses_beyond(panels), series, rate)

    @property
    def mass(self) -> float:
        """The whole mass."""
        return float(self.beyond[0])

    def quantile(self, masses: Array) -> Array:
        """The points beyond which these masses lie, shape (n,)."""
        t = invert_tail(masses, self.edges, self.beyond, self.series)
        with np.errstate(all="ignore"):
            if (far := masses < self.beyond[-1]).any():
                t[far] = self.edges[-1] + np.log(self.beyond[-1] / masses[far]) / self.rate
            return np.where(masses > 0, self.ray.at(t), self.ray.end)

    def mass_beyond(self, x: Array) -> Array:
        """The inverse of `quantile`, shape (n,)."""
        with np.errstate(all="ignore"):
            t = self.ray.locate(x)
            panel = np.searchsorted(self.edges[1:-1], t)
            y = 2 * (t - self.edges[panel]) / np.diff(self.edges)[panel] - 1
            within = chebyshev.chebval(y, self.series[panel].T, tensor=False)
            far = self.beyond[-1] * np.exp(self.rate * (self.edges[-1] - t))
        return np.where(t > self.edges[-1], far, self.beyond[panel + 1] + within)


def is_whole_mass(mass: float, *tails: Tail, slack: float = 0.0) -> bool:
    """Whether a tabulated mass is 1 to within its error, so that no narrow peak was missed."""
    error = sum(float(tail.panels.errors.sum()) for tail in tails)
    return abs(mass - 1) <= min(_ROUNDED_MASS + slack + _ERROR_MARGIN * error, _DENSITY_NOISE)


@frozen(eq=False)
class Table:
    """The quantiles and the CDF of a continuous law, from a `Tail` on each side of its median."""

    lower: Tail
    upper: Tail

    @classmethod
    def of(
        cls,
        density: Callable[[Array], Array],
        ends: tuple[float, float],
        quartiles: Array,
        knots: Array,
        floor: float,
    ) -> "Table | None":
        """Tabulate a density as `Tail.of` does. The quartiles, shape (3,), may be rough."""
        first, median, third = quartiles.tolist()
        tails = [
            Tail.of(density, Ray(median, end, third - first), knots[on_side], floor)
            for end, on_side in zip(ends, (knots < median, knots > median), strict=True)
        ]
        return None if tails[0] is None or tails[1] is None else cls(tails[0], tails[1])

    @property
    def mass(self) -> float:
        """The density's integral, by which the table is normalised."""
        return self.lower.mass + self.upper.mass

    def is_whole(self, slack: float) -> bool:
        """Whether the mass is 1, to within the table's error and this much more."""
        return is_whole_mass(self.mass, self.lower, self.upper, slack=slack)

    def quantile(self, probabilities: Array, *, upper: bool) -> Array:
        """The points with these probabilities below them, or above them; shape (n,)."""
        near, far = (self.upper, self.lower) if upper else (self.lower, self.upper)
        x, on_near_side = np.empty(probabilities.size), probabilities * self.mass <= near.mass
        x[on_near_side] = near.quantile(probabilities[on_near_side] * self.mass)
        x[~on_near_side] = far.quantile((1 - probabilities[~on_near_side]) * self.mass)
        return x

    def cdf(self, x: Array) -> Array:
        """Shape (n,)."""
        masses, below = np.empty(x.size), x < self.lower.ray.start
        masses[below] = self.lower.mass_beyond(x[below])
        masses[~below] = self.mass - self.upper.mass_beyond(x[~below])
        return masses / self.mass


@frozen(eq=False)
class Bisection:
    """The quantiles of a law with a CDF of its own, by bisection on all the points at once."""

    law: Standard
    median: float
    scale: float
    whole: bool = False  # Whether the law is on the integers.

    def quantile(self, probabilities: Array, *, upper: bool) -> Array:
        """The least points with these probabilities below them, or above them; shape (n,)."""
        below, above = (
            (1 - probabilities, probabilities) if upper else (probabilities, 1 - probabilities)
        )
        x, far, (low, high) = np.empty(below.size), above < _CDF_TAIL, self.law.support()
        with np.errstate(all="ignore"):
            x[far] = self._least(lambda y, p: self.law("sf", y) <= p, above[far])
            x[~far] = self._least(lambda y, p: self.law("cdf", y) >= p, below[~far])
        return np.select([below <= 0, above <= 0], [low, high], x.clip(low, high))

    def cdf(self, x: Array) -> Array:
        """Shape (n,)."""
        return self.law("cdf", x)

    def _least(self, reached: Callable[[Array, Array], NDArray[np.bool_]], tails: Array) -> Array:
        low, high = np.full((2, tails.size), self.median)
        for bound, other, sign in ((high, low, 1), (low, high, -1)):
            step, unsettled = self.scale, np.flatnonzero((low == high) & (tails > 0))
            while unsettled.size and step < _LARGEST:
                unsettled = unsettled[reached(bound[unsettled], tails[unsettled]) != (sign > 0)]
                other[unsettled], bound[unsettled] = bound[unsettled], self.median + sign * step
                step *= 4
        for _ in range(_MAX_HALVINGS):
            middle = np.floor((low + high) / 2) if self.whole else (low + high) / 2
            if not (unsettled := np.flatnonzero((low < middle) & (middle < high))).size:
                break
            above = reached(middle[unsettled], tails[unsettled])
            high[unsettled[above]] = middle[unsettled[above]]
            low[unsettled[~above]] = middle[unsettled[~above]]
        return np.asarray(high)
