"""The normal density and the probability of an interval, accurate far into both tails."""

import math

import numpy as np

from estimand.plugin import Array, exp_in_place, normal_cdf

ROOT_TWO_PI = math.sqrt(2 * math.pi)
FAR = 40.0  # The density underflows before this.


def gaussian(x: Array) -> Array:
    """``exp(-x^2 / 2)``, entry by entry."""
    values = np.multiply(x, x, order="C")
    values *= -0.5
    exp_in_place(values.reshape(-1))
    return values


def normal_mass(low: Array, high: Array) -> Array:
    """The probability between two bounds, taken from the nearer tail so that no digit is lost."""
    side = np.where(low + high > 0, -1.0, 1.0)
    below, above = normal_cdf(side * np.array([low, high]))
    return np.asarray(side * (above - below))
