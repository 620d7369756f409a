"""A fitted function, in the user's coordinates."""

import numpy as np
from attrs import field, frozen
from numpy.typing import ArrayLike

from estimand.core.basis import Features
from estimand.core.problem import Problem
from estimand.kernels.jit import Array
from estimand.problems.capabilities import Invertible
from estimand.sampling.sample import block_size
from estimand.support import checks
from estimand.support.errors import InvalidInput
from estimand.support.protocols import offers


@frozen(eq=False)
class Surrogate:
    """A linear combination of features that approximates a problem's function.

    Attributes
    ----------
    problem : Problem
    features : Features
    coefficients : ndarray, shape (size,) or (size, outputs)
    """

    problem: Problem = field(repr=False)
    features: Features = field(repr=False)
    coefficients: Array

    def __call__(self, x: ArrayLike) -> Array:
        """Evaluate the fit, giving shape (n,) or (n, outputs).

        Parameters
        ----------
        x : array_like, shape (n, variables), or (n,) for one variable
            What `f` takes. For an option, what the basis is a function of: the final prices, the
            paths, or the noise. An option's fit is of its discounted payoff.
        """
        points, problem = checks.real_array("x", x), self.problem
        shape = problem.noise.centre.shape
        if not self.features.on_noise or offers(problem, Invertible):
            example = problem.inputs(problem.noise.centre[np.newaxis])
            if not self.features.on_noise and points.shape[1:] == example.shape[1:]:
                points = self.features.select(points)
            shape = (example if self.features.on_noise else self.features.select(example)).shape[1:]
        if points.ndim < 2 and np.prod(shape) == 1:
            points = points.reshape(-1, *shape)
        if points.shape[1:] != shape:
            raise InvalidInput(f"x must have shape {('n', *shape)}; got {points.shape}.")
        factor: Array | float = 1.0
        if offers(problem, Invertible):
            noise, factor = problem.locate(points)
            points = noise if self.features.on_noise else points
        columns, step = self.coefficients.reshape(self.features.size, -1), self._block
        values = np.empty((len(points), columns.shape[1]))
        for start in range(0, len(points), step):
            values[start : start + step] = self.features.combine(points[start:][:step], columns)
        return np.asarray((values.T / factor).T.reshape(-1, *self.coefficients.shape[1:]))

    @property
    def _block(self) -> int:
        return block_size(self.features.size)
