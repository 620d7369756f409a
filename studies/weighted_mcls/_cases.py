"""The problems of Filipović, Glau, Nakatsukasa and Statti (2019), with their true values."""

import math

import numpy as np
from scipy import integrate, special

import estimand as es

VOL, RATE = 0.2, 0.01


def sine(dim):
    return es.Integral(lambda x: np.sin(x.sum(axis=1)), dim)


def sine_truth(dim):
    # The paper's alternating sum is the same number, but cancels as the dimension grows.
    return (2 * math.sin(0.5)) ** dim * math.sin(dim / 2)


def rainbow(dim):
    model = es.BlackScholes([1.0] * dim, VOL, rate=RATE)
    return es.Option(model, es.Put(1.0, on=es.Worst()), maturity=1.0)


def rainbow_truth(dim):
    """The put is the integral, up to the strike, of the chance that some asset ends below."""

    def some_below(level):
        return 1 - special.ndtr((RATE - VOL**2 / 2 - math.log(level)) / VOL) ** dim

    return math.exp(-RATE) * integrate.quad(some_below, 0, 1, epsabs=1e-13)[0]


def narrowing(results, problem, method, budget):
    """Plain Monte Carlo's standard error over a method's."""
    plain, ours = (results.mean("stderr", problem, each, budget) for each in ("plain", method))
    return plain / ours


def worst_miss(results):
    """The largest distance from the truth, in error bars, among the runs that gave no warning."""
    rows = (row for row in results if row.value is not None and not row.warnings)
    return max(abs(row.value - row.reference) / row.error for row in rows)
