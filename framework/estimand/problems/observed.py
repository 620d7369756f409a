"""A sample that already exists."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, final

import numpy as np
from attrs import cmp_using, field, frozen
from numpy.typing import ArrayLike

from estimand.core.noise import Noise
from estimand.core.problem import Observation, Recorded
from estimand.core.result import Estimate
from estimand.kernels.jit import Array
from estimand.problems.capabilities import Marginal
from estimand.problems.distributions.discrete import Discrete
from estimand.problems.laws import Laws
from estimand.problems.review import asking_for_rows, reviewed
from estimand.support import checks, labels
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
    laws : scipy.stats law, or a list of them, as for `Expectation`
        The law under which the mean is wanted. A mapping gives the law of each column of `x`.
    weights : array_like, shape (n,), optional
        If `x` was drawn from a density q other than the density p of `laws`, the likelihood ratios
        ``p(x) / q(x)``. They are used as given, and are not normalised. By default all are 1.

    Notes
    -----
    If `x` is a DataFrame, the rows of `y` and `weights` are matched to its index, and a mapping of
    `laws` is matched to its columns.

    Every estimate tests its assumptions. If the rows are dependent, as in a Markov chain, the error
    bar is widened and there is a warning. A method that fits a control variate also warns if the
    points contradict `laws`.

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
    _columns: labels.Labels | None = field(default=None, init=False, eq=False, repr=False)

    def __init__(
        self, x: ArrayLike, y: ArrayLike, laws: Any, *, weights: ArrayLike | None = None
    ) -> None:
        points, rows = checks.real_array("x", x), labels.row_labels_of(x)
        columns = labels.labels_of(x) if points.ndim == 2 else None
        joint = Laws.of(_laws_by_column(laws, columns))
        values = _in_order("y", y, rows, "x")
        if weights is not None:
            source = "y" if rows is None else "x"
            weights = _in_order("weights", weights, rows or labels.row_labels_of(y), source)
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
        object.__setattr__(self, "_columns", columns)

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
        """One law for each input; None if some come from a multivariate law."""
        return self.laws.marginals

    def locate(self, inputs: Array) -> tuple[Array, float]:
        """The noise behind inputs, shape (n, dim), and the factor 1."""
        return self.laws.to_noise(inputs), 1.0

    def review(
        self, estimate: Estimate, size: int, control: Callable[[Observation], Array] | None = None
    ) -> Estimate:
        """Check that the rows are independent, and that they follow the laws if that matters."""
        if size == len(self):
            estimate = asking_for_rows(estimate)
        marginals, inputs = self.laws.marginals, range(self.laws.size)
        if marginals is None:
            return reviewed(self, estimate, size, control, continuous=inputs, names=None)
        continuous = [k for k in inputs if not isinstance(marginals[k], Discrete)]
        names = [f"column {label!r}" for label in self._columns or inputs]
        return reviewed(self, estimate, size, control, continuous=continuous, names=names)


def points_in_order(problem: object, x: Any) -> Any:
    """A table of points with its columns in the order of the problem's own, if both have labels."""
    if not isinstance(problem, Observed) or np.ndim(x) != 2:
        return x
    return labels.aligned("x", x, labels.common_labels(problem._columns), "the recorded points")


def _laws_by_column(laws: Any, columns: labels.Labels | None) -> Any:
    """Laws that have labels as a list in the order of the columns; others as they are."""
    named = labels.labels_of(laws)
    if named is None:
        return laws
    listed = list(laws.values() if isinstance(laws, Mapping) else laws)
    order = labels.common_labels(columns, named)
    moved = labels.positions("laws", named, order, "the columns of x")
    return listed if moved is None else [listed[k] for k in moved]


def _in_order(name: str, values: ArrayLike, rows: labels.Labels | None, source: str) -> Array:
    """Values as an array, with its rows in the order of the labels `rows`."""
    array = checks.real_array(name, values)
    moved = labels.positions(name, labels.row_labels_of(values), rows, f"the rows of {source}")
    return array if moved is None else array[moved]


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
    for column, value, law in laws.impossible(points):
        raise InvalidInput(
            f"x holds {value} in column {column}, which {law} cannot give. "
            "Check that laws are in the order of the columns."
        )
