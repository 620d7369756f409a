"""Problems with known values. No value here comes from simulation by Estimand."""

import itertools
import math

import numpy as np
from scipy import signal, special, stats

import estimand as es


def genz(dim, difficulty):
    """Genz's six families, with fixed parameters whose steepnesses add up to `difficulty`."""
    generator = np.random.default_rng(dim)
    a, u = generator.uniform(0.2, 1, dim), generator.uniform(0.2, 0.8, dim)
    a *= difficulty / a.sum()
    ends = np.where(np.arange(dim) < 2, u, 1.0)
    families = {
        "oscillatory": (
            lambda x: np.cos(x @ a - a.sum() / 2 + u[0]),
            math.cos(u[0]) * np.prod(2 * np.sin(a / 2) / a),
        ),
        "product peak": (
            lambda x: np.prod(1 / (1 + (a * (x - u)) ** 2), axis=1),
            np.prod((np.arctan(a * (1 - u)) + np.arctan(a * u)) / a),
        ),
        "corner peak": (
            lambda x: (1 + x @ (a / 4)) ** -(dim + 1.0),
            _corner_peak(a / 4),
        ),
        "Gaussian": (
            lambda x: np.exp(-(((x - u) ** 2) @ a**2)),
            np.prod(math.pi**0.5 / 2 * (special.erf(a * (1 - u)) + special.erf(a * u)) / a),
        ),
        "continuous": (
            lambda x: np.exp(-(np.abs(x - u) @ a)),
            np.prod((2 - np.exp(-a * u) - np.exp(-a * (1 - u))) / a),
        ),
        "discontinuous": (
            lambda x: np.exp(x @ (a / 2)) * np.all(x[:, :2] < u[:2], axis=1),
            np.prod(np.expm1(a / 2 * ends) / (a / 2)),
        ),
    }
    return {
        f"Genz {name}, d = {dim}": (es.Integral(f, dim), float(value))
        for name, (f, value) in families.items()
    }


def _corner_peak(a):
    corners = itertools.product((0, 1), repeat=len(a))
    total = math.fsum((-1) ** sum(corner) / (1 + a @ corner) for corner in corners)
    return total / (math.factorial(len(a)) * np.prod(a))


def down_and_out(spot, strike, barrier, vol, rate, dates):
    """A one-year knock-out call, by convolving the log-price's density on a fine grid."""
    step = math.log(strike / barrier) / 2000
    x = math.log(barrier) + step * (np.arange(int(12 * vol / step)) + 0.5)
    move = stats.norm((rate - vol**2 / 2) / dates, vol / dates**0.5)
    density, kernel = move.pdf(x - math.log(spot)), move.pdf(step * np.arange(1 - x.size, x.size))
    for _ in range(dates - 1):
        density = step * signal.fftconvolve(kernel, density, "valid")
    return math.exp(-rate) * step * density @ np.maximum(np.exp(x) - strike, 0)


def sine(x):
    return np.sin(x.sum(axis=1))


def keister(z):
    return np.pi**3 * np.cos(np.sqrt((z * z).sum(axis=1) / 2))


def hidden_bump(x):
    """A smooth trend with a narrow bump away from the nodes of any coarse grid."""
    return 1 + x[:, 0] * x[:, 1] + 10 * np.exp(-np.sum((x - [0.31, 0.63]) ** 2, axis=1) / 0.002)


INTEGRALS = {
    **genz(3, 6),
    **genz(8, 8),
    "sine, d = 10": (es.Integral(sine, 10), (2 * math.sin(0.5)) ** 10 * math.sin(5)),
    "Keister, d = 6": (es.Expectation(keister, [stats.norm()] * 6), -2.327303729298),
    "hidden bump": (es.Integral(hidden_bump, 2), 1.25 + 10 * math.pi * 0.002),
    "corner singularity": (es.Integral(lambda x: x.prod(axis=1) ** -0.2, 2), 0.8**-2),
    "skewed product": (
        es.Expectation(lambda x: x.prod(axis=1), [stats.expon(), stats.lognorm(0.7)]),
        math.exp(0.245),
    ),
    "discrete laws": (
        es.Expectation(lambda x: x[:, 0] ** 2 * x[:, 1], [stats.poisson(3), stats.bernoulli(0.3)]),
        3.6,
    ),
    "rare event": (
        es.Expectation(lambda x: x.sum(axis=1) > 4, [stats.norm()] * 2),
        float(special.ndtr(-(8**0.5))),
    ),
}

LOGNORMAL = es.BlackScholes(100, 0.2, rate=0.05)
PAIR = es.BlackScholes([100, 100], 0.4, corr=0.5)
EXCHANGE = 100 * (2 * float(special.ndtr(0.2)) - 1)  # Margrabe's formula for that pair.


def with_exact(option):
    return option, es.exact(option)


def basket(model, strike):
    return es.Option(model, es.Call(strike, on=es.Basket([1 / model.assets] * model.assets)), 1)


OPTIONS = {
    "call": with_exact(es.Option(LOGNORMAL, es.Call(100), 1)),
    "put, out of the money": with_exact(es.Option(LOGNORMAL, es.Put(75), 1)),
    "digital, deep in the money": with_exact(es.Option(LOGNORMAL, es.DigitalCall(55), 1)),
    "digital, deep out of the money": with_exact(es.Option(LOGNORMAL, es.DigitalCall(180), 1)),
    "Asian, 50 dates": (
        es.Option(LOGNORMAL, es.Call(100, on=es.Average()), 1, dates=50),
        5.8574931404,
    ),
    "geometric Asian digital": with_exact(
        es.Option(LOGNORMAL, es.DigitalPut(95, on=es.GeometricAverage()), 1, dates=12)
    ),
    "basket of 4": (basket(es.BlackScholes([100] * 4, 0.4, corr=0.3), 100), 11.04603252354),
    "basket of 10": (
        basket(es.BlackScholes(1, np.linspace(0.1, 0.5, 10), rate=0.01, corr=0.3), 1),
        0.07877019,
    ),
    "spread": (es.Option(PAIR, es.Call(0, on=es.Basket([1, -1])), 1), EXCHANGE),
    "best of 2": (es.Option(PAIR, es.Call(0, on=es.Best()), 1), 100 + EXCHANGE),
    "put on the worst of 5": (
        es.Option(es.BlackScholes([1] * 5, 0.2, rate=0.01), es.Put(1, on=es.Worst()), 1),
        0.20746985716614108,
    ),
    "barrier, 12 dates": (
        es.Option(LOGNORMAL, es.KnockOut(es.Call(100), below=90), 1, dates=12),
        down_and_out(100, 100, 90, 0.2, 0.05, 12),
    ),
}

HESTON = es.Heston(100, 0.04, 1.0, 0.0025, 0.1, -0.9)
ROUGH = es.Heston(100, 0.04, 0.5, 0.04, 1.0, -0.7)  # 2 kappa theta / xi^2 is 0.04.
JACOBI = es.Jacobi(1, 0.04, 0.5, 0.04, 0.15, -0.5, 1e-4, 0.08, rate=0.01)
OWN = es.Diffusion(100, lambda t, x: 0.05 * x, lambda t, x: 0.2 * x, rate=0.05)

STEPPED = {
    "Heston call": with_exact(es.Option(HESTON, es.Call(100), 1)),
    "Heston digital": with_exact(es.Option(HESTON, es.DigitalCall(100), 1)),
    "Heston call, Feller broken": with_exact(es.Option(ROUGH, es.Call(100), 1)),
    "Heston digital, Feller broken": with_exact(es.Option(ROUGH, es.DigitalPut(100), 1)),
    "Jacobi call": with_exact(es.Option(JACOBI, es.Call(1), 1 / 12)),
    "Diffusion call": (es.Option(OWN, es.Call(100), 1), OPTIONS["call"][1]),
}

BERMUDANS = {
    "Bermudan put": with_exact(es.Bermudan(es.BlackScholes(36, 0.2, rate=0.06), es.Put(40), 1, 10)),
    "Bermudan max-call": (
        es.Bermudan(
            es.BlackScholes([100, 100], 0.2, rate=0.05, dividend=0.1),
            es.Call(100, on=es.Best()),
            3,
            9,
        ),
        13.902,
    ),
}
