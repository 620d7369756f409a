"""Section 2.2 of Filipović, Glau, Nakatsukasa and Statti (2019): optimal weighted sampling.

`_draw` and `_weights` are the paper's method, and `MCLS` solves its weighted problem (4). How the
square of a function is sampled, which the paper leaves open, is in `_laws` and `_quantiles`.
"""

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
    Features,
    Noise,
    ProductFeatures,
    Sampler,
    Seed,
    Span,
    convergence_of,
    paths_last,
    resolve,
)
from estimand_weighted_sampling._laws import Laws, mean_of_squares, squares_of_products


def _draw(uniforms: Draw, features: ProductFeatures, squares: Laws, span: Span) -> Block:
    """Points of the law d mu / w with their weights, by the strategy after Remark 2.1."""
    points, inner_weights = uniforms(span)
    u = paths_last(points)
    j = np.minimum((u[0] * features.size).astype(np.int64), features.size - 1)  # Pick a phi_j.
    x = squares.draw(j, u[1:])  # Sample from phi_j^2 d mu.
    return Block(x, _weights(features, x, inner_weights))


def _weights(features: ProductFeatures, x: Array, inner_weights: Array | None) -> Array:
    """Equation (3), ``1 / w = sum_j phi_j^2 / (n + 1)``, times any weights of the uniforms."""
    w = features.size / features.squared_norms(x)
    return w if inner_weights is None else w * inner_weights


@final
@frozen(init=False)
class Weighted(Sampler):
    """Points drawn where a basis is large, with weights that correct for the change of law.

    Use it as the sampler of `MCLS`, with a basis of m orthonormal functions. Of the order of m log
    m points then give a well-conditioned fit at any degree. It does not lower the variance.

    Parameters
    ----------
    sampler : Sampler or str, default "random"
        The source of the uniform numbers that are transformed into the points. It may be a
        quasi-Monte Carlo rule. In several variables it supplies one more coordinate than the
        problem has, which picks the basis function.

    Notes
    -----
    With the basis functions phi_j, the weight is ``w(x) = m / sum_j phi_j(x)^2``, and the points
    have the density 1 / w relative to the problem's law. Every row of the weighted matrix then has
    the norm sqrt(m).

    That density is an equal mixture of the phi_j^2. So each point picks one function, and draws
    each coordinate from the square of that function's factor, by inverting a tabulated CDF.

    References
    ----------
    Cohen and Migliorati (2017), *Optimal weighted least-squares methods*.

    Filipović, Glau, Nakatsukasa and Statti (2019), *Weighted Monte Carlo with least squares and
    randomized extended Kaczmarz for option pricing*, arXiv:1910.07241, section 2.2.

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
        if noise.dim == 1:
            uniforms = self.sampler.bind(Noise.uniforms(1), seed)
            mixture = mean_of_squares(noise, features)
            return functools.partial(_draw_in_one_variable, uniforms, features, mixture)
        uniforms = self.sampler.bind(Noise.uniforms(1 + noise.dim), seed)
        return functools.partial(_draw, uniforms, features, squares_of_products(noise, features))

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


def _draw_in_one_variable(
    uniforms: Draw, features: ProductFeatures, mixture: Laws, span: Span
) -> Block:
    """Our shortcut to the same law: invert its CDF. With no pick, the map is smooth for QMC."""
    points, inner_weights = uniforms(span)
    x = mixture.draw(np.ones(span.size, dtype=np.int64), paths_last(points))
    return Block(x, _weights(features, x, inner_weights))
