"""Importance sampling on rare events, a far option and narrow peaks, beside plain Sobol' points."""

import math

import numpy as np
from scipy import stats

import estimand as es
from estimand_importance import Importance


def bump(x, centre, sd):
    return stats.norm.pdf(x, centre, sd).prod(axis=1)


def third_largest(x):
    return np.sort(x, axis=1)[:, -3] - 5


PROBLEMS = {
    "sum of ten, 1e-9": es.Expectation(
        es.Indicator(lambda x: x.sum(axis=1) - 6 * 10**0.5), [stats.norm()] * 10
    ),
    "3 out of 6": es.Expectation(es.Indicator(third_largest), [stats.expon()] * 6),
    "far call": es.Option(es.BlackScholes(100, 0.2), es.Call(250), 1.0),
    "two peaks": es.Integral(lambda x: bump(x, 0.3, 0.05) + bump(x, 0.7, 0.025), 6),
    "evidence": es.Expectation(lambda x: bump(x, 1, 0.1), [stats.norm()] * 10),
}
REFERENCES = {
    "sum of ten, 1e-9": stats.norm.sf(6),
    "3 out of 6": stats.binom(6, math.exp(-5)).sf(2),
    "two peaks": 2.0,
    "evidence": stats.norm.pdf(1, scale=1.01**0.5) ** 10,
}


def least_gain(results):
    return min(results.rmse(name, "plain") / results.rmse(name, "importance") for name in PROBLEMS)


gain = es.Study(
    title="What a learnt proposal gains",
    description="""
        Each mean rests on under a ten-thousandth of the space, which plain points seldom touch.
        The proposal is frozen before the sample is drawn, so the usual error bar holds.
    """,
    problems=PROBLEMS,
    methods={"plain": "sobol", "importance": Importance()},
    budgets=[2**14],
    repeats=20,
    seed=1,
    references=REFERENCES,
    full={"budgets": [2**14, 2**17], "repeats": 200},
    claims=[
        es.Claim("The error falls at least twentyfold on every problem", least_gain, at_least=20),
        es.Claim(
            "The intervals cover at about the stated 95%",
            lambda r: r.coverage(method="importance"),
            at_least=0.88,
        ),
    ],
)
