"""A fitted function, in the user's coordinates."""

import numpy as np
from attrs import field, frozen
from numpy.typing import ArrayLike

from estimand.core.basis import Features
from estimand.core.problem import Problem
from estimand.kernels.jit import Array
from estimand.problems.capabilities import Invertible
from estimand.problems.observed import points_in_order
from estimand.sampling.blocks import block_size
from estimand.support import checks
from estimand.support.errors import InvalidInput
from estimand.support.protocols import offers


@frozen(eq=False)
class Surrogate:
    """A linear combination of features that approximates a problem's function.

    Methods that fit a function return one as ``details["surrogate"]``. Call it on the user's own
    coordinates.

    Parameters
    ----------
    problem : Problem
        The problem whose function was fitted. It maps the user's coordinates to its noise.
    features : Features
        The functions that are combined.
    coefficients : ndarray, shape (size,) or (size, outputs)
        The weight of each function, in the fit of the values that `problem` averages.

    Examples
    --------
    >>> import estimand as es
    >>> problem = es.Integral(lambda x: x[:, 0] ** 2, bounds=[(0, 3)])
    >>> result = es.estimate(problem, es.MCLS(es.Legendre(2)), n=100, seed=1)
    >>> result.details["surrogate"]([1.0, 2.0]).round(9).tolist()
    [1.0, 4.0]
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
        points, problem = self._checked(x), self.problem
        # An integral's values are those of `f` times a Jacobian, which the fit includes.
        jacobian: Array | float = 1.0
        if offers(problem, Invertible):
            noise, jacobian = problem.locate(points)
            points = noise if self.features.on_noise else points
        columns = self.coefficients.reshape(self.features.size, -1)
        values, step = np.empty((len(points), columns.shape[1])), block_size(self.features.size)
        for start in range(0, len(points), step):
            values[start : start + step] = self.features.combine(points[start:][:step], columns)
        return np.asarray((values.T / jacobian).T.reshape(-1, *self.coefficients.shape[1:]))

    def _checked(self, x: ArrayLike) -> Array:
        """The points as an array of the shape that the fit takes, or `InvalidInput`."""
        problem, features = self.problem, self.features
        points = checks.real_array("x", points_in_order(problem, x))
        shape = problem.noise.centre.shape
        if not features.on_noise:
            example = problem.inputs(problem.noise.centre[np.newaxis])
            if points.shape[1:] == example.shape[1:]:  # Whole paths serve for final prices too.
                points = features.select(points)
            shape = features.select(example).shape[1:]
        elif offers(problem, Invertible):
            shape = problem.inputs(problem.noise.centre[np.newaxis]).shape[1:]
        if points.ndim < 2 and np.prod(shape) == 1:
            points = points.reshape(-1, *shape)
        if points.shape[1:] != shape:
            raise InvalidInput(f"x must have shape {('n', *shape)}; got {points.shape}.")
        return points
