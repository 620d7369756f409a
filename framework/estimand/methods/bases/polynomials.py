"""Polynomials whose means follow from the problem's own law."""

from collections.abc import Callable
from typing import final

import numpy as np

from estimand.core.problem import Problem
from estimand.kernels.jit import Array
from estimand.methods.bases import factors
from estimand.methods.bases.classical import Hermite, PolynomialBasis
from estimand.methods.bases.final_prices import final_prices, log_returns, require, spots
from estimand.methods.bases.index_sets import IndexSet
from estimand.methods.bases.products import ProductFeatures
from estimand.models.capabilities import LogMoments, LogNormal, PriceMoments
from estimand.models.covariance import principal_axes
from estimand.problems.capabilities import IndependentInputs, Marginal, OnPaths
from estimand.problems.combination import require_one_grid
from estimand.support.errors import Unsupported
from estimand.support.protocols import offers

# Moments of twice this degree are slow to compute, and are past those from which
# `factors.from_moments` can recover polynomials in double precision.
_MAX_MOMENT_DEGREE = 32


def _marginals(problem: Problem) -> tuple[Marginal, ...] | None:
    return problem.marginals() if offers(problem, IndependentInputs) else None


@final
class Polynomials(PolynomialBasis):
    """Polynomials that are orthonormal under the problem's own law.

    For an option, they are polynomials of the final log-prices, orthonormal under the continuous
    model. Otherwise they are polynomials of the inputs, whose laws need finite moments up to twice
    the degree.

    Parameters
    ----------
    degree : int
        The highest degree. With several variables, `index` says how it limits their products.
    index : {"total", "tensor", "hyperbolic"}, optional
        Which products to include, where k holds a product's degree in each variable. The default,
        ``"total"``, keeps ``sum(k) <= degree``. ``"tensor"`` keeps ``max(k) <= degree``, and
        ``"hyperbolic"`` keeps ``prod(k + 1) <= degree + 1``.

    Notes
    -----
    They are the monomials, orthonormalised by the Gram-Schmidt process, so every function except
    the constant has the mean 0. Under a log-normal model they are Hermite polynomials of the
    principal components of the log-prices.

    References
    ----------
    Filipović, Glau, Nakatsukasa and Statti (2019), *Weighted Monte Carlo with least squares and
    randomized extended Kaczmarz for option pricing*, section 4.2.1.

    Examples
    --------
    >>> from scipy import stats
    >>> import estimand as es
    >>> problem = es.Expectation(lambda x: x[:, 0] ** 2, [stats.beta(2, 3)])
    >>> round(es.estimate(problem, es.MCLS(es.Polynomials(2)), n=1000, seed=1).value, 9)
    0.2
    """

    __slots__ = ()

    def bind(self, problem: Problem) -> ProductFeatures:
        require_one_grid(problem, self)
        if offers(problem, OnPaths):
            return self._of_log_prices(problem)
        marginals, noise = _marginals(problem), problem.noise
        families = {}
        keys = list(zip(marginals or (None,) * noise.dim, noise.normal, strict=True))
        for marginal, normal in dict.fromkeys(keys):
            families[marginal, normal] = self._family(marginal, normal)
        chosen = tuple(families[key] for key in keys)
        caps = np.array([family.centres.size for family in chosen])
        terms = IndexSet.build(noise.dim, self.degree, self.index, caps)
        return ProductFeatures(terms, chosen, orthonormal=True)

    def _family(self, marginal: Marginal | None, normal: bool) -> factors.Recurrence:
        """The polynomials of one input, as a function of its normal or uniform noise."""
        if marginal is not None and not marginal.affine:
            atoms = marginal.atoms(2 * self.degree)
            return factors.from_atoms(*atoms, self.degree, marginal.from_noise)
        if normal:
            return factors.hermite(self.degree)
        return factors.legendre(self.degree, lambda u: 2 * u - 1)

    def _of_log_prices(self, problem: OnPaths) -> ProductFeatures:
        time, start = problem.times[-1], spots(problem)
        if offers(problem.model, LogNormal):
            mean, covariance = problem.model.log_normal_law(time)
            mean, covariance = mean * (start > 0), covariance * np.outer(start > 0, start > 0)
            whitener = np.linalg.pinv(principal_axes(covariance))
            family = factors.hermite(self.degree)
        else:
            model = require(problem, LogMoments, "the moments of the log-price", self)
            if self.degree > _MAX_MOMENT_DEGREE:
                raise Unsupported(f"degree may be at most {_MAX_MOMENT_DEGREE} under this model.")
            # Centred and scaled first: raw moments cancel when the variance is tiny.
            centre = float(model.log_moments(time, 1)[1])
            scale = float(model.log_moments(time, 2, centre)[2]) ** 0.5
            mean, whitener = np.array([centre]), np.array([[1 / scale]])
            family = factors.from_moments(model.log_moments(time, 2 * self.degree, centre, scale))
        return ProductFeatures(
            IndexSet.build(len(whitener), self.degree, self.index),
            (family,) * len(whitener),
            orthonormal=True,
            variables=lambda prices: np.dot(whitener, (log_returns(prices, start) - mean).T).T,
            selector=final_prices,
        )


@final
class Monomials(PolynomialBasis):
    """Products of powers of the inputs, or of an option's final prices divided by their spots.

    They are badly conditioned, and need `QR`. Their means are the moments of the prices under the
    continuous model, or those of the inputs.

    Parameters
    ----------
    degree : int
        The highest degree. With several variables, `index` says how it limits their products.
    index : {"total", "tensor", "hyperbolic"}, optional
        Which products to include, where k holds a product's degree in each variable. The default,
        ``"total"``, keeps ``sum(k) <= degree``. ``"tensor"`` keeps ``max(k) <= degree``, and
        ``"hyperbolic"`` keeps ``prod(k + 1) <= degree + 1``.

    References
    ----------
    Filipović, Glau, Nakatsukasa and Statti (2019), *Weighted Monte Carlo with least squares and
    randomized extended Kaczmarz for option pricing*, section 4.2.2 and Lemma 4.3.

    Examples
    --------
    The square of a price has the mean ``spot**2 * exp(vol**2)`` after a year without interest:

    >>> import estimand as es
    >>> square = es.Option(es.BlackScholes(1, 0.2), lambda paths: paths[:, -1, 0] ** 2, 1.0)
    >>> round(es.estimate(square, es.MCLS(es.Monomials(2)), n=1000, seed=1).value, 6)
    1.040811
    """

    __slots__ = ()

    def _state_factor(self) -> factors.Factor:
        return factors.Powers()

    def bind(self, problem: Problem) -> ProductFeatures:
        variables: Callable[[Array], Array] | None = None
        selector: Callable[[Array], Array]
        if offers(problem, OnPaths):
            model, start = require(problem, PriceMoments, "price moments", self), spots(problem)
            terms = IndexSet.build(start.size, self.degree, self.index, (start > 0) * self.degree)
            means = model.price_moments(problem.times[-1], terms.dense())
            variables, selector = lambda x: x / np.where(start > 0, start, 1.0), final_prices
        elif marginals := _marginals(problem):
            terms = IndexSet.build(len(marginals), self.degree, self.index)
            powers = np.arange(self.degree + 1)[:, np.newaxis]
            atoms = {each: each.atoms(self.degree) for each in set(marginals)}
            moments = [atoms[each][0] ** powers @ atoms[each][1] for each in marginals]
            means, selector = terms.products(np.array(moments)[..., np.newaxis])[:, 0], np.asarray
        else:
            raise Unsupported(
                f"{self!r} needs an option, or inputs with independent laws. "
                f"Use {Hermite(self.degree)!r} or Polynomials."
            )
        if not np.isfinite(means).all():
            raise Unsupported(
                f"Some moments of degree {self.degree} are infinite here. Lower degree, or use "
                "Polynomials."
            )
        powers_of_each = (factors.Powers(),) * terms.dim
        return ProductFeatures(
            terms, powers_of_each, known_means=means, variables=variables, selector=selector
        )
