"""The rules for one region, on the unit cube: Gauss-Kronrod and Genz-Malik.

Both are open rules, blind to a jump between their outer nodes and the region's faces. So each line
of nodes gets two more, next to the faces, which have no weight but count in the error.
"""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from estimand.plugin import Array, Indices, summing_kernel

# The share of a region's width that is left unseen at each face. Much nearer to the end of a range,
# formulas such as (1 - cos x) / x^2 lose all their digits.
_INSET = 1e-5
_ON_NODE = 1e-30  # Stands for a distance of 0, so that a point on a node takes its value.


class Assessment(NamedTuple):
    """What a rule makes of its values. The arrays are means over a region, not integrals.

    Attributes
    ----------
    mean, mass, error : ndarray, shape (regions, outputs)
        The rule applied to the values and to their absolute values, and its estimated error.
    by_axis : ndarray, shape (dim, regions, outputs)
        How far the values are from a polynomial along each axis.
    misfit : ndarray, shape (regions, outputs)
        The error to expect of `Rule.predict`.
    """

    mean: Array
    mass: Array
    error: Array
    by_axis: Array
    misfit: Array


class Rule(ABC):
    """A cubature rule with an error estimate. Values have shape (regions, outputs, nodes)."""

    nodes: Array  # Shape (dim, nodes).

    @abstractmethod
    def assess(self, values: Array) -> Assessment:
        """Apply the rule."""

    @abstractmethod
    def predict(self, values: Array, owners: Indices, points: Array) -> Array:
        """The values, shape (n, outputs), at points of shape (dim, n) in the regions `owners`."""


def kronrod(gauss_points: int) -> tuple[Array, Array]:
    """The nodes and weights on (0, 1) of Kronrod's extension of a Gauss-Legendre rule.

    The new nodes are the roots of the Stieltjes polynomial, which has degree n + 1 and is
    orthogonal to all those of lower degree under the weight P_n.
    """
    n = gauss_points
    x, w = legendre.leggauss(2 * n + 2)
    basis = legendre.legvander(x, n + 1)
    products = (basis[:, : n + 1].T * (w * basis[:, n])) @ basis
    stieltjes = np.append(np.linalg.solve(products[:, :-1], -products[:, -1]), 1.0)
    roots = legendre.legroots(stieltjes).real
    roots -= legendre.legval(roots, stieltjes) / legendre.legval(roots, legendre.legder(stieltjes))
    nodes = np.sort(np.concatenate([legendre.leggauss(n)[0], roots]))
    nodes = (nodes - nodes[::-1]) / 2
    weights = np.linalg.solve(legendre.legvander(nodes, 2 * n).T, np.eye(2 * n + 1)[0])
    return (nodes + 1) / 2, (weights + weights[::-1]) / 2


def _null_rules(nodes: Array, count: int) -> Array:
    """Weights, shape (nodes, count), for the top coefficients in discrete orthonormal polynomials.

    Each node counts for the stretch of (0, 1) that is nearest to it. One null rule can vanish by
    chance on a jump or a kink, but several do not at once (Berntsen and Espelid, 1991).
    """
    roots = np.sqrt(np.diff(np.r_[0, (nodes[1:] + nodes[:-1]) / 2, 1]))[:, np.newaxis]
    orthonormal, _ = np.linalg.qr(roots * legendre.legvander(2 * nodes - 1, len(nodes) - 1))
    return np.ascontiguousarray((roots * orthonormal)[:, -count:])


def _sizes(lines: Array, null_rules: Array) -> Array:
    """The sum of the null rules' absolute values, on lines of values along the last axis."""
    coefficients = np.abs(lines.reshape(-1, lines.shape[-1]) @ null_rules)
    return np.asarray(coefficients @ np.ones(null_rules.shape[1])).reshape(lines.shape[:-1])


class GaussKronrod(Rule):
    """The Kronrod extension of a Gauss rule, or its product with itself in two dimensions."""

    _NULL_RULES = 6  # The top two mostly watch the nodes at the faces.

    def __init__(self, dim: int, gauss_points: int) -> None:
        inner, weights = kronrod(gauss_points)
        self._line, self._line_weights = np.r_[_INSET, inner, 1 - _INSET], np.r_[0, weights, 0]
        self.nodes = np.array(list(itertools.product(self._line, repeat=dim))).T.copy()
        self._weights = functools.reduce(np.multiply.outer, [self._line_weights] * dim).ravel()
        self._null = _null_rules(self._line, self._NULL_RULES)
        gaps = self._line[:, np.newaxis] - self._line + np.eye(len(self._line))
        self._barycentric = gaps.prod(axis=1).max() / gaps.prod(axis=1)

    def assess(self, values: Array) -> Assessment:
        if len(self.nodes) == 1:
            by_axis = _sizes(values, self._null)[np.newaxis]
        else:
            grid = values.reshape(*values.shape[:2], len(self._line), -1)
            by_axis = _sizes(np.array([grid.swapaxes(2, 3), grid]), self._null) @ self._line_weights
        mean, mass = values @ self._weights, np.abs(values) @ self._weights
        error = by_axis.sum(axis=0)
        return Assessment(mean, mass, error, by_axis, error)

    def predict(self, values: Array, owners: Indices, points: Array) -> Array:
        predicted = np.zeros((len(owners), values.shape[1]))
        _interpolate(values, owners, points, self._line, self._barycentric, predicted)
        return predicted


@summing_kernel
def _interpolate(
    values: Array, owners: Indices, points: Array, line: Array, barycentric: Array, out: Array
) -> None:
    """The polynomial through a line or a square of nodes, by the barycentric formula."""
    dim, size = len(points), len(line)
    terms = np.empty((dim, size))
    for k in range(len(owners)):
        scale = 1.0
        for axis in range(dim):
            total, point = 0.0, points[axis, k]
            for node in range(size):
                gap = point - line[node]
                terms[axis, node] = barycentric[node] / (gap if gap else _ON_NODE)
                total += terms[axis, node]
            scale /= total
        for output in range(values.shape[1]):
            for row in range(values.shape[2] // size):
                total, weight = 0.0, scale * terms[0, row] if dim == 2 else scale
                for node in range(size):
                    total += (
                        weight * terms[dim - 1, node] * values[owners[k], output, row * size + node]
                    )
                out[k, output] += total


class GenzMalik(Rule):
    """The rule of degree 7 of Genz and Malik (1980), with the one of degree 5 inside it."""

    _FIT_DEGREE = 3  # The highest at which the nodes determine every monomial.
    # A jump can cut off a vertex, with about this share of the volume, and pass no other node. It
    # shows as a misfit there, beyond the multiple of the other nodes' that a quartic can give.
    _VERTEX_SHARE, _VERTEX_MISFIT = 0.03, 25.0

    def __init__(self, dim: int) -> None:
        near, far, corner = math.sqrt(9 / 70), math.sqrt(9 / 10), math.sqrt(9 / 19)
        axes, signs = np.eye(dim), (-1.0, 1.0)
        vertices = np.array(list(itertools.product(signs, repeat=dim)))
        pairs = [
            far * (a * one + b * other)
            for one, other in itertools.combinations(axes, 2)
            for a, b in itertools.product(signs, signs)
        ]
        # Each orbit of points on [-1, 1]^dim, with its weights in the rules of degree 7 and 5.
        orbits = [
            (
                np.zeros((1, dim)),
                (12824 - 9120 * dim + 400 * dim**2) / 19683,
                (729 - 950 * dim + 50 * dim**2) / 729,
            ),
            (near * np.vstack([-axes, axes]), 980 / 6561, 245 / 486),
            (far * np.vstack([-axes, axes]), (1820 - 400 * dim) / 19683, (265 - 100 * dim) / 1458),
            ((1 - 2 * _INSET) * np.vstack([-axes, axes]), 0.0, 0.0),
            (np.array(pairs), 200 / 19683, 25 / 729),
            (
                corner * vertices,
                6859 / 19683 / 2**dim,
                0,
            ),
            ((1 - 2 * _INSET) * vertices, 0.0, 0.0),
        ]
        self.nodes = (np.vstack([orbit[0] for orbit in orbits]).T.copy() + 1) / 2
        sizes = [len(orbit[0]) for orbit in orbits]
        self._weights, lower = np.repeat([orbit[1:] for orbit in orbits], sizes, axis=0).T.copy()
        self._difference = self._weights - lower
        # The seven nodes on each axis through the centre, in order.
        self._lines = 1 + np.arange(dim)[:, np.newaxis] + dim * np.array([4, 2, 0, 0, 1, 3, 5])
        self._lines[:, 3] = 0
        self._null = _null_rules(self.nodes[0, self._lines[0]], 2)
        self._factors = np.array(
            list(itertools.combinations_with_replacement(range(dim + 1), self._FIT_DEGREE))
        ).T
        self._inner = sum(sizes[:-1])  # The vertices come last, and take no part in the fit.
        monomials = self._monomials(self.nodes)
        self._fit = np.pad(np.linalg.pinv(monomials[: self._inner]), [(0, 0), (0, sizes[-1])])
        self._residuals = np.eye(sum(sizes)) - (monomials @ self._fit).T

    def assess(self, values: Array) -> Assessment:
        by_axis = np.moveaxis(_sizes(values[..., self._lines], self._null), -1, 0).copy()
        error = np.abs(values @ self._difference) + by_axis.sum(axis=0)
        residuals = np.abs(values.reshape(error.size, -1) @ self._residuals).reshape(values.shape)
        inner, vertices = residuals[..., : self._inner], residuals[..., self._inner :]
        excess = vertices.max(axis=2) - self._VERTEX_MISFIT * (misfit := inner.max(axis=2))
        error += self._VERTEX_SHARE * np.maximum(excess, 0.0)
        mass = np.abs(values[..., : self._inner]).mean(axis=2)  # Some weights are negative.
        return Assessment(values @ self._weights, mass, error, by_axis, misfit / 2)

    def _monomials(self, points: Array) -> Array:
        return np.asarray(
            np.vstack([2 * points - 1, np.ones(points.shape[1])])[self._factors].prod(axis=0).T
        )

    def predict(self, values: Array, owners: Indices, points: Array) -> Array:
        coefficients = (values @ self._fit.T)[owners]
        return np.asarray(np.einsum("pm,pom->po", self._monomials(points), coefficients))


@functools.cache
def rule_for(dim: int) -> Rule:
    """QUADPACK's 21 points on a line, 15 by 15 on a square, and Genz and Malik's rule beyond."""
    return GenzMalik(dim) if dim > 2 else GaussKronrod(dim, 10 if dim == 1 else 7)
