"""Hard problems from other projects' test sets, each with its true value and two tolerances.

The shapes are their authors', and some of the settings are ours. Each value is a closed form or a
reduction to one-dimensional quadrature; none comes from simulation.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import estimand as es
from estimand.plugin import Problem

NORMAL = stats.norm()


class Known(NamedTuple):
    problem: Problem
    value: float
    loose: float
    tight: float


def by_coordinate(f):
    """A function of points, from one that takes each coordinate as an argument."""
    return lambda points: f(*points.T)


def on_cube(f, dim, value, loose=1e-2, tight=1e-3):
    return Known(es.Integral(f, dim), float(value), loose, tight)


def distance(x, centre):
    return np.sqrt(np.square(x - centre).sum(axis=1))


def cuba():
    """From the demonstration of Hahn (2005), Cuba: a library for multidimensional integration."""
    integrands = {
        2: (lambda a, b, c: np.exp(c) * np.cos(b) / (0.003 + (a + b) ** 2), 5.26852008838),
        3: (lambda *x: 1 / (3.75 - sum(np.cos(np.pi * each) for each in x)), 0.307807409621),
        4: (lambda *x: np.abs(sum(map(np.square, x)) - 1 / 8), 7 / 8 + 2 * np.pi / 15 / 8**2.5),
        6: (lambda a, b, c: 1 / (1e-10 + 1 - a * b * c), special.zeta(3) - special.zeta(2) / 1e10),
        7: (lambda a, b, c: np.abs(a - b - c) ** 0.5, 0.709615885637),
    }
    return {
        f"Cuba {k}": on_cube(by_coordinate(f), 3, value) for k, (f, value) in integrands.items()
    }


def simulation_library():
    """From Surjanovic and Bingham's Virtual Library of Simulation Experiments."""

    def flow(radius, reach, upper_flow, upper_head, lower_flow, lower_head, length, conductivity):
        through_aquifers = np.log(reach / radius) * (1 / upper_flow + 1 / lower_flow)
        along_hole = 2 * length / (conductivity * radius**2)
        return 2 * np.pi * (upper_head - lower_head) / (through_aquifers + along_hole)

    lows = np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
    highs = np.array([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045])
    laws = list(map(stats.uniform, lows, highs - lows))
    return {
        "borehole": Known(es.Expectation(by_coordinate(flow), laws), 77.6513165258, 1e-2, 1e-5),
        "Roos and Arnold": on_cube(lambda x: np.abs(4 * x - 2).prod(axis=1), 10, 1, 0.1, 1e-2),
    }


def peaks():
    """Normal densities, after Lepage (1978, 2021), the papers of vegas."""

    def mixture(bounds, *components, floor=0.0):
        # A component is a weight, a centre in every coordinate, and the a of exp(-a r^2).
        parts = [(weight, centre, (2 * a) ** -0.5) for weight, centre, a in components]

        def f(x):
            return floor + sum(weight * density(x, centre, sd) for weight, centre, sd in parts)

        masses = (
            weight * np.diff(special.ndtr((np.array(bounds) - centre) / sd)).prod()
            for weight, centre, sd in parts
        )
        return Known(es.Integral(f, bounds=bounds), floor + float(sum(masses)), 0.1, 1e-2)

    unit, central = [(0, 1)], (1, 0.5, 100)
    pair = (0.5, 1 / 3, 100), (0.5, 2 / 3, 100)
    return {
        "peak, d = 4": mixture([(-1, 1)] + 3 * unit, central),
        **{f"peak, d = {d}": mixture(d * unit, central) for d in (8, 20)},
        **{f"two peaks, d = {d}": mixture(d * unit, *pair) for d in (4, 7)},
        **{f"peak on a floor, d = {d}": mixture(d * unit, (1, 0.7, 1e4), floor=1) for d in (2, 4)},
        "unequal peaks": mixture(2 * unit, (1, 1 / 3, 100), (1, 0.7, 2500)),
    }


def density(x, centre, sd):
    return np.exp(-0.5 * (distance(x, centre) / sd) ** 2) / (sd * math.tau**0.5) ** x.shape[1]


def genz(dim, corner_value):
    """The six families of Genz (1984), Testing multidimensional integration routines."""
    generator = np.random.default_rng(dim)
    shares, u = generator.uniform(0.05, 1, dim), generator.uniform(0.05, 0.95, dim)
    shares /= shares.sum()
    sides = np.array([u, 1 - u])  # The distances from the centre to the faces.

    def oscillatory(a):
        value = np.cos(math.tau * u[0] + a.sum() / 2) * np.sinc(a / math.tau).prod()
        return lambda x: np.cos(math.tau * u[0] + x @ a), value

    def product_peak(a):
        value = (a * np.arctan(a * sides).sum(axis=0)).prod()
        return lambda x: (1 / (1 / a**2 + np.square(x - u))).prod(axis=1), value

    def corner_peak(a):
        return lambda x: (1 + x @ a) ** (-1.0 - dim), corner_value

    def gaussian(a):
        value = (math.pi**0.5 / 2 * special.erf(a * sides).sum(axis=0) / a).prod()
        return lambda x: np.exp(-np.square(x - u) @ a**2), value

    def continuous(a):
        return lambda x: np.exp(-np.abs(x - u) @ a), (-np.expm1(-a * sides).sum(axis=0) / a).prod()

    def discontinuous(a):
        value = (np.expm1(a * np.append(u[:2], np.ones(dim - 2))) / a).prod()
        return lambda x: np.exp(x @ a) * (x[:, :2] < u[:2]).all(axis=1), value

    difficulties = {
        oscillatory: 12,
        product_peak: 36,
        corner_peak: 4.4,
        gaussian: 30.4,
        continuous: 32.2,
        discontinuous: 16.4,
    }
    found = {}
    for family, difficulty in difficulties.items():
        f, value = family(difficulty * shares)
        found[f"Genz {family.__name__.replace('_', ' ')}, d = {dim}"] = on_cube(f, dim, value)
    return found


def evidence():
    """Likelihoods far narrower than their priors. The shells are from Feroz et al. (2009)."""

    def normal(dim, sd):
        problem = es.Expectation(lambda x: density(x, 0.7, sd), dim * [NORMAL])
        return Known(problem, stats.norm.pdf(0.7, scale=(1 + sd**2) ** 0.5) ** dim, 0.1, 1e-2)

    def shells(x):
        radii = np.array([distance(x, [-3.5, 0]), distance(x, [3.5, 0])])
        return density(radii.reshape(-1, 1), 2, 0.1).reshape(radii.shape).sum(axis=0)

    box = 2 * [stats.uniform(-6, 12)]
    return {
        "evidence, d = 2": normal(2, 0.01),
        "evidence, d = 10": normal(10, 0.1),
        "evidence of two shells": Known(es.Expectation(shells, box), 0.174532925199, 0.1, 1e-2),
    }


def failures():
    """Failure probabilities. The RP problems are as in otbenchmark, of the OpenTURNS project."""

    def failure(load_less_strength, laws, value):
        laws = laws * [NORMAL] if isinstance(laws, int) else laws
        event = es.Indicator(by_coordinate(load_less_strength))
        return Known(es.Expectation(event, laws), float(value), 0.2, 0.05)

    def lognormal(mean, sd):
        ratio = 1 + (sd / mean) ** 2
        return stats.lognorm(math.log(ratio) ** 0.5, scale=mean / ratio**0.5)

    def frame(m1, m2, m3, m4, wind, weight):
        return 5 * (wind + weight) - (m1 + m4) - 2 * (m2 + m3)

    def two_slopes(x, y):
        first = np.where(x > 3.5, x - 4, x / 10 - 0.85)
        return np.maximum(first, np.where(y > 2, y / 10 - 0.5, y - 2.3))

    def four_branches(x, y):
        gap = np.abs(x - y)
        return np.maximum(np.abs(x + y) / 2**0.5 - gap**2 / 10 - 3, gap - 7 / 2**0.5)

    def orthant(dim, level, value):
        law = stats.multivariate_normal(cov=0.5 + 0.5 * np.eye(dim))
        event = es.Indicator(lambda x: x.min(axis=1) - level)
        return Known(es.Expectation(event, law), value, 0.1, 1e-2)

    moments = [*4 * [lognormal(120, 12)], lognormal(50, 10), lognormal(40, 8)]
    spread = 20 * 6**0.5 / math.pi  # A Gumbel load with mean 100 and standard deviation 20.
    extremes = [
        stats.weibull_min(12, 0, 400),
        stats.gumbel_r(100 - np.euler_gamma * spread, spread),
    ]
    wide = failure(lambda x, *y: x + 4.5 - sum(map(np.square, y)) / 10, 100, 3.76943611833e-4)
    shifted, tail = [stats.norm(1.5), stats.norm(2.5)], NORMAL.sf
    return {
        "RP8": failure(frame, moments, 7.89793767592e-4),
        "RP22": failure(
            lambda x, y: (x + y) / 2**0.5 - (x - y) ** 2 / 10 - 2.5, 2, 4.2073055113e-3
        ),
        "RP25": failure(
            lambda x, y: np.minimum(8 * y - x**2 - 16, 16 * x - y - 32), 2, 4.14856629376e-5
        ),
        "RP31": failure(lambda x, y: y - 2 - np.square(16 * x * x), 2, 3.22668120959e-3),
        "RP33": failure(lambda x, y, z: np.maximum(x + y + z - 27**0.5, z - 3), 3, 2.5755977908e-3),
        "RP53": failure(
            lambda x, y: (x**2 + 4) * (y - 1) / 20 - np.sin(2.5 * x) - 2, shifted, 0.0313204856867
        ),
        "RP54": failure(
            lambda *x: 8.951 - sum(x), 20 * [stats.expon()], stats.gamma(20).cdf(8.951)
        ),
        "RP63": wide,
        "RP75": failure(lambda x, y: x * y - 3, 2, 9.81929872155e-3),
        "RP107": failure(lambda *x: sum(x) - 250**0.5, 10, tail(5)),
        "RP110": failure(two_slopes, 2, tail(4) + tail(5) - tail(4) * tail(5)),
        "four branches": failure(four_branches, 2, 2.22279506619e-3),
        "linear, 1e-9": failure(lambda *x: sum(x) - 180**0.5, 5, tail(6)),
        "Weibull against Gumbel": failure(lambda r, s: s - r, extremes, 1.95271994064e-6),
        "two in series": failure(
            lambda x, y: np.maximum(x - 4, y / 2 - 2), 2, tail(4) * (2 - tail(4))
        ),
        "smooth second mode": failure(lambda x, y: x - 4 + np.exp(4 * y - 16), 2, 3.92775917254e-5),
        "orthant, d = 5": orthant(5, 0, 1 / 6),
        "far orthant, d = 10": orthant(10, 2, 5.65785600458e-5),
    }


def low_dimensional():
    """Singular ends, jumps and waves, as in QUADPACK's tests, and number 21 of Kahaner (1971)."""

    def between(f, value, *bounds):
        problem = es.Integral(by_coordinate(f), bounds=bounds or [(0, 1)])
        return Known(problem, float(value), 1e-2, 1e-3)

    def three_spikes(x):
        return sum(np.cosh(10**k * (x - k / 5)) ** (-2 * k) for k in (1, 2, 3))

    square = (0, 1), (0, 1)
    return {
        "x^-0.5": between(lambda x: 1 / np.sqrt(x), 2),
        "x^-0.9": between(lambda x: x**-0.9, 10),
        "log x": between(np.log, -1),
        "(x y)^-0.5": between(lambda x, y: 1 / np.sqrt(x * y), 4, *square),
        "x^-1.5 to infinity": between(lambda x: x**-1.5, 2, (1, math.inf)),
        "step": between(lambda x: x > 0.3, 0.7),
        "step times exp": between(lambda x: np.where(x > 0.3, np.exp(x), 0), math.e - math.e**0.3),
        "Kahaner 21": between(three_spikes, 0.210802735501),
        "cos 100 x": between(lambda x: np.cos(100 * x), np.sinc(100 / math.pi)),
        "cos 1000 x": between(lambda x: np.cos(1000 * x), np.sinc(1000 / math.pi)),
        "damped wave": between(lambda x: np.cos(10 * x) * np.exp(-x), 1 / 101, (0, math.inf)),
        "cos 50 (x + y)": between(
            lambda x, y: np.cos(50 * (x + y)), math.cos(50) * np.sinc(25 / math.pi) ** 2, *square
        ),
    }


def heavy_tails():
    def total(laws):
        problem = es.Expectation(lambda x: x.sum(axis=1), laws)
        return Known(problem, float(sum(law.mean() for law in laws)), 0.1, 1e-2)

    student = es.Expectation(np.abs, [stats.t(3)])
    return {
        "|Student's t(3)|": Known(student, 12**0.5 / math.pi, 0.1, 1e-2),
        "Pareto(2.5)": total([stats.pareto(2.5)]),
        "Pareto(1.5)": total([stats.pareto(1.5)]),
        "five Pareto(1.5)": total(5 * [stats.pareto(1.5)]),
        "lognormal(3)": total([stats.lognorm(3)]),
    }


PUBLISHED = {
    **cuba(),
    **simulation_library(),
    **peaks(),
    **genz(5, 2.83308378988e-3),
    **genz(10, 1.44487829952e-5),
    **evidence(),
    **failures(),
    **low_dimensional(),
    **heavy_tails(),
}
