"""Closed forms for payoffs on a sum of exponentials of one normal variable."""

import math
from collections.abc import Sequence

import numpy as np

from estimand.plugin import Array, StrikePayoff, exp_in_place, kernel, normal_cdf
from estimand_smoothing_asgq._smoothing.normal import FAR, normal_mass
from estimand_smoothing_asgq._smoothing.roots import positive_intervals, whole_line

_MOST_ITERATIONS = 100
_LAST_STEP = 1e-7  # Newton's method squares it.


def exponential_means(
    logs: Array, signs: Array, rates: Array, payoffs: Sequence[StrikePayoff]
) -> list[Array]:
    """The mean of each payoff on ``sum(signs * exp(logs + rates * y))``, for standard normal y.

    Parameters
    ----------
    logs : ndarray, shape (terms, n)
    signs : ndarray, shape (terms,)
    rates : ndarray, shape (terms, n), or (terms, 1) if all points share them
    payoffs : sequence of StrikePayoff

    Returns
    -------
    list of ndarray, shape (n,)
    """
    forwards = np.add(logs, rates * rates / 2, order="C")
    exp_in_place(forwards.reshape(-1))
    if (rates.min() >= 0 or rates.max() <= 0) and signs.min() > 0:
        rates = np.abs(rates)  # The law of y is symmetric. A rate of -0.0 would misplace the root.
        return [_increasing(logs, rates, forwards, payoff) for payoff in payoffs]
    forwards *= signs[:, np.newaxis]
    return [_any_shape(logs, signs, rates, forwards, payoff) for payoff in payoffs]


def _increasing(logs: Array, rates: Array, forwards: Array, payoff: StrikePayoff) -> Array:
    """With one root, each term is a case of Black's formula."""
    root = _only_root(logs, rates, payoff)
    chance = normal_cdf(-payoff.sign * root)
    if payoff.digital:
        return chance
    shares = normal_cdf(rates - root if payoff.sign > 0 else root - rates)
    paid = np.einsum("tn,tn->n", forwards, shares) - payoff.strike * chance
    return np.asarray(np.maximum(paid if payoff.sign > 0 else -paid, 0.0))


def _only_root(logs: Array, rates: Array, payoff: StrikePayoff) -> Array:
    """The logarithm of the sum is convex, so Newton's method on it converges from anywhere."""
    if payoff.strike <= 0:
        return np.full(logs.shape[1], -FAR)
    target, far = math.log(payoff.strike), FAR + float(rates.max())
    if len(logs) == 1:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            root = (target - logs[0]) / rates[0]
        root[np.isnan(root)] = payoff.sign * far  # Certain to end at the strike, which pays 0.
        return np.asarray(root.clip(-far, far))
    logs, rates = np.ascontiguousarray(logs), np.ascontiguousarray(rates)
    root, terms = np.zeros(logs.shape[1]), np.empty(logs.shape)
    for _ in range(_MOST_ITERATIONS):
        _exponents(logs, rates, root, target, terms)
        exp_in_place(terms.reshape(-1))
        if _newton_step(terms, rates, far, root) < _LAST_STEP:
            break
    return root


@kernel
def _exponents(logs: Array, rates: Array, y: Array, target: float, out: Array) -> None:
    for term in range(len(logs)):
        row, source, rate = out[term], logs[term], rates[term]
        if rate.size == 1:
            shared = rate[0]
            for i in range(y.size):
                row[i] = min(source[i] + shared * y[i] - target, 600.0)
        else:
            for i in range(y.size):
                row[i] = min(source[i] + rate[i] * y[i] - target, 600.0)


@kernel
def _newton_step(terms: Array, rates: Array, far: float, y: Array) -> float:
    """Move `y` towards where the terms add up to 1, and return the longest move."""
    total, slope = np.zeros(y.size), np.zeros(y.size)
    for term in range(len(terms)):
        row, rate = terms[term], rates[term]
        if rate.size == 1:
            shared = rate[0]
            for i in range(y.size):
                total[i] += row[i]
                slope[i] += row[i] * shared
        else:
            for i in range(y.size):
                total[i] += row[i]
                slope[i] += row[i] * rate[i]
    longest = 0.0
    for i in range(y.size):
        if slope[i] > 0:
            moved = min(max(y[i] - math.log(total[i]) * total[i] / slope[i], -far), far)
        else:
            moved = -far if total[i] > 1 else far
        longest, y[i] = max(longest, abs(moved - y[i])), moved
    return longest


def _any_shape(
    logs: Array, signs: Array, rates: Array, forwards: Array, payoff: StrikePayoff
) -> Array:
    """Spreads and opposed assets: add up the stretches on which the payoff pays (Remark 2.4)."""
    terms, count = logs.shape
    coefficients, exponents = np.empty((count, terms + 1)), np.zeros((count, terms + 1))
    coefficients[:, :-1] = np.exp(logs.T) * (payoff.sign * signs)
    coefficients[:, -1], exponents[:, :-1] = -payoff.sign * payoff.strike, rates.T
    scan = whole_line(exponents.min(), exponents.max())
    owner, low, high = positive_intervals(coefficients, scan, rates=exponents)
    paid = normal_mass(low, high)
    if not payoff.digital:
        shifts = exponents[owner, :-1].T
        shares = normal_mass(low - shifts, high - shifts)
        paid = np.einsum("tn,tn->n", forwards[:, owner], shares) - payoff.strike * paid
        paid = np.maximum(payoff.sign * paid, 0.0)
    return np.bincount(owner, paid, count).astype(np.float64)
