"""Control variates for a price that is conditionally log-normal, with continuous-time means."""

import math
from functools import lru_cache

import numpy as np
from attrs import evolve
from scipy.linalg import lapack

import estimand as es
from estimand.plugin import Array, CharacteristicFunction, Seed, exp_in_place, kernel
from estimand_smoothing_asgq._smoothing.closed_forms import GivenVariance
from estimand_smoothing_asgq._smoothing.numerical import Accuracy
from estimand_smoothing_asgq._smoothing.part import Part

_PILOT_POINTS = 512
_WAVES = 8
_LOWEST_FREQUENCY = 0.45  # Over the log-return's standard deviation.
_MULTIPLES = np.arange(_WAVES + 1.0)[:, np.newaxis]
_DAMPING = np.where(_MULTIPLES, 0.5, 1.0)
# A fit that has seen the tails leaves no rare, large residual there, so the pilot is widened.
_WIDTHS = np.linspace(1, 2.5, _PILOT_POINTS)
_USUAL = slice(_PILOT_POINTS // 4)
_RIDGE = 1e-8
_HALVINGS = 2  # The coarsest grid's paths are too unlike those of the finer ones to fit on.
_LEAST_GAIN = 2.0
_FIRST_ERROR = 2e-5  # Over the values' spread, and in the units of `Accuracy`.
_MOST_STEPS = 512
_POWERS = np.array([1.0] + [0.5] * 2 * _WAVES)  # Of the price, in each control's size.
_SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, -1, -1))
_COSINE_SERIES = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1))


class Controls:
    """The price and eight damped waves in the log-return, weighted to follow the payoffs.

    Their means are those of the continuous-time model, so taking them out removes most of the
    time-step bias along with the variance, as in Filipović et al. (2019), section 4.2. The weights
    come from a pilot with a seed of its own, so they add no bias.

    Parameters
    ----------
    frequency : float
        That of the slowest wave; the others are its multiples.
    weights : ndarray, shape (outputs, controls)
    means : ndarray, shape (controls,)
    """

    def __init__(self, frequency: float, weights: Array, means: Array) -> None:
        self._frequency, self._weights = frequency, weights
        self._mean = (weights @ means)[:, np.newaxis]

    def __call__(self, mean: Array, variance: Array) -> Array:
        """Map the log-return's conditional law, each (n,), to terms of mean 0, (outputs, n)."""
        return self._weights @ _features(mean, variance, self._frequency) - self._mean


class Controlled(Part):
    """A conditionally log-normal part, less its `Controls`."""

    name = "conditionally log-normal, with controls"

    def __init__(self, part: GivenVariance, controls: Controls) -> None:
        self._part, self._controls = part, controls
        self.noise, self.width, self.cost = part.noise, part.width + 2 * _WAVES, part.cost

    def on(self, option: es.Option) -> "Controlled":
        return Controlled(self._part.on(option), self._controls)

    def evaluate(self, noise: Array) -> list[Array]:
        law = self._part.law(noise)
        return list(self._part.given(*law) - self._controls(*law))


def fit_controls(part: GivenVariance, time: float, accuracy: Accuracy) -> Controls | None:
    """Fit controls to a part whose underlying is the price at `time`; None if they do not pay."""
    option, model = part.option, part.option.model
    if not isinstance(model, CharacteristicFunction) or option.grid.steps > _MOST_STEPS:
        return None
    part = part.on(evolve(option, halvings=_HALVINGS))
    law = part.law(_pilot(part.noise.dim))
    moves = (law[0][_USUAL] - law[0][_USUAL].sum() / _USUAL.stop) / _WIDTHS[_USUAL]
    deviation = math.sqrt((moves @ moves + law[1][_USUAL].sum()) / moves.size)
    values = np.array(part.given(*law))
    dearness = getattr(model, "transform_cost", 1.0)
    if not (1e-8 < deviation < 1e3 and _shortfall(values[:, _USUAL], accuracy) > dearness):
        return None
    frequency = _LOWEST_FREQUENCY / deviation
    try:
        known = model.characteristic_function(time, frequency * _MULTIPLES - 1j * _DAMPING)
    except es.Unsupported:
        return None
    means = np.append(known[0].real, known[1:].view(np.float64))
    weights = _weights(_features(*law, frequency), means, min(deviation, 1.0), values)
    return Controls(frequency, weights, means) if weights.any() else None


def _shortfall(values: Array, accuracy: Accuracy) -> float:
    """Roughly how many times too large a first round's error would be without controls."""
    with np.errstate(all="ignore"):
        sizes, spreads = np.abs(values).sum(axis=1), np.abs(np.diff(values)).sum(axis=1)
        allowed = np.maximum(accuracy.absolute * values.shape[1], accuracy.relative * sizes)
        return _FIRST_ERROR * float(np.fmax.reduce(spreads / allowed))


def _weights(features: Array, means: Array, deviation: float, values: Array) -> Array:
    """Ridge regression, shape (outputs, controls); zeros for an output that gains too little."""
    scales = means[0] ** -_POWERS
    scales[0] /= deviation
    with np.errstate(all="ignore"):
        rows = np.empty((len(features) + 1, _PILOT_POINTS))
        rows[-1] = trust = means[0] / (means[0] + features[0])  # Or one huge price would decide.
        rows[:-1] = (features - means[:, np.newaxis]) * (scales[:, np.newaxis] * trust)
        gram = rows @ rows.T
        gram.flat[:: len(gram) + 1] += _RIDGE * gram[-1, -1]
        *_, solution, failed = lapack.dposv(gram, rows @ (values * trust).T)
        weights: Array = solution[:-1].T * scales
        both = np.array([values[:, _USUAL] - weights @ features[:, _USUAL], values[:, _USUAL]])
        both -= both.sum(axis=2, keepdims=True) / both.shape[2]
        left, whole = (both * both).sum(axis=2)
        weights[~(_LEAST_GAIN**2 * left < whole) | bool(failed)] = 0.0
    return weights


@lru_cache(maxsize=4)
def _pilot(dim: int) -> Array:
    """Widened normal noise, shape (points, dim)."""
    return (Seed(("controls",)).generator().standard_normal((dim, _PILOT_POINTS)) * _WIDTHS).T


def _features(mean: Array, variance: Array, frequency: float) -> Array:
    """The conditional means of exp(x) and exp((1/2 + i k frequency) x), shape (controls, n)."""
    rows = _exponents(mean, variance, frequency)
    exp_in_place(rows[:3])
    _waves(mean, variance, frequency, rows[:2], rows[3:])
    return rows[2:]


@kernel
def _exponents(mean: Array, variance: Array, frequency: float) -> Array:
    """Room for the controls, after two rows for the logarithms of the waves' sizes."""
    rows = np.empty((3 + 2 * _WAVES, mean.size))
    root, fading, price = rows[0], rows[1], rows[2]
    for i in range(mean.size):
        price[i] = mean[i] + 0.5 * variance[i]
        root[i] = 0.5 * mean[i] + 0.125 * variance[i]
        fading[i] = -0.5 * frequency * frequency * variance[i]
    return rows


@kernel
def _waves(mean: Array, variance: Array, frequency: float, sizes: Array, out: Array) -> None:
    """Wave k is ``sizes[0] * sizes[1]**(k * k) * exp(i k angle)``: each follows from the last."""
    root, fading, along, across = sizes[0], sizes[1], np.empty(mean.size), np.empty(mean.size)
    for i in range(mean.size):
        turns = frequency * (mean[i] + 0.5 * variance[i]) / math.tau
        quarter = (turns - np.rint(turns)) * (math.pi / 2)
        sine = cosine = 0.0
        for coefficient in _SINE_SERIES:
            sine = sine * (quarter * quarter) + coefficient
        for coefficient in _COSINE_SERIES:
            cosine = cosine * (quarter * quarter) + coefficient
        sine *= quarter
        sine, cosine = 2 * sine * cosine, cosine * cosine - sine * sine
        along[i] = fading[i] * (cosine * cosine - sine * sine)
        across[i] = fading[i] * 2 * sine * cosine
    real, imaginary = out[0], out[1]
    for i in range(mean.size):
        real[i], imaginary[i] = root[i] * along[i], root[i] * across[i]
    for row in range(2, len(out), 2):
        for i in range(mean.size):
            square = fading[i] * fading[i]
            along[i] *= square
            across[i] *= square
        last_real, last_imaginary = out[row - 2], out[row - 1]
        real, imaginary = out[row], out[row + 1]
        for i in range(mean.size):
            real[i] = last_real[i] * along[i] - last_imaginary[i] * across[i]
        for i in range(mean.size):
            imaginary[i] = last_real[i] * across[i] + last_imaginary[i] * along[i]
