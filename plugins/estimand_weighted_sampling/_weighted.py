"""Optimal weighted sampling for least squares."""

import functools
from typing import final

import numpy as np
from attrs import evolve, frozen

from estimand import Unsupported
from estimand.plugin import (
    Array,
    Block,
    Convergence,
    Draw,
    Factor,
    Features,
    Indices,
    Noise,
    ProductFeatures,
    Sampler,
    Seed,
    Span,
    convergence_of,
    paths_last,
    resolve,
)
from estimand_weighted_sampling._quantiles import Cells, Quantiles, draw_factors, tabulate

_MAX_DEGREE = 512  # In several variables each degree has its own table, so memory grows with it.
# Each squared factor integrates to 1. Mass that is missing lies in a tail that doubles cannot
# reach, and past a tenth the rows are no longer nearly orthonormal. An excess means a bad table.
_MIN_MASS, _MAX_MASS = 0.9, 1.001


@final
@frozen(init=False)
class Weighted(Sampler):
    """Points drawn where a basis is large, with the weights that undo the change of law.

    Use it as the sampler of `MCLS`, with a basis of m orthonormal functions. Of the order of
    m log m points then give a well-conditioned fit at any degree. It does not lower the variance.

    Parameters
    ----------
    sampler : Sampler or str, optional
        The source of the uniforms, such as a quasi-Monte Carlo rule. In several variables it gives
        one more coordinate than the problem has: its first picks the basis function.

    Notes
    -----
    The weight is ``w(x) = m / sum_j phi_j(x)^2``, and the points have the density 1 / w relative to
    the problem's law. Every row of the weighted matrix then has the norm sqrt(m). That density is
    an equal mixture of the phi_j^2, so each point picks one function, and then draws each
    coordinate from the square of that function's factor, by inverting a tabulated CDF.

    References
    ----------
    .. [1] Cohen and Migliorati (2017), "Optimal weighted least-squares methods".
    .. [2] Filipović, Glau, Nakatsukasa and Statti (2019), "Weighted Monte Carlo with least squares
       and randomized extended Kaczmarz for option pricing", section 2.2 and equation (3).

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> from estimand_weighted_sampling import Weighted
    >>> kink = es.Integral(lambda x: np.abs(x[:, 0] - 0.5), dim=1)
    >>> result = es.estimate(kink, es.MCLS(es.Legendre(50), Weighted()), n=2000, seed=1)
    >>> print(f"{result.value:.3f}", result.details["condition_number"] < 2)
    0.250 True
    """

    sampler: Sampler

    def __init__(self, sampler: Sampler | str = "random") -> None:
        self.__attrs_init__(resolve("sampler", sampler, Sampler))

    def bind(self, noise: Noise, seed: Seed, features: Features | None = None) -> Draw:
        if features is None:
            raise Unsupported(
                "Weighted draws its points to suit a basis, and this method fits none. Use it in "
                "MCLS(basis, Weighted()), or use another sampler."
            )
        if not (
            isinstance(features, ProductFeatures)
            and features.orthonormal
            and features.on_noise
            and features.variables is None
        ):
            raise Unsupported(
                "Weighted needs a basis of orthonormal products of independent inputs. Use "
                "Legendre, Chebyshev or Hermite, which suit any problem, or Polynomials on an "
                "Integral or an Expectation; or keep this basis and use sampler='random'."
            )
        needs_pick = noise.dim > 1
        uniforms = self.sampler.bind(Noise.uniforms(noise.dim + needs_pick), seed)
        mixture = (
            _mixture_of_products(noise, features)
            if needs_pick
            else _univariate_mixture(noise, features)
        )
        return functools.partial(_draw, uniforms, noise, features, mixture)

    @property
    def weighted(self) -> bool:
        return True

    @property
    def convergence(self) -> Convergence:
        """That of the sampler that gives the uniforms."""
        return convergence_of(self.sampler)

    @property
    def independent(self) -> bool:
        return self.sampler.independent

    @property
    def replicates(self) -> int:
        return self.sampler.replicates

    @property
    def randomized(self) -> bool:
        return self.sampler.randomized

    @property
    def extensible(self) -> bool:
        return self.sampler.extensible

    def for_size(self, size: int) -> "Weighted":
        return evolve(self, sampler=self.sampler.for_size(size))

    @property
    def max_points(self) -> int:
        return self.sampler.max_points

    def balanced(self, size: int) -> int:
        return self.sampler.balanced(size)


@frozen(eq=False)
class _Mixture:
    """Product laws as a tree of terms, in the form that `draw_factors` takes."""

    parents: Indices
    variables: Indices
    laws: Indices
    quantiles: Quantiles


def _mixture_of_products(noise: Noise, features: ProductFeatures) -> _Mixture:
    """The mixture in several variables: a table for each degree of each distinct factor."""
    if features.degree > _MAX_DEGREE:
        raise Unsupported(
            f"Weighted takes degrees up to {_MAX_DEGREE} in several variables; this basis has "
            f"{features.degree:,}. Lower degree."
        )
    terms, kinds = features.terms, list(zip(features.factors, noise.normal, strict=True))
    numbers = {kind: number for number, kind in enumerate(dict.fromkeys(kinds))}
    kind_of_term = np.array([numbers[kind] for kind in kinds])[terms.variables]
    degrees = np.zeros(len(numbers), dtype=np.int64)
    np.maximum.at(degrees, kind_of_term, terms.degrees)
    tables = [
        _checked(tabulate(functools.partial(_squares, factor, degree), degree, normal), degree)
        for (factor, normal), degree in zip(numbers, degrees.tolist(), strict=True)
    ]
    # The laws are numbered table by table, and by degree from 1 within each.
    laws = (np.cumsum(degrees) - degrees)[kind_of_term] + terms.degrees - 1
    return _Mixture(terms.parents, terms.variables, laws, Quantiles.of(tables))


def _squares(factor: Factor, degree: int, noise: Array) -> Array:
    return np.square(factor.table(noise[np.newaxis], degree)[0, 1:])


def _univariate_mixture(noise: Noise, features: ProductFeatures) -> _Mixture:
    """The mixture in one variable, as a single table. With no pick, the map is smooth for QMC."""

    def ratio(points: Array) -> Array:
        return features.squared_norms(points[:, np.newaxis])[np.newaxis] / features.size

    table = _checked(tabulate(ratio, features.degree, noise.normal[0]), features.degree)
    # A tree of two terms: the constant, and term 1, which every point takes and which has law 0.
    zeros = np.zeros(2, dtype=np.int64)
    return _Mixture(zeros, zeros, zeros, Quantiles.of([table]))


def _checked(table: Cells, degree: int) -> Cells:
    masses = table.cdf[:, -1]
    if not np.all((masses >= _MIN_MASS) & (masses <= _MAX_MASS)):
        raise Unsupported(
            f"Weighted cannot sample degree {degree} of this basis: its square lies further in the "
            "input's tail than double precision reaches. Lower degree, or use Legendre."
        )
    return table


def _draw(
    uniforms: Draw, noise: Noise, features: ProductFeatures, mixture: _Mixture, span: Span
) -> Block:
    points, inner_weights = uniforms(span)
    rows = paths_last(points)
    if noise.dim == 1:
        terms = np.ones(span.size, dtype=np.int64)
    else:
        terms = np.minimum((rows[0] * features.size).astype(np.int64), features.size - 1)
        rows = rows[1:]
    # Where a point's function has no factor, the coordinate keeps the problem's own law.
    drawn = paths_last(noise.from_unit_cube(rows.copy().T)) if any(noise.normal) else rows
    draw_factors(
        terms, mixture.parents, mixture.variables, mixture.laws, rows, drawn, mixture.quantiles
    )
    weights = features.size / features.squared_norms(drawn.T)
    return Block(drawn.T, weights if inner_weights is None else weights * inner_weights)
