"""The five test functions of Gobet and Surana (2014), and the figures that the paper prints."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

import estimand as es
from estimand_salt import SALT

ARCSINE = stats.arcsine(-1, 2)


class Function(NamedTuple):
    f: Callable
    dim: int
    mean: float  # Under the arcsine law, as is the variance.
    variance: float
    integral: float  # Over the cube.
    printed_variance: float

    def stated(self, law=ARCSINE):
        """The function as the paper states it."""
        return es.Expectation(self.f, [law] * self.dim)

    def reweighted(self):
        """The function over the arcsine density, whose mean is its integral over the cube."""
        return es.Expectation(
            lambda x: self.f(x) * np.prod(np.pi * np.sqrt(1 - x**2), axis=1), [ARCSINE] * self.dim
        )


def bump(x):
    return np.prod((1 - x**2) ** 4, axis=1)


def half_square(x):
    return np.maximum(x[:, 0], 0) ** 2


def half_sine(x):
    return np.maximum(np.sin(10 * x[:, 0]), 0)


def hinge(x):
    return np.maximum(x.sum(axis=1), 0)


# By the number of the paper's table.
FUNCTIONS = {
    2: Function(bump, 1, 35 / 128, 0.121612548828125, 256 / 315, 0.134),
    3: Function(half_square, 1, 1 / 4, 1 / 8, 1 / 3, 0.0727),
    4: Function(half_sine, 1, 0.28450647216, 0.12729990121, (7 + np.cos(10)) / 10, 0.144),
    5: Function(bump, 2, (35 / 128) ** 2, 0.03297508228570223, (256 / 315) ** 2, 0.0338),
    6: Function(hinge, 2, 4 / np.pi**2, 1 / 2 - 16 / np.pi**4, 4 / 3, 0.337),
}


class Line(NamedTuple):
    """One row of Tables 2 to 6."""

    table: int
    growth: str
    step: int
    terms: int
    samples: int
    squared_error: float
    half_width: float
    improvement: float

    @property
    def name(self):
        """The row, as a method's name."""
        return f"Table {self.table}, {self.growth}, step {self.step}"

    def method(self, algorithm=2):
        """SALT with the paper's tensor sets and its common bound."""
        return SALT(
            es.Chebyshev(100, index="tensor"),
            growth={"PG": "polynomial", "EG": "exponential"}[self.growth],
            iterations=self.step,
            algorithm=algorithm,
            bound=2 ** (FUNCTIONS[self.table].dim / 2),
        )


# Two misprints are mended: Table 2's last row prints 100 functions, though its count of samples
# needs 101, and Table 5 prints an improvement of 6.06e6 at step 30, where its columns give 6.06e7.
LINES = [
    Line(2, "PG", 10, 11, 264, 3.667e-5, 7.305e-4, 6.05e1),
    Line(2, "PG", 20, 21, 924, 2.374e-12, 9.936e-8, 2.38e5),
    Line(2, "PG", 30, 31, 1984, 2.914e-17, 2.375e-10, 6.78e7),
    Line(2, "PG", 40, 41, 3444, 1.399e-20, 3.950e-12, 3.10e9),
    Line(2, "PG", 50, 51, 5304, 2.210e-22, 4.001e-13, 2.46e10),
    Line(2, "PG", 70, 71, 10224, 3.294e-25, 1.112e-14, 6.38e11),
    Line(2, "PG", 100, 101, 20604, 3.458e-28, 2.539e-16, 1.97e13),
    Line(3, "PG", 10, 11, 264, 9.430e-4, 3.704e-3, 8.78),
    Line(3, "EG", 10, 11, 264, 9.812e-4, 3.779e-3, 8.60),
    Line(3, "PG", 20, 21, 924, 1.539e-4, 7.999e-4, 21.7),
    Line(3, "EG", 20, 21, 924, 1.253e-4, 7.217e-4, 24.1),
    Line(3, "PG", 30, 31, 1984, 4.426e-5, 2.927e-4, 40.5),
    Line(3, "EG", 30, 32, 1988, 4.741e-5, 3.027e-4, 39.1),
    Line(3, "PG", 40, 41, 3444, 1.508e-5, 1.297e-4, 69.4),
    Line(3, "EG", 40, 53, 3712, 8.086e-6, 9.147e-5, 94.8),
    Line(3, "PG", 50, 51, 5304, 7.485e-6, 7.118e-5, 102),
    Line(3, "EG", 50, 87, 6532, 1.868e-6, 3.315e-5, 197),
    Line(4, "PG", 10, 11, 264, 3.107e-1, 6.724e-2, 0.68),
    Line(4, "EG", 10, 11, 264, 2.761e-1, 6.338e-2, 0.72),
    Line(4, "PG", 20, 21, 924, 2.193e-2, 9.543e-3, 2.57),
    Line(4, "EG", 20, 21, 924, 2.500e-2, 1.019e-2, 2.40),
    Line(4, "PG", 30, 31, 1984, 5.812e-3, 3.355e-3, 4.98),
    Line(4, "EG", 30, 32, 1988, 6.261e-3, 3.478e-3, 4.80),
    Line(4, "PG", 40, 41, 3444, 1.898e-3, 1.455e-3, 8.72),
    Line(4, "EG", 40, 53, 3712, 1.283e-3, 1.115e-3, 11.0),
    Line(4, "PG", 50, 51, 5304, 1.367e-3, 9.951e-4, 10.3),
    Line(4, "EG", 50, 87, 6532, 2.411e-4, 3.765e-4, 24.5),
    Line(5, "PG", 10, 121, 4048, 1.529e-5, 1.186e-4, 4.77e1),
    Line(5, "PG", 20, 441, 26488, 6.604e-14, 3.090e-9, 7.16e5),
    Line(5, "PG", 30, 961, 83328, 9.212e-18, 2.061e-11, 6.06e7),
    Line(5, "PG", 40, 1681, 190568, 3.656e-20, 8.585e-13, 9.61e8),
    Line(6, "PG", 10, 121, 4048, 1.294e-2, 3.487e-3, 5.13),
    Line(6, "PG", 20, 441, 26488, 1.274e-3, 3.782e-4, 18.5),
    Line(6, "PG", 30, 961, 83328, 3.437e-4, 1.258e-4, 31.3),
    Line(6, "PG", 40, 1681, 190568, 1.569e-4, 5.625e-5, 46.3),
]
