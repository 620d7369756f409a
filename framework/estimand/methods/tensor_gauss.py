"""The product of Gauss rules."""

import bisect
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, final

import numpy as np
from attrs import frozen

from estimand.core.capabilities import QUADRATURE, Convergence
from estimand.core.diagnostics import Diagnostic
from estimand.core.estimator import Quadrature, Run
from estimand.core.noise import Noise
from estimand.core.problem import Problem
from estimand.core.result import Estimate
from estimand.core.sampler import Span
from estimand.kernels.gauss import gauss_rule
from estimand.kernels.jit import Array
from estimand.methods.check_points import CheckPoints
from estimand.methods.cubature import Cubature
from estimand.sampling.blocks import Spans, block_size
from estimand.sampling.head import MAX_UNSIZED_POINTS
from estimand.sampling.stopping import until_accurate
from estimand.sampling.tally import NO_VARIATION
from estimand.support import checks
from estimand.support.calls.counts import counting
from estimand.support.errors import InvalidInput, Unsupported

MAX_POINTS = 4096  # In one coordinate. Finding the Legendre nodes takes time quadratic in this.
MAX_NODES = 2**30  # In all. A larger rule is more likely a mistake than worth the wait.
# Under a tolerance the first rule has up to this many nodes in all, and in one coordinate: smaller
# rules can agree with each other and yet miss a narrow feature. Three is the least that has two
# smaller rules to be compared with.
_FIRST_NODES, _FIRST_POINTS, _MIN_FIRST_POINTS = 1024, 64, 3
# Sizes are planned as if the error fell like points**-4, and a tolerance is given up only if even
# points**-64 would miss it. The second stands for the geometric convergence of analytic functions.
_EXPECTED_ORDER, _BEST_ORDER = 4, 64
_MAX_NODES_WITH_WARNINGS = 2**16  # A function that is constant on so many nodes likely stays so.
# Convergence counts as geometric if, from half the points on, each point gains a digit or all of
# them gain four. Stricter values would give more smooth functions the wide error of a kink.
_GAIN_PER_POINT, _TOTAL_GAIN = 0.1, 1e-4
# The error can oscillate so slowly that neighbouring rules agree by chance. So the rule is also
# compared with one that is smaller by a further 1 in this many points.
_LOOK_BACK = 8
_SLOW_SAFETY_FACTOR = 2  # On a kink or a jump, the smaller rules may all err to the same side.
# At a singular end the error falls like a small power of the points. It is then the sum of a
# geometric series over the doublings, whose ratio is taken to be at most this. The sum is nearly
# exact, so it needs little for safety.
_MAX_DOUBLING_RATIO, _SERIES_SAFETY_FACTOR = 0.99, 1.25
# A rule of up to so many nodes, in all and in one coordinate, is compared with the function at
# check points. A larger one has looked in more places. With a size alone they add up to an eighth.
_MAX_CHECKED_NODES, _MAX_CHECKED_POINTS = 2**16, 256
_MAX_CHECKS, _MIN_CHECKS, _SHARE_OF_SIZE = 512, 64, 8
# The rule has overlooked something if its interpolant's residual has this many times the mean
# square of the change from the next smaller rule's. Above the second factor it converges as slowly
# as on a kink. On a smooth function the change is far larger than the residual.
_UNEXPLAINED_FACTOR, _ROUGH_FACTOR = 4.0, 0.25
# Past this factor the nodes have seen nothing of it. The check points may then have touched only
# its fringe, so its root mean square counts, and not its mean.
_UNSEEN_FACTOR = 1e8
_RESIDUAL_ROUNDING = 1e-11  # Relative: that of an interpolant of high degree.
_ROUNDING_ULPS = 8  # For the function, the nodes and the weights, each of which is rounded.
_NEGLIGIBLE_WEIGHT = 1e-280  # Beyond it an integrand may overflow, yet adds nothing.
_TINY = float(np.finfo(float).tiny)
_DIVERGENT_GAIN = 0.05  # Of the mean. That of 1 / x gains more at every size up to `MAX_POINTS`.
_REMOTE_WEIGHT = 1e-30  # Soon after it quantiles are cut off, so a mean must have settled by then.
_DIVERGES = Diagnostic.HEAVY_TAIL.warning(
    "The mean may be infinite: that of |f| grows steadily with the rule. If it is finite, change "
    "variables to flatten the singularity or the tail."
)
_ONE_NODE = Diagnostic.NO_ERROR_BAR.warning("One node gives no error estimate. Raise points or n.")


@final
@frozen(init=False)
class TensorGauss(Quadrature):
    """Gauss-Legendre in each uniform coordinate, and Gauss-Hermite in each normal one.

    `n` caps the nodes of the rule that gives the value. Its error is estimated from smaller rules
    and from up to 512 check points. They come on top, so `evaluations` may be several times `n`.

    Parameters
    ----------
    points : int, optional
        The nodes in each coordinate; by default, and when `n` allows no more, the most that fit
        the budget. Under a tolerance the rule grows from here, by default from about 1,000 nodes.

    Notes
    -----
    The rule Q_p has ``p**dim`` nodes, and is exact for polynomials of degree up to ``2 p - 1`` in
    each coordinate. It suits smooth functions of a few variables; in more, use a sparse grid.

    If the rules converge geometrically, the error is the larger of ``|Q_p - Q_q|`` for q = p - 1
    and for q near 7 p / 8. If they do not, or the problem declares a kink, it is twice the largest
    such difference for q = p - 1, p - 2, 3 p / 4 and p / 2, and more if the differences shrink
    slowly, as at a singular end. If the check points show variation that the rule's interpolant
    lacks, the error is at least twice its mean absolute residual. It is an estimate, not a bound.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> problem = es.Integral(lambda x: np.exp(x.sum(axis=1)), dim=2)
    >>> result = es.estimate(problem, es.TensorGauss(8))
    >>> print(f"{result.value:.10f}", result.details["nodes"])
    2.9524924420 64
    """

    points: int | None

    def __init__(self, points: int | None = None) -> None:
        if points is not None:
            points = checks.whole("points", points, minimum=1, maximum=MAX_POINTS)
        self.__attrs_init__(points)

    @property
    def convergence(self) -> Convergence:
        """That of a typical quadrature. Within a run, the dimension refines it."""
        return QUADRATURE

    def integrate(self, problem: Problem, run: Run) -> Estimate:
        dim, budget = problem.noise.dim, run.budget
        least = self.points or 2
        if self.points is None and 2**dim > min(budget.cap, MAX_NODES):
            raise Unsupported(
                f"Even two nodes a coordinate make 2^{dim} in all, more than n or the limit of "
                f"{MAX_NODES:,} allows. Use a sparse grid or a sampler."
            )
        if dim * math.log2(least) > math.log2(MAX_NODES):
            raise InvalidInput(
                f"points={least} in {dim} dimensions makes {least}^{dim} nodes, past the limit of "
                f"{MAX_NODES:,}. Lower points, or use a sparse grid or a sampler."
            )

        most = _affordable_points(dim, run.calls_left)

        def points_within(nodes: int) -> int:
            """The most points a coordinate whose product rule has at most so many nodes."""
            points = round(min(nodes, MAX_NODES) ** (1 / dim))
            return min(points - (points**dim > min(nodes, MAX_NODES)), most)

        rules = _Rules(problem, run)
        if self.points is not None and not budget.has_tolerance:
            return rules.estimate(min(self.points, points_within(budget.n or MAX_NODES)))
        first_points = max(min(points_within(_FIRST_NODES), _FIRST_POINTS), _MIN_FIRST_POINTS)
        return until_accurate(
            run,
            lambda nodes: rules.estimate(points_within(nodes)),
            fit=lambda nodes: int(points_within(nodes) ** dim),
            first=(self.points or first_points) ** dim,
            rate=max(_EXPECTED_ORDER / dim, self.convergence.rate),
            best_rate=_BEST_ORDER / dim,
            patience=_MAX_NODES_WITH_WARNINGS,
        )


def _affordable_points(dim: int, calls: float) -> int:
    """The most points a coordinate for which the rule and all its smaller rules fit the calls."""

    def nodes(p: int) -> int:
        smaller = {p - 1, p - 2, p - 1 - p // _LOOK_BACK, 3 * p // 4, p // 2, p // 4}
        return sum(int(max(each, 1) ** dim) for each in {p, *smaller})

    if calls == math.inf:
        return MAX_POINTS
    return max(bisect.bisect_right(range(1, MAX_POINTS + 1), calls, key=nodes), 1)


class _Sums(NamedTuple):
    """What a rule, or a block of its nodes, gives. The arrays have the shape of one value."""

    value: Array
    absolute: Array
    remote: Array  # The part of `absolute` from nodes whose weights are next to negligible.
    minimum: Array
    maximum: Array
    evaluations: int
    blocks: tuple[Array, ...]  # Of the values, each shape (n, outputs), if the rule is checked.

    def merged(self, other: "_Sums") -> "_Sums":
        return _Sums(
            self.value + other.value,
            self.absolute + other.absolute,
            self.remote + other.remote,
            np.minimum(self.minimum, other.minimum),
            np.maximum(self.maximum, other.maximum),
            self.evaluations + other.evaluations,
            self.blocks + other.blocks,
        )


class _Rules:
    """The values of one problem under rules of any size, each computed once."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self._problem, self._run = problem, run
        self._computed: dict[int, _Sums] = {}
        self._checks: CheckPoints | None = None
        self._outputs = 0  # Until a block has been evaluated.

    def _sums(self, points: int) -> _Sums:
        if points not in self._computed:
            self._computed[points] = functools.reduce(_Sums.merged, self._blocks(points))
        return self._computed[points]

    def _blocks(self, points: int) -> Iterator[_Sums]:
        """The sums of a rule's blocks, which are short until one has shown the outputs."""
        problem, start, nodes = self._problem, 0, points**self._problem.noise.dim
        while start < nodes:
            stop = nodes if self._outputs else min(start + MAX_UNSIZED_POINTS, nodes)
            spans = Spans(start, stop, block_size(max(problem.width, self._outputs)))
            for sums in self._run.map(lambda span: _block_sums(problem, points, span), spans):
                if sums is not None:
                    self._outputs = sums.value.size
                    yield sums
            start = stop

    def _error(self, points: int, rough: Any = False) -> Array:
        """The error of the rule with so many points, from its differences with smaller rules.

        `rough` says, for all outputs or for each, that convergence is known not to be geometric.
        """
        sums = self._sums(points)

        def difference(fewer: int) -> Array:
            return np.asarray(np.abs(sums.value - self._sums(max(fewer, 1)).value))

        previous, half = difference(points - 1), difference(points // 2)
        rounding = _ROUNDING_ULPS * np.finfo(float).eps * points**0.5 * sums.absolute
        gain = max(_GAIN_PER_POINT ** ((points - 2) / 2), _TOTAL_GAIN)
        geometric = previous <= np.maximum(rounding, half * gain)
        geometric &= ~np.logical_or(rough, self._problem.kinked)
        # A smooth integrand gains digits with every node, so a slightly smaller rule bounds the
        # error. A kink converges slowly and erratically: there, take the largest of several.
        error = np.maximum(previous, difference(points - 1 - points // _LOOK_BACK))
        if not np.all(geometric):
            several = [previous, half, difference(points - 2), difference(3 * points // 4)]
            slow_error = _SLOW_SAFETY_FACTOR * np.max(several, axis=0)
            if points >= _LOOK_BACK:
                earlier = np.abs(self._sums(points // 2).value - self._sums(points // 4).value)
                # Under a power law, and not at a kink, the differences are in these proportions.
                middle = difference(3 * points // 4)
                steady = (half / 4 < middle) & (middle < half / 2)
                steady &= (half / 2 < points * previous) & (points * previous < 2 * half)
                ratio = half / np.maximum(earlier, np.maximum(half / _MAX_DOUBLING_RATIO, _TINY))
                tail = _SERIES_SAFETY_FACTOR * half * ratio / (1 - ratio)
                slow_error = np.maximum(slow_error, np.where(steady, tail, 0.0))
            error = np.where(geometric, error, slow_error)
        return np.asarray(np.maximum(error, rounding))

    def _checked_error(self, points: int) -> Array | float:
        """The least error that the check points allow; 0 if the rule is not checked."""
        sums, budget, noise = self._sums(points), self._run.budget, self._problem.noise
        size = _MAX_CHECKS if budget.has_tolerance else points**noise.dim // _SHARE_OF_SIZE
        size = size if self._checks else int(min(size, self._run.calls_left))
        if size < _MIN_CHECKS or points == 1 or sum(map(len, sums.blocks)) < points**noise.dim:
            return 0.0
        checks = self._checks = self._checks or CheckPoints(self._problem, min(size, _MAX_CHECKS))
        unit = np.maximum(np.abs(checks.values).max(axis=0), np.maximum(sums.absolute, _TINY))
        fitted, coarser = (
            _interpolant(np.concatenate(self._sums(p).blocks) / unit, p, noise, checks)
            for p in (points, points - 1)
        )
        residuals, weights = np.abs(checks.values / unit - fitted), checks.weights
        expected = weights @ np.square(fitted - coarser)
        mean = unit * (weights @ residuals)
        square = np.where(mean > _RESIDUAL_ROUNDING * sums.absolute, weights @ residuals**2, 0.0)
        allowance = _SLOW_SAFETY_FACTOR * mean
        allowance = np.where(square > _UNSEEN_FACTOR * expected, unit * np.sqrt(square), allowance)
        overlooked = np.where(square > _UNEXPLAINED_FACTOR * expected, allowance, 0)
        shape = sums.value.shape
        # Only small rules agree by chance. Larger ones integrate waves they cannot interpolate.
        rough = (square > _ROUGH_FACTOR * expected).reshape(shape) & (points < _LOOK_BACK)
        return np.asarray(np.maximum(overlooked.reshape(shape), self._error(points, rough)))

    def _diverges(self, points: int) -> bool:
        """Whether the mean of |f| gains as much with each doubling of the rule as with the last.

        On a normal coordinate it stops growing only because the furthest quantiles are cut off.
        """
        if np.any(self._sums(points).remote > _DIVERGENT_GAIN * self._sums(points).absolute):
            return True
        if points // 2 not in self._computed or points < _LOOK_BACK:
            return False
        fine, middle = self._sums(points).absolute, self._sums(points // 2).absolute
        if not np.any(large := fine - middle > _DIVERGENT_GAIN * fine):
            return False
        earlier = middle - self._sums(points // 4).absolute
        return bool(np.any(large & (earlier > 0) & (fine - middle > _MAX_DOUBLING_RATIO * earlier)))

    def estimate(self, points: int) -> Estimate:
        sums, error, budget = self._sums(points), self._error(points), self._run.budget
        constant = sums.minimum == sums.maximum
        if not budget.has_tolerance or np.all(error <= budget.tolerance(sums.value)):
            error = np.maximum(error, self._checked_error(points))
        checks = 0 if self._checks is None else len(self._checks.values)
        warnings = [_ONE_NODE if points == 1 else NO_VARIATION] if np.any(constant) else []
        if budget.has_tolerance and self._diverges(points):
            warnings.append(_DIVERGES)
        return Estimate(
            value=sums.value,
            bias=np.where(constant, math.inf, error),
            evaluations=checks + sum(each.evaluations for each in self._computed.values()),
            converged=False if np.any(constant) else None,
            method=Cubature(TensorGauss(points)),
            details={"points": points, "nodes": points**self._problem.noise.dim},
            warnings=tuple(warnings),
        )


def _block_sums(problem: Problem, points: int, span: Span) -> _Sums | None:
    """The sums over one block of nodes; None if all their weights are negligible."""
    # The digits of a node's index, in the base `points`, give its place in each coordinate.
    index = np.arange(span.start, span.start + span.size)
    nodes, weights = np.empty((problem.noise.dim, span.size)), np.ones(span.size)
    for coordinate, normal in enumerate(problem.noise.normal):
        index, digit = np.divmod(index, points)
        abscissas, probabilities = gauss_rule(points, normal)
        nodes[coordinate] = abscissas[digit]
        weights *= probabilities[digit]
    if not (kept := weights > _NEGLIGIBLE_WEIGHT).all():
        nodes, weights = nodes[:, kept], weights[kept]
    if weights.size == 0:
        return None
    with counting(weights.size):
        values = problem.evaluate(nodes.T)
    checked = points <= _MAX_CHECKED_POINTS and points**problem.noise.dim <= _MAX_CHECKED_NODES
    blocks = (values.reshape(weights.size, -1).copy(),) if checked else ()
    sizes, remote = np.abs(values), weights * (weights < _REMOTE_WEIGHT)
    sums = weights @ values, weights @ sizes, remote @ sizes
    return _Sums(*sums, values.min(0), values.max(0), weights.size, blocks)


def _interpolant(values: Array, points: int, noise: Noise, checks: CheckPoints) -> Array:
    """The polynomial through a rule's values, shape (nodes, outputs), at the check points."""
    places, tensor = checks.places, values
    for coordinate in reversed(range(noise.dim)):  # The last coordinate varies slowest.
        normal = noise.normal[coordinate]
        basis = _lagrange_basis(points, normal)[places[coordinate]]
        if tensor is values:
            tensor = basis @ values.reshape(points, -1)
        else:
            tensor = np.matmul(basis[:, np.newaxis], tensor.reshape(len(basis), points, -1))[:, 0]
    return tensor


@functools.lru_cache(maxsize=8)
def _lagrange_basis(points: int, normal: bool) -> Array:
    """Each node's cardinal polynomial at the abscissas of `CheckPoints`, shape (k, points).

    By the first barycentric formula, in logarithms, since Hermite's span hundreds of decades.
    """
    nodes = gauss_rule(points, normal)[0]
    gaps = np.subtract.outer(CheckPoints.abscissas[int(normal)], nodes)
    between = np.abs(np.subtract.outer(nodes, nodes)) + np.eye(points)
    logs = np.log(np.maximum(np.abs(gaps), _TINY))
    sizes = np.exp(logs.sum(axis=1, keepdims=True) - logs - np.log(between).sum(axis=1))
    signs = np.where(gaps < 0, -1.0, 1.0)
    above = len(nodes) - 1 - nodes.argsort().argsort()
    return np.asarray(sizes * signs.prod(axis=1, keepdims=True) * signs * (-1.0) ** above)
