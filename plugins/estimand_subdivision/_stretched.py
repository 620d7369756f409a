"""A problem after a double-exponential change of variable at some ends of its coordinates."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from attrs import frozen
from scipy import special

from estimand.plugin import Array, Noise, Problem, Transformed, kernel

LEAST_GAP = 2.0**-53  # The least distance from 1 that a double can keep.
_NEGLIGIBLE = 2e-15  # A distance that is rounded by less needs no correction.


class Face(NamedTuple):
    """One end of a range of a coordinate's probabilities.

    Attributes
    ----------
    axis : int
    low, high : float
        The range. It is (0, 1), unless the coordinate has been cut at a singular point.
    upper : bool
    normal : bool
        Whether the coordinate is normal.
    """

    axis: int
    low: float
    high: float
    upper: bool
    normal: bool

    @property
    def is_cut(self) -> bool:
        """Whether it lies inside the coordinate's whole range."""
        return self.high < 1 if self.upper else self.low > 0

    def noise(self, distances: Array) -> Array:
        """The coordinate at these distances from the end, given as shares of the range."""
        tails = (1 - self.high if self.upper else self.low) + (self.high - self.low) * distances
        if self.normal:
            return np.asarray(special.ndtri(tails) * (-1 if self.upper else 1))
        return 1 - tails if self.upper else tails


class End(NamedTuple):
    """How a face is treated.

    Attributes
    ----------
    face : Face
    strength : float
        The c of the change of variable; 0 leaves the end as it is.
    reach : float
        The least distance at which the problem is evaluated.
    exponent : ndarray, shape (outputs,), or None
        Nearer than that, the values are continued as ``distance**-exponent``.
    power : float
        The k of the change of variable, which alone would make the distance ``v**k``.
    """

    face: Face
    strength: float = 0.0
    reach: float = LEAST_GAP
    exponent: Array | None = None
    power: float = 1.0


def log_odds(v: Array, lower: End, upper: End) -> Array:
    """The log-odds of the probability that v in (0, 1) stands for, within the ends' range.

    With t = logit(v) it is ``t - c0 (1 + exp(-t)) + c1 (1 + exp(t))``: the tanh-sinh substitution
    of Takahasi and Mori (1974) plus the identity, so that each end can be stretched alone. A power
    k adds ``(k0 - 1) log(v) - (k1 - 1) log(1 - v)``.
    """
    powers = lower.power * np.log(v) - upper.power * np.log1p(-v)
    return np.asarray(powers - lower.strength / v + upper.strength / (1 - v))


@frozen(eq=False)
class Stretched(Transformed):
    """The same mean, from a function that vanishes smoothly at the stretched ends.

    Attributes
    ----------
    inner : Problem
    ends : mapping
        For each coordinate that is changed, the lower and upper `End` of each of its ranges. The
        new coordinate is uniform, and each range takes an equal share of it.
    """

    ends: Mapping[int, tuple[tuple[End, End], ...]]

    @cached_property
    def noise(self) -> Noise:
        laws = enumerate(self.inner.noise.normal)
        return Noise(tuple(normal and axis not in self.ends for axis, normal in laws))

    @property
    def width(self) -> int:
        return self.inner.width + self.noise.dim

    def arranged(self, *, ordered: bool) -> Problem:
        return self  # The ends were probed in the inner problem's present arrangement.

    def evaluate(self, noise: Array) -> Array:
        if not self.ends:
            return self.inner.evaluate(noise)
        inner_noise, factors = self.restate(noise)
        values = self.inner.evaluate(inner_noise)
        return np.asarray(values.reshape(len(values), -1) * factors).reshape(values.shape)

    def restate(self, noise: Array) -> tuple[Array, Array]:
        """The inner problem's noise, and the factor on its values, (n, 1 or outputs)."""
        inner_noise = np.array(noise, order="F")
        exponents = (end.exponent for each in self.ends.values() for pair in each for end in pair)
        outputs = max((len(each) for each in exponents if each is not None), default=1)
        factors = np.ones((len(noise), outputs))
        for axis, ranges in self.ends.items():
            count, column = len(ranges), inner_noise[:, axis]
            if count == 1:
                _stretch(column, *ranges[0], 1, factors)
                continue
            numbers = np.minimum(np.floor(column * count), count - 1)
            for number, ends in enumerate(ranges):
                rows = numbers == number
                part, own = column[rows] * count - number, factors[rows]
                _stretch(part, *ends, count, own)
                column[rows], factors[rows] = part, own
        return inner_noise, factors

    def probabilities(self, axis: int, v: Array) -> Array:
        """The inner coordinate's probabilities at these values of the new one."""
        if axis not in self.ends:
            return v
        ranges, found = self.ends[axis], []
        for each in v * len(ranges):
            number = min(max(int(each), 0), len(ranges) - 1)
            lower, upper = ranges[number]
            odds = log_odds(np.clip(each - number, LEAST_GAP, 1 - LEAST_GAP), lower, upper)
            found.append(lower.face.low + (lower.face.high - lower.face.low) * special.expit(odds))
        return np.array(found)


def _stretch(column: Array, lower: End, upper: End, ranges: int, factors: Array) -> None:
    """Overwrite v, shape (n,), with the inner coordinate, and multiply the factors."""
    face, exponents = lower.face, np.zeros((2, factors.shape[1]))
    for row, end in zip(exponents, (lower, upper), strict=True):
        if end.exponent is not None:
            row[:] = end.exponent
    sides = np.array([(end.strength, end.power, end.reach) for end in (lower, upper)])
    _change_variable(column, factors, sides, exponents, face.low, face.high, ranges, face.normal)
    if face.normal:
        np.copysign(special.ndtri(np.abs(column)), column, out=column)


@kernel
def _change_variable(
    column: Array,
    factors: Array,
    sides: Array,
    exponents: Array,
    low: float,
    high: float,
    ranges: int,
    signed: bool,
) -> None:
    """Map v to a probability as `log_odds` does, or, if `signed`, to its tail and side."""
    length, c0, c1, k0, k1 = high - low, sides[0, 0], sides[1, 0], sides[0, 1], sides[1, 1]
    for k in range(len(column)):
        v = min(max(column[k], LEAST_GAP), 1 - LEAST_GAP)
        below, above = 1 / v, 1 / (1 - v)
        shift = c1 * above - c0 * below
        if k0 != 1:
            shift += (k0 - 1) * np.log(v)
        if k1 != 1:
            shift += (k1 - 1) * np.log(above)
        odds = v * above * np.exp(shift)
        side = int(odds > 1)
        ratio = 1 / odds if side else odds
        distance = ratio / (1 + ratio)
        slope = below * (k0 + c0 * below) + above * (k1 + c1 * above)
        weight = slope * ranges * length / (1 + ratio)
        used = max(distance, sides[side, 2])
        tail = (1 - high if side else low) + length * used
        probability = 1 - tail if side else tail
        if signed:
            upper = probability > 0.5
            column[k] = (tail if side == upper else 1 - tail) * (1 if upper else -1)
        else:
            column[k] = probability
            if side and high == 1:  # The power law then undoes the rounding too.
                used = max(1 - probability, LEAST_GAP) / length
                column[k] = min(probability, 1 - LEAST_GAP)
        if abs(used - distance) <= _NEGLIGIBLE * used:
            for output in range(factors.shape[1]):
                factors[k, output] *= weight * distance
            continue
        # The distance may have underflowed, where a steep power law still has mass.
        log_distance = -abs(np.log(v * above) + shift) - np.log1p(ratio)
        for output in range(factors.shape[1]):
            growth = exponents[side, output] * (np.log(used) - log_distance)
            factors[k, output] *= weight * np.exp(log_distance + growth)
