"""Running moments of a sample, and the error bar that they support."""

import math

import numpy as np
from attrs import evolve, frozen

from estimand.core.diagnostics import Diagnostic
from estimand.core.result import Estimate
from estimand.kernels.jit import Array, paths_last
from estimand.kernels.moments import block_moments, merge_each
from estimand.support.errors import EvaluationError

_EPSILON = float(np.finfo(float).eps)
_SUMMATION_ERROR = 1e-11  # Sums of the same numbers in another order differ by less, relatively.
_TWO_VALUED_SLACK = 1e-6  # For the rounding of fourth moments, in the test for a two-valued law.
LEAST_DOF = 16.0  # Below this, the variance rests on fewer than about eight points.

NO_VARIATION = Diagnostic.NO_VARIATION.warning(
    "The sample showed no variation, so its error is unknown: the function may be constant, or "
    "may differ only on a set too rare to have been hit. Raise n if it is not constant."
)


@frozen(eq=False)
class Moments:
    """The count, mean and central sums of a block of values.

    Attributes
    ----------
    table : ndarray, shape (5, outputs)
        The count, the mean, and the sums of the deviations' powers 2, 3 and 4. Those of
        consecutive replicates may be stacked on a first axis.
    shape : tuple of int
        The shape of one value: () or (outputs,).
    """

    table: Array
    shape: tuple[int, ...]

    @classmethod
    def of(cls, values: Array, weights: Array | None = None) -> "Moments":
        """Reduce values, shape (n,) or (n, outputs), each times its weight, shape (n,)."""
        rows = paths_last(values).reshape(-1, len(values))
        return cls(block_moments(rows if weights is None else rows * weights), values.shape[1:])


def moments_of_parts(values: Array, weights: Array | None, parts: int) -> Moments:
    """Reduce each of `parts` equal, consecutive runs of the values, for consecutive replicates."""
    rows = paths_last(values)
    rows = rows if weights is None else rows * weights
    tables = block_moments(rows.reshape(-1, len(values) // parts)).reshape(5, -1, parts)
    return Moments(tables.transpose(2, 0, 1).copy(), values.shape[1:])


class Tally:
    """Merges the moments of blocks, replicate by replicate.

    Parameters
    ----------
    independent : bool
        Whether the points are independent. If not, only the replicates' means are.
    randomized : bool
        Whether the points are random at all.

    Notes
    -----
    For n independent points the standard error is ``s / sqrt(n)``, with Satterthwaite's
    ``2 n / (kurtosis - 1)`` degrees of freedom, so heavy tails widen the interval. For R replicates
    it is that of their means, with R - 1 degrees of freedom and an allowance for skewness.

    Examples
    --------
    >>> import numpy as np
    >>> from estimand.plugin import Moments, Tally
    >>> tally = Tally()
    >>> for block in np.arange(1000.0).reshape(4, 250):
    ...     tally.add(Moments.of(block))
    >>> print(tally.estimate())
    500 ± 18 (95% confidence)
    """

    def __init__(self, *, independent: bool = True, randomized: bool = True) -> None:
        self._independent, self._randomized = independent, randomized
        self._by_replicate = np.zeros((0, 5, 0))
        self._shape: tuple[int, ...] | None = None

    def add(self, moments: Moments, replicate: int = 0) -> None:
        """Take in one block. The order of the calls fixes the last bits of the result."""
        if self._shape is not None and moments.shape != self._shape:
            raise EvaluationError(
                f"The function gave values of shape {self._shape} at some points and "
                f"{moments.shape} at others. Return shape (n,), or (n, outputs) with fixed outputs."
            )
        self._shape = moments.shape
        parts = moments.table if moments.table.ndim == 3 else moments.table[np.newaxis]
        end, held = replicate + len(parts), self._by_replicate
        if end > len(held):
            self._by_replicate = np.zeros((max(end, 2 * len(held)), *parts.shape[1:]))
            if len(held):
                self._by_replicate[: len(held)] = held
        merge_each(self._by_replicate[replicate:end], parts)

    @property
    def _tables(self) -> Array:
        """The moments of each replicate that has points, shape (replicates, 5, outputs)."""
        counts = self._by_replicate[:, 0, 0]
        filled = np.count_nonzero(counts) == len(counts)
        return self._by_replicate if filled else self._by_replicate[counts > 0]

    def pooled(self) -> Moments:
        """The moments of all the points together."""
        total = np.zeros((1, *self._by_replicate.shape[1:]))
        merge_each(total, self._tables)
        return Moments(total[0], self._shape or ())

    def estimate(self) -> Estimate:
        """The mean and its error bar, with a warning wherever the sample cannot support one."""
        pooled, tables = self.pooled(), self._tables.T
        replicates = tables.shape[2]
        columns = pooled.table.T.tolist()
        count, value = int(columns[0][0]), pooled.table[1].reshape(pooled.shape)
        if not self._randomized or (not self._independent and replicates < 2):
            cause = "One replicate gives" if self._randomized else "Points that are not random give"
            warning = Diagnostic.NO_ERROR_BAR.warning(
                f"{cause} no error bar. Use a randomised sampler with several replicates."
            )
            return Estimate(value=value, bias=math.inf, evaluations=count, warnings=(warning,))
        point_dof = [_variance_dof(n, squares, fourths) for n, _, squares, _, fourths in columns]
        if self._independent:
            variances = [squares / (n * max(n - 1, 1)) for n, _, squares, _, _ in columns]
            dof = point_dof
        else:
            between = block_moments(np.ascontiguousarray(tables[:, 1])).T.tolist()
            variances = list(map(_replicated_variance, columns, between, tables))
            dof = [replicates - 1.0] * len(columns)
        stderr = [
            max(math.sqrt(variance), _EPSILON * abs(mean)) if 0 < variance < math.inf else math.inf
            for variance, (_, mean, *_) in zip(variances, columns, strict=True)
        ]
        estimate = Estimate(
            value=value if pooled.shape else columns[0][1],
            stderr=np.reshape(stderr, pooled.shape) if pooled.shape else stderr[0],
            dof=np.reshape(dof, pooled.shape) if pooled.shape else dof[0],
            evaluations=count,
        )
        if math.inf in stderr:
            warning = _why_unknown([column[2] for column in columns])
            return evolve(estimate, converged=False, warnings=(warning,))
        warnings = few_points(min(point_dof), count)
        return evolve(estimate, warnings=warnings) if warnings else estimate


def few_points(dof: Array | float, count: int) -> tuple[str, ...]:
    """The warning, if any, that a variance with these degrees of freedom deserves.

    Parameters
    ----------
    dof : float or ndarray, shape (outputs,)
        The variance's degrees of freedom. Fewer than 16 in any output gives the warning.
    count : int
        The size of the sample, for the message.
    """
    if (dof if isinstance(dof, float) else np.min(dof)) >= LEAST_DOF:
        return ()
    warning = Diagnostic.FEW_POINTS.warning(
        f"The variance rests on only a few of the {count:,} points (a small sample, a rare event "
        "or a heavy tail), so the interval may be too narrow. Raise n."
    )
    return (warning,)


def _replicated_variance(points: list[float], means: list[float], tables: Array) -> float:
    """The variance to put behind Student's t for one output; 0 if nothing can be said.

    `points` and `means` are the moments of all the points and of the replicates' means. `tables`,
    shape (5, replicates), holds each replicate's own.
    """
    count, mean, squares, cubes, fourths = points
    replicates, _, between_squares, between_cubes, _ = means
    if not 0 < squares < math.inf:
        return 0.0
    deviation = math.sqrt(squares / count)
    rounding = _EPSILON * (abs(mean) + deviation)
    variance = between_squares / (replicates * (replicates - 1))
    if math.sqrt(variance) <= _SUMMATION_ERROR * deviation + rounding and _same_values(tables):
        # A step function: each replicate had as many points on either side of the jump, and their
        # agreement says little. Pearson's kurtosis >= skewness^2 + 1 is an equality just for a law
        # with two values, whose jump is then deviation * sqrt(kurtosis + 3). By the rule of three,
        # up to 3 points may be misplaced at 95%, which is two standard errors of 1.5 points.
        kurtosis = count * fourths / squares / squares
        skewness = cubes / squares / deviation
        two_valued = kurtosis - skewness**2 < 1 + _TWO_VALUED_SLACK
        if not two_valued and np.all(tables == tables[:, :1]):
            return 0.0
        return (kurtosis + 3) * (1.5 * deviation / count) ** 2
    if replicates > 2 and between_squares > 0 and math.isfinite(between_cubes):
        # Student's t alone covers about 92% on a call. The Edgeworth term for skewed means (Hall,
        # 1992) is 0.74 skewness / sqrt(replicates) at 95%, and is rounded up to 1 because a
        # sample's skewness falls short of the true one.
        third = between_cubes / between_squares / math.sqrt(between_squares)
        skewness = abs(third * replicates * math.sqrt(replicates - 1)) / (replicates - 2)
        variance *= (1 + skewness / math.sqrt(replicates)) ** 2
    return max(variance, rounding * rounding)


def _same_values(tables: Array) -> bool:
    """Whether the replicates' second and fourth moments agree, to rounding."""
    even = tables[2::2]
    with np.errstate(invalid="ignore"):  # Fourth powers may have overflowed.
        return bool(np.all(np.abs(even - even[:, :1]) <= _SUMMATION_ERROR * even))


def _variance_dof(count: float, squares: float, fourths: float) -> float:
    """Satterthwaite's degrees of freedom: as many as a chi-square with this variance's noise."""
    most = max(count - 1, 1.0)
    if not (0 < fourths < math.inf):
        return most
    excess = fourths / squares / squares - 1 / count
    return most if excess * most <= 2 else 2 / excess


def _why_unknown(squares: list[float]) -> str:
    if 0 in squares:
        return NO_VARIATION
    if not all(map(math.isfinite, squares)):
        return Diagnostic.NO_ERROR_BAR.warning(
            "The variance overflows, so the error is unknown. Rescale the function."
        )
    return Diagnostic.NO_VARIATION.warning(
        "Every replicate gave the same value, so the error is unknown: the rule may be exact "
        "here, or every replicate may miss the same feature. Check with the 'random' sampler."
    )
