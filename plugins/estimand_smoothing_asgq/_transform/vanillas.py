"""Vanilla options on the last date, as control variates for a payoff with barriers."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimand.plugin import Array, CharacteristicFunction, counting, normal_cdf, offers
from estimand_smoothing_asgq._pieces.contract import Contract, varies_on_usual_points
from estimand_smoothing_asgq._pieces.intervals import means_along
from estimand_smoothing_asgq._pieces.lines import Block, Lines
from estimand_smoothing_asgq._rules.controls import CostlyTransform
from estimand_smoothing_asgq._smoothing.rule import Outputs
from estimand_smoothing_asgq._transform.inversion import allowed_error, soft_step_means
from estimand_smoothing_asgq._transform.pilots import pilot_points, ridge_solve
from estimand_smoothing_asgq._transform.tempering import tempered_weights

# The controls take out what the last price explains, so an even direction often serves best.
_DECAYS = (0.0, 3.0)
_PILOT_POINTS = 256  # Over twenty for each of the usual controls.
_MAX_OWN_LEVELS = 4  # Of the contract's. Each further strike is one more pair of controls to fit.
# In the log-return's deviations: between strikes, and from its mean.
_LEAST_GAP, _REACH = 0.1, 4.0
# Of a typical line's slope, and of the log-return's deviation.
_BANDWIDTH, _LEAST_BANDWIDTH = 0.2, 0.01
_RIDGE = 1e-3  # In points. A control that the pilot hardly moves then gets next to no weight.
_SOARED = 40.0  # A log-return so far above any level that no normal noise brings it back.
_LEAST_GAIN = 1.1  # In deviation. The controls cost little beside a path.


class Vanillas:
    """The last price, and a smoothed put and digital at each of some strikes, fitted to outputs.

    Their means are those of continuous time, from the characteristic function. The weights come
    from a pilot with a seed of its own, so they add no bias.

    Parameters
    ----------
    levels : ndarray, shape (strikes,)
        The strikes, as log-returns.
    bandwidth : float
    """

    def __init__(self, levels: Array, bandwidth: float) -> None:
        self.levels, self.bandwidth = levels, bandwidth
        self.weights, self.means = np.zeros((0, 0)), np.zeros(0)

    def features(self, lines: Block) -> Array:
        """The controls' means along the lines, shape (1 + 2 strikes, n)."""
        x, b, levels = lines.x[-1, 0], lines.b[-1, 0], self.levels[:, np.newaxis]
        inverse, forward = 1 / np.sqrt(b * b + self.bandwidth**2), np.exp(x + b * b / 2)
        distances = (levels - x) * inverse
        digitals, shares = normal_cdf(np.array([distances, distances - b * b * inverse]))
        puts = np.exp(levels) * digitals - forward * shares
        return lines.averaged(np.vstack([forward, digitals, puts]))

    def __call__(self, lines: Block) -> Array:
        """Terms of mean 0, shape (outputs, n)."""
        return self.weights @ (self.features(lines) - self.means[:, np.newaxis])


class _Fit(NamedTuple):
    """What a pilot gives: controls that lack only their means, and what finding those needs."""

    controls: Vanillas
    deviation: float  # Of the last log-return.
    values: Array  # Shape (outputs, n).
    left: Array  # The deviation that the controls leave in each output, shape (outputs,).


def fit_vanillas(contract: Contract, lines: Lines, outputs: Outputs) -> Vanillas | None:
    """Controls for a contract on one price; None if they are not known, or would gain nothing.

    If there are any, the lines' decay is decided with them.
    """
    if (paths := outputs._paths) is None or not outputs._continuous or not lines.dim:
        return None
    model, time = paths.model, float(paths.grid.times[-1])
    if not offers(model, CharacteristicFunction) or offers(model, CostlyTransform):
        return None
    # The first term of a combination decides, or a difference could have controls on one side.
    key = f"vanillas for {contract.outputs} outputs"
    if key not in outputs._decisions:
        outputs._decisions[key] = _pilot(contract, lines, outputs)
    if outputs._decisions[key] is None:
        return None
    fitted, deviation, values, _ = outputs._decisions[key]

    def transform(u: Array) -> NDArray[np.complex128]:
        both = model.characteristic_function(time, np.append(u - 1j, u)[:, np.newaxis])
        return both.reshape(2, -1).T

    error = allowed_error(outputs, values.mean(axis=1), np.abs(fitted.weights).sum(axis=1)).min()
    found = soft_step_means(transform, fitted.levels, fitted.bandwidth, deviation, lambda *_: error)
    if found is None:
        return None
    forward, (shares, digitals) = found[0][0], (found[0] - found[1]).T
    controls = Vanillas(fitted.levels, fitted.bandwidth)
    controls.weights = fitted.weights
    controls.means = np.hstack([forward, digitals, np.exp(fitted.levels) * digitals - shares])
    return controls


def _pilot(contract: Contract, lines: Lines, outputs: Outputs) -> _Fit | None:
    """The fit along whichever direction it leaves least."""
    noise = pilot_points("vanillas", _PILOT_POINTS, lines.dim)
    with counting(_PILOT_POINTS), np.errstate(all="ignore"):
        along = lines.along(noise)
        fits = {
            decay: fit for decay in _DECAYS if (fit := _fitted(contract, along(decay), outputs))
        }
    if not fits:
        return None
    units = np.maximum(np.max([fit.left for fit in fits.values()], axis=0), math.ulp(0.0))
    decay = min(fits, key=lambda each: np.square(fits[each].left / units).sum())
    outputs._decisions.setdefault("decay", (decay, varies_on_usual_points(fits[decay].values)))
    return fits[decay]


def _fitted(contract: Contract, block: Block, outputs: Outputs) -> _Fit | None:
    x, b, values = block.x[-1, 0], block.b[-1, 0], block.averaged(means_along(contract, block))
    deviation = math.sqrt(x.var() + np.mean(b * b))
    if not (0 < deviation < math.inf and np.isfinite(values).all()):
        return None
    bandwidth = max(_BANDWIDTH * float(np.median(b)), _LEAST_BANDWIDTH * deviation)
    controls = Vanillas(_strikes(contract, float(x.mean()), deviation), bandwidth)
    features = controls.features(block)
    if not np.isfinite(features).all():
        return None
    # In these units each control varies by about 1, where it varies at all.
    units = np.full(len(features), math.exp(np.median(x)) * min(deviation, 1.0))
    units[1 : 1 + controls.levels.size] = 1.0
    rows = (features - features.mean(axis=1, keepdims=True)) / units[:, np.newaxis]
    residuals = values - values.mean(axis=1, keepdims=True)
    weights, grows = np.zeros((len(values), len(rows))), _grows(contract, len(block.x))
    # The price's variance may be infinite, so it is no control for a payoff that is bounded.
    for first, chosen in enumerate((grows, ~grows)):
        if chosen.any():
            weights[chosen, first:], residuals[chosen] = _ridge(rows[first:], residuals[chosen])
    shares = tempered_weights(values, residuals, outputs._budget, _LEAST_GAIN)
    controls.weights = shares[:, np.newaxis] * weights / units
    left = np.hypot.reduce(residuals, axis=1) / math.sqrt(_PILOT_POINTS)
    return _Fit(controls, deviation, values, left) if shares.any() else None


def _ridge(rows: Array, values: Array) -> tuple[Array, Array]:
    """The weights of centred rows, and each point's residual as if it had been left out."""
    solved = ridge_solve(rows, rows, _RIDGE)
    weights = values @ solved.T
    return weights, (values - weights @ rows) / (1 - (rows * solved).sum(axis=0) - 1 / len(rows.T))


def _grows(contract: Contract, dates: int) -> NDArray[np.bool_]:
    """Whether each output grows with a price that has soared, shape (outputs,)."""
    x = np.tile([_SOARED, _SOARED + 1], (dates, 1, 1))
    lower, higher = np.abs(means_along(contract, Block(x, np.ones_like(x), 1))).T
    return np.asarray(higher > 2 * lower)


def _strikes(contract: Contract, centre: float, deviation: float) -> Array:
    """The contract's levels on the last date, with one between each two and one beyond each end."""
    own: Array = np.unique([bound.levels[-1, 0] for bound in contract.bounds])
    own = own[np.abs(own - centre) < _REACH * deviation]
    if own.size > _MAX_OWN_LEVELS:
        own = own[np.linspace(0, own.size - 1, _MAX_OWN_LEVELS).round().astype(int)]
    if own.size < 2:
        return own
    halves = np.diff(own) / 2
    wide = halves > _LEAST_GAP * deviation
    beyond = own[0] - halves[0], own[-1] + halves[-1]
    return np.sort(np.hstack([own, (own[:-1] + halves)[wide], beyond]))
