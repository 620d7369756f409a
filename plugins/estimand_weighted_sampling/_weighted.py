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

_MAX_DEGREE = 512  # In several variables, where each degree has a table of its own.
_LEAST_MASS, _MOST_MASS = 0.9, 1.001


@final
@frozen(init=False)
class Weighted(Sampler):
    """Points drawn where a basis is large, with the weights that undo the change of law.

    Cohen and Migliorati (2017), as used by Filipović, Glau, Nakatsukasa and Statti (2019), equation
    (3). For m orthonormal functions the weight is ``w = m / sum(phi_j(x)^2)`` and the points have
    density 1 / w. Every weighted row then has the same norm, and of the order of m log m points
    give a well-conditioned fit at any degree. It does not lower the variance.

    Parameters
    ----------
    sampler : Sampler or str, optional
        The source of the uniforms, such as a quasi-Monte Carlo rule. In several variables it gives
        one more coordinate than the problem has: its first picks the basis function.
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
        picks = noise.dim > 1
        uniforms = self.sampler.bind(Noise.uniforms(noise.dim + picks), seed)
        mixture = _by_factor(noise, features) if picks else _as_one_law(noise, features)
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


def _by_factor(noise: Noise, features: ProductFeatures) -> _Mixture:
    """A law for each degree of each distinct factor."""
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
    laws = (np.cumsum(degrees) - degrees)[kind_of_term] + terms.degrees - 1
    return _Mixture(terms.parents, terms.variables, laws, Quantiles.of(tables))


def _squares(factor: Factor, degree: int, noise: Array) -> Array:
    return np.square(factor.table(noise[np.newaxis], degree)[0, 1:])


def _as_one_law(noise: Noise, features: ProductFeatures) -> _Mixture:
    """In one variable the mixture is inverted whole: one table, and no jump for QMC to meet."""

    def ratio(points: Array) -> Array:
        return features.squared_norms(points[:, np.newaxis])[np.newaxis] / features.size

    table = _checked(tabulate(ratio, features.degree, noise.normal[0]), features.degree)
    zeros = np.zeros(2, dtype=np.int64)
    return _Mixture(zeros, zeros, zeros, Quantiles.of([table]))


def _checked(table: Cells, degree: int) -> Cells:
    masses = table.cdf[:, -1]
    if not np.all((masses >= _LEAST_MASS) & (masses <= _MOST_MASS)):
        raise Unsupported(
            f"Weighted cannot sample degree {degree} of this basis: its square lies further in the "
            "input's tail than double precision reaches. Lower degree, or use Legendre."
        )
    return table


def _draw(
    uniforms: Draw, noise: Noise, features: ProductFeatures, mixture: _Mixture, span: Span
) -> Block:
    points, given = uniforms(span)
    rows = paths_last(points)
    if noise.dim == 1:
        terms = np.ones(span.size, dtype=np.int64)
    else:
        terms = np.minimum((rows[0] * features.size).astype(np.int64), features.size - 1)
        rows = rows[1:]
    drawn = paths_last(noise.from_unit_cube(rows.copy().T)) if any(noise.normal) else rows
    draw_factors(
        terms, mixture.parents, mixture.variables, mixture.laws, rows, drawn, mixture.quantiles
    )
    weights = features.size / features.squared_norms(drawn.T)
    return Block(drawn.T, weights if given is None else weights * given)
