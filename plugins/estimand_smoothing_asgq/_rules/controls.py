"""Control variates for a price that is conditionally log-normal, with continuous-time means."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

import estimand as es
from estimand.plugin import (
    Array,
    exp_in_place,
    kernel,
    offers,
)
from estimand_smoothing_asgq._smoothing.rule import Accuracy
from estimand_smoothing_asgq._transform.pilots import pilot_points, ridge_solve

# The controls are exp(x), and the real and imaginary parts of exp((1/2 + i k w) x) for k = 1 to 8.
# With w at 0.45 over the standard deviation of x, the slowest has a period of 14 deviations, which
# spans the pilot, and the fastest of under two, which follows a smoothed kink.
MODES, _LOWEST_FREQUENCY = 8, 0.45
# A difference between like terms weighs each mode by its frequency, so it needs twice as many.
MODES_OF_A_SUM = 16

_PILOT_POINTS = 512  # Thirty for each of the usual controls.
# A fit that has seen the tails leaves no rare, large residual there, so the pilot's noise is scaled
# by these. Its first quarter is scaled little, and stands for typical paths.
_PILOT_SCALES = np.linspace(1, 2.5, _PILOT_POINTS)
_TYPICAL = slice(_PILOT_POINTS // 4)
_RIDGE = 1e-8  # The slow frequencies are nearly collinear, and huge weights would amplify rounding.
_MIN_GAIN = 2.0  # In standard deviation. Controls about double the cost of a point.
# A rough guess at the error of a first round without controls, over the values' spread, scaled as
# `Accuracy` scales a tolerance. Controls are fitted only if that would not be accurate enough.
_FIRST_ROUND_ERROR = 2e-5
_MIN_DEVIATION, _MAX_DEVIATION = 1e-8, 1e3  # Outside these the controls are constant, or overflow.

# Taylor's series, which reach rounding error on a quarter turn and vectorise where libm does not.
_SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, -1, -1))
_COSINE_SERIES = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1))


class CostlyTransform(Protocol):
    """A model whose characteristic function is solved for numerically."""

    @property
    def transform_cost(self) -> float:
        """How many times more expensive that is than a formula."""


class Controls:
    """The price and some damped Fourier modes of the log-return, fitted to the payoffs.

    Their means are those of the continuous-time model, so taking them out removes most of the
    time-step bias along with the variance, as in Filipović et al. (2019), section 4.2. The weights
    come from a pilot with a seed of its own, so they add no bias.

    Parameters
    ----------
    frequency : float
        That of the slowest mode; the others are its multiples.
    weights : ndarray, shape (outputs, controls)
    means : ndarray, shape (controls,)
    """

    def __init__(self, frequency: float, weights: Array, means: Array) -> None:
        self._frequency, self._weights = frequency, weights
        self._mean = (weights @ means)[:, np.newaxis]

    @property
    def count(self) -> int:
        """The number of controls."""
        return int(self._weights.shape[1])

    @property
    def in_use(self) -> tuple[bool, ...]:
        """Whether each output has controls."""
        return tuple(bool(row.any()) for row in self._weights)

    def __call__(self, mean: Array, variance: Array) -> Array:
        """Map the log-return's conditional law, each (n,), to terms of mean 0, (outputs, n)."""
        return self._weights @ _features(mean, variance, self._frequency, self.count) - self._mean


def fit_controls(
    model: object,
    transform: Callable[[NDArray[np.complex128]], NDArray[np.complex128]],
    law: tuple[Array, Array],
    values: Array,
    accuracy: Accuracy,
    modes: int = MODES,
    chosen: tuple[bool, ...] | None = None,
) -> Controls | None:
    """Fit controls to payoffs on one log-return; None if they would not pay for themselves.

    Parameters
    ----------
    model : Model
    transform : callable
        That log-return's characteristic function, from shape (terms, 1) to (terms,).
    law : (ndarray, ndarray), each of shape (points,)
        The log-return's conditional mean and variance at `pilot_noise`.
    values : ndarray, shape (outputs, points)
        The payoffs' conditional means there.
    accuracy : Accuracy
    modes : int, optional
        The number of frequencies.
    chosen : tuple of bool, optional
        Which outputs get controls, if that is already decided.
    """
    mean, variance = law[0][_TYPICAL], law[1][_TYPICAL]
    moves = (mean - mean.sum() / mean.size) / _PILOT_SCALES[_TYPICAL]
    deviation = math.sqrt((moves @ moves + variance.sum()) / moves.size)  # By total variance.
    cost = model.transform_cost if offers(model, CostlyTransform) else 1.0
    needed = chosen or _first_error_ratio(values[:, _TYPICAL], accuracy) > cost
    if not (_MIN_DEVIATION < deviation < _MAX_DEVIATION and needed):
        return None
    frequency = _LOWEST_FREQUENCY / deviation
    multiples = np.arange(modes + 1.0)[:, np.newaxis]
    try:
        known = transform(frequency * multiples - 1j * np.where(multiples, 0.5, 1.0))
    except es.Unsupported:
        return None
    means = np.append(known[0].real, known[1:].view(np.float64))
    weights = _weights(
        _features(*law, frequency, means.size), means, min(deviation, 1.0), values, chosen
    )
    return Controls(frequency, weights, means) if weights.any() else None


def _first_error_ratio(values: Array, accuracy: Accuracy) -> float:
    """Roughly how many times too large a first round's error would be without controls."""
    with np.errstate(all="ignore"):
        sizes, spreads = np.abs(values).sum(axis=1), np.abs(np.diff(values)).sum(axis=1)
        allowed = np.maximum(accuracy.absolute * values.shape[1], accuracy.relative * sizes)
        return _FIRST_ROUND_ERROR * float(np.fmax.reduce(spreads / allowed))


def _weights(
    features: Array, means: Array, deviation: float, values: Array, chosen: tuple[bool, ...] | None
) -> Array:
    """Ridge regression, shape (outputs, controls); zeros for an output that gains too little."""
    scales = np.full(means.size, means[0] ** -0.5)  # A mode is as large as the price's root.
    scales[0] = means[0] ** -1.0 / deviation
    with np.errstate(all="ignore"):
        # Each point is weighted by 1 / (1 + price / forward), or one huge price would decide.
        rows = np.empty((len(features) + 1, _PILOT_POINTS))
        rows[0] = row_weights = means[0] / (means[0] + features[0])
        rows[1:] = (features - means[:, np.newaxis]) * (scales[:, np.newaxis] * row_weights)
        penalty = _RIDGE * float(row_weights @ row_weights)
        weights: Array = ridge_solve(rows, rows @ (values * row_weights).T, penalty)[1:].T * scales
        typical = values[:, _TYPICAL]
        both = np.array([typical - weights @ features[:, _TYPICAL], typical])
        both -= both.sum(axis=2, keepdims=True) / both.shape[2]
        controlled, plain = (both * both).sum(axis=2)
        gains = _MIN_GAIN**2 * controlled < plain
        if chosen is not None and len(chosen) == len(gains):
            gains = np.array(chosen) & (controlled < plain)
        weights[~gains] = 0.0
    return weights


def pilot_noise(dim: int) -> Array:
    """Widened normal noise, shape (points, dim)."""
    return (pilot_points("controls", _PILOT_POINTS, dim).T * _PILOT_SCALES).T


def _features(mean: Array, variance: Array, frequency: float, controls: int) -> Array:
    """The conditional means of exp(x) and exp((1/2 + i k frequency) x), shape (controls, n)."""
    rows = _exponents(mean, variance, frequency, controls)
    exp_in_place(rows[:3])
    _modes(mean, variance, frequency, rows[:2], rows[3:])
    return rows[2:]


@kernel
def _exponents(mean: Array, variance: Array, frequency: float, controls: int) -> Array:
    """Room for the controls, after two rows for the logarithms of the modes' amplitudes."""
    rows = np.empty((2 + controls, mean.size))
    root, decay, price = rows[0], rows[1], rows[2]
    for i in range(mean.size):
        price[i] = mean[i] + 0.5 * variance[i]
        root[i] = 0.5 * mean[i] + 0.125 * variance[i]
        decay[i] = -0.5 * frequency * frequency * variance[i]
    return rows


@kernel
def _modes(mean: Array, variance: Array, frequency: float, sizes: Array, out: Array) -> None:
    """Mode k is ``sizes[0] * sizes[1]**(k * k) * exp(i k angle)``: each follows from the last."""
    root, decay, along, across = sizes[0], sizes[1], np.empty(mean.size), np.empty(mean.size)
    for i in range(mean.size):
        turns = frequency * (mean[i] + 0.5 * variance[i]) / math.tau
        quarter = (turns - np.rint(turns)) * (math.pi / 2)
        sine = cosine = 0.0
        for coefficient in _SINE_SERIES:
            sine = sine * (quarter * quarter) + coefficient
        for coefficient in _COSINE_SERIES:
            cosine = cosine * (quarter * quarter) + coefficient
        sine *= quarter
        # Two double-angle steps give the whole angle.
        sine, cosine = 2 * sine * cosine, cosine * cosine - sine * sine
        along[i] = decay[i] * (cosine * cosine - sine * sine)
        across[i] = decay[i] * 2 * sine * cosine
    real, imaginary = out[0], out[1]
    for i in range(mean.size):
        real[i], imaginary[i] = root[i] * along[i], root[i] * across[i]
    # The ratio of mode k + 1 to mode k is decay**(2 k + 1) * exp(i angle).
    for row in range(2, len(out), 2):
        for i in range(mean.size):
            square = decay[i] * decay[i]
            along[i] *= square
            across[i] *= square
        last_real, last_imaginary = out[row - 2], out[row - 1]
        real, imaginary = out[row], out[row + 1]
        for i in range(mean.size):
            real[i] = last_real[i] * along[i] - last_imaginary[i] * across[i]
        for i in range(mean.size):
            imaginary[i] = last_real[i] * across[i] + last_imaginary[i] * along[i]
