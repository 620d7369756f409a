"""The baseline that SALT improves on."""

from typing import final

import numpy as np
from attrs import evolve, frozen

from estimand import Estimate
from estimand.plugin import (
    Basis,
    Convergence,
    Estimator,
    Problem,
    Run,
    Sample,
    Sampler,
    convergence_of,
    resolve,
)
from estimand_salt._choice import orthonormal_features
from estimand_salt._correction import Correction


@final
@frozen(init=False)
class NaiveProjection(Estimator):
    """Estimate each coefficient of an orthonormal expansion as a plain average over one sample.

    The value is the first coefficient, which is the plain Monte Carlo mean. The estimate's
    ``details`` hold the approximation as ``surrogate``, with its ``coefficients``, its number of
    ``terms`` and its ``squared_error``. The last is infinite, meaning unknown, unless the points
    are independent.

    Parameters
    ----------
    basis : Basis or str
        The functions phi_k. They must be orthonormal, but need not be bounded.
    sampler : Sampler or str, default "random"
        Draws the points.

    Notes
    -----
    Coefficient k of the function f is ``mean(f * phi_k)``. Its variance does not fall as the
    approximation improves. That of the coefficients of `SALT` does.

    References
    ----------
    Gobet and Surana (2014), *A new sequential algorithm for L2-approximation and application to
    Monte-Carlo integration*, equations (1.2) and (2.12).

    Examples
    --------
    The coefficients of x are 1/2, 1 / sqrt(12) and 0:

    >>> import estimand as es
    >>> from estimand_salt import NaiveProjection
    >>> problem = es.Integral(lambda x: x[:, 0], 1)
    >>> result = es.estimate(problem, NaiveProjection(es.Legendre(2), "sobol"), seed=1)
    >>> abs(result.details["coefficients"]).round(3).tolist()
    [0.5, 0.289, 0.0]
    """

    basis: Basis
    sampler: Sampler

    def __init__(self, basis: Basis | str, sampler: Sampler | str = "random") -> None:
        self.__attrs_init__(resolve("basis", basis, Basis), resolve("sampler", sampler, Sampler))

    @property
    def ordered(self) -> bool:
        return not self.sampler.independent

    @property
    def convergence(self) -> Convergence:
        """That of the sampler."""
        return convergence_of(self.sampler)

    def estimate(self, problem: Problem, run: Run) -> Estimate:
        features = orthonormal_features(self.basis, problem)
        sample = Sample(problem, self.sampler, run.seed, features)
        correction = Correction(sample, features, np.zeros((features.size, 1)), learn=True)
        estimate = correction.grow(run)
        details = correction.details(correction.surrogate(correction.beta))
        return evolve(estimate, details={**estimate.details, **details})
