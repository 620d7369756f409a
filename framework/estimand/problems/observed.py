"""A sample that already exists."""

from functools import cached_property
from typing import Any, final

import numpy as np
from attrs import cmp_using, field, frozen
from numpy.typing import ArrayLike

from estimand.core.noise import Noise
from estimand.core.problem import Observation, Recorded
from estimand.kernels.jit import Array
from estimand.problems.capabilities import Marginal
from estimand.problems.laws import Laws, Quantile, describe
from estimand.support import checks
from estimand.support.errors import InvalidInput
from estimand.support.seeds import Seed

_SAME_ARRAY = cmp_using(eq=np.array_equal, require_same_type=False)

# Likelihood ratios average 1. From this many on, weights that plainly do not are refused: those
# that add up to 1, equal ones that are far too small, and a mean so many standard errors above 1.
_MIN_CHECKED_WEIGHTS, _FAR_BELOW_ONE, _Z_TOO_LARGE = 30, 1e-3, 10
_SUM_TOLERANCE = 1e-9  # Well above the rounding of a sum of millions of weights.


@final
@frozen(init=False)
class Observed(Recorded):
    """The mean of a function that has been evaluated already, at independent random points.

    Parameters
    ----------
    x : array_like, shape (n, dim), or (n,) for one input
        The points.
    y : array_like, shape (n,) or (n, outputs)
        The function's values at them.
    laws : list of frozen scipy.stats laws, or a frozen multivariate normal
        The law under which the mean is wanted.
    weights : array_like, shape (n,), optional
        If `x` was drawn from another law, the density of `laws` over that law's, at each point.
        These are likelihood ratios, with mean 1: they are not rescaled.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> import estimand as es
    >>> x = np.random.default_rng(1).normal(size=5000)
    >>> sample = es.Observed(x, np.cos(x), [stats.norm()])
    >>> print(f"{es.estimate(sample, es.MCLS(es.Hermite(4)), seed=1):.1f}")
    0.6
    """

    x: Array = field(eq=_SAME_ARRAY, hash=False)
    y: Array = field(eq=_SAME_ARRAY, hash=False)
    laws: Laws
    weights: Array | None = field(eq=_SAME_ARRAY, hash=False)

    def __init__(
        self, x: ArrayLike, y: ArrayLike, laws: Any, *, weights: ArrayLike | None = None
    ) -> None:
        points, values, joint = checks.real_array("x", x), checks.real_array("y", y), Laws.of(laws)
        points = points[:, np.newaxis] if points.ndim == 1 else points
        if points.ndim != 2 or points.shape[1] != joint.size or len(points) == 0:
            raise InvalidInput(
                f"x must have shape (n, {joint.size}), a column for each of the laws; "
                f"got {points.shape}."
            )
        if values.ndim not in (1, 2) or len(values) != len(points) or values.size == 0:
            raise InvalidInput(
                f"y must have a row for each of the {len(points)} points of x; "
                f"got shape {values.shape}."
            )
        ratios = None if weights is None else _likelihood_ratios(weights, len(points))
        _require_support(points if ratios is None else points[ratios > 0], joint)
        self.__attrs_init__(
            points, values[:, 0] if values.shape[1:] == (1,) else values, joint, ratios
        )

    @property
    def noise(self) -> Noise:
        return self.laws.noise

    @cached_property
    def _noise_points(self) -> Array:
        # An atom owns a range of the noise; a random place in it keeps the noise uniform.
        within = Seed(("atoms",)).generator().random(self.x.shape)
        return self.laws.to_noise(self.x, within)

    def __len__(self) -> int:
        return len(self.x)

    def recorded(self, start: int, count: int) -> Observation:
        rows = slice(start, start + count)
        weights = None if self.weights is None else self.weights[rows]
        return Observation(self._noise_points[rows], self.x[rows], self.y[rows], weights)

    def inputs(self, noise: Array) -> Array:
        return self.laws.from_noise(noise)

    def marginals(self) -> tuple[Marginal, ...] | None:
        """One law for each input; None for a multivariate normal."""
        return self.laws.marginals

    def locate(self, inputs: Array) -> tuple[Array, float]:
        """The noise behind inputs, shape (n, dim), and the factor 1."""
        return self.laws.to_noise(inputs), 1.0


def _likelihood_ratios(weights: ArrayLike, count: int) -> Array:
    ratios = checks.real_array("weights", weights, minimum=0)
    if ratios.shape != (count,):
        raise InvalidInput(f"weights must have shape ({count},), like x; got {ratios.shape}.")
    # A mean far below 1 is normal when the sample aims at a rare event, but then the ratios vary.
    mean, spread = ratios.mean(), ratios.std()
    rescaled = abs(ratios.sum() - 1) < _SUM_TOLERANCE
    too_small = spread <= _SUM_TOLERANCE * mean and mean < _FAR_BELOW_ONE
    too_large = mean - 1 > _Z_TOO_LARGE * spread / count**0.5 + _SUM_TOLERANCE
    if count >= _MIN_CHECKED_WEIGHTS and (rescaled or too_small or too_large):
        raise InvalidInput(
            f"weights must be likelihood ratios, which average 1; these average {mean:.3g}. "
            "If they are known only up to a factor, divide them by their mean."
        )
    return ratios


def _require_support(points: Array, laws: Laws) -> None:
    if laws.marginals is None:
        return
    for column, (law, marginal) in enumerate(zip(laws.given, laws.marginals, strict=True)):
        x, (low, high) = points[:, column], law.support()
        outside = (x < low) | (x > high)
        if isinstance(marginal, Quantile) and marginal.discrete:
            outside |= law.pmf(x) == 0
        if outside.any():
            raise InvalidInput(
                f"x holds {x[outside][0]} in column {column}, which {describe(law)} cannot give. "
                "Check that laws are in the order of the columns."
            )
