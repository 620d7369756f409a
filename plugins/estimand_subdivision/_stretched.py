"""A problem after a double-exponential change of variable at some ends of its coordinates."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from attrs import frozen
from scipy import special

from estimand.plugin import Array, Noise, Problem, Transformed

LEAST_GAP = 2.0**-53  # The least distance from 1 that a double can keep.


@frozen
class Face:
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

    def noise(self, distances: Array) -> Array:
        """The coordinate at these distances from the end, given as shares of the range."""
        tails = (1 - self.high if self.upper else self.low) + (self.high - self.low) * distances
        if self.normal:
            return np.asarray(special.ndtri(tails) * (-1 if self.upper else 1))
        return 1 - tails if self.upper else tails


@frozen(eq=False)
class End:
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
    """

    face: Face
    strength: float = 0.0
    reach: float = LEAST_GAP
    exponent: Array | None = None

    def place(self, log_distances: Array) -> tuple[Array, Array | None]:
        """The coordinate, shape (n,), and the log of the factor, (n, outputs), that continues f."""
        distances = np.maximum(np.exp(log_distances), self.reach)
        noise = self.face.noise(distances)
        if self.exponent is None:
            return noise, None
        if self.face.upper and self.face.high == 1 and not self.face.normal:
            distances = (1 - noise) / (1 - self.face.low)  # The same law undoes the rounding.
        return noise, np.multiply.outer(np.log(distances) - log_distances, self.exponent)


def log_odds(v: Array, lower: End, upper: End) -> Array:
    """The log-odds of the probability that v in (0, 1) stands for, within the ends' range.

    With t = logit(v) it is ``t - c0 (1 + exp(-t)) + c1 (1 + exp(t))``: the tanh-sinh substitution
    of Takahasi and Mori (1974) plus the identity, so that each end can be stretched alone.
    """
    return np.asarray(np.log(v / (1 - v)) - lower.strength / v + upper.strength / (1 - v))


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
        inner_noise, log_factors = self.restate(noise)
        values = self.inner.evaluate(inner_noise)
        return np.asarray(values.reshape(len(values), -1) * np.exp(log_factors)).reshape(
            values.shape
        )

    def restate(self, noise: Array) -> tuple[Array, Array]:
        """The inner problem's noise, and the log of the factor on its values, (n, 1 or outputs)."""
        inner_noise = np.array(noise, order="F")
        exponents = (end.exponent for each in self.ends.values() for pair in each for end in pair)
        outputs = max((len(each) for each in exponents if each is not None), default=1)
        log_factors = np.zeros((len(noise), outputs))
        for axis, ranges in self.ends.items():
            count, column = len(ranges), inner_noise[:, axis]
            if count == 1:
                log_factors += _stretch(column, *ranges[0], 1, outputs)
                continue
            numbers = np.minimum(np.floor(column * count), count - 1)
            for number, ends in enumerate(ranges):
                rows = numbers == number
                part = column[rows] * count - number
                log_factors[rows] += _stretch(part, *ends, count, outputs)
                column[rows] = part
        return inner_noise, log_factors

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


def _stretch(column: Array, lower: End, upper: End, ranges: int, outputs: int) -> Array:
    """Overwrite v, shape (n,), with the inner coordinate, and give the log of the factor."""
    v = np.minimum(np.maximum(column, LEAST_GAP), 1 - LEAST_GAP)
    odds, rest = log_odds(v, lower, upper), 1 - v
    slopes = 1 / (v * rest) + lower.strength / (v * v) + upper.strength / (rest * rest)
    slopes *= ranges * (lower.face.high - lower.face.low)
    far = -np.abs(odds)
    log_rest = -np.log1p(np.exp(far))
    log_distances = far + log_rest
    log_factors = np.empty((len(v), outputs))
    log_factors[:] = (log_distances + log_rest + np.log(slopes))[:, np.newaxis]
    for end, rows in ((lower, odds <= 0), (upper, odds > 0)):
        column[rows], continued = end.place(log_distances[rows])
        if continued is not None:
            log_factors[rows] += continued
    return log_factors
