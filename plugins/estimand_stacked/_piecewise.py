"""Fits that are zero on one side of a plane, with their means under the normal law."""

import functools
import math
from typing import final

import numpy as np
from attrs import frozen
from numpy.typing import ArrayLike
from scipy import special

from estimand import Hermite, InvalidInput
from estimand.plugin import Array, Noise, Problem, ProductFeatures, checks, hermite
from estimand_stacked._fitters import Control, Learner, PlaneFitter
from estimand_stacked._sums import normal_sums, require_memory, solve

_MAX_Z = 38.0  # Standard deviations. The normal density underflows about here.
_MIN_RELATIVE_SLOPE = 1e-9  # A slope this small beside the intercept is rounding error.


@final
@frozen
class PiecewiseLinear(PlaneFitter):
    """A fitter for `Stacked`: a linear function of the noise, cut off where it crosses zero.

    It suits calls and puts. The linear function is fitted to the points at which the problem's
    value is not zero. It is floored at zero, or capped at zero if those values have a negative sum.

    Notes
    -----
    Let z be the problem's noise, with uniform coordinates mapped to normal ones. The fit is
    ``max(a + b . z, 0)``. Its mean is ``a Phi(a / |b|) + |b| phi(a / |b|)``, where Phi and phi are
    the standard normal CDF and density.

    References
    ----------
    Stubenvoll-Pretschuh (2020), *Stacked Monte Carlo Methods for Option Pricing*, equation (17) and
    section 4.1.1.

    Examples
    --------
    It narrows the interval of a European call about fifteen times:

    >>> import estimand as es
    >>> from estimand_stacked import PiecewiseLinear, Stacked
    >>> model = es.BlackScholes(100, 0.2, rate=0.05)
    >>> call = es.Option(model, es.Call(100), 1.0)
    >>> result = es.estimate(call, Stacked(PiecewiseLinear()), n=100_000, seed=1)
    >>> round(result.details["plain_error"] / result.error)
    15
    """

    def bind(self, problem: Problem) -> Learner:
        return _PiecewiseLinearLearner(Hermite(1).bind(problem), problem.noise)


@final
@frozen(init=False)
class TruncatedPolynomial(PlaneFitter):
    """A fitter for `Stacked`: a polynomial on one side of a hyperplane, and zero on the other.

    Its variables z are the problem's noise, with uniform coordinates mapped to normal ones, so its
    mean has a closed form.

    Parameters
    ----------
    degree : int, default 2
        The total degree. Degree 0 is a step, which suits a digital option.
    plane : array_like, shape (1 + dim,), optional
        The fit is zero where ``plane[0] + z @ plane[1:] < 0``. By default the hyperplane is
        estimated, so as to separate the points whose value is zero from the others.

    References
    ----------
    Stubenvoll-Pretschuh (2020), *Stacked Monte Carlo Methods for Option Pricing*, section 3.2.1.

    Examples
    --------
    This call pays where z > -0.15:

    >>> import estimand as es
    >>> from estimand_stacked import Stacked, TruncatedPolynomial
    >>> model = es.BlackScholes(100, 0.2, rate=0.05)
    >>> call = es.Option(model, es.Call(100), 1.0)
    >>> fitter = TruncatedPolynomial(1, plane=[0.15, 1])
    >>> result = es.estimate(call, Stacked(fitter), n=50_000, seed=1)
    >>> abs(result.value - es.exact(call)) < 0.03
    True
    """

    degree: int
    plane: tuple[float, ...] | None

    def __init__(self, degree: int = 2, *, plane: ArrayLike | None = None) -> None:
        given = None if plane is None else checks.reals("plane", plane)
        if given is not None and not any(given[1:]):
            raise InvalidInput(
                f"plane must be an intercept and then slopes that are not all 0; got {given}."
            )
        self.__attrs_init__(Hermite(degree).degree, given)

    def bind(self, problem: Problem) -> Learner:
        noise, plane = problem.noise, None
        if self.plane is not None:
            if len(self.plane) != 1 + noise.dim:
                raise InvalidInput(
                    f"plane needs an intercept and a slope for each of the {noise.dim:,} "
                    f"coordinates of the noise; it has {len(self.plane):,} entries."
                )
            plane = np.array(self.plane) / math.hypot(*self.plane[1:])
        return _TruncatedLearner(Hermite(self.degree).bind(problem), noise, plane)


def _normals(noise: Noise, points: Array) -> Array:
    """The points, shape (n, dim), with each uniform coordinate mapped to the normal law."""
    if noise.all_normal:
        return points
    normals, uniform = points.copy(order="F"), ~noise.mask
    normals[:, uniform] = Noise.normals(int(uniform.sum())).from_unit_cube(points[:, uniform])
    return normals


def _density(x: Array) -> Array:
    return np.asarray(np.exp(-x * x / 2) / math.sqrt(2 * math.pi))


@frozen(eq=False)
class _PiecewiseLinearLearner(Learner):
    """A summary holds each output's `normal_sums`, over the points where it is not zero."""

    features: ProductFeatures
    noise: Noise

    def summarise(self, arguments: Array, values: Array, weights: Array | None) -> Array:
        require_memory(self.features.size, values.shape[1])
        normals, sums = _normals(self.noise, arguments).T, []
        for column in values.T:
            nonzero = np.flatnonzero(column)
            rows = np.empty((1 + len(normals), nonzero.size))
            rows[0] = 1.0
            # The default mode would copy the result once more.
            normals.take(nonzero, axis=1, out=rows[1:], mode="clip")
            ratios = None if weights is None else weights[nonzero]
            sums.append(normal_sums(rows.T, column[nonzero, np.newaxis], ratios))
        return np.array(sums)

    def fit(self, summary: Array) -> Control:
        # The first entry of the right-hand side sums the values. If it is negative, -f is fitted.
        signs = np.where(summary[:, -1, 0] < 0, -1.0, 1.0)
        planes = np.hstack([solve(sums) for sums in summary]) * signs
        intercepts, slopes = planes[0], planes[1:]
        deviations = np.hypot.reduce(slopes, axis=0, initial=0.0)
        with np.errstate(over="ignore"):
            z = (intercepts / np.maximum(deviations, np.finfo(float).tiny)).clip(-_MAX_Z, _MAX_Z)
        # E[max(a + b . Z, 0)] = a Phi(a / |b|) + |b| phi(a / |b|).
        means = signs * (intercepts * special.ndtr(z) + deviations * _density(z))
        return Control(functools.partial(self._predict, planes, signs), means)

    def _predict(self, planes: Array, signs: Array, points: Array) -> Array:
        heights = _normals(self.noise, points) @ planes[1:] + planes[0]
        return np.asarray(signs * np.maximum(heights, 0.0))


@frozen(eq=False)
class _TruncatedSums:
    """For each output, the normal equations, and the sums that place the plane.

    `sides`, shape (outputs + 1, 1 + dim), holds the weighted sums of 1 and z over each output's
    points that are not zero, and last over all the points.
    """

    equations: Array
    sides: Array

    def __add__(self, other: "_TruncatedSums") -> "_TruncatedSums":
        return _TruncatedSums(self.equations + other.equations, self.sides + other.sides)


@frozen(eq=False)
class _TruncatedLearner(Learner):
    """A `plane` has a unit normal. Without one, each output's is learnt."""

    features: ProductFeatures
    noise: Noise
    plane: Array | None

    def summarise(self, arguments: Array, values: Array, weights: Array | None) -> _TruncatedSums:
        require_memory(self.features.size, values.shape[1])
        normals, inside = _normals(self.noise, arguments), values.T != 0
        if self.plane is not None:
            inside[:] = normals @ self.plane[1:] + self.plane[0] >= 0
        matrix = self.features.matrix(arguments).T
        equations = [
            normal_sums(
                matrix.compress(rows, axis=1).T,
                column[rows, np.newaxis],
                None if weights is None else weights[rows],
            )
            for column, rows in zip(values.T, inside, strict=True)
        ]
        masses = np.vstack([inside, np.ones(len(values))]) * (1.0 if weights is None else weights)
        sides = np.column_stack([masses.sum(axis=1), masses @ normals])
        return _TruncatedSums(np.array(equations), sides)

    def fit(self, summary: _TruncatedSums) -> Control:
        coefficients = np.hstack([solve(sums) for sums in summary.equations])
        planes = np.array(
            [
                self._learnt_plane(sums, side, summary.sides[-1])
                if self.plane is None
                else self.plane
                for sums, side in zip(summary.equations, summary.sides[:-1], strict=True)
            ]
        )
        means = np.array([self._means_within(plane) for plane in planes])
        predict = functools.partial(self._predict, planes, coefficients)
        return Control(predict, np.sum(means * coefficients.T, axis=1))

    def _predict(self, planes: Array, coefficients: Array, points: Array) -> Array:
        inside = _normals(self.noise, points) @ planes[:, 1:].T + planes[:, 0] >= 0
        return np.where(inside, self.features.combine(points, coefficients), 0.0)

    def _learnt_plane(self, equations: Array, side: Array, whole: Array) -> Array:
        """A plane with a unit normal, on whose positive side lies the mass of the non-zero values.

        Its normal points from the centre of all the points to the centre of those values. If their
        linear fit has a slope, that is a less noisy direction, and is taken instead. Its intercept
        gives the half-space the same probability as those values.
        """
        dim, terms = self.noise.dim, self.features.terms
        share = min(side[0] / whole[0], 1.0) if whole[0] > 0 else 0.0
        normal = side[1:] - share * whole[1:]
        if terms.size > 1:
            # In graded order the constant and the linear terms come first.
            linear = solve(equations[[*range(1 + dim), -1], : 1 + dim])[:, 0]
            slope = np.empty(dim)
            slope[terms.variables[1 : 1 + dim]] = linear[1:]
            if np.abs(slope).max() > _MIN_RELATIVE_SLOPE * abs(linear[0]):
                normal = slope if slope @ normal >= 0 else -slope
        length = math.hypot(*normal)
        unit = normal / length if length > 0 else np.eye(1, dim)[0]
        return np.append(np.clip(special.ndtri(share), -_MAX_Z, _MAX_Z), unit)

    def _means_within(self, plane: Array) -> Array:
        """The mean of each Hermite term times the half-space's indicator, shape (terms,).

        Let u be the plane's unit normal and k a multi-index. Given ``u . z = s``, the mean of
        ``He_k(z)`` is ``u^k He_|k|(s)``. And the integral of ``He_m`` against the normal density,
        from t up, is ``He_(m-1)(t)`` times the density at t.
        """
        terms, degree = self.features.terms, self.features.degree
        threshold, orders = np.clip(-plane[:1], -_MAX_Z, _MAX_Z), np.arange(degree + 1)
        # For each term, |k| and log(k!), the sum of log(k_i!) by which it is normalised.
        totals = np.zeros(terms.size, dtype=np.int64)
        log_factorials = special.gammaln(orders + 1)
        log_scales = np.zeros(terms.size)
        # A term is its parent times one factor, so each round sums one more link of that chain.
        for _ in range(min(degree, terms.dim)):
            totals = totals[terms.parents] + terms.degrees
            log_scales = log_scales[terms.parents] + log_factorials[terms.degrees]
        below = hermite(degree).table(threshold[np.newaxis], degree)[0, :-1, 0]
        # The integral of each orthonormal Hermite polynomial from the threshold up.
        higher = below * _density(threshold) / np.sqrt(orders[1:])
        tails = np.append(special.ndtr(-threshold), higher)
        powers = terms.products((plane[1:, np.newaxis] ** orders)[..., np.newaxis])[:, 0]
        return np.asarray(  # u^k sqrt(|k|! / k!) times the tail integral of degree |k|.
            powers * np.exp((log_factorials[totals] - log_scales) / 2) * tails[totals]
        )
