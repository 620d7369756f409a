"""The product of Gauss rules."""

import math
from typing import final

import numpy as np
from attrs import frozen

from estimand.core.capabilities import QUADRATURE, Convergence
from estimand.core.diagnostics import Diagnostic
from estimand.core.estimator import Quadrature, Run
from estimand.core.problem import Problem
from estimand.core.result import Estimate
from estimand.core.sampler import Span
from estimand.kernels.gauss import gauss_rule
from estimand.kernels.jit import Array
from estimand.methods.cubature import Cubature
from estimand.sampling.sample import Spans, block_size
from estimand.sampling.stopping import until_accurate
from estimand.sampling.tally import NO_VARIATION
from estimand.support import checks
from estimand.support.call_counts import counting
from estimand.support.errors import InvalidInput, Unsupported

MAX_POINTS = 4096
MAX_NODES = 2**30
_FIRST_NODES, _FIRST_POINTS = 1024, 64  # A few nodes can agree, yet miss a narrow feature.
_OSCILLATING = 8  # From here on the error can swing slowly enough for two rules to agree by chance.
_NEGLIGIBLE_WEIGHT = 1e-280  # Beyond it an integrand may overflow, yet adds nothing.
_ONE_NODE = Diagnostic.NO_ERROR_BAR.warning("One node gives no error estimate. Raise points or n.")


@final
@frozen(init=False)
class TensorGauss(Quadrature):
    """Gauss-Legendre in each uniform coordinate, and Gauss-Hermite in each normal one.

    The error is estimated from smaller rules, whose nodes count in `evaluations`.

    Parameters
    ----------
    points : int, optional
        The nodes in each coordinate; by default, and when `n` allows no more, the most that fit
        the budget. Under a tolerance the rule grows from here, by default from about 1,000 nodes.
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

        def points_within(nodes: int) -> int:
            points = round(min(nodes, MAX_NODES) ** (1 / dim))
            return min(points - (points**dim > min(nodes, MAX_NODES)), MAX_POINTS)

        rules = _Rules(problem, run)
        if self.points is not None and not budget.has_tolerance:
            return rules.estimate(min(self.points, points_within(budget.n or MAX_NODES)))
        return until_accurate(
            run,
            lambda nodes: rules.estimate(points_within(nodes)),
            fit=lambda nodes: int(points_within(nodes) ** dim),
            first=(self.points or max(min(points_within(_FIRST_NODES), _FIRST_POINTS), 3)) ** dim,
            rate=max(4 / dim, self.convergence.rate),
            best_rate=64 / dim,
            patience=2**16,
        )


class _Rules:
    """The values of one problem under rules of any size, each computed once."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self._problem, self._run = problem, run
        self._sums: dict[int, Array] = {}
        self._evaluations = 0

    def _sum(self, points: int) -> Array:
        """The weighted sum, that of the absolute values, and the least and the greatest value."""
        if points not in self._sums:
            problem = self._problem
            spans = Spans(0, points**problem.noise.dim, block_size(problem.width))
            parts = self._run.map(lambda span: _block_sums(problem, points, span), spans)
            kept = (part for part in parts if part is not None)
            total, evaluated = next(kept)
            for part, count in kept:
                evaluated += count
                total[:2] += part[:2]
                total[2], total[3] = np.minimum(total[2], part[2]), np.maximum(total[3], part[3])
            self._sums[points] = total
            self._evaluations += evaluated
        return self._sums[points]

    def estimate(self, points: int) -> Estimate:
        value, magnitude, least, greatest = self._sum(points)

        def gap(fewer: int) -> Array:
            return np.asarray(np.abs(value - self._sum(max(fewer, 1))[0]))

        near, far = gap(points - 1), gap(points // 2)
        # A smooth integrand gains digits with every node, so the last step bounds the error. A
        # kink converges slowly and erratically: there, take the widest gap among several rules.
        rounding = 8 * np.finfo(float).eps * points**0.5 * magnitude
        fast = near <= np.maximum(rounding, far * max(0.1 ** ((points - 2) / 2), 1e-4))
        close = np.maximum(near, gap(points - 1 - points // _OSCILLATING))
        if self._problem.kinked or not np.all(fast):
            widest = 2 * np.max([near, far, gap(points - 2), gap(3 * points // 4)], axis=0)
            close = np.where(fast & (not self._problem.kinked), close, widest)
        flat = least == greatest
        return Estimate(
            value=value,
            bias=np.where(flat, math.inf, np.maximum(close, rounding)),
            evaluations=self._evaluations,
            converged=False if np.any(flat) else None,
            method=Cubature(TensorGauss(points)),
            details={"points": points, "nodes": points**self._problem.noise.dim},
            warnings=(_ONE_NODE if points == 1 else NO_VARIATION,) if np.any(flat) else (),
        )


def _block_sums(problem: Problem, points: int, span: Span) -> tuple[Array, int] | None:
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
    sums = np.array([weights @ values, weights @ np.abs(values), values.min(0), values.max(0)])
    return sums, weights.size
