"""Globally adaptive subdivision."""

import math
from functools import partial
from typing import final

import numpy as np
from attrs import evolve, frozen

import estimand as es
from estimand.plugin import (
    NO_VARIATION,
    Array,
    Combination,
    Indices,
    Problem,
    Quadrature,
    Run,
    block_size,
    checks,
    counting,
    kernel,
    missed,
)
from estimand_subdivision._mesh import ROUNDING, TINY, Mesh
from estimand_subdivision._poles import MOST_EVALUATIONS, find_pole
from estimand_subdivision._rules import rule_for
from estimand_subdivision._sums import integrate_terms, of_points
from estimand_subdivision._survey import Screen, Survey

MAX_DIM = 8  # A region then has 673 nodes, and sampling is faster on all but the smoothest.
_MAX_POINTS = 2**25  # Some seconds' work. A mesh that needs more is the wrong tool.
_ROUND_NUMBERS = 2**22  # The most coordinates and values that one round holds: 32 MiB.
_MAX_CHECKS = 2**16  # Each is compared with all the nodes of its region at once.

# Powers up to 0.58, such as a square root, slow the rule enough to be worth a change of variable.
_SCREEN = Screen(ratio=0.2, share=1e-3, inputs=True)
_STRENGTH = 0.5  # It gives the last 1% of the probability at an end a fifth of the new range.
_FIRST_PARTS = 8  # On a line, and twice as many if it is stretched. One round more costs as much.
_MAX_FIRST_POINTS = 2**12  # Beyond two dimensions, each axis is halved first if this allows it.

# A pole is looked for in a peak that is still unresolved at this width, and this many times higher
# than the function's mean size.
_POLE_WIDTH, _POLE_HEIGHT = 2.0**-13, 16.0
_MAX_POLES = {1: 32, 2: 4}  # Each one starts the mesh again. Beyond these dimensions it is 1.
# The error of a peak that cannot be split further, as a share of the whole. Below the first, it is
# the function's rounding. Above the second, its mass has not shrunk with its width.
_SLIGHT_PEAK, _MASSIVE_PEAK = 1e-9, 0.01
_LEAST_RANGE = 1e-9  # A shorter range of probabilities has too few doubles for a power law.

_UNRESOLVED = es.Diagnostic.NOT_SMOOTH.warning(
    "The function has a feature that is not yet resolved, so the error may be too small."
)


@final
@frozen(init=False)
class Subdivision(Quadrature):
    """Adaptive quadrature in one to about five dimensions, for functions that are not smooth.

    It handles singularities, jumps, kinks, spikes, oscillation, infinite ranges and heavy-tailed
    laws. It refuses more than 8 dimensions.

    The estimate's ``details`` give the number of ``regions``, the number of interior singularities
    as ``poles``, and the ``singular_ends`` as pairs of an axis and "lower" or "upper".

    Parameters
    ----------
    checks : int, default 1024
        The number of fixed pseudo-random points at which the function is also evaluated, to find
        features between the nodes. Twice as many are used on an infinite range or in several
        dimensions, but never more than a quarter of ``n``. Lower it for an expensive function that
        has no narrow features.

    Notes
    -----
    The regions with the largest errors are split, many in each call of the function, until the sum
    of the errors meets the tolerance. The rules are Gauss-Kronrod in one and two dimensions, and
    Genz and Malik's in more. A region is also split if the polynomial through its nodes fails to
    predict a check point. The error is an estimate, not a bound.

    An end at which the function is singular gets a double-exponential change of variable. Where it
    is too near the end to be evaluated, the function is extrapolated by a power law. A range is cut
    at an interior singularity, which leaves two such ends.

    References
    ----------
    Piessens, de Doncker-Kapenga, Überhuber and Kahaner (1983), *QUADPACK*.

    Genz and Malik (1980), *An adaptive algorithm for numerical integration over an N-dimensional
    rectangular region*.

    Takahasi and Mori (1974), *Double exponential formulas for numerical integration*.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> from estimand_subdivision import Subdivision
    >>> problem = es.Integral(lambda x: np.log(x) / np.sqrt(x), 1)
    >>> print(f"{es.estimate(problem, Subdivision(), rtol=1e-10).value:.9f}")
    -4.000000000
    """

    checks: int

    def __init__(self, checks: int = 1024) -> None:
        self.__attrs_init__(_checked_count(checks))

    def integrate(self, problem: Problem, run: Run) -> es.Estimate:
        dim = problem.noise.dim
        if dim > MAX_DIM:
            raise es.Unsupported(
                f"Subdivision takes up to {MAX_DIM} dimensions, and this problem has {dim:,}. "
                "Use 'sobol', or 'double-exponential' if it has singular ends or heavy tails."
            )
        least = Survey.most_evaluations(dim) + 2 * rule_for(dim).nodes.shape[1]
        if run.budget.cap < least:
            raise es.Unsupported(
                f"n = {run.budget.cap:,} is too few for Subdivision, which needs {least:,} points "
                f"to start on a problem of dimension {dim}. Raise n."
            )
        if isinstance(problem, Combination) and of_points(problem):
            total = integrate_terms(problem, run, self.integrate, least)
            if total is not None:
                return total
        return _Integration(problem, run, self.checks).finish()


def _checked_count(count: int) -> int:
    return checks.whole("checks", count, minimum=0, maximum=_MAX_CHECKS)


def _values(problem: Problem, noise: Array) -> Array:
    with counting(len(noise)):
        return problem.evaluate(noise)


@kernel
def _allow(totals: Array, beyond: Array, tolerance: Array, allowed: Array) -> None:
    """The error that the open regions may have in each output; infinite where they are done."""
    for output in range(len(allowed)):
        error, rounding = totals[1, output], ROUNDING * totals[2, output]
        fixed = beyond[output] + rounding + TINY + totals[3, output]
        room = tolerance[output] - fixed
        # What no splitting can lower is not waited for: the rest need only fall as low.
        room = max(room, rounding / 2) if room > 0 else fixed
        allowed[output] = room if error - totals[3, output] > room else math.inf


class _Integration:
    """One run of `Subdivision`."""

    def __init__(self, problem: Problem, run: Run, check_points: int) -> None:
        self._run, self._check_points, self._dim = run, check_points, problem.noise.dim
        self._cap = int(min(run.budget.cap, _MAX_POINTS, run.calls_left))
        self._survey = Survey(problem, _SCREEN)
        self._cuts: dict[int, list[float]] = {}
        self._searched: list[tuple[int, float, float]] = []
        self._start()

    @property
    def _left(self) -> int:
        return self._cap - self._survey.evaluations

    def _start(self) -> None:
        """Probe the ends, and lay the first regions."""
        survey, dim = self._survey, self._dim
        self._stretched = survey.stretched(survey.probe(self._cuts), _STRENGTH)
        ranges = [len(self._cuts.get(axis, ())) + 1 for axis in range(dim)]
        check_points = self._check_points * (2 if survey.unbounded or dim > 1 else 1)
        check_points = max(min(check_points, self._left // 4), 0)
        parts = 2 if dim > 1 else _FIRST_PARTS * (2 if self._stretched.ends else 1)
        room = min(self._left - check_points, _MAX_FIRST_POINTS if dim > 2 else math.inf)
        while parts > 1 and math.prod(ranges) * parts**dim * rule_for(dim).nodes.shape[1] > room:
            parts //= 2
        self._mesh = Mesh(self._evaluate, ranges, parts, check_points)

    def _evaluate(self, noise: Array) -> Array:
        survey, problem = self._survey, self._stretched
        survey.evaluations += len(noise)
        block = block_size(problem.width + math.prod(survey.shape))
        if len(noise) <= block:
            return survey.as_table(_values(problem, noise))
        blocks = [noise[start : start + block] for start in range(0, len(noise), block)]
        parts = self._run.map(partial(_values, problem), blocks)
        return np.concatenate([survey.as_table(part) for part in parts])

    def finish(self) -> es.Estimate:
        """Refine until the tolerance is met, or nothing more can be done."""
        budget, reported = self._run.budget, 0
        while True:
            mesh = self._mesh
            beyond, allowed = self._survey.error(mesh.totals[0]), np.empty(mesh.totals.shape[1])
            _allow(mesh.totals, beyond, budget.tolerance(mesh.totals[0]), allowed)
            regions = mesh.worst(allowed)
            if not regions.size or beyond.min() == math.inf:
                return self._estimate(beyond, finished=True)
            if self._survey.evaluations >= 2 * reported:
                reported = self._survey.evaluations
                self._run.report(self._so_far(beyond))
            points = min(self._left, _ROUND_NUMBERS // (self._dim + len(allowed)))
            if self._cut_at_pole(regions):
                self._start()
            elif not mesh.split(regions, points):
                return self._estimate(beyond, finished=False)

    def _so_far(self, beyond: Array) -> es.Estimate:
        """The estimate between two rounds, while regions that hide something may remain."""
        survey, mesh = self._survey, self._mesh
        error = mesh.totals[1] + ROUNDING * mesh.totals[2] + beyond
        return es.Estimate(
            value=mesh.totals[0].reshape(survey.shape).copy(),
            bias=(error + (math.inf if mesh.constant else 0.0)).reshape(survey.shape),
            evaluations=survey.evaluations,
            warnings=(_UNRESOLVED,) if mesh.suspect.any() else (),
        )

    def _centre(self, region: int) -> Array:
        """The inner problem's noise, shape (dim,), at the centre of a region."""
        corner, widths, _ = self._mesh.box(region)
        return np.asarray(self._stretched.restate((corner + widths / 2)[np.newaxis])[0][0])

    def _cut_at_pole(self, regions: Indices) -> bool:
        """Look for poles in the high, narrow peaks among these regions, and cut the axes there."""
        mesh, found = self._mesh, False
        for region in regions[mesh.peaks[regions] > _POLE_HEIGHT][: _MAX_POLES[1]]:
            corner, widths, axis = mesh.box(region)
            start, width, cuts = corner[axis], widths[axis], self._cuts.get(axis, [])
            if width > _POLE_WIDTH or self._left < self._cost_of_cut():
                continue
            if len(cuts) >= _MAX_POLES.get(self._dim, 1) or len(self._searched) > 2 * _MAX_POLES[1]:
                continue
            low, high = self._stretched.probabilities(axis, start + width * np.array([-1, 2]))
            if any(low - _LEAST_RANGE < edge < high + _LEAST_RANGE for edge in (0, *cuts, 1)):
                continue
            if any(axis == old and a < high and low < b for old, a, b in self._searched):
                continue
            self._searched.append((axis, low, high))
            if (pole := find_pole(self._survey, self._centre(region), axis, low, high)) is not None:
                self._cuts[axis], found = [*cuts, pole], True
        return found

    def _cost_of_cut(self) -> int:
        """The points that a search and a new start may take, with as many again to refine."""
        regions = 2 * math.prod(len(each) + 2 for each in self._cuts.values())
        nodes = regions * len(self._mesh.rule.nodes[0])
        return 2 * (MOST_EVALUATIONS + Survey.most_evaluations(self._dim) + nodes)

    def _estimate(self, beyond: Array, *, finished: bool) -> es.Estimate:
        survey, mesh, budget = self._survey, self._mesh, self._run.budget
        value, own, mass, _ = mesh.totals
        error, tolerance = own + ROUNDING * mass + TINY + beyond, budget.tolerance(value)
        met, warning = bool((error <= tolerance).all()), None
        if mesh.constant:
            warning, error = NO_VARIATION, error + math.inf
        elif not met:
            allowed = np.maximum(tolerance, own) if budget.has_tolerance else mass
            warning = survey.warning(value, allowed)
        warning = warning or self._unresolved(met)
        estimate = es.Estimate(
            value=value.reshape(survey.shape),
            bias=error.reshape(survey.shape),
            evaluations=survey.evaluations,
            warnings=(warning,) if warning else (),
            converged=met and not warning if budget.has_tolerance or mesh.constant else None,
            details={
                "regions": mesh.size,
                **survey.details(),
                "poles": sum(map(len, self._cuts.values())),
            },
        )
        if estimate.converged or not budget.has_tolerance:
            return estimate
        if not finished:
            return missed(budget, estimate, self._why_stopped())
        if not warning:
            estimate = evolve(estimate, warnings=(self._below_rounding(value, error),))
        return missed(budget, estimate, "More subdivision would not help.")

    def _place(self, scores: Array) -> str:
        return self._survey.describe(self._centre(int(scores.argmax())))

    def _unresolved(self, met: bool) -> str | None:
        """A warning if a suspect region or a pole is left, whose error may be far too small."""
        mesh = self._mesh
        doubtful = mesh.suspect if met else np.maximum(mesh.suspect, mesh.final * (mesh.peaks > 0))
        if not doubtful.any():
            return None
        scores = doubtful * ((mesh.errors / (mesh.totals[2] + TINY)).max(axis=1) + TINY)
        if not mesh.final[scores.argmax()]:
            return es.Diagnostic.NOT_SMOOTH.warning(
                f"The function has a feature near {self._place(scores)} that is not yet resolved, "
                "so the error may be too small. Raise n."
            )
        if scores.max() < _SLIGHT_PEAK:
            return None
        kind = es.Diagnostic.DIVERGENT if scores.max() > _MASSIVE_PEAK else es.Diagnostic.NOT_SMOOTH
        return kind.warning(
            f"The function has a peak near {self._place(scores)} that double precision cannot "
            "resolve, and the integral may diverge there. If it does not, move that point to 0 "
            "and make it a bound."
        )

    def _why_stopped(self) -> str:
        place = self._place(self._mesh.errors.max(axis=1))
        cure = "raise n or the tolerance" if self._cap < _MAX_POINTS else "raise the tolerance"
        return (
            f"Subdivision stopped at its cap of {self._cap:,} evaluations, with its largest error "
            f"near {place}; {cure}."
        )

    def _below_rounding(self, value: Array, error: Array) -> str:
        text = "The tolerance is below the rounding error of the function and its sum."
        if not self._run.budget.atol and np.any(np.abs(value) <= error):
            text += " The value cannot be told from 0, where no rtol can be met; give atol as well."
        return es.Diagnostic.BELOW_ROUNDING.warning(text)
