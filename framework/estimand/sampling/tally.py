"""Running moments of a sample, and the error bar that they support."""

import math

import numpy as np

from estimand.core.diagnostics import Diagnostic
from estimand.core.noise import Noise
from estimand.core.result import Estimate
from estimand.kernels.jit import Array, Indices
from estimand.kernels.moments import block_moments, merge_each
from estimand.sampling.extremes import Extremes
from estimand.sampling.guards.jumps import MISPLACED, JumpSearch
from estimand.sampling.moments import LEADING_POINTS, Moments, from_scaled, rescaled
from estimand.sampling.stopping import FIRST_SIZE
from estimand.sampling.tails import FINITE_VARIANCE_INDEX, TAIL_INDEX, endless_scales, unseen_tails
from estimand.support.calls.user_functions import require_same_outputs

_EPSILON = float(np.finfo(float).eps)
_SUMMATION_ERROR = 1e-11  # Sums of the same numbers in another order differ by less, relatively.
_TWO_VALUED_SLACK = 1e-6  # For the rounding of fourth moments, in the test for a two-valued law.
_NEGLIGIBLE = 0.2  # An allowance below this share of the error is within that error's own noise.
_HEAVY_INDEX = 0.25  # From here on the kurtosis is infinite.
_INFINITE_INDEX = 0.9  # The estimate of a tail index of 1 is rarely lower than this.
LEAST_DOF = 16.0  # Below this, the variance rests on fewer than about eight points.

NO_VARIATION = Diagnostic.NO_VARIATION.warning(
    "The sample showed no variation, so its error is unknown: the function may be constant, or "
    "may differ only on a set too rare to have been hit. Raise n if it is not constant."
)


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
    Either is raised if the largest values show a heavy tail, whose index is then in the estimate's
    ``details["tail_index"]``. The values may be of any size that a double can hold.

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
        # The moments are those of the values over 2^exponents, if any are very large or small.
        self._exponents: Indices | None = None
        self._extremes = Extremes()
        self._extremes_known = True  # Until a block comes without its own.
        self._max_index = math.inf
        self._tails_are_ends = False
        self._jumps: JumpSearch | None = None
        self._leading: dict[int, Array] = {}  # For that search: each replicate's first values.

    def add(self, moments: Moments, replicate: int = 0) -> None:
        """Take in one block. The order of the calls fixes the last bits of the result."""
        if self._shape is not None:
            require_same_outputs(self._shape, moments.shape)
        self._shape = moments.shape
        table, exponents = moments._scaled or (moments.table, None)
        parts = table if table.ndim == 3 else table[np.newaxis]
        end, held = replicate + len(parts), self._by_replicate
        if end > len(held):
            self._by_replicate = np.zeros((max(end, 2 * len(held)), *parts.shape[1:]))
            if len(held):
                self._by_replicate[: len(held)] = held
        if exponents is not None or self._exponents is not None:
            parts = self._to_common_scale(parts, exponents)
        merge_each(self._by_replicate[replicate:end], parts)
        if self._jumps is not None and moments._leading is not None:
            for k, values in enumerate(moments._leading, replicate):
                if (known := self._leading.setdefault(k, values)) is not values and (
                    known.shape[1] < LEADING_POINTS
                ):
                    self._leading[k] = np.hstack([known, values])[:, :LEADING_POINTS]
        if moments._extremes is None:
            self._extremes_known = False
        else:
            self._extremes.add(moments._extremes)

    def _to_common_scale(self, parts: Array, exponents: Indices | None) -> Array:
        """Bring the moments held, and these, to the larger of their scales. Zeros have none."""
        ordinary = np.zeros(parts.shape[2], dtype=np.int64)
        old = ordinary if self._exponents is None else self._exponents
        new = ordinary if exponents is None else exponents
        held, given = (each[:, 1:3].any(axis=(0, 1)) for each in (self._by_replicate, parts))
        self._exponents = common = np.where(held & (~given | (old > new)), old, new)
        self._by_replicate = rescaled(self._by_replicate, old - common)
        return rescaled(parts, new - common)

    def _merged_extremes(self) -> Array | None:
        return self._extremes.merged() if self._extremes_known and self._shape is not None else None

    @property
    def _tables(self) -> Array:
        """The moments of each replicate that has points, shape (replicates, 5, outputs)."""
        counts = self._by_replicate[:, 0, 0]
        filled = np.count_nonzero(counts) == len(counts)
        return self._by_replicate if filled else self._by_replicate[counts > 0]

    def pooled(self) -> Moments:
        """The moments of all the points together."""
        table = _pooled(self._tables)
        return from_scaled(table, self._exponents, self._shape or (), self._merged_extremes())

    def estimate(self, plain: Estimate | None = None) -> Estimate:
        """The mean and its error bar, with a warning wherever the sample cannot support one.

        Parameters
        ----------
        plain : Estimate, optional
            If the values are the residuals of a fit, the estimate from a tally of the function's
            own values. Residuals often look heavy-tailed for a while, so their tails are taken to
            be no heavier than the function's.
        """
        tables = self._tables
        pooled, replicates = _pooled(tables), len(tables)
        columns = pooled.T.tolist()
        count, value = int(columns[0][0]), self._unscaled(pooled[1].tolist())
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
            between = block_moments(np.ascontiguousarray(tables.T[:, 1])).T.tolist()
            variances = list(map(_replicated_variance, columns, between, tables.T))
            dof = [replicates - 1.0] * len(columns)
        stderr = [
            max(math.sqrt(variance), _EPSILON * abs(mean)) if 0 < variance < math.inf else math.inf
            for variance, (_, mean, *_) in zip(variances, columns, strict=True)
        ]
        limit = self._max_index
        if plain is not None:
            limit = min(limit, plain.details.get(TAIL_INDEX, 0.0))
        index = self._allow_for_tails(stderr, pooled, limit)
        if math.inf in stderr:
            warnings: tuple[str, ...] = (_why_unknown([column[2] for column in columns]),)
        elif index >= _INFINITE_INDEX and count >= FIRST_SIZE:
            warnings = (_heavy_tail(index, count), *few_points(min(point_dof), count))
        else:
            warnings = few_points(min(point_dof), count)
        return Estimate(
            value=value,
            stderr=self._unscaled(stderr),
            dof=np.reshape(dof, self._shape) if self._shape else dof[0],
            evaluations=count,
            converged=False if math.inf in stderr else None,
            details={TAIL_INDEX: index} if index else {},
            warnings=warnings,
        )

    def _unscaled(self, numbers: list[float]) -> Array | float:
        """One number for each output, in the values' own scale and shape."""
        if self._exponents is not None:
            with np.errstate(over="ignore", under="ignore"):
                numbers = np.ldexp(numbers, self._exponents).tolist()
        return np.reshape(numbers, self._shape) if self._shape else numbers[0]

    def _allow_for_tails(self, stderr: list[float], pooled: Array, limit: float) -> float:
        """Raise the standard errors in place, for tails that all the points can miss.

        Returns the largest index of a heavy tail, or 0. No index is taken to be above `limit`.
        """
        if (extremes := self._merged_extremes()) is None:
            return 0.0
        count = float(pooled[0, 0])
        if self._jumps is not None:
            self._jumps.note_sample(int(count), extremes, self._leading)
        if not limit:
            return 0.0
        if self._exponents is not None:
            extremes = np.ldexp(extremes, -self._exponents[:, np.newaxis])
        if self._tails_are_ends and not self._independent:
            share = math.sqrt(len(self._tables)) / count
            for k, scale in enumerate(endless_scales(extremes, count)):
                stderr[k] = max(stderr[k], share * scale)
        errors, indices = unseen_tails(extremes, count, pooled[1], limit).tolist()
        for k, error in enumerate(errors):
            # The allowance is for a 95% interval, which is about two standard errors.
            if error / 2 > _NEGLIGIBLE * stderr[k]:
                stderr[k] += error / 2
        return largest if (largest := max(indices)) > _HEAVY_INDEX else 0.0


def inform(tally: Tally, *, finite_variance: bool, noise: Noise, jumps: JumpSearch | None) -> Tally:
    """Tell a tally what its problem declares, and which search for jumps reads its values.

    It is no method, since only a `Sample` knows these, and `Tally` is public.
    """
    tally._max_index = FINITE_VARIANCE_INDEX if finite_variance else math.inf
    # A sum of uniform coordinates looks endless too, but a rule may integrate it exactly.
    tally._tails_are_ends = noise.dim == 1 or noise.all_normal
    tally._jumps = jumps
    return tally


def _pooled(tables: Array) -> Array:
    """Merge the moments of replicates; (replicates, 5, outputs) to (5, outputs)."""
    total = np.zeros((1, *tables.shape[1:]))
    merge_each(total, tables)
    return np.asarray(total[0])


def _heavy_tail(index: float, count: int) -> str:
    return Diagnostic.HEAVY_TAIL.warning(
        f"The mean may be infinite: the largest of the {count:,} values have a tail index of about "
        f"{index:.2g}, and from 1 on there is no mean. If it is finite, it rests on values rarer "
        "than the sample can show, as at a singularity or a narrow peak. Change variables to "
        "flatten them, or raise n."
    )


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
        # with two values, whose jump is then deviation * sqrt(kurtosis + 3).
        kurtosis = count * fourths / squares / squares
        skewness = cubes / squares / deviation
        two_valued = kurtosis - skewness**2 < 1 + _TWO_VALUED_SLACK
        if not two_valued and np.all(tables == tables[:, :1]):
            return 0.0
        return (kurtosis + 3) * (MISPLACED * deviation / count) ** 2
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
            "The values overflow, so the error is unknown. Rescale the function."
        )
    return Diagnostic.NO_VARIATION.warning(
        "Every replicate gave the same value, so the error is unknown: the rule may be exact "
        "here, or every replicate may miss the same feature. Check with the 'random' sampler."
    )
